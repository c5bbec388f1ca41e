//! BANDWIDTH, METRIC, LSPA and XRO. Each reads as `None` if it asks for what is not computed here.

use bytes::{BufMut, BytesMut};
use ipnet::IpNet;

use super::class;
use crate::pcep::model::{Constraint, Exclusion, Metric, Resource};
use crate::pcep::wire::{Reader, Writer};

const BOUND: u8 = 0x1;
const COMPUTED: u8 = 0x2;

pub fn read(class: u8, kind: u8, mut body: Reader) -> Option<Constraint> {
    let float = |body: &mut Reader| Some(f32::from_bits(body.u32().ok()?)).filter(|it| *it >= 0.0);
    match (class, kind) {
        (class::BANDWIDTH, 1) => Some(Constraint::Bandwidth(
            (f64::from(float(&mut body)?) * 8.0) as u64,
        )),
        // What an existing path has. A request books nothing, so there is nothing to give back.
        (class::BANDWIDTH, 2) => Some(Constraint::Bandwidth(0)),
        (class::METRIC, 1) => {
            let [_, _, flags, code] = body.array().ok()?;
            let metric = Metric {
                code,
                value: float(&mut body)? as u64,
                is_bound: flags & BOUND != 0,
                is_asked: flags & COMPUTED != 0,
            };
            metric.measure().map(|_| Constraint::Metric(metric))
        }
        (class::LSPA, 1) => {
            // Links have no colours, so none can be included.
            let (_, included) = (body.u32().ok()?, body.array::<8>().ok()?);
            (included == [0; 8]).then_some(Constraint::Priority(body.u8().ok()?.min(7)))
        }
        (class::XRO, 1) => read_exclusions(body).map(Constraint::Exclude),
        _ => None,
    }
}

/// RFC 5521 section 2.1.1. Its table gives an SRLG type 34, and its figure type 5.
fn read_exclusions(mut body: Reader) -> Option<Vec<Exclusion>> {
    let mut all = Vec::new();
    body.u32().ok()?;
    while let Ok([first, length]) = body.array() {
        let mut value = Reader::new(body.take(usize::from(length).checked_sub(2)?).ok()?, None);
        let is_wish = first & 0x80 != 0;
        let resource = match first & 0x7f {
            kind @ (1 | 2) => {
                let prefix = IpNet::new(value.address(kind == 2).ok()?, value.u8().ok()?).ok()?;
                [Resource::Interfaces, Resource::Routers, Resource::RisksOf]
                    .get(usize::from(value.u8().ok()?))?(prefix)
            }
            5 | 34 => Resource::RiskGroup(value.u32().ok()?),
            _ if is_wish => continue,
            _ => return None,
        };
        all.push(Exclusion { resource, is_wish });
    }
    Some(all)
}

pub fn write_metric(out: &mut BytesMut, metric: Metric) {
    out.object(class::METRIC, 1, false, |out| {
        out.put_u32(metric.code.into());
        out.put_f32(metric.value as f32);
    });
}
