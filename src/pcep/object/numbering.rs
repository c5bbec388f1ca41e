//! The objects of our own Links message that number a domain. `docs/pcep.md` draws them.

use std::net::IpAddr;

use bytes::{BufMut, BytesMut};

use crate::bier::fields::{address_field, address_in, text_field, text_in};
use crate::bier::hello::Stamp;
use crate::bier::{Bitmap, Bsl, Encapsulation, Mode};
use crate::pcep::model::{
    Assignment, Cable, Charter, Grant, GrantedLink, Holding, Neighborhood, Parameters, Sighting,
    SightingState, Written, WrittenBit, WrittenKind,
};
use crate::pcep::wire::{Reader, Writer, flag};
use crate::pcep::{CodePoints, Fault};

pub const NEIGHBORHOOD: u8 = 4;
pub const ASSIGNMENT: u8 = 5;
pub const HOLDING: u8 = 6;

/// These types count only inside these objects.
const NAME_TLV: u16 = 6;
const NEIGHBOR_TLV: u16 = 7;
const WRITTEN_TLV: u16 = 8;
const WRITTEN_BIT_TLV: u16 = 9;
const MEMBERS_TLV: u16 = 10;
const LEDGER_TLV: u16 = 11;
const SUPERSEDED_TLV: u16 = 12;
const BFERS_TLV: u16 = 13;
const DECAPS_TLV: u16 = 14;
const GRANTED_LINK_TLV: u16 = 15;

const INGRESS: u32 = 0x1;
const EGRESS: u32 = 0x2;
const LEFTOVERS: u32 = 0x4;
const INHERITED: u16 = 0x1;
const SWITCHED: u16 = 0x1;
const JOINING: u16 = 0x2;
const OBEYED: u32 = 0x1;
const LONGEST_NAME: usize = 255;
const LONGEST_BITMAP: usize = 8192;
const MOST_SETS: usize = 256;

pub fn write_neighborhood(out: &mut BytesMut, router: &Neighborhood, points: &CodePoints) {
    out.object(points.links_class, NEIGHBORHOOD, false, |out| {
        out.put_u32(
            flag(router.is_ingress, INGRESS)
                | flag(router.is_egress, EGRESS)
                | flag(router.has_leftovers, LEFTOVERS),
        );
        out.put_u32(router.nonce);
        out.put_slice(&address_field(router.bfr_prefix));
        out.tlv(NAME_TLV, |out| out.put_slice(router.name.as_bytes()));
        for sighting in &router.neighbors {
            out.tlv(NEIGHBOR_TLV, |out| {
                write_cable(out, &sighting.cable);
                out.put_u32((sighting.state as u32) << 24 | sighting.metric);
                out.put_u32(sighting.mtu);
                out.put_u64(sighting.bandwidth);
            });
        }
        if let Some(written) = &router.written {
            write_written(out, written);
        }
    });
}

fn write_written(out: &mut BytesMut, written: &Written) {
    out.tlv(WRITTEN_TLV, |out| {
        write_parameters(out, &written.parameters);
        out.put_u16(written.bfr_id.unwrap_or(0));
        out.put_u16(u16::from(written.is_inherited) * INHERITED);
        out.put_slice(written.bfer_ids.as_bytes());
    });
    for one in &written.adjacencies {
        out.tlv(WRITTEN_BIT_TLV, |out| {
            out.put_u32(one.bit);
            let kind = u32::from(one.is_sound) << 7 | one.kind as u32;
            out.put_u32(kind << 24 | one.metric);
            out.put_slice(&text_field::<16>(&one.interface));
            for address in [one.remote_prefix, one.addresses[0], one.addresses[1]] {
                out.put_slice(&address_field(address));
            }
        });
    }
}

pub fn read_neighborhood(body: &mut Reader) -> Result<Neighborhood, Fault> {
    let flags = body.flags("neighborhood-flags")?;
    let mut router = Neighborhood {
        nonce: body.u32()?,
        bfr_prefix: read_address(body)?,
        name: String::new(),
        is_ingress: flags & INGRESS != 0,
        is_egress: flags & EGRESS != 0,
        has_leftovers: flags & LEFTOVERS != 0,
        neighbors: Vec::new(),
        written: None,
    };
    let mut adjacencies = Vec::new();
    while let Some((kind, mut value)) = body.tlv()? {
        match kind {
            NAME_TLV => router.name = text_in(limited(value.rest(), LONGEST_NAME, "a name")?),
            NEIGHBOR_TLV => router.neighbors.push(read_sighting(&mut value)?),
            WRITTEN_TLV => router.written = Some(read_written(&mut value)?),
            WRITTEN_BIT_TLV => adjacencies.push(read_written_bit(&mut value)?),
            _ => value.note_unknown(kind, None),
        }
    }
    limited(&router.neighbors, Neighborhood::MOST, "the neighbours")?;
    limited(&adjacencies, Neighborhood::MOST, "the written bits")?;
    if let Some(written) = &mut router.written {
        written.adjacencies = adjacencies;
    }
    Ok(router)
}

