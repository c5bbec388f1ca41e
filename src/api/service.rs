//! The face that the agent and the PCE show to whatever runs them.

use std::time::Instant;

use super::{Reply, Request, Sample};
use crate::model::stream::{StreamAction, StreamEvent, StreamId};

/// What the agent and the PCE have in common, so that one event loop and one simulator drive both.
pub trait Service {
    fn handle_stream(&mut self, now: Instant, id: StreamId, event: StreamEvent);
    /// Called until it returns `None`, after every batch of events.
    fn poll_stream(&mut self, now: Instant) -> Option<(StreamId, StreamAction)>;
    fn handle_timeout(&mut self, now: Instant);
    fn deadline(&self) -> Option<Instant>;
    /// `Reload` and `Monitor` are the daemon's to answer.
    fn answer(&mut self, now: Instant, request: &Request) -> Reply;
    fn samples(&self, now: Instant) -> Vec<Sample>;
    /// Closes every session cleanly, and opens no more.
    fn shut_down(&mut self, now: Instant);
}
