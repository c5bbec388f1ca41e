//! What an operator should do about each cause of drops.

/// The causes that a fault explains, with what to do. The rest happen in a healthy domain. Those
/// marked `false` have a problem of their own in `status`, or may follow from one elsewhere.
pub const DROP_ADVICE: [(&str, bool, &str); 21] = [
    (
        "not-core",
        true,
        "BIER arrives on an interface that has no adjacency: add one, or set core = true.",
    ),
    (
        "not-admitted",
        true,
        "A routed copy comes from an unknown address: add it to routed-from.",
    ),
    (
        "unknown-bift-id",
        true,
        "A neighbour uses another bift-id, max-si or encapsulation; run `bierctl check` on both configs.",
    ),
    (
        "wrong-bsl",
        true,
        "A neighbour uses another bsl; run `bierctl check` on both configs.",
    ),
    (
        "wrong-nibble",
        true,
        "A neighbour sends another nibble under MPLS; set the same on both.",
    ),
    (
        "wrong-version",
        true,
        "A neighbour does not send RFC 8296's header.",
    ),
    (
        "malformed",
        true,
        "A neighbour sends broken frames; capture them, and read them with `bierctl decode`.",
    ),
    (
        "bad-checksum",
        true,
        "Routed copies are damaged on their way here; check the links and any NAT between the routers.",
    ),
    (
        "no-adjacency",
        false,
        "Packets arrive with none of this router's bits; compare `bierctl show bift` with the tree.",
    ),
    (
        "bier-ttl-expired",
        false,
        "The tree has a loop, or more hops than its TTL: raise `ttl` in the ingress's [[sub-domain]].",
    ),
    ("link-down", false, "See which link in `bierctl show bift`."),
    (
        "unresolved",
        false,
        "See which neighbour in `bierctl show bift`.",
    ),
    ("no-route", false, "See which BFER in `bierctl show bift`."),
    (
        "source-not-allowed",
        true,
        "A wanted flow comes from outside the `sources` of the interface that it arrives on.",
    ),
    (
        "ttl-expired",
        true,
        "Have the source send with a TTL or hop limit of 3 or more; `bierctl show paths` has the flow.",
    ),
    (
        "bad-payload",
        true,
        "The ingress sends something that is not IP multicast, or a broken VPN label.",
    ),
    (
        "too-big",
        true,
        "Raise the MTU of the links, or have the source send smaller packets; see `bierctl status` on the PCE.",
    ),
    (
        "coalesced",
        true,
        "Turn off GRO and LRO on the interface, with ethtool -K.",
    ),
    (
        "queue-full",
        true,
        "The forwarder cannot keep up; use the kernel forwarder, and avoid GSO and oversize packets.",
    ),
    (
        "slow-path-stale",
        true,
        "The agent is starved of CPU; avoid GSO and oversize packets.",
    ),
    (
        "send-failed",
        true,
        "An interface's queue is full, or it went down; see `ip -s link`.",
    ),
];
