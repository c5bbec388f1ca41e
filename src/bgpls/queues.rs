//! What a speaker's peers have for its owner: actions on streams, and what they have learnt.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use bytes::Bytes;

use super::advert::Learned;
use crate::model::stream::{Dial, Protocol, StreamAction, StreamId};

#[derive(Default)]
pub struct Queues {
    /// The neighbour at the far end of each open stream.
    streams: BTreeMap<StreamId, IpAddr>,
    last_serial: u64,
    actions: VecDeque<(StreamId, StreamAction)>,
    /// `None` in a router's speaker, which keeps nothing of what it hears.
    learned: Option<VecDeque<(IpAddr, Learned)>>,
}

impl Queues {
    pub fn collecting() -> Self {
        Self {
            learned: Some(VecDeque::new()),
            ..Self::default()
        }
    }

    pub fn is_collecting(&self) -> bool {
        self.learned.is_some()
    }

    pub fn learn(&mut self, from: IpAddr, learned: Learned) {
        if let Some(queue) = &mut self.learned {
            queue.push_back((from, learned));
        }
    }

    pub fn pop_learned(&mut self) -> Option<(IpAddr, Learned)> {
        self.learned.as_mut()?.pop_front()
    }

    pub fn connect(&mut self, dial: Dial) -> StreamId {
        self.last_serial += 1;
        let id = StreamId {
            protocol: Protocol::Bgp,
            accepted: false,
            serial: self.last_serial,
        };
        self.add_stream(id, dial.remote.ip());
        self.actions
            .push_back((id, StreamAction::Connect(dial.into())));
        id
    }

    pub fn add_stream(&mut self, id: StreamId, neighbor: IpAddr) {
        self.streams.insert(id, neighbor);
    }

    pub fn remove_stream(&mut self, id: StreamId) {
        self.streams.remove(&id);
    }

    pub fn neighbor_of(&self, id: StreamId) -> Option<IpAddr> {
        self.streams.get(&id).copied()
    }

    pub fn send(&mut self, id: StreamId, bytes: Bytes) {
        self.actions.push_back((id, StreamAction::Send(bytes)));
    }

    pub fn close(&mut self, id: StreamId, last: Bytes) {
        self.remove_stream(id);
        self.actions.push_back((id, StreamAction::Close(last)));
    }

    pub fn pop_action(&mut self) -> Option<(StreamId, StreamAction)> {
        self.actions.pop_front()
    }
}
