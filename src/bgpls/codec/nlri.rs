//! Node and link NLRI (RFC 7752 section 3.2).

use std::net::IpAddr;

use netgauze_bgp_pkt::iana::{BgpLsNlriType, BgpLsProtocolId};
use netgauze_bgp_pkt::nlri::{
    BgpLsLinkDescriptor as LinkTlv, BgpLsLocalNodeDescriptors, BgpLsNlri, BgpLsNlriLink,
    BgpLsNlriNode, BgpLsNlriValue, BgpLsNodeDescriptorSubTlv as NodeTlv, BgpLsNodeDescriptors,
    BgpLsRemoteNodeDescriptors,
};
use netgauze_parse_utils::reader::SliceReader;
use netgauze_parse_utils::traits::ParseFromWithOneInput;

use crate::bgpls::advert::{AdvertId, LinkId, NodeId};

const STATIC: BgpLsProtocolId = BgpLsProtocolId::StaticConfiguration;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Nlri {
    pub id: AdvertId,
    /// Tells apart the NLRI that differ only in what `id` leaves out, such as their protocol.
    pub fingerprint: u32,
    /// From a router's config, not from an IGP that may know nothing of BIER.
    pub configured: bool,
}

pub fn encode(id: &AdvertId) -> BgpLsNlri {
    let local = |node| BgpLsLocalNodeDescriptors::new(descriptors(node));
    let value = match id {
        AdvertId::Node(node) => BgpLsNlriValue::Node(BgpLsNlriNode::new(STATIC, 0, local(node))),
        AdvertId::Link(link) => {
            let near = link.interface_address.map(|address| match address {
                IpAddr::V4(address) => LinkTlv::IPv4InterfaceAddress(address),
                IpAddr::V6(address) => LinkTlv::IPv6InterfaceAddress(address),
            });
            let far = link.neighbor_address.map(|address| match address {
                IpAddr::V4(address) => LinkTlv::IPv4NeighborAddress(address),
                IpAddr::V6(address) => LinkTlv::IPv6NeighborAddress(address),
            });
            let mut addresses: Vec<_> = near.into_iter().chain(far).collect();
            addresses.sort_by_key(LinkTlv::raw_code);
            let remote = BgpLsRemoteNodeDescriptors::new(descriptors(&link.remote));
            let link = BgpLsNlriLink::new(STATIC, 0, local(&link.local), remote, addresses);
            BgpLsNlriValue::Link(link)
        }
    };
    BgpLsNlri::new(None, value)
}

fn descriptors(node: &NodeId) -> BgpLsNodeDescriptors {
    let (asn, id) = match node {
        NodeId::Router { asn, prefix } => match prefix {
            IpAddr::V4(prefix) => (asn, prefix.octets().into()),
            IpAddr::V6(prefix) => (asn, prefix.octets().into()),
        },
        NodeId::Pseudonode { asn, id } => (asn, id[..].into()),
    };
    BgpLsNodeDescriptors::new([NodeTlv::AutonomousSystem(*asn), NodeTlv::IgpRouterId(id)])
}

/// `None` for what is of no use: a prefix, a router that is not named by an address, or nonsense.
pub fn decode(kind: u16, value: &[u8]) -> Option<Nlri> {
    let kind = BgpLsNlriType::try_from(kind).ok();
    let kind = kind.filter(|kind| matches!(kind, BgpLsNlriType::Node | BgpLsNlriType::Link))?;
    let (protocol, id) = match BgpLsNlriValue::parse(&mut SliceReader::new(value), kind).ok()? {
        BgpLsNlriValue::Node(node) => {
            let id = node_id(node.local_node_descriptors().subtlvs())?;
            (node.protocol_id(), AdvertId::Node(id))
        }
        BgpLsNlriValue::Link(link) => (link.protocol_id(), AdvertId::Link(link_id(&link)?)),
        _ => return None,
    };
    Some(Nlri {
        id,
        fingerprint: crc32fast::hash(value),
        configured: protocol == STATIC,
    })
}

fn node_id(descriptors: &[NodeTlv]) -> Option<NodeId> {
    let (mut asn, mut id) = (0, &[][..]);
    for descriptor in descriptors {
        match descriptor {
            NodeTlv::AutonomousSystem(number) => asn = *number,
            NodeTlv::IgpRouterId(octets) => id = octets,
            _ => {}
        }
    }
    let prefix = match id.len() {
        7 | 8 => return Some(NodeId::Pseudonode { asn, id: id.into() }),
        4 => <[u8; 4]>::try_from(id).ok()?.into(),
        _ => <[u8; 16]>::try_from(id).ok()?.into(),
    };
    Some(NodeId::Router { asn, prefix })
}

fn link_id(link: &BgpLsNlriLink) -> Option<LinkId> {
    let (mut near, mut far) = (None, None);
    for descriptor in link.link_descriptors() {
        match *descriptor {
            LinkTlv::IPv4InterfaceAddress(address) => near = Some(address.into()),
            LinkTlv::IPv4NeighborAddress(address) => far = Some(address.into()),
            LinkTlv::IPv6InterfaceAddress(address) => near = near.or(Some(address.into())),
            LinkTlv::IPv6NeighborAddress(address) => far = far.or(Some(address.into())),
            _ => {}
        }
    }
    Some(LinkId {
        local: node_id(link.local_node_descriptors().subtlvs())?,
        remote: node_id(link.remote_node_descriptors().subtlvs())?,
        interface_address: near,
        neighbor_address: far,
    })
}
