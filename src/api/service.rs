//! The face that the agent and the PCE show to whatever runs them.

use std::time::Instant;

use super::{Filter, Page, Reply, Request, Sample, Table};
use crate::model::network::MdbExpiries;
use crate::model::stream::{StreamAction, StreamEvent, StreamId};

/// What a [`Service`] makes of a request.
pub enum Answer {
    Whole(Reply),
    /// A table that may be large, to be fetched with [`Service::list`] as the client reads.
    Table(Query),
    /// The answer will come from [`Service::poll_answer`].
    Deferred(Ticket),
}

/// Names a deferred request. The service chooses it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

/// What stays the same from the first page of a table to the last.
pub struct Query {
    pub table: Table,
    pub filter: Filter,
    /// Read once for a listing of groups, for the kernel does not announce renewals.
    pub bridge_timers: MdbExpiries,
}

impl Query {
    pub fn new(table: Table, filter: &Filter) -> Self {
        Self {
            table,
            filter: filter.clone(),
            bridge_timers: MdbExpiries::default(),
        }
    }
}

/// What the agent and the PCE have in common, so that one event loop and one simulator drive both.
pub trait Service {
    fn handle_stream(&mut self, now: Instant, id: StreamId, event: StreamEvent);
    /// Called until it returns `None`, after every batch of events.
    fn poll_stream(&mut self, now: Instant) -> Option<(StreamId, StreamAction)>;
    fn handle_timeout(&mut self, now: Instant);
    fn deadline(&self) -> Option<Instant>;
    /// `Reload` and `Monitor` are the daemon's to answer.
    fn answer(&mut self, now: Instant, request: &Request) -> Answer;
    /// The answer to a request that was deferred, once there is one.
    fn poll_answer(&mut self) -> Option<(Ticket, Answer)> {
        None
    }
    /// Writes the next page of a table that was answered with [`Answer::Table`].
    fn list(&self, now: Instant, query: &Query, page: &mut Page);
    fn samples(&self, now: Instant) -> Vec<Sample>;
    /// Closes every session cleanly, and opens no more.
    fn shut_down(&mut self, now: Instant);
}
