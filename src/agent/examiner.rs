//! Marking and counting one flow's packets for a few seconds (RFC 9341), on behalf of `why`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::fabric::Fabric;
use super::oam::far_end;
use crate::bier::Flow;
use crate::bier::header::entropy;
use crate::model::inquiry::{Counts, MARKING_TIME, Sent};
use crate::model::oam::{Oam, Tag, Tally};
use crate::model::tables::DeliveryKey;

const MOST_EXAMINATIONS: usize = 32;
/// One that is never read ends by itself.
const LIFETIME: Duration = Duration::from_secs(15);
/// These two keep the counts within one message.
const MOST_ADJACENCIES: usize = 512;
const MOST_ADDRESSES: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Asker {
    /// With its inquiry's id.
    Pce(SocketAddr, u32),
    /// A `why` on this router, which counts the flow's packets as they are, by their entropy.
    Local(Flow),
}

#[derive(Default)]
pub struct Examiner {
    running: BTreeMap<Asker, Examination>,
}

struct Examination {
    flow: Flow,
    tag: Tag,
    end: Instant,
    marking: Option<(DeliveryKey, Instant)>,
}

impl Examiner {
    pub fn count(
        &mut self,
        now: Instant,
        port: &mut dyn Oam,
        asker: Asker,
        flow: Flow,
        colour: u8,
    ) -> Result<(), &'static str> {
        self.end(port, asker);
        let tag = Tag {
            entropy: entropy(flow.source.addr(), flow.group.addr()),
            colour: colour & 3,
        };
        if self.running.values().any(|it| it.tag == tag) {
            return Err("another PCE is examining the same flow");
        }
        if self.running.len() >= MOST_EXAMINATIONS || !port.set_counted(tag, true) {
            return Err("it is examining too many flows");
        }
        self.running.insert(
            asker,
            Examination {
                flow,
                tag,
                end: now + LIFETIME,
                marking: None,
            },
        );
        Ok(())
    }

    /// False if the flow is not being counted, or cannot enter here.
    pub fn mark(
        &mut self,
        now: Instant,
        port: &mut dyn Oam,
        fabric: &Fabric,
        asker: Asker,
    ) -> bool {
        let Some(examination) = self.running.get_mut(&asker) else {
            return false;
        };
        let Flow { rd, source, group } = examination.flow;
        let Some(label) = fabric.config().label(rd) else {
            return false;
        };
        let key = DeliveryKey {
            label,
            group: group.addr(),
            source: Some(source.addr()),
        };
        port.set_marked(key, Some(examination.tag));
        examination.marking = Some((key, now + MARKING_TIME));
        true
    }

    /// Returns the flow, and what was counted of it.
    pub fn end(&mut self, port: &mut dyn Oam, asker: Asker) -> Option<(Flow, Tally)> {
        let Examination {
            flow, tag, marking, ..
        } = self.running.remove(&asker)?;
        marking.inspect(|(key, _)| port.set_marked(*key, None));
        let tally = port.tally(tag);
        port.set_counted(tag, false);
        Some((flow, tally))
    }

    pub fn deadline(&self) -> Option<Instant> {
        let due = |it: &Examination| it.marking.map_or(it.end, |(_, until)| until);
        self.running.values().map(due).min()
    }

    /// Returns those whose marking has just ended.
    pub fn handle_timeout(&mut self, now: Instant, port: &mut dyn Oam) -> Vec<Asker> {
        let (mut marked, mut expired) = (Vec::new(), Vec::new());
        for (&asker, examination) in &mut self.running {
            if let Some((key, _)) = examination.marking.take_if(|(_, until)| *until <= now) {
                port.set_marked(key, None);
                marked.push(asker);
            }
            expired.extend((examination.end <= now).then_some(asker));
        }
        for asker in expired {
            self.end(port, asker);
        }
        marked
    }
}

/// A tally in the terms that a PCE knows.
pub fn counts(fabric: &Fabric, tally: Tally) -> Counts {
    let short = |packets: u64| packets.try_into().unwrap_or(u32::MAX);
    let sent = tally.taken.iter().filter_map(|(&counter, &packets)| {
        let via = fabric
            .resolution()
            .adjacencies()
            .find(|via| via.adjacency.counter == counter)?;
        Some(Sent {
            bit: via.adjacency.bit,
            to: far_end(via)?,
            packets: short(packets),
        })
    });
    let mut ports = BTreeMap::<IpAddr, BTreeSet<u32>>::new();
    for via in fabric.resolution().adjacencies() {
        if let Some(neighbor) = far_end(via) {
            let own = via.hops.iter().map(|hop| hop.ifindex);
            ports.entry(neighbor).or_default().extend(own);
        }
    }
    let arrived = ports.into_iter().filter_map(|(neighbor, ports)| {
        let packets = ports
            .iter()
            .filter_map(|port| tally.arrived.get(port))
            .sum();
        (packets > 0).then(|| (neighbor, short(packets)))
    });
    let names = fabric.adjacencies().iter().filter_map(|it| it.interface());
    let links = names.filter_map(|name| fabric.system().link(name));
    let addresses =
        BTreeSet::from_iter(links.flat_map(|link| &link.addresses).map(|net| net.addr()));
    Counts {
        entered: short(tally.entered),
        received: short(tally.received()),
        arrived: arrived.take(MOST_ADJACENCIES).collect(),
        delivered: short(tally.delivered),
        diverted: short(tally.diverted),
        sent: sent.take(MOST_ADJACENCIES).collect(),
        drops: tally
            .drops
            .iter()
            .map(|(&cause, &packets)| (cause.into(), short(packets)))
            .collect(),
        addresses: addresses.into_iter().take(MOST_ADDRESSES).collect(),
        ..Counts::default()
    }
}
