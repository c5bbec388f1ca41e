//! Links, with their addresses and bridge settings.

use std::io;

use ipnet::IpNet;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    AfSpecBridge, BridgeMulticastRouterType, BridgeVlanInfoFlags, InfoBridge, InfoData, InfoKind,
    LinkAttribute, LinkExtentMask, LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::requests::Requests;
use crate::bier::Mac;
use crate::model::network::{Bridge, Link};
use crate::sys::speed;

fn request(index: u32, mask: LinkExtentMask) -> LinkMessage {
    let mut request = LinkMessage::default();
    request.header.index = index;
    request.attributes.push(LinkAttribute::ExtMask(vec![mask]));
    request
}

async fn dump(
    kernel: &mut Requests,
    request: LinkMessage,
) -> io::Result<impl Iterator<Item = LinkMessage>> {
    let answers = kernel.dump(Message::GetLink(request)).await?.into_iter();
    Ok(answers.filter_map(|answer| match answer {
        Message::NewLink(link) => Some(link),
        _ => None,
    }))
}

pub async fn indexes(kernel: &mut Requests) -> io::Result<Vec<u32>> {
    let links = dump(kernel, request(0, LinkExtentMask::SkipStats)).await?;
    Ok(links.map(|link| link.header.index).collect())
}

/// The link, and whether it receives all multicast.
pub async fn get(kernel: &mut Requests, index: u32) -> io::Result<Option<(Link, bool)>> {
    let request = Message::GetLink(request(index, LinkExtentMask::SkipStats));
    let Some(Message::NewLink(message)) = kernel.get(request, &[libc::ENODEV]).await? else {
        return Ok(None);
    };
    let mut link = decode(&message);
    link.speed = speed::of_link(&link.name);
    link.addresses = addresses(kernel, index).await?;
    if let Some(Bridge {
        vlan: Some(vlan), ..
    }) = &mut link.bridge
    {
        *vlan = untagged_vlan(kernel, index).await?;
    }
    Ok(Some((
        link,
        message.header.flags.contains(LinkFlags::Allmulti),
    )))
}

pub async fn set_all_multicast(kernel: &mut Requests, index: u32, on: bool) -> io::Result<()> {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message.header.change_mask = LinkFlags::Allmulti;
    message.header.flags.set(LinkFlags::Allmulti, on);
    kernel.change(Message::SetLink(message), 0).await
}

fn decode(message: &LinkMessage) -> Link {
    let header = &message.header;
    let usable = LinkFlags::Up | LinkFlags::LowerUp | LinkFlags::Running;
    let mut link = Link {
        index: header.index,
        up: header.flags.contains(usable),
        ..Link::default()
    };
    for attribute in &message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name.clone_from(name),
            LinkAttribute::Mtu(mtu) => link.mtu = *mtu,
            LinkAttribute::Controller(master) => link.master = Some(*master),
            LinkAttribute::Address(address) if header.link_layer_type == LinkLayerType::Ether => {
                link.mac = address.as_slice().try_into().ok().map(Mac);
            }
            LinkAttribute::LinkInfo(infos) => {
                link.is_veth = infos.contains(&LinkInfo::Kind(InfoKind::Veth));
                link.bridge = infos.iter().find_map(|info| match info {
                    LinkInfo::Data(InfoData::Bridge(settings)) => Some(decode_bridge(settings)),
                    _ => None,
                });
            }
            _ => {}
        }
    }
    link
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

/// The PVID of the bridge device itself, or 0 if it has none.
async fn untagged_vlan(kernel: &mut Requests, index: u32) -> io::Result<u16> {
    let mut request = request(0, LinkExtentMask::Brvlan);
    request.header.interface_family = AddressFamily::Bridge;
    let links = dump(kernel, request).await?;
    let pvid = links
        .filter(|link| link.header.index == index)
        .flat_map(|link| link.attributes)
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

async fn addresses(kernel: &mut Requests, index: u32) -> io::Result<Vec<IpNet>> {
    let mut request = AddressMessage::default();
    request.header.index = index;
    let answers = kernel.dump(Message::GetAddress(request)).await?;
    let mut addresses: Vec<_> = answers
        .iter()
        .filter_map(|answer| match answer {
            Message::NewAddress(address) if address.header.index == index => {
                decode_address(address)
            }
            _ => None,
        })
        .collect();
    // The kernel's order depends on history, and what we derive from them must not.
    addresses.sort();
    Ok(addresses)
}

fn decode_address(message: &AddressMessage) -> Option<IpNet> {
    let unusable = AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed;
    if message.header.flags.intersects(unusable) {
        return None;
    }
    // Where both are given, `Address` is the peer's.
    let (mut local, mut address) = (None, None);
    for attribute in &message.attributes {
        match attribute {
            AddressAttribute::Local(ours) => local = Some(*ours),
            AddressAttribute::Address(either) => address = Some(*either),
            _ => {}
        }
    }
    IpNet::new(local.or(address)?, message.header.prefix_len).ok()
}
