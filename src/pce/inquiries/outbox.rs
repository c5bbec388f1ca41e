//! The inquiries that wait for each session, and how much of the catalog it has had.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use crate::bier::Flow;
use crate::model::catalog::Catalog;
use crate::model::inquiry::Inquiry;
use crate::pce::queue::Queue;
use crate::pcep::Session;

/// So many of the longest entries fit a message.
const CATALOG_PART: usize = 32;
/// A session that leaves more unread would answer too late.
const MOST_WAITING: usize = 64;

#[derive(Default)]
pub struct Outbox {
    inquiries: BTreeMap<IpAddr, VecDeque<Inquiry>>,
    /// The sessions that lack some of the catalog, each with the last entry that it has.
    cursors: BTreeMap<IpAddr, Option<Flow>>,
    awake: Queue<IpAddr>,
}

impl Outbox {
    pub fn push(&mut self, address: IpAddr, inquiry: Inquiry) {
        let waiting = self.inquiries.entry(address).or_default();
        if waiting.len() < MOST_WAITING {
            waiting.push_back(inquiry);
        }
        self.awake.push(address);
    }

    pub fn send_catalog(&mut self, address: IpAddr) {
        self.cursors.insert(address, None);
        self.awake.push(address);
    }

    pub fn session_lost(&mut self, address: IpAddr) {
        self.inquiries.remove(&address);
        self.cursors.remove(&address);
    }

    pub fn next_awake(&mut self) -> Option<IpAddr> {
        self.awake.pop()
    }

    pub fn transmit(&mut self, catalog: &Catalog, address: IpAddr, session: &mut Session) {
        if !session.features().insight {
            return self.session_lost(address);
        }
        while session.has_room()
            && let Some(inquiry) = self
                .inquiries
                .get_mut(&address)
                .and_then(VecDeque::pop_front)
        {
            session.send_inquiry(&inquiry);
        }
        while session.has_room()
            && let Some(last) = self.cursors.remove(&address)
        {
            let entries = catalog.after(last).take(CATALOG_PART);
            let entries = Vec::from_iter(entries.map(|(flow, entry)| (*flow, entry.clone())));
            self.cursors.extend(
                entries
                    .get(CATALOG_PART - 1)
                    .map(|(flow, _)| (address, Some(*flow))),
            );
            session.send_inquiry(&Inquiry::Catalog {
                is_first: last.is_none(),
                entries,
            });
        }
    }
}
