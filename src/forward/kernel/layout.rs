//! The structs of `bpf/maps.h` and `bpf/xdp_maps.h`, which describe their fields.

#![allow(unsafe_code)]

use std::net::IpAddr;

use ipnet::IpNet;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::model::tables::DeliveryKey;

/// Names the folder of the pinned maps. It must change when a running program of an earlier version
/// could not forward by what this one writes.
pub const LAYOUT: &str = "7e8afdba";

pub const SMALL_CELL: usize = 48;
pub const LARGE_CELL: usize = 592;
pub const TRIGGERS_PER_PAGE: usize = 23;
pub const ITEMS_PER_LIST: usize = 11;
pub const TUNNEL_ROOM: usize = 52;
pub const ROOTS: usize = 131_072;

/// Declares each struct, and for the layout test, C assertions that `maps.h` agrees.
macro_rules! shared {
    ($($name:ident = $c:literal { $($field:ident: $type:ty,)* })*) => {
        $(
            #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
            #[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
            #[repr(C)]
            pub struct $name {
                $(pub $field: $type,)*
            }

            // SAFETY: FromBytes and IntoBytes prove that it has no padding and no invalid value.
            unsafe impl aya::Pod for $name {}
        )*

        #[cfg(test)]
        fn struct_facts() -> Vec<(String, usize)> {
            vec![$(
                (format!("sizeof(struct {})", $c), size_of::<$name>()),
                $((
                    format!("__builtin_offsetof(struct {}, {})", $c, stringify!($field)),
                    std::mem::offset_of!($name, $field),
                ),)*
            )*]
        }
    };
}

macro_rules! constants {
    ($($name:ident: $type:ty = $value:literal,)*) => {
        $(pub const $name: $type = $value;)*

        #[cfg(test)]
        const CONSTANTS: &[(&str, usize)] = &[$((stringify!($name), $name as usize),)*];
    };
}

constants! {
    ROOT_ARRIVAL: u32 = 0,
    ROOT_DEPARTURE: u32 = 1,
    ROOT_BIFT: u32 = 2,
    ROOT_SHAPES: u32 = 3,
    ROOT_HOLD: u32 = 4,
    ROOT_WATCH: u32 = 5,
    MARKING_NONE: u8 = 0,
    MARKING_RTP: u8 = 1,
    MARKING_FIRST_TREE: u8 = 2,
    MARKING_SECOND_TREE: u8 = 3,
    ARRIVAL_PORT: u64 = 1,
    ARRIVAL_CORE: u64 = 2,
    ARRIVAL_ROUTED: u64 = 4,
    ARRIVAL_SOURCES: u64 = 8,
    ARRIVAL_BARE: u64 = 16,
    ARRIVAL_LOOPBACK: u64 = 32,
    ARRIVAL_SHARES_SOURCES: u64 = 64,
    FIRST_COUNTS: u32 = 30,
    ROLE_SOURCE: u16 = 0,
    ROLE_ON_LINK: u16 = 1,
    ROLE_PEER: u16 = 2,
    ROLE_SELF: u16 = 3,
    ACTION_DECAP: u8 = 0,
    ACTION_DROP: u8 = 1,
    ACTION_SEND: u8 = 2,
    SCOPE_ALL: u32 = 0,
    SCOPE_TUNNELS: u32 = 1,
    SCOPE_DIVERTED: u32 = 2,
    SCOPE_WRAPPED: u32 = 3,
    RECORD_PAYLOAD: u32 = 0,
    TABLE_ROOTS: u32 = 0,
    TABLE_FLOWS: u32 = 1,
    TABLE_DELIVERIES: u32 = 2,
    PORT_SLOTS: u32 = 1024,
    XDP_LINKS: u32 = 4096,
    OUTLETS: u8 = 64,
    FANOUTS: usize = 4096,
    FANOUT_PLANES: usize = 4,
    SPREAD_CPUS: usize = 256,
    LINK_TAKES: u8 = 1,
    LINK_SENDS: u8 = 2,
    LINK_SPREADS: u8 = 4,
    LINK_IS_VETH: u8 = 8,
    LINK_HAS_OUTLET: u8 = 16,
}

