//! Listings of groups that wait for the daemon to read the bridges' timers.

use std::collections::VecDeque;

use crate::api::{Answer, Query, Ticket};
use crate::model::network::MdbExpiries;

/// Each query gets a reading of its own, in order. The control socket's clients bound their number.
#[derive(Default)]
pub struct DeferredQueries {
    last_ticket: Ticket,
    waiting: VecDeque<(Ticket, Query)>,
    ready: VecDeque<(Ticket, Query)>,
}

impl DeferredQueries {
    pub fn defer(&mut self, query: Query) -> Answer {
        self.last_ticket.0 += 1;
        self.waiting.push_back((self.last_ticket, query));
        Answer::Deferred(self.last_ticket)
    }

    pub fn supply(&mut self, bridge_timers: MdbExpiries) {
        if let Some((ticket, mut query)) = self.waiting.pop_front() {
            query.bridge_timers = bridge_timers;
            self.ready.push_back((ticket, query));
        }
    }

    pub fn poll(&mut self) -> Option<(Ticket, Answer)> {
        let (ticket, query) = self.ready.pop_front()?;
        Some((ticket, Answer::Table(query)))
    }
}
