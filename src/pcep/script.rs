//! PCEP as tests write it out from the specifications. It shares no code with the codec.
//!
//! `Name[…]` is a message, an object or a TLV around its content, with the length filled in. An
//! object is `Name` or `O<class>`, then `.<type>` unless that is 1, and `!` for the P flag. A TLV is
//! `T<type>`. Content is hex digits, `'text'`, an IP address, or `00*N` for N zero octets.

use std::net::IpAddr;

const MESSAGES: [(&str, u8); 10] = [
    ("Open", 1),
    ("Keepalive", 2),
    ("PCReq", 3),
    ("PCRep", 4),
    ("PCNtf", 5),
    ("PCErr", 6),
    ("Close", 7),
    ("PCRpt", 10),
    ("PCUpd", 11),
    ("PCInitiate", 12),
];

const OBJECTS: [(&str, u8); 20] = [
    ("OPEN", 1),
    ("RP", 2),
    ("NOPATH", 3),
    ("ENDPOINTS", 4),
    ("ERO", 7),
    ("RRO", 8),
    ("NOTIFICATION", 12),
    ("ERROR", 13),
    ("CLOSE", 15),
    ("OF", 21),
    ("UNREACH", 28),
    ("LSP", 32),
    ("SRP", 33),
    ("S2LS", 41),
    ("FLOWSPEC", 43),
    ("MSR", 248),
    ("MRI", 249),
    ("FI", 250),
    ("MRS", 251),
    ("INGRESS", 252),
];

/// PATH-SETUP-TYPE TLVs.
pub const IETF: &str = "T28[000000fa]";
pub const CHEN: &str = "T28[000000fb]";

/// An Open that offers everything that the drafts have, in its three TLVs.
pub const EVERYTHING: &str =
    "T16[800001c5] T34[00000003 00fafb00 T65526[00000001] T65527[00000000]] T51[0000]";
pub const ONLY_IETF: &str = "T16[00000005] T34[00000001 fa000000 T65526[00000001]]";
pub const ONLY_CHEN: &str = "T16[00000005] T34[00000001 fb000000 T65527[00000000]]";
pub const ONLY_LI: &str = "T16[80000001]";
/// The TLV that offers our own extensions: FI reports, the Links message and merging.
pub const OUR_EXTENSIONS: &str = "T65525[0000003f]";

pub const END_OF_SYNC: &str = "PCRpt[ LSP[00000000 T18[00*16]] ERO[] ]";
/// li's VPN Information TLV for the global table.
pub const GLOBAL: &str = "T65523[00*8 0000 0000]";

/// With keepalive 30 and dead timer 120.
pub fn open(capabilities: &str) -> String {
    format!("Open[ OPEN[20 1e 78 00 {capabilities}] ]")
}

/// The Open of our own PCE, which has RFC 8306's P2MP-capable TLV.
#[allow(dead_code, reason = "for the system tests")]
pub fn our_pces_open() -> String {
    open(&format!("{EVERYTHING} T6[0000] {OUR_EXTENSIONS}"))
}

/// The Open of our own agent.
pub fn our_open() -> String {
    open(&format!("{EVERYTHING} {OUR_EXTENSIONS}"))
}

pub fn bytes(script: &str) -> Vec<u8> {
    let spaced = script.replace('[', "[ ").replace(']', " ] ");
    content(&mut spaced.split_whitespace())
}

fn content<'a>(words: &mut impl Iterator<Item = &'a str>) -> Vec<u8> {
    let mut out = Vec::new();
    while let Some(word) = words.next().filter(|&word| word != "]") {
        if let Some(name) = word.strip_suffix('[') {
            out.extend(wrap(name, content(words)));
        } else if let Some(text) = word.strip_prefix('\'') {
            out.extend(text.trim_end_matches('\'').bytes());
        } else if let Some(count) = word.strip_prefix("00*") {
            out.resize(out.len() + count.parse::<usize>().unwrap(), 0);
        } else {
            out.extend(match word.parse() {
                Ok(IpAddr::V4(address)) => address.octets().to_vec(),
                Ok(IpAddr::V6(address)) => address.octets().to_vec(),
                Err(_) => hex::decode(word).unwrap_or_else(|_| panic!("{word} is not hex")),
            });
        }
    }
    out
}