shared! {
    Witness = "witness" {
        ifindex: u64,
        frames: u64,
    }
    MatchKey = "flow_key" {
        source: [u8; 16],
        group: [u8; 16],
        label: u32,
        version: u8,
        group_length: u8,
        source_length: u8,
        purpose: u8,
    }
    Entry = "entry" {
        target: u64,
        packets: u64,
        bytes: u64,
        ttl_expired: u64,
        too_big: u64,
        queued: u64,
        mark: u64,
        marked_at: u64,
    }
    RootKey = "root_key" {
        kind: u32,
        id: u32,
    }
    Departure = "departure" {
        mac: [u8; 6],
        mtu: u16,
    }
    PrefixKey = "prefix_key" {
        length: u32,
        ifindex: u32,
        role: u16,
        version: u16,
        address: [u8; 16],
    }
    CellKey = "cell_key" {
        id_low: u32,
        id_high: u32,
        index: u32,
    }
    List = "list" {
        total: u32,
        items: [u32; ITEMS_PER_LIST],
    }
    Set = "set" {
        total: u16,
        ttl: u8,
        marking: u8,
        bift_id: u32,
        bfir_id: u16,
        dscp: u8,
        police_shift: u8,
        words: u16,
        police: u16,
        bits: [u8; 512],
    }
    Trigger = "trigger" {
        mask: [u8; 8],
        ways: u64,
        word: u32,
        branch: u32,
    }
    Page = "page" {
        pages: u32,
        triggers: u32,
        seed: u32,
        bsl: u8,
        mpls: u8,
        nibble: u8,
        unused: u8,
        later: u64,
        trigger: [Trigger; TRIGGERS_PER_PAGE],
    }
    BranchCell = "branch" {
        macs: [[u8; 6]; 2],
        action: u8,
        cause: u8,
        counter: u16,
        ifindex: u32,
        mtu: u32,
        bift_id: u32,
        tunnel: u32,
        local: [u8; 16],
        remote: [u8; 16],
        keep: [u8; 512],
        guard_mask: [u8; 8],
        guard_word: u32,
        scope: u32,
    }
    OuterHeaderCell = "outer_header" {
        inner_bift_id: u32,
        unused: u32,
        bits: [u8; 512],
    }
    MergeKey = "merge_key" {
        flow: MatchKey,
        id: u32,
        port: u16,
        is_rtp: u16,
    }
    FeedCell = "feed" {
        last: u64,
        time: u64,
        missed: i64,
        delivered_then: u64,
    }
    OamRecord = "oam_record" {
        ifindex: u32,
        length: u16,
        header: u16,
        is_passing: u32,
        padding: u32,
    }
    MergeCell = "merge" {
        top: u64,
        first: u64,
        delivered: u64,
        discarded: u64,
        late: u64,
        time: u64,
        highest: u64,
        feeds: [FeedCell; 2],
    }
    AdjacencyTraffic = "traffic" {
        packets: u64,
        bytes: u64,
    }
    PayloadRecord = "payload_record" {
        kind: u32,
        cpu: u32,
        time: u64,
        length: u32,
        segment_size: u32,
        arrival: u32,
        sender: [u8; 6],
        is_uncut: u16,
        padding: u32,
    }
    CopyRecord = "copy" {
        kind: u32,
        cpu: u32,
        ifindex: u32,
        mtu: u32,
        counter: u32,
        tunnel_length: u32,
        length: u32,
        is_marked: u32,
        ethernet: [u8; 16],
        tunnel: [u8; TUNNEL_ROOM],
        header: [u8; 12],
        bits: [u8; 520],
    }
    PortCount = "port_count" {
        by_tc: u64,
        by_xdp: u64,
    }
    XdpLink = "xdp_link" {
        ifindex: u32,
        mtu: u32,
        mac: [u8; 6],
        flags: u8,
        outlet: u8,
    }
    FanoutKey = "fanout_key" {
        planes: [u64; FANOUT_PLANES],
    }
    SpreadCpus = "spread_cpus" {
        total: u32,
        ids: [u16; SPREAD_CPUS],
    }
    SpreadCount = "spread_count" {
        given: u64,
        taken: u64,
    }
    Change = "change" {
        ethernet: [u8; 16],
        target: u64,
        table: u32,
        clear: u32,
        key: [u8; 40],
    }
}

/// `bytes`, then zeros.
pub fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let mut padded = [0; N];
    padded[..bytes.len()].copy_from_slice(bytes);
    padded
}

/// An address's IP version, and its bytes as the maps hold them.
pub fn address(address: IpAddr) -> (u8, [u8; 16]) {
    match address {
        IpAddr::V4(address) => (4, padded(&address.octets())),
        IpAddr::V6(address) => (6, address.octets()),
    }
}

