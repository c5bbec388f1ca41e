//! Answers that wait: for the daemon to read the bridges' timers, or for a probe to end.

use std::collections::VecDeque;

use crate::api::{Answer, Query, Ticket};
use crate::model::network::MdbExpiries;

/// Each query gets a reading of its own, in order. The control socket's clients bound their number.
#[derive(Default)]
pub struct DeferredQueries {
    last_ticket: Ticket,
    waiting: VecDeque<(Ticket, Query)>,
    ready: VecDeque<(Ticket, Answer)>,
}

impl DeferredQueries {
    pub fn new_ticket(&mut self) -> Ticket {
        self.last_ticket.0 += 1;
        self.last_ticket
    }

    pub fn defer(&mut self, query: Query) -> Answer {
        let ticket = self.new_ticket();
        self.waiting.push_back((ticket, query));
        Answer::Deferred(ticket)
    }

    pub fn supply(&mut self, bridge_timers: MdbExpiries) {
        if let Some((ticket, mut query)) = self.waiting.pop_front() {
            query.bridge_timers = bridge_timers;
            self.answer(ticket, Answer::Table(query));
        }
    }

    pub fn answer(&mut self, ticket: Ticket, answer: Answer) {
        self.ready.push_back((ticket, answer));
    }

    pub fn poll(&mut self) -> Option<(Ticket, Answer)> {
        self.ready.pop_front()
    }
}
