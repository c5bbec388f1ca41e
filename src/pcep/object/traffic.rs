//! The objects of the Links message for traffic engineering. `docs/pcep.md` draws them.

use std::net::{IpAddr, Ipv6Addr};

use bytes::{BufMut, BytesMut};

use super::links::{read_flow, write_flow};
use crate::pcep::model::{Drain, Drains, FlowRate, LinkLoad, LinkReport, LoadReport, PacketRate};
use crate::pcep::wire::{Reader, Writer};
use crate::pcep::{CodePoints, Fault};

pub const LOADS: u8 = 7;
pub const RATE: u8 = 8;
pub const DRAINS: u8 = 9;

const LINK_TLV: u16 = 1;

fn write_address(out: &mut BytesMut, address: Option<IpAddr>) {
    out.put_slice(&match address {
        None => [0; 16],
        Some(IpAddr::V4(address)) => address.to_ipv6_mapped().octets(),
        Some(IpAddr::V6(address)) => address.octets(),
    });
}

fn read_address(body: &mut Reader) -> Result<IpAddr, Fault> {
    Ok(Ipv6Addr::from(body.array::<16>()?).to_canonical())
}

pub fn write_loads(out: &mut BytesMut, report: &LoadReport, points: &CodePoints) {
    out.object(points.links_class, LOADS, false, |out| {
        write_address(out, Some(report.bfr_prefix));
        for link in &report.links {
            out.tlv(LINK_TLV, |out| {
                let name = u32::from(link.sub_domain) << 24 | link.bit;
                let figures = [
                    name,
                    link.port,
                    link.capacity_kbps,
                    link.load_kbps,
                    link.drops,
                    link.round_trip_us,
                ];
                figures
                    .iter()
                    .chain(&link.risk_groups)
                    .for_each(|word| out.put_u32(*word));
            });
        }
    });
}

pub fn read_loads(body: &mut Reader) -> Result<LoadReport, Fault> {
    let (bfr_prefix, mut links) = (read_address(body)?, Vec::new());
    while let Some((kind, mut value)) = body.tlv()? {
        if kind != LINK_TLV {
            value.note_unknown(kind, None);
            continue;
        }
        let name = value.u32()?;
        links.push(LinkLoad {
            sub_domain: (name >> 24) as u8,
            bit: name & 0xff_ffff,
            port: value.u32()?,
            capacity_kbps: value.u32()?,
            load_kbps: value.u32()?,
            drops: value.u32()?,
            round_trip_us: value.u32()?,
            risk_groups: std::iter::from_fn(|| value.u32().ok())
                .take(LinkLoad::MOST_RISK_GROUPS)
                .collect(),
        });
    }
    links.truncate(LinkReport::MOST_LINKS);
    Ok(LoadReport { bfr_prefix, links })
}

pub fn write_rate(out: &mut BytesMut, FlowRate { flow, rate }: FlowRate, points: &CodePoints) {
    out.object(points.links_class, RATE, false, |out| {
        out.put_u32(rate.packets);
        out.put_u32(rate.kbps);
        out.put_u16(0);
        write_flow(out, flow);
    });
}

pub fn read_rate(body: &mut Reader) -> Result<FlowRate, Fault> {
    let (packets, kbps, _) = (body.u32()?, body.u32()?, body.u16()?);
    Ok(FlowRate {
        flow: read_flow(body)?,
        rate: PacketRate { packets, kbps },
    })
}

pub fn write_drains(out: &mut BytesMut, drains: &Drains, points: &CodePoints) {
    out.object(points.links_class, DRAINS, false, |out| {
        out.put_u32(drains.version);
        for drain in &drains.all {
            write_address(out, Some(drain.router));
            write_address(out, drain.peer);
            out.put_u32(drain.bfr_id.into());
        }
    });
}

pub fn read_drains(body: &mut Reader) -> Result<Drains, Fault> {
    let mut drains = Drains {
        version: body.u32()?,
        ..Drains::default()
    };
    while !body.rest().is_empty() {
        drains.all.insert(Drain {
            router: read_address(body)?,
            peer: Some(read_address(body)?).filter(|peer| !peer.is_unspecified()),
            bfr_id: body.u32()? as u16,
        });
    }
    if drains.all.len() > Drains::MOST {
        return Err(Fault::invalid("there are too many drains"));
    }
    Ok(drains)
}
