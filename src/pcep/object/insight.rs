//! The objects of the Links message for seeing a domain from its PCE. `docs/pcep.md` draws them.

use bytes::{BufMut, BytesMut};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::links::{read_flow, write_flow};
use crate::pcep::model::{Delivered, DeliveryRate, PacketRate};
use crate::pcep::wire::{Reader, Writer, flag};
use crate::pcep::{CodePoints, Fault};

pub const DELIVERY: u8 = 10;
pub const INQUIRY: u8 = 11;
pub const FINDING: u8 = 12;

const HAS_MEMBERS: u32 = 1;
const COUNTS_LOSS: u32 = 2;

pub fn write_delivery(out: &mut BytesMut, report: DeliveryRate, points: &CodePoints) {
    let Delivered { rate, lost } = report.delivered.unwrap_or_default();
    let flags = flag(report.delivered.is_some(), HAS_MEMBERS) | flag(lost.is_some(), COUNTS_LOSS);
    out.object(points.links_class, DELIVERY, false, |out| {
        for word in [rate.packets, rate.kbps, lost.unwrap_or(0)] {
            out.put_u32(word);
        }
        out.put_u16(flags as u16);
        write_flow(out, report.flow);
    });
}

pub fn read_delivery(body: &mut Reader) -> Result<DeliveryRate, Fault> {
    let (packets, kbps, lost) = (body.u32()?, body.u32()?, body.u32()?);
    let flags = u32::from(body.u16()?);
    Ok(DeliveryRate {
        flow: read_flow(body)?,
        delivered: (flags & HAS_MEMBERS != 0).then_some(Delivered {
            rate: PacketRate { packets, kbps },
            lost: (flags & COUNTS_LOSS != 0).then_some(lost),
        }),
    })
}

/// Inquiries and findings are rare and have many shapes, so they are JSON, padded with spaces.
pub fn write_json(out: &mut BytesMut, kind: u8, value: &impl Serialize, points: &CodePoints) {
    let mut text = serde_json::to_vec(value).unwrap_or_default();
    text.resize(text.len().next_multiple_of(4), b' ');
    out.object(points.links_class, kind, false, |out| out.put_slice(&text));
}

/// `None` for what a later version may have added.
pub fn read_json<T: DeserializeOwned>(body: &Reader) -> Option<T> {
    serde_json::from_slice(body.rest()).ok()
}
