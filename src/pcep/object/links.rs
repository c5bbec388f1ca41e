//! The objects of our own Links message. `docs/pcep.md` draws them.

use bytes::{BufMut, BytesMut};
use ipnet::IpNet;

use crate::bier::{Detour, Detours, Flow, Rd};
use crate::pcep::model::{Hearing, Instruction, LinkHealth, LinkReport, LinkStatus, Watch};
use crate::pcep::wire::{Reader, Writer, flag};
use crate::pcep::{CodePoints, Fault};

pub const REPORT: u8 = 1;
pub const INSTRUCTION: u8 = 2;
pub const WATCH: u8 = 3;

/// These types count only inside these objects.
const SUB_DOMAIN_TLV: u16 = 1;
const LINK_TLV: u16 = 2;
const RETURN_BIT_TLV: u16 = 3;
const NEIGHBOR_BITS_TLV: u16 = 4;
const DETOUR_TLV: u16 = 5;
const MTU_SHORTFALL_TLV: u16 = 6;

const OBEYED: u32 = 0x1;
const IPV6: u32 = 0x2;
const ECHOED: u32 = 0x1;
const HAS_DETOURS: u32 = 0x2;
const DIVERTED: u32 = 0x4;
const HEALTHS: [LinkHealth; 4] = [
    LinkHealth::Up,
    LinkHealth::HeldDown,
    LinkHealth::Lossy,
    LinkHealth::Failed,
];

pub fn write_report(out: &mut BytesMut, report: &LinkReport, points: &CodePoints) {
    out.object(points.links_class, REPORT, false, |out| {
        out.put_u32(flag(report.is_obeyed, OBEYED) | flag(report.bfr_prefix.is_ipv6(), IPV6));
        out.put_u32(report.largest_payload);
        out.put_address(report.bfr_prefix);
        for &(sub_domain, bift_id) in &report.bift_ids {
            out.tlv(SUB_DOMAIN_TLV, |out| {
                out.put_u32(u32::from(sub_domain) << 24 | bift_id)
            });
        }
        for link in &report.links {
            out.tlv(LINK_TLV, |out| write_link(out, link));
        }
    });
}

fn write_link(out: &mut BytesMut, link: &LinkStatus) {
    let flags = flag(link.is_echoed, ECHOED)
        | flag(link.has_detours, HAS_DETOURS)
        | flag(link.is_diverted, DIVERTED);
    out.put_slice(&[link.sub_domain, link.health as u8, link.loss, flags as u8]);
    put_words(out, &[link.bit, link.port, link.mtu]);
    if let Some(prefix) = link.remote_prefix {
        out.put_address(prefix);
    }
}

pub fn read_report(body: &mut Reader) -> Result<LinkReport, Fault> {
    let flags = body.flags("link-report-flags")?;
    let mut report = LinkReport {
        is_obeyed: flags & OBEYED != 0,
        largest_payload: body.u32()?,
        bfr_prefix: body.address(flags & IPV6 != 0)?,
        bift_ids: Vec::new(),
        links: Vec::new(),
    };
    while let Some((kind, mut value)) = body.tlv()? {
        match kind {
            SUB_DOMAIN_TLV => {
                let word = value.u32()?;
                report.bift_ids.push(((word >> 24) as u8, word & 0xf_ffff));
            }
            LINK_TLV => report.links.push(read_link(&mut value)?),
            _ => value.note_unknown(kind, None),
        }
    }
    report.links.truncate(LinkReport::MOST_LINKS);
    Ok(report)
}

fn read_link(value: &mut Reader) -> Result<LinkStatus, Fault> {
    let [sub_domain, health, loss, flags] = value.array()?;
    let has = |mask| u32::from(flags) & mask != 0;
    Ok(LinkStatus {
        sub_domain,
        // A state of a later version is not a good one.
        health: *HEALTHS
            .get(usize::from(health))
            .unwrap_or(&LinkHealth::HeldDown),
        loss: loss.min(100),
        is_echoed: has(ECHOED),
        has_detours: has(HAS_DETOURS),
        is_diverted: has(DIVERTED),
        bit: read_bit(value)?,
        port: value.u32()?,
        mtu: value.u32()?,
        remote_prefix: match value.rest().len() {
            0 => None,
            length => Some(value.address(length > 4)?),
        },
    })
}

