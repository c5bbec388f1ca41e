//! The management network: TCP connections that take a millisecond, and that can be cut or stalled.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::layout::Node;
use crate::model::Deadlines;
use crate::model::stream::{Protocol, StreamAction, StreamEvent, StreamId};

const LATENCY: Duration = Duration::from_millis(1);
/// As the daemons' own.
const CONNECT_TIME: Duration = Duration::from_secs(5);

pub type End = (Node, StreamId);

struct Segment {
    arrival: Instant,
    from: Node,
    to: End,
    event: StreamEvent,
}

#[derive(Default)]
pub struct Connections {
    /// The routers whose attempts to connect are refused.
    pub barred: BTreeSet<Node>,
    /// Rewrites what routers send in BGP, as a route reflector might.
    pub reflector: Option<fn(Bytes) -> Bytes>,
    /// From each end of a connection to the other, which may have gone without a word.
    ends: BTreeMap<End, End>,
    in_flight: VecDeque<Segment>,
    /// What TCP goes on retransmitting, or a frozen daemon has yet to read.
    stalled: Vec<Segment>,
    /// Each as (from, to).
    blocked: BTreeSet<(Node, Node)>,
    frozen: BTreeSet<Node>,
    unanswered: Deadlines<End>,
    accepted: u64,
}

impl Connections {
    pub fn deadline(&self) -> Option<Instant> {
        let arrival = self.in_flight.front().map(|segment| segment.arrival);
        arrival.into_iter().chain(self.unanswered.next()).min()
    }

    pub fn next_arrival(&mut self, now: Instant) -> Option<(End, StreamEvent)> {
        while let Some(end) = self.unanswered.pop_due(now) {
            self.post(now, end.0, end, StreamEvent::Closed("timed out".into()));
        }
        loop {
            let segment = self.in_flight.pop_front_if(|next| next.arrival <= now)?;
            let receiver = segment.to.0;
            if self.frozen.contains(&receiver) || self.blocked.contains(&(segment.from, receiver)) {
                self.stalled.push(segment);
            } else {
                return Some((segment.to, segment.event));
            }
        }
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty() && self.stalled.is_empty()
    }

    /// Whether a router has both its connections with a PCE, and they carry bytes both ways.
    pub fn are_open(&self, router: Node, pce: Node) -> bool {
        let whole = |(near, far): &(&End, &End)| {
            (near.0, far.0) == (router, pce) && self.ends.contains_key(far)
        };
        self.is_passable(router, pce)
            && !self.frozen.contains(&router)
            && !self.frozen.contains(&pce)
            && self.ends.iter().filter(whole).count() == 2
    }

    fn is_passable(&self, a: Node, b: Node) -> bool {
        !self.blocked.contains(&(a, b)) && !self.blocked.contains(&(b, a))
    }

    pub fn is_frozen(&self, node: Node) -> bool {
        self.frozen.contains(&node)
    }

    pub fn set_frozen(&mut self, node: Node, frozen: bool) {
        if frozen {
            self.frozen.insert(node);
        } else if self.frozen.remove(&node) {
            self.retransmit();
        }
    }

    pub fn set_blocked(&mut self, from: Node, to: Node, blocked: bool) {
        if blocked {
            self.blocked.insert((from, to));
        } else if self.blocked.remove(&(from, to)) {
            self.retransmit();
        }
    }

    fn retransmit(&mut self) {
        for segment in self.stalled.drain(..).rev() {
            self.in_flight.push_front(segment);
        }
    }

    fn post(&mut self, now: Instant, from: Node, to: End, event: StreamEvent) {
        self.in_flight.push_back(Segment {
            arrival: now + LATENCY,
            from,
            to,
            event,
        });
    }

    /// `listeners` has the PCEs that run.
    pub fn carry_out(&mut self, now: Instant, near: End, action: StreamAction, listeners: &[Node]) {
        let far = self.ends.get(&near).copied();
        let live = far.filter(|far| self.ends.contains_key(far));
        match action {
            StreamAction::Connect(dial) => self.connect(now, near, dial.remote, listeners),
            StreamAction::Send(mut bytes) => {
                self.post(now, near.0, near, StreamEvent::Writable);
                if let (Some(rewrite), Protocol::Bgp) = (self.reflector, near.1.protocol) {
                    bytes = rewrite(bytes);
                }
                match (live, far) {
                    (Some(far), _) => self.post(now, near.0, far, StreamEvent::Received(bytes)),
                    (None, Some(gone)) => self.reset(now, gone.0, near),
                    (None, None) => {}
                }
            }
            StreamAction::Close(last) => {
                self.ends.remove(&near);
                self.unanswered.cancel(&near);
                if let Some(far) = live {
                    self.post(now, near.0, far, StreamEvent::Received(last));
                    self.reset(now, near.0, far);
                }
            }
        }
    }

    fn connect(&mut self, now: Instant, near: End, remote: SocketAddr, listeners: &[Node]) {
        let server = listeners.iter().find(|node| node.address() == remote.ip());
        let Some(&server) = server.filter(|_| !self.barred.contains(&near.0)) else {
            return self.post(now, near.0, near, StreamEvent::Closed("refused".into()));
        };
        if !self.is_passable(near.0, server) {
            return self.unanswered.set(near, now + CONNECT_TIME);
        }
        self.accepted += 1;
        let id = StreamId {
            accepted: true,
            serial: self.accepted,
            ..near.1
        };
        let (far, local) = ((server, id), SocketAddr::new(near.0.address(), 4189));
        self.ends.extend([(near, far), (far, near)]);
        let opened = |local, remote| StreamEvent::Opened { local, remote };
        self.post(now, near.0, far, opened(remote, local));
        self.post(now, server, near, opened(local, remote));
    }

    fn reset(&mut self, now: Instant, from: Node, end: End) {
        if self.ends.remove(&end).is_some() {
            self.post(now, from, end, StreamEvent::Closed("reset".into()));
        }
    }

    fn lose(&mut self, is_lost: impl Fn(&Segment) -> bool) {
        self.in_flight.retain(|segment| !is_lost(segment));
        self.stalled.retain(|segment| !is_lost(segment));
    }

    /// Breaks one connection, of those that there are, and loses what is on its way.
    pub fn cut(&mut self, now: Instant, choice: usize) {
        let Some((&near, &far)) = self.ends.iter().cycle().nth(choice) else {
            return;
        };
        self.lose(|segment| {
            [near, far].contains(&segment.to) && matches!(segment.event, StreamEvent::Received(_))
        });
        self.reset(now, far.0, near);
        self.reset(now, near.0, far);
    }

    /// A daemon ends. Unless its kernel `resets` its connections, they are left half open.
    pub fn disconnect(&mut self, now: Instant, node: Node, resets: bool) {
        self.frozen.remove(&node);
        self.lose(|segment| segment.to.0 == node);
        let mut attempts = std::mem::take(&mut self.unanswered);
        while let Some(due) = attempts.next()
            && let Some(end) = attempts.pop_due(due)
        {
            self.unanswered.set(end, (end.0 != node).then_some(due));
        }
        let own = Vec::from_iter(self.ends.extract_if(.., |near, _| near.0 == node));
        for (near, far) in own {
            // The next daemon numbers its streams from the start, and must not inherit this one.
            let nobody = (
                node,
                StreamId {
                    serial: 0,
                    ..near.1
                },
            );
            self.ends.entry(far).and_modify(|end| *end = nobody);
            if resets {
                self.reset(now, node, far);
            }
        }
    }
}
