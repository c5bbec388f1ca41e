//! The TLVs of the BGP-LS attribute: the draft's five, the node name, and a link's metrics,
//! bandwidth and risk groups.

use netgauze_bgp_pkt::path_attribute::{BgpLsAttribute, BgpLsAttributeValue as Tlv};

use super::frame::tlvs;
use crate::bgpls::TlvTypes;
use crate::bgpls::advert::{
    Advert, BiftRange, DecapBit, LinkAttributes, LinkBit, NodeAttributes, RoutedBit,
};
use crate::bier::{Bsl, Encapsulation};

const NODE_NAME: u16 = 1026;
const MAXIMUM_BANDWIDTH: u16 = 1089;
const RISK_GROUPS: u16 = 1096;
/// More are ignored, for the adverts are kept.
const MOST_RISK_GROUPS: usize = 64;
const TE_METRIC: u16 = 1092;
const IGP_METRIC: u16 = 1095;
const LONGEST_NAME: usize = 255;
const LABEL_MASK: u32 = 0xf_ffff;

pub fn encode(advert: &Advert, types: &TlvTypes) -> BgpLsAttribute {
    let mut all = Vec::new();
    let mut add = |code, value: &[u8]| {
        let value = value.into();
        all.push(Tlv::Unknown { code, value });
    };
    match advert {
        Advert::Node(_, node) => {
            if let Some(name) = &node.name {
                add(
                    NODE_NAME,
                    &name.as_bytes()[..name.floor_char_boundary(LONGEST_NAME)],
                );
            }
            for routed in &node.routed {
                let value = position(routed.sub_domain, routed.bit, routed.remote_bfr_id);
                add(types.routed_bp, &value);
            }
            for decap in &node.decaps {
                add(
                    types.localdecap_bp,
                    &position(decap.sub_domain, decap.bit, 0),
                );
            }
            for range in &node.ranges {
                let code = match range.encapsulation {
                    Encapsulation::Mpls => types.mpls_encapsulation,
                    Encapsulation::Ethernet => types.non_mpls_encapsulation,
                };
                let sizes = u32::from(range.max_si) << 24 | u32::from(range.bsl.code()) << 20;
                add(code, &(sizes | range.first_id & LABEL_MASK).to_be_bytes());
            }
        }
        Advert::Link(_, link) => {
            // Collectors differ in which of the two metrics they read.
            if let Some(metric) = link.metric {
                add(TE_METRIC, &metric.to_be_bytes());
                add(IGP_METRIC, &metric.min(0xff_ffff).to_be_bytes()[1..]);
            }
            if let Some(capacity) = link.capacity {
                add(MAXIMUM_BANDWIDTH, &(capacity as f32 / 8.0).to_be_bytes());
            }
            if !link.risk_groups.is_empty() {
                add(
                    RISK_GROUPS,
                    &Vec::from_iter(
                        link.risk_groups
                            .iter()
                            .flat_map(|group| group.to_be_bytes()),
                    ),
                );
            }
            for bit in &link.bits {
                add(
                    types.link_bp,
                    &position(bit.sub_domain, bit.bit, bit.end_bit),
                );
            }
        }
    }
    // RFC 7752 section 3.1.
    all.sort_by_key(Tlv::raw_code);
    BgpLsAttribute::new(all)
}

/// The value of the three BP TLVs, with BAR and IPA 0.
fn position(sub_domain: u8, bit: u16, last: u16) -> [u8; 8] {
    (u64::from(sub_domain) << 56 | u64::from(bit) << 16 | u64::from(last)).to_be_bytes()
}

fn read_position(value: &[u8]) -> Option<(u8, u16, u16)> {
    let word = u64::from_be_bytes(value.try_into().ok()?);
    Some(((word >> 56) as u8, (word >> 16) as u16, word as u16))
}

/// An attribute may come with nodes and links at once, so it is read as both.
#[derive(Debug, Default)]
pub struct Attributes {
    pub node: NodeAttributes,
    pub link: LinkAttributes,
}

/// `None` if a length is wrong, which discards the attribute (RFC 7752 section 6.2.2).
pub fn decode(attribute: &[u8], types: &TlvTypes) -> Option<Attributes> {
    let Attributes { mut node, mut link } = Attributes::default();
    let number = |octets: &[u8]| octets.iter().fold(0, |sum, low| sum << 8 | u32::from(*low));
    for (code, value) in tlvs(attribute)? {
        match code {
            NODE_NAME if value.len() <= LONGEST_NAME => {
                node.name = Some(String::from_utf8_lossy(value).into());
            }
            // RFC 7752's text gives three octets, and its figure four.
            TE_METRIC if matches!(value.len(), 3 | 4) => link.metric = Some(number(value)),
            MAXIMUM_BANDWIDTH if value.len() == 4 => {
                let bits = f64::from(f32::from_bits(number(value))) * 8.0;
                link.capacity = Some(bits as u64).filter(|rate| *rate > 0);
            }
            RISK_GROUPS => {
                link.risk_groups = value
                    .chunks_exact(4)
                    .take(MOST_RISK_GROUPS)
                    .map(number)
                    .collect()
            }
            IGP_METRIC if matches!(value.len(), 1..=3) => {
                let narrow = if value.len() == 1 { 0x3f } else { u32::MAX };
                link.metric = link.metric.or(Some(number(value) & narrow));
            }
            _ if code == types.link_bp => {
                let (sub_domain, bit, end_bit) = read_position(value)?;
                link.bits.push(LinkBit {
                    sub_domain,
                    bit,
                    end_bit,
                });
            }
            _ if code == types.routed_bp => {
                let (sub_domain, bit, remote_bfr_id) = read_position(value)?;
                node.routed.push(RoutedBit {
                    sub_domain,
                    bit,
                    remote_bfr_id,
                });
            }
            _ if code == types.localdecap_bp => {
                let (sub_domain, bit, _) = read_position(value)?;
                node.decaps.push(DecapBit { sub_domain, bit });
            }
            _ if code == types.mpls_encapsulation => {
                add_range(
                    &mut node.ranges,
                    Encapsulation::Mpls,
                    value.try_into().ok()?,
                );
            }
            _ if code == types.non_mpls_encapsulation => {
                add_range(
                    &mut node.ranges,
                    Encapsulation::Ethernet,
                    value.try_into().ok()?,
                );
            }
            _ => {}
        }
    }
    // Bits count from 1.
    link.bits.retain(|link| link.bit != 0);
    node.routed.retain(|routed| routed.bit != 0);
    node.decaps.retain(|decap| decap.bit != 0);
    Some(Attributes { node, link })
}

/// Of the TLVs with one BS length, only the first counts (the draft's section 2.2.3).
fn add_range(ranges: &mut Vec<BiftRange>, encapsulation: Encapsulation, value: [u8; 4]) {
    let Some(bsl) = Bsl::from_code(value[1] >> 4) else {
        return;
    };
    let is_same = |range: &BiftRange| (range.encapsulation, range.bsl) == (encapsulation, bsl);
    if !ranges.iter().any(is_same) {
        ranges.push(BiftRange {
            encapsulation,
            bsl,
            max_si: value[0],
            first_id: u32::from_be_bytes(value) & LABEL_MASK,
        });
    }
}