fn wrap(name: &str, mut body: Vec<u8>) -> Vec<u8> {
    let number = |table: &[(&str, u8)], name: &str, prefix: char| {
        let listed = table
            .iter()
            .find(|(known, _)| *known == name)
            .map(|(_, number)| *number);
        listed.or_else(|| name.strip_prefix(prefix)?.parse().ok())
    };
    let (head, length) = if let Some(kind) = number(&MESSAGES, name, 'M') {
        ([0x20, kind], 4 + body.len())
    } else if let Some(kind) = name.strip_prefix('T') {
        let length = body.len();
        body.resize(length.next_multiple_of(4), 0);
        (kind.parse::<u16>().unwrap().to_be_bytes(), length)
    } else {
        let bare = name.trim_end_matches('!');
        let (class, kind) = bare.split_once('.').unwrap_or((bare, "1"));
        let class = number(&OBJECTS, class, 'O').unwrap_or_else(|| panic!("{name} is unknown"));
        (
            [
                class,
                kind.parse::<u8>().unwrap() << 4 | u8::from(bare != name) << 1,
            ],
            4 + body.len(),
        )
    };
    [
        &head[..],
        &u16::try_from(length).unwrap().to_be_bytes(),
        &body,
    ]
    .concat()
}

/// Takes the first message off the front, once it is whole.
pub fn take_message(input: &mut Vec<u8>) -> Option<Vec<u8>> {
    let length = usize::from(u16::from_be_bytes(*input.get(2..)?.first_chunk()?));
    assert!(length >= 4, "a message of length {length}");
    (input.len() >= length).then(|| input.drain(..length).collect())
}

/// In words of four octets, which makes a difference easy to find.
pub fn words(bytes: &[u8]) -> String {
    bytes
        .chunks(4)
        .map(hex::encode)
        .collect::<Vec<_>>()
        .join(" ")
}

/// A BitString of this many bits, with these positions set. Position 1 is the rightmost.
pub fn bit_string(bsl: usize, positions: &[usize]) -> String {
    let mut octets = vec![0u8; bsl / 8];
    for position in positions {
        octets[bsl / 8 - 1 - (position - 1) / 8] |= 1 << ((position - 1) % 8);
    }
    hex::encode(octets)
}

/// ietf's subobject for one set of sub-domain 0, at BSL 256.
pub fn ietf_set(si: u8, positions: &[usize]) -> String {
    format!(
        "3e 28 03 00 {si:02x} 00 {} 0000",
        bit_string(256, positions)
    )
}

/// BIER-TE-IDENTIFIERS of the router 192.0.2.N, whose BFR-id is N, in sub-domain 0.
pub fn identifiers(plsp_id: u32, router: u8) -> String {
    format!("T65520[{plsp_id:08x} 192.0.2.{router} {router:04x} 00 00]")
}

/// RFC 9168's flow TLV for (10.1.0.10, 232.1.1.1), and li's two address TLVs for the same.
pub const FLOW: &str = "T257[0000 20 20 10.1.0.10 232.1.1.1]";
pub const SOURCE_AND_GROUP: &str = "T65521[0020 0000 10.1.0.10] T65524[0020 0000 232.1.1.1]";
/// The names of the join of that flow, and of the registration of its source's prefix.
pub const JOIN_NAME: &str = "T17['join/0/(10.1.0.10,232.1.1.1)']";
pub const SOURCE_NAME: &str = "T17['source/0/10.1.0.0/24']";
pub const PREFIX: &str = "T65521[0018 0000 10.1.0.0]";
/// RFC 8231's LSP-IDENTIFIERS, all zero.
pub const NO_RSVP: &str = "T18[00*16]";

/// li's BIER Information TLV of the router whose BFR-id is N, in sub-domain 0 at BSL 256.
pub fn bier_info(router: u8) -> String {
    format!("T65522[00 {router:04x} 30]")
}

/// An FI for the flow above, in sub-domain 0 at BSL 256. With no position, it stops the set.
pub fn fi(si: u8, positions: &[usize]) -> String {
    let flags = if positions.is_empty() { 2 } else { 3 };
    format!(
        "FI[00 {si:02x} 30 0{flags} {} {SOURCE_AND_GROUP} {GLOBAL}]",
        bit_string(256, positions)
    )
}

/// An IPv4 address as a field of 16 octets.
pub fn mapped(address: impl std::fmt::Display) -> String {
    format!("00*10 ffff {address}")
}

/// A link as a router names it: its interface, the neighbour, and the neighbour's interface.
pub fn cable(near: &str, neighbor: impl std::fmt::Display, far: &str) -> String {
    let [near, far] = [near, far].map(|name| format!("'{name}' 00*{}", 16 - name.len()));
    format!("{near} {} {far}", mapped(neighbor))
}
