//! The inquiries of each PCE with the extension, their findings, and the rates at this egress.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

use super::flow_table::FlowTable;
use super::peer::Peer;
use super::peers::Peers;
use super::slot::Slot;
use crate::bier::Flow;
use crate::model::inquiry::{Finding, Inquiry};
use crate::pcep::model::{Delivered, DeliveryRate};

/// For one PCE. Past that, its inquiries go unanswered.
const MOST_FINDINGS: usize = 20_000;

#[derive(Default)]
pub struct InsightReports {
    /// Those of the present batch of events.
    inquiries: Vec<(SocketAddr, Inquiry)>,
    deliveries: FlowTable<Delivered>,
    unwatched: Vec<(Flow, u32)>,
    /// What each session lacks.
    unsent: BTreeMap<Slot, Unsent>,
}

struct Unsent {
    pce: SocketAddr,
    findings: VecDeque<Finding>,
    unwatched: bool,
}

impl InsightReports {
    pub fn open_session(&mut self, slot: Slot, pce: SocketAddr) {
        let unwatched = !self.unwatched.is_empty();
        self.unsent.insert(
            slot,
            Unsent {
                pce,
                findings: VecDeque::new(),
                unwatched,
            },
        );
    }

    pub fn close_session(&mut self, slot: Slot) {
        self.unsent.remove(&slot);
        self.deliveries.close_session(slot);
    }

    pub fn receive(&mut self, slot: Slot, inquiry: Inquiry) {
        self.inquiries
            .extend(self.unsent.get(&slot).map(|session| (session.pce, inquiry)));
    }

    pub fn take_inquiries(&mut self) -> Vec<(SocketAddr, Inquiry)> {
        std::mem::take(&mut self.inquiries)
    }

    pub fn answer(&mut self, pce: SocketAddr, finding: Finding) {
        let session = self.unsent.values_mut().find(|session| session.pce == pce);
        if let Some(session) = session.filter(|it| it.findings.len() < MOST_FINDINGS) {
            session.findings.push_back(finding);
        }
    }

    pub fn set_delivery(&mut self, rate: DeliveryRate) {
        self.deliveries.set(rate.flow, rate.delivered);
    }

    pub fn set_unwatched(&mut self, flows: Vec<(Flow, u32)>) {
        self.unwatched = flows;
        self.unsent.values_mut().for_each(|it| it.unwatched = true);
    }

    pub fn send(&mut self, peers: &mut Peers, slot: Slot) {
        let session = peers.get_mut(slot).and_then(Peer::session_mut);
        let Some((session, unsent)) = session.zip(self.unsent.get_mut(&slot)) else {
            return;
        };
        while session.has_room() {
            if let Some(finding) = unsent.findings.pop_front() {
                session.send_finding(&finding);
            } else if std::mem::take(&mut unsent.unwatched) {
                session.send_finding(&Finding::Unwatched {
                    flows: self.unwatched.clone(),
                });
            } else if let Some((flow, delivered)) = self.deliveries.pop_unsent(slot) {
                session.send_delivery(DeliveryRate { flow, delivered });
            } else {
                break;
            }
        }
    }
}