fn read_sighting(value: &mut Reader) -> Result<Sighting, Fault> {
    let (cable, word) = (read_cable(value)?, value.u32()?);
    Ok(Sighting {
        cable,
        state: match word >> 24 {
            0 => SightingState::Up,
            1 => SightingState::Heard,
            3 => SightingState::Gone,
            _ => SightingState::Down,
        },
        metric: metric_in(word),
        mtu: value.u32()?,
        bandwidth: u64::from_be_bytes(value.array()?),
    })
}

fn read_written(value: &mut Reader) -> Result<Written, Fault> {
    Ok(Written {
        parameters: read_parameters(value)?,
        bfr_id: Some(value.u16()?).filter(|id| *id != 0),
        is_inherited: value.u16()? & INHERITED != 0,
        adjacencies: Vec::new(),
        bfer_ids: read_bitmap(value)?,
    })
}

fn read_written_bit(value: &mut Reader) -> Result<WrittenBit, Fault> {
    let (bit, word) = (nonzero(value.u32()?)?, value.u32()?);
    Ok(WrittenBit {
        bit,
        kind: match word >> 24 & 0x7f {
            0 => WrittenKind::Decap,
            1 => WrittenKind::Connected,
            2 => WrittenKind::Routed,
            _ => WrittenKind::Other,
        },
        is_sound: word >> 31 == 1,
        metric: metric_in(word),
        interface: text_in(value.take(16)?),
        remote_prefix: address_in(value.array()?),
        addresses: [address_in(value.array()?), address_in(value.array()?)],
    })
}

pub fn write_assignment(out: &mut BytesMut, assignment: &Assignment, points: &CodePoints) {
    out.object(points.links_class, ASSIGNMENT, false, |out| {
        out.put_u32(0);
        write_assigned(out, assignment);
    });
}

pub fn write_holding(out: &mut BytesMut, holding: &Holding, points: &CodePoints) {
    out.object(points.links_class, HOLDING, false, |out| {
        out.put_u32(flag(holding.is_obeyed, OBEYED));
        if let Some(assignment) = &holding.assignment {
            write_assigned(out, assignment);
        }
    });
}

fn write_assigned(out: &mut BytesMut, Assignment { charter, grant }: &Assignment) {
    write_stamp(out, charter.stamp);
    out.put_u32(charter.floor);
    write_parameters(out, &charter.parameters);
    out.put_u16(grant.bfr_id);
    out.put_u16(
        (u16::from(charter.is_switched) * SWITCHED) | (u16::from(grant.is_joining) * JOINING),
    );
    let mut bfers = Vec::new();
    for &(id, prefix) in &charter.bfers {
        bfers.put_u32(id.into());
        bfers.put_slice(&address_field(prefix));
    }
    for (kind, value) in [
        (MEMBERS_TLV, charter.members.as_bytes()),
        (LEDGER_TLV, charter.ledger.as_bytes()),
        (SUPERSEDED_TLV, &charter.superseded),
        (BFERS_TLV, &bfers),
        (DECAPS_TLV, &bit_list(&grant.decaps)),
    ] {
        if !value.is_empty() {
            out.tlv(kind, |out| out.put_slice(value));
        }
    }
    for link in &grant.links {
        out.tlv(GRANTED_LINK_TLV, |out| {
            write_cable(out, &link.cable);
            write_stamp(out, link.stamp);
            out.put_u16(link.far_bfr_id);
            out.put_slice(&bit_list(&link.bits));
        });
    }
}

pub fn read_assignment(body: &mut Reader) -> Result<Assignment, Fault> {
    body.flags("assignment-flags")?;
    read_assigned(body)
}

pub fn read_holding(body: &mut Reader) -> Result<Holding, Fault> {
    let is_obeyed = body.flags("holding-flags")? & OBEYED != 0;
    let assignment = (!body.rest().is_empty()).then(|| read_assigned(body));
    Ok(Holding {
        is_obeyed,
        assignment: assignment.transpose()?,
    })
}

fn read_assigned(body: &mut Reader) -> Result<Assignment, Fault> {
    let (stamp, floor, parameters) = (read_stamp(body)?, body.u32()?, read_parameters(body)?);
    let (bfr_id, flags) = (nonzero(body.u16()?)?, body.u16()?);
    let mut charter = Charter {
        stamp,
        floor: floor.min(stamp.age),
        parameters,
        members: Bitmap::default(),
        ledger: Bitmap::default(),
        superseded: Vec::new(),
        is_switched: flags & SWITCHED != 0,
        bfers: Vec::new(),
    };
    let mut grant = Grant {
        bfr_id,
        is_joining: flags & JOINING != 0,
        ..Grant::default()
    };
    while let Some((kind, mut value)) = body.tlv()? {
        match kind {
            MEMBERS_TLV => charter.members = read_bitmap(&value)?,
            LEDGER_TLV => charter.ledger = read_bitmap(&value)?,
            SUPERSEDED_TLV => {
                charter.superseded = limited(value.rest(), MOST_SETS, "the sets")?.into();
            }
            BFERS_TLV => {
                while !value.rest().is_empty() {
                    let id = nonzero(value.u32()? as u16)?;
                    charter.bfers.push((id, read_address(&mut value)?));
                }
            }
            DECAPS_TLV => grant.decaps = read_bit_list(&mut value)?,
            GRANTED_LINK_TLV => grant.links.push(GrantedLink {
                cable: read_cable(&mut value)?,
                stamp: read_stamp(&mut value)?,
                far_bfr_id: value.u16()?,
                bits: read_bit_list(&mut value)?,
            }),
            _ => value.note_unknown(kind, None),
        }
    }
    check(&charter, &grant)?;
    let charter = charter.into();
    Ok(Assignment { charter, grant })
}

