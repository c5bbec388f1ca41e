//! The loads, rates and drains that each PCE with the extension is told of.

use std::collections::BTreeMap;

use super::flow_table::FlowTable;
use super::peer::Peer;
use super::peers::Peers;
use super::slot::Slot;
use crate::bier::Flow;
use crate::pcep::model::{Drains, FlowRate, LoadReport, PacketRate};

#[derive(Default)]
pub struct TrafficReports {
    loads: Option<LoadReport>,
    /// Of the flows that have packets.
    rates: FlowTable<PacketRate>,
    drains: Drains,
    has_new_drains: bool,
    /// What each session lacks. One that is not listed lacks all.
    unsent: BTreeMap<Slot, Unsent>,
}

struct Unsent {
    loads: bool,
    drains: bool,
}

impl TrafficReports {
    pub fn set_loads(&mut self, loads: LoadReport) {
        if self.loads.as_ref() != Some(&loads) {
            self.loads = Some(loads);
            self.unsent.values_mut().for_each(|it| it.loads = true);
        }
    }

    pub fn set_rate(&mut self, FlowRate { flow, rate }: FlowRate) {
        self.rates.set(flow, Some(rate));
    }

    pub fn forget_rate(&mut self, flow: Flow) {
        self.rates.forget(flow);
    }

    /// Any PCE may change them, and the others learn of that from us.
    pub fn take_drains(&mut self, drains: Drains) {
        if drains > self.drains {
            (self.drains, self.has_new_drains) = (drains, true);
            self.unsent.values_mut().for_each(|it| it.drains = true);
        }
    }

    pub fn poll_drains(&mut self) -> Option<&Drains> {
        std::mem::take(&mut self.has_new_drains).then_some(&self.drains)
    }

    pub fn close_session(&mut self, slot: Slot) {
        self.unsent.remove(&slot);
        self.rates.close_session(slot);
    }

    /// These go before all else, so that a PCE never knows a link without its capacity or its drain.
    pub fn send_links(&mut self, peers: &mut Peers, slot: Slot) {
        let established = peers.get_mut(slot).and_then(Peer::established);
        let Some((session, _)) =
            established.filter(|(session, agreed)| agreed.features.traffic && session.has_room())
        else {
            return;
        };
        let unsent = self.unsent.entry(slot).or_insert_with(|| Unsent {
            loads: true,
            drains: self.drains.version > 0,
        });
        if std::mem::take(&mut unsent.drains) {
            session.send_drains(&self.drains);
        }
        if let Some(loads) = self
            .loads
            .as_ref()
            .filter(|_| std::mem::take(&mut unsent.loads))
        {
            session.send_loads(loads);
        }
    }

    /// These go after the reports of their flows.
    pub fn send_rates(&mut self, peers: &mut Peers, slot: Slot) {
        let session = peers.get_mut(slot).and_then(Peer::session_mut);
        let Some(session) = session.filter(|_| self.unsent.contains_key(&slot)) else {
            return;
        };
        while session.has_room()
            && let Some((flow, rate)) = self.rates.pop_unsent(slot)
        {
            let rate = rate.unwrap_or_default();
            session.send_rate(FlowRate { flow, rate });
        }
    }
}