pub fn write_instruction(out: &mut BytesMut, instruction: &Instruction, points: &CodePoints) {
    out.object(points.links_class, INSTRUCTION, false, |out| {
        put_words(
            out,
            &[u32::from(instruction.sub_domain) << 24, instruction.bit],
        );
        if let Some(bit) = instruction.return_bit {
            out.tlv(RETURN_BIT_TLV, |out| out.put_u32(bit));
        }
        if instruction.mtu_shortfall > 0 {
            out.tlv(MTU_SHORTFALL_TLV, |out| {
                out.put_u32(instruction.mtu_shortfall)
            });
        }
        let Some(detours) = &instruction.detours else {
            return;
        };
        out.tlv(NEIGHBOR_BITS_TLV, |out| {
            put_words(out, &detours.neighbor_bits)
        });
        for detour in &detours.tunnels {
            out.tlv(DETOUR_TLV, |out| {
                put_words(out, &[detour.bift_id, detour.serves.len() as u32]);
                put_words(out, &detour.serves);
                put_words(out, &detour.way);
            });
        }
    });
}

pub fn read_instruction(body: &mut Reader) -> Result<Instruction, Fault> {
    let mut instruction = Instruction {
        sub_domain: body.array::<4>()?[0],
        bit: read_bit(body)?,
        return_bit: None,
        detours: None,
        mtu_shortfall: 0,
    };
    while let Some((kind, mut value)) = body.tlv()? {
        match kind {
            RETURN_BIT_TLV => instruction.return_bit = Some(read_bit(&mut value)?),
            MTU_SHORTFALL_TLV => instruction.mtu_shortfall = value.u32()?,
            NEIGHBOR_BITS_TLV => {
                instruction.detours.get_or_insert_default().neighbor_bits = read_bits(&mut value)?;
            }
            DETOUR_TLV => {
                let detours = instruction.detours.get_or_insert_default();
                detours.tunnels.push(read_detour(&mut value)?);
                if detours.tunnels.len() > Detours::MOST_TUNNELS {
                    return Err(Fault::invalid("an adjacency has too many detours"));
                }
            }
            _ => value.note_unknown(kind, None),
        }
    }
    Ok(instruction)
}

fn read_detour(value: &mut Reader) -> Result<Detour, Fault> {
    let (bift_id, served) = (value.u32()?, value.u32()? as usize);
    let mut serves = read_bits(value)?;
    if served >= serves.len() {
        return Err(Fault::invalid("a detour has no way"));
    }
    let way = serves.split_off(served);
    Ok(Detour {
        serves,
        way,
        bift_id,
    })
}

pub fn write_watch(out: &mut BytesMut, Watch { flow, hearing }: Watch, points: &CodePoints) {
    out.object(points.links_class, WATCH, false, |out| {
        let hearing = hearing.map_or(0, |hearing| hearing as u8);
        out.put_slice(&[hearing, 0]);
        write_flow(out, flow);
    });
}

pub(super) fn write_flow(out: &mut BytesMut, flow: Flow) {
    out.put_slice(&[flow.source.prefix_len(), flow.group.prefix_len()]);
    out.put_slice(&flow.rd.0);
    out.put_address(flow.source.addr());
    out.put_address(flow.group.addr());
}

/// It takes the rest of the object.
pub(super) fn read_flow(body: &mut Reader) -> Result<Flow, Fault> {
    let [source_length, group_length] = body.array()?;
    let rd = Rd(body.array()?);
    let is_ipv6 = body.rest().len() > 8;
    let mut prefix = |length| {
        IpNet::new(body.address(is_ipv6)?, length)
            .map_err(|_| Fault::invalid("a prefix is too long"))
    };
    Ok(Flow::new(
        rd,
        Some(prefix(source_length)?),
        prefix(group_length)?,
    ))
}

pub fn read_watch(body: &mut Reader) -> Result<Watch, Fault> {
    let [hearing, _] = body.array()?;
    Ok(Watch {
        flow: read_flow(body)?,
        hearing: match hearing {
            0 => None,
            2 => Some(Hearing::Silent),
            3 => Some(Hearing::Steady),
            _ => Some(Hearing::Unsure),
        },
    })
}

fn put_words(out: &mut BytesMut, words: &[u32]) {
    words.iter().for_each(|word| out.put_u32(*word));
}

fn read_bit(value: &mut Reader) -> Result<u32, Fault> {
    match value.u32()? {
        0 => Err(Fault::invalid("there is no bit 0")),
        bit => Ok(bit),
    }
}

fn read_bits(value: &mut Reader) -> Result<Vec<u32>, Fault> {
    let mut bits = Vec::new();
    while !value.rest().is_empty() {
        bits.push(read_bit(value)?);
    }
    Ok(bits)
}
