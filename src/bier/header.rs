//! The BIER header (RFC 8296 section 2), which is the same over Ethernet and MPLS.

use std::net::IpAddr;

use serde::Serialize;

use super::{BitString, Bsl};

pub const ETHERTYPE_BIER: u16 = 0xab37;
pub const ETHERTYPE_MPLS: u16 = 0x8847;
/// The UDP port of routed copies (RFC 7510).
pub const MPLS_IN_UDP: u16 = 6635;
/// The first nibble after an MPLS label.
pub const MPLS_NIBBLE: u8 = 5;
/// The Proto of a payload that starts with a downstream-assigned label: a detour's tunnel.
pub const PROTO_DOWNSTREAM_LABEL: u8 = 1;
pub const PROTO_OAM: u8 = 5;
/// The Proto of a payload that starts with an upstream-assigned label. For IP it is the version.
pub const PROTO_UPSTREAM_LABEL: u8 = 2;

/// The three words before the BitString.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Header {
    pub bift_id: u32,
    pub traffic_class: u8,
    pub bottom_of_stack: bool,
    pub ttl: u8,
    pub nibble: u8,
    pub version: u8,
    /// See [`Bsl::from_code`].
    pub bsl_code: u8,
    pub entropy: u32,
    pub oam: u8,
    pub reserved: u8,
    pub dscp: u8,
    pub proto: u8,
    pub bfir_id: u16,
}

/// A whole packet, as an observer without a BIFT reads it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Packet<'a> {
    #[serde(flatten)]
    pub header: Header,
    pub bits: BitString,
    #[serde(skip)]
    pub payload: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HeaderError {
    #[error("the BIER header needs {needed} bytes, but there are {found}")]
    Short { needed: usize, found: usize },
    #[error("BIER version {0} is unknown")]
    Version(u8),
    #[error("{0} is not the code of a BitString length")]
    Bsl(u8),
}

impl Header {
    pub const LENGTH: usize = 12;

    /// The header and what follows it, or `None` if `bytes` is too short. No field is judged.
    pub fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (words, rest) = bytes.split_first_chunk::<{ Self::LENGTH }>()?;
        let words = words.as_chunks().0;
        let [first, second, third] = [0, 1, 2].map(|index| u32::from_be_bytes(words[index]));
        let header = Self {
            bift_id: first >> 12,
            traffic_class: (first >> 9 & 7) as u8,
            bottom_of_stack: first & 0x100 != 0,
            ttl: first as u8,
            nibble: (second >> 28) as u8,
            version: (second >> 24 & 0xf) as u8,
            bsl_code: (second >> 20 & 0xf) as u8,
            entropy: second & 0xf_ffff,
            oam: (third >> 30) as u8,
            reserved: (third >> 28 & 3) as u8,
            dscp: (third >> 22 & 0x3f) as u8,
            proto: (third >> 16 & 0x3f) as u8,
            bfir_id: third as u16,
        };
        Some((header, rest))
    }

    pub fn to_bytes(self) -> [u8; Self::LENGTH] {
        let at = |field: u8, shift: u32| u32::from(field) << shift;
        let words = [
            self.bift_id << 12
                | at(self.traffic_class, 9)
                | at(self.bottom_of_stack.into(), 8)
                | at(self.ttl, 0),
            at(self.nibble, 28) | at(self.version, 24) | at(self.bsl_code, 20) | self.entropy,
            at(self.oam, 30)
                | at(self.reserved, 28)
                | at(self.dscp, 22)
                | at(self.proto, 16)
                | u32::from(self.bfir_id),
        ];
        zerocopy::transmute!(words.map(u32::to_be_bytes))
    }
}

impl<'a> Packet<'a> {
    /// `bytes` starts at the BIFT-id. Unlike a router, this trusts the header's BSL field.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, HeaderError> {
        let short = |needed| HeaderError::Short {
            needed,
            found: bytes.len(),
        };
        let (header, rest) = Header::split(bytes).ok_or(short(Header::LENGTH))?;
        if header.version != 0 {
            return Err(HeaderError::Version(header.version));
        }
        let bsl = Bsl::from_code(header.bsl_code).ok_or(HeaderError::Bsl(header.bsl_code))?;
        let bits = rest.get(..bsl.bytes()).and_then(BitString::from_bytes);
        Ok(Self {
            header,
            bits: bits.ok_or(short(Header::LENGTH + bsl.bytes()))?,
            payload: &rest[bsl.bytes()..],
        })
    }
}

/// The 20-bit entropy of a flow's packets. The eBPF program computes the same.
pub fn entropy(source: IpAddr, group: IpAddr) -> u32 {
    let bits = |address| match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    };
    let (source, group) = (bits(source), bits(group));
    let hash = [96, 64, 32, 0].into_iter().fold(0, |hash: u32, shift| {
        let hash = (hash ^ (source >> shift) as u32).wrapping_mul(0x9e37_79b1);
        (hash ^ hash >> 15 ^ (group >> shift) as u32).wrapping_mul(0x85eb_ca6b)
    });
    hash >> 12
}

#[cfg(test)]
mod tests {
    use super::*;

    const WIRE: [u8; 21] = [
        0x12, 0x34, 0x5b, 0x3f, 0x50, 0x1a, 0xbc, 0xde, 0x9b, 0x84, 0x01, 0x02, // header
        0x80, 0, 0, 0, 0, 0, 0, 0x05, // BitString
        0x45,
    ];

    #[test]
    fn fields_lie_where_figure_1_of_rfc_8296_puts_them() {
        let packet = Packet::parse(&WIRE).unwrap();
        let header = Header {
            bift_id: 0x12345,
            traffic_class: 5,
            bottom_of_stack: true,
            ttl: 63,
            nibble: 5,
            version: 0,
            bsl_code: 1,
            entropy: 0xabcde,
            oam: 2,
            reserved: 1,
            dscp: 46,
            proto: 4,
            bfir_id: 258,
        };
        assert_eq!(packet.header, header);
        assert_eq!(packet.bits.positions().collect::<Vec<_>>(), [1, 3, 64]);
        assert_eq!(packet.payload, [0x45]);
        assert_eq!(header.to_bytes(), WIRE[..12]);
    }

    #[test]
    fn a_broken_header_names_its_fault() {
        for found in 0..20 {
            let needed = if found < 12 { 12 } else { 20 };
            let error = HeaderError::Short { needed, found };
            assert_eq!(Packet::parse(&WIRE[..found]), Err(error));
        }
        for (index, byte, error) in [
            (4, 0x51, HeaderError::Version(1)),
            (5, 0x8a, HeaderError::Bsl(8)),
        ] {
            let mut wire = WIRE;
            wire[index] = byte;
            assert_eq!(Packet::parse(&wire), Err(error));
        }
    }
}