/// What passes can be programmed, and fits a message again with a charter that has grown.
fn check(charter: &Charter, grant: &Grant) -> Result<(), Fault> {
    let link_bits = Vec::from_iter(grant.link_bits());
    limited(&charter.bfers, Charter::MOST_BFERS, "the BFERs")?;
    limited(&grant.decaps, MOST_SETS, "the decap bits")?;
    limited(&grant.links, Neighborhood::MOST, "the links")?;
    limited(&link_bits, Grant::MOST_LINK_BITS, "the link bits")?;
    let fault = match charter.parameters.mode {
        Mode::Te if !charter.bfers.is_empty() => "BIER-TE has no list of BFERs",
        Mode::Bier if grant.bits().next().is_some() => "plain BIER has no adjacency bits",
        _ if Bitmap::from_iter(grant.bits()).count() < grant.bits().count() => {
            "a router is given one bit twice"
        }
        _ => return Ok(()),
    };
    Err(Fault::invalid(fault))
}

fn write_parameters(out: &mut BytesMut, parameters: &Parameters) {
    out.put_slice(&[
        parameters.sub_domain,
        (parameters.mode == Mode::Bier).into(),
        parameters.bsl.code(),
        (parameters.encapsulation == Encapsulation::Mpls).into(),
    ]);
    out.put_u32(parameters.bift_id);
}

fn read_parameters(value: &mut Reader) -> Result<Parameters, Fault> {
    let [sub_domain, mode, bsl, encapsulation] = value.array()?;
    let unknown = || Fault::invalid("the mode, the BSL or the encapsulation is unknown");
    let (modes, forms) = (
        [Mode::Te, Mode::Bier],
        [Encapsulation::Ethernet, Encapsulation::Mpls],
    );
    Ok(Parameters {
        sub_domain,
        mode: *modes.get(usize::from(mode)).ok_or_else(unknown)?,
        bsl: Bsl::from_code(bsl).ok_or_else(unknown)?,
        encapsulation: *forms.get(usize::from(encapsulation)).ok_or_else(unknown)?,
        bift_id: value.u32()? & 0xf_ffff,
    })
}

fn write_cable(out: &mut BytesMut, cable: &Cable) {
    out.put_slice(&text_field::<16>(&cable.interface));
    out.put_slice(&address_field(cable.neighbor));
    out.put_slice(&text_field::<16>(&cable.far_interface));
}

fn read_cable(value: &mut Reader) -> Result<Cable, Fault> {
    Ok(Cable {
        interface: text_in(value.take(16)?),
        neighbor: read_address(value)?,
        far_interface: text_in(value.take(16)?),
    })
}

fn write_stamp(out: &mut BytesMut, stamp: Stamp) {
    out.put_u32(stamp.domain);
    out.put_u32(stamp.age);
}

fn read_stamp(value: &mut Reader) -> Result<Stamp, Fault> {
    Ok(Stamp {
        domain: value.u32()?,
        age: nonzero(value.u32()?)?,
    })
}

fn bit_list(bits: &[u32]) -> Vec<u8> {
    Vec::from_iter(bits.iter().flat_map(|&bit| (bit as u16).to_be_bytes()))
}

fn read_bit_list(value: &mut Reader) -> Result<Vec<u32>, Fault> {
    let mut bits = Vec::new();
    while !value.rest().is_empty() {
        bits.push(nonzero(value.u16()?)?.into());
    }
    Ok(bits)
}

fn read_bitmap(value: &Reader) -> Result<Bitmap, Fault> {
    limited(value.rest(), LONGEST_BITMAP, "a bitmap").map(Bitmap::from_bytes)
}

fn read_address(value: &mut Reader) -> Result<IpAddr, Fault> {
    address_in(value.array()?).ok_or_else(|| Fault::invalid("a BFR-prefix is all zeros"))
}

fn metric_in(word: u32) -> u32 {
    (word & 0xff_ffff).max(1)
}

fn nonzero<T: Default + PartialEq>(number: T) -> Result<T, Fault> {
    let fault = || Fault::invalid("a bit, a BFR-id or an age is 0");
    (number != T::default()).then_some(number).ok_or_else(fault)
}

fn limited<'a, T>(items: &'a [T], most: usize, what: &str) -> Result<&'a [T], Fault> {
    let fault = || Fault::invalid(format!("the limit for {what} is {most}"));
    (items.len() <= most).then_some(items).ok_or_else(fault)
}
