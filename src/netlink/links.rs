//! Links, with their names and their bridge and bond settings.

use std::io;

use netlink_packet_route::link::{
    AfSpecBridge, BondMode, BondPortState, BridgeMulticastRouterType, BridgeVlanInfoFlags,
    InfoBond, InfoBondPort, InfoBridge, InfoData, InfoKind, InfoPortData, InfoPortKind,
    LinkAttribute, LinkExtentMask, LinkFlags, LinkHeader, LinkInfo, LinkLayerType, LinkMessage,
    MiiStatus,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::addresses;
use crate::bier::Mac;
use crate::model::network::{Bridge, Link, LinkKind, ReversePathFilter};
use crate::sys::framing::STAND_IN_ADDRESS;
use crate::sys::netlink::{Requests, attributes, piecewise, text, word};
use crate::sys::speed;

/// `struct ifinfomsg`.
const HEADER: usize = 16;

fn request(index: u32, mask: LinkExtentMask) -> LinkMessage {
    let mut request = LinkMessage::default();
    request.header.index = index;
    request.attributes.push(LinkAttribute::ExtMask(vec![mask]));
    request
}

fn index_of(payload: &[u8]) -> Option<u32> {
    word(payload.get(4..)?)
}

fn attributes_of(payload: &[u8]) -> impl Iterator<Item = LinkAttribute> {
    piecewise::<LinkMessage>(payload, HEADER).flat_map(|piece| piece.attributes)
}

pub fn indexes(kernel: &mut Requests) -> io::Result<Vec<u32>> {
    let links = kernel.dump(Message::GetLink(request(0, LinkExtentMask::SkipStats)))?;
    Ok(links.iter().filter_map(|link| index_of(link)).collect())
}

/// The link, and whether it receives all multicast.
pub fn get(kernel: &mut Requests, index: u32) -> io::Result<Option<(Link, bool)>> {
    let request = Message::GetLink(request(index, LinkExtentMask::SkipStats));
    let Some(payload) = kernel.get(request, &[libc::ENODEV])? else {
        return Ok(None);
    };
    let header = LinkHeader::parse(&payload).map_err(io::Error::other)?;
    let mut link = decode(&header, &payload);
    link.speed = speed::of_link(&link.name);
    link.reverse_path_filter = reverse_path_filter(&link.name);
    addresses::read(kernel, &mut link)?;
    if let Some(Bridge {
        vlan: Some(vlan), ..
    }) = &mut link.bridge
    {
        *vlan = untagged_vlan(kernel, index)?;
    }
    Ok(Some((link, header.flags.contains(LinkFlags::Allmulti))))
}

pub fn set_all_multicast(kernel: &mut Requests, index: u32, on: bool) -> io::Result<()> {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message.header.change_mask = LinkFlags::Allmulti;
    message.header.flags.set(LinkFlags::Allmulti, on);
    kernel.change(Message::SetLink(message), 0)
}

/// `None` for a link that cannot be used, as a GRE tunnel with no remote end cannot.
fn kind_of(header: &LinkHeader) -> Option<LinkKind> {
    use LinkLayerType as Type;
    let has_one_peer = header.flags.contains(LinkFlags::Pointopoint);
    match header.link_layer_type {
        Type::Ether => Some(LinkKind::Ethernet),
        Type::Loopback => Some(LinkKind::Loopback),
        Type::None | Type::Rawip => Some(LinkKind::Bare),
        Type::Tunnel | Type::Tunnel6 | Type::Sit | Type::Ipgre | Type::Ip6gre | Type::Ppp => {
            has_one_peer.then_some(LinkKind::Bare)
        }
        _ => None,
    }
}

fn decode(header: &LinkHeader, payload: &[u8]) -> Link {
    let (body, kind) = (payload.get(HEADER..).unwrap_or_default(), kind_of(header));
    let usable = LinkFlags::Up | LinkFlags::LowerUp | LinkFlags::Running;
    let properties = attributes(body, libc::IFLA_PROP_LIST);
    let other_names = properties.flat_map(|list| attributes(list, libc::IFLA_ALT_IFNAME));
    let mut link = Link {
        index: header.index,
        name: attributes(body, libc::IFLA_IFNAME).map(text).collect(),
        other_names: other_names.map(text).collect(),
        kind: kind.unwrap_or_default(),
        mac: kind.map(|_| Mac(STAND_IN_ADDRESS)),
        up: header.flags.contains(usable),
        ..Link::default()
    };
    let mut infos = Vec::new();
    for attribute in attributes_of(payload) {
        match attribute {
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Controller(master) => link.master = Some(master),
            LinkAttribute::Address(address) if kind == Some(LinkKind::Ethernet) => {
                link.mac = address.as_slice().try_into().ok().map(Mac);
            }
            LinkAttribute::LinkInfo(all) => infos = all,
            _ => {}
        }
    }
    infos.iter().for_each(|info| decode_info(&mut link, info));
    link
}

fn decode_info(link: &mut Link, info: &LinkInfo) {
    match info {
        LinkInfo::Kind(InfoKind::Veth) => link.kind = LinkKind::Veth,
        LinkInfo::Kind(InfoKind::Tun) if link.kind == LinkKind::Ethernet => {
            link.kind = LinkKind::Tap;
        }
        LinkInfo::Kind(InfoKind::Vrf) => (link.kind, link.vrf) = (LinkKind::Vrf, Some(link.index)),
        LinkInfo::PortKind(InfoPortKind::Vrf) => link.vrf = link.master.take(),
        LinkInfo::Data(InfoData::Bridge(settings)) => link.bridge = Some(decode_bridge(settings)),
        LinkInfo::Data(InfoData::Bond(settings)) => {
            let modes = [BondMode::BalanceXor, BondMode::Ieee8023Ad].map(InfoBond::Mode);
            if modes.iter().any(|mode| settings.contains(mode)) {
                link.kind = LinkKind::HashingBond;
            }
        }
        LinkInfo::PortData(InfoPortData::BondPort(state)) => {
            link.is_active_member = state.contains(&InfoBondPort::MiiStatus(MiiStatus::Up))
                && state.contains(&InfoBondPort::BondPortState(BondPortState::Active));
        }
        _ => {}
    }
}

fn decode_bridge(settings: &[InfoBridge]) -> Bridge {
    let mut bridge = Bridge::default();
    for setting in settings {
        match setting {
            InfoBridge::MulticastSnooping(on) => bridge.snooping = *on,
            InfoBridge::MulticastQuerier(on) => bridge.querier = *on,
            InfoBridge::MulticastRouter(kind) => {
                bridge.permanent_router = *kind == BridgeMulticastRouterType::Permanent;
            }
            InfoBridge::MulticastIgmpVersion(version) => bridge.igmp_version = *version,
            InfoBridge::MulticastMldVersion(version) => bridge.mld_version = *version,
            InfoBridge::MulticastHashMax(max) => bridge.hash_max = *max,
            InfoBridge::VlanFiltering(on) => bridge.vlan = on.then_some(0),
            _ => {}
        }
    }
    bridge
}

/// The kernel applies the higher of the link's setting and the general one.
fn reverse_path_filter(name: &str) -> ReversePathFilter {
    let read = |name| std::fs::read(format!("/proc/sys/net/ipv4/conf/{name}/rp_filter")).ok();
    match read("all").max(read(name)).as_deref() {
        Some([b'1', ..]) => ReversePathFilter::Strict,
        Some([b'2', ..]) => ReversePathFilter::Loose,
        _ => ReversePathFilter::Off,
    }
}

/// The PVID of the bridge device itself, or 0 if it has none.
fn untagged_vlan(kernel: &mut Requests, index: u32) -> io::Result<u16> {
    let mut request = request(0, LinkExtentMask::Brvlan);
    request.header.interface_family = AddressFamily::Bridge;
    let links = kernel.dump(Message::GetLink(request))?;
    let pvid = links
        .iter()
        .filter(|link| index_of(link) == Some(index))
        .flat_map(|link| attributes_of(link))
        .flat_map(|attribute| match attribute {
            LinkAttribute::AfSpecBridge(specs) => specs,
            _ => Vec::new(),
        })
        .find_map(|spec| match spec {
            AfSpecBridge::VlanInfo(vlan) if vlan.flags.contains(BridgeVlanInfoFlags::Pvid) => {
                Some(vlan.vid)
            }
            _ => None,
        });
    Ok(pvid.unwrap_or(0))
}