impl MatchKey {
    /// `None` is any source.
    pub fn new(label: u32, source: Option<IpNet>, group: IpNet) -> Self {
        let (version, group_bytes) = address(group.network());
        Self {
            source: source.map_or([0; 16], |source| address(source.network()).1),
            group: group_bytes,
            label,
            version,
            group_length: group.prefix_len(),
            source_length: source.map_or(0, |source| source.prefix_len()),
            purpose: 0,
        }
    }

    pub fn of_delivery(key: &DeliveryKey) -> Self {
        Self::new(key.label, key.source.map(IpNet::from), key.group.into())
    }

    pub fn delivery(&self) -> DeliveryKey {
        DeliveryKey {
            label: self.label,
            group: self.address(self.group),
            source: (self.source_length > 0).then(|| self.address(self.source)),
        }
    }

    /// One of its own two addresses.
    pub fn address(&self, bytes: [u8; 16]) -> IpAddr {
        match (self.version, bytes) {
            (4, [a, b, c, d, ..]) => [a, b, c, d].into(),
            _ => bytes.into(),
        }
    }
}

impl RootKey {
    pub fn new(kind: u32, id: u32) -> Self {
        Self { kind, id }
    }
}

impl PrefixKey {
    pub fn new(ifindex: u32, role: u16, prefix: IpNet) -> Self {
        let (version, address) = address(prefix.network());
        Self {
            length: 64 + u32::from(prefix.prefix_len()),
            ifindex,
            role,
            version: version.into(),
            address,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;
    use crate::bier::Bift;
    use crate::forward::counters::Count;
    use crate::forward::tally;

    #[test]
    fn a_change_to_the_maps_is_checked_against_the_pinned_layout() {
        assert_eq!(
            crc32fast::hash(include_bytes!("bpf/maps.h")),
            0xfb25_5c12,
            "maps.h has changed: change LAYOUT unless earlier programs can share the maps, then this checksum"
        );
    }

    #[test]
    fn the_c_compiler_agrees_on_every_size_offset_and_constant() {
        let limits = [
            ("SMALL_CELL", SMALL_CELL),
            ("LARGE_CELL", LARGE_CELL),
            ("MAX_MERGES", crate::model::merge::MAX_MERGES),
            ("PLACE_COUNTED", tally::PLACE_COUNTED as usize),
            ("PLACE_ENTERED", tally::PLACE_ENTERED as usize),
            ("PLACE_ARRIVED", tally::PLACE_ARRIVED as usize),
            ("PLACE_DELIVERED", tally::PLACE_DELIVERED as usize),
            ("PLACE_DIVERTED", tally::PLACE_DIVERTED as usize),
            ("PLACE_TAKEN", tally::PLACE_TAKEN as usize),
            ("PLACE_DROPPED", tally::PLACE_DROPPED as usize),
            ("ADJACENCIES", Bift::COUNTERS),
            ("COUNTS", Count::ALL.len()),
            ("INWARD", crate::model::tables::INWARD as usize),
            ("INWARD_MARK", crate::sys::framing::INWARD_MARK as usize),
        ];
        let named = CONSTANTS.iter().chain(&limits);
        let counts = Count::ALL.iter().map(|&(count, name)| {
            let name = name.to_uppercase().replace('-', "_");
            (format!("COUNT_{name}"), count as usize)
        });
        let assertions: String = named
            .map(|&(name, value)| (name.to_string(), value))
            .chain(counts)
            .chain(struct_facts())
            .map(|(fact, value)| format!("_Static_assert({fact} == {value}, \"\");\n"))
            .collect();
        let source = tempfile::NamedTempFile::with_suffix(".c").unwrap();
        std::fs::write(&source, assertions).unwrap();
        let clang = Command::new("clang")
            .args(["-target", "bpfel", "-fsyntax-only", "-include"])
            .arg(concat!(
                env!("CARGO_MANIFEST_DIR"),
                "/src/forward/kernel/bpf/xdp_maps.h"
            ))
            .arg(format!(
                "-I/usr/include/{}-linux-gnu",
                std::env::consts::ARCH
            ))
            .arg(source.path())
            .output()
            .expect("this test needs clang and libbpf-dev");
        let errors = String::from_utf8_lossy(&clang.stderr);
        assert!(clang.status.success(), "{errors}");
    }
}
