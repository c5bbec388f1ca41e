//! One daemon among PCEP peers that follow a script. Peer N is at 198.51.100.N.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::Machine;
use crate::api::{Request, Table};
use crate::model::stream::{Protocol, StreamAction, StreamEvent, StreamId};
use crate::pcep::script::{self, bytes, take_message, words};

const KEEPALIVE: [u8; 4] = [0x20, 2, 0, 4];

pub struct Scripted<M> {
    pub machine: M,
    pub now: Instant,
    pub peers: BTreeMap<u8, Peer>,
    accepted: u64,
}

pub struct Peer {
    id: StreamId,
    /// What it has been sent, and the script has not looked at.
    input: Vec<u8>,
    pub keepalives: usize,
    pub is_closed: bool,
    /// It sends Keepalives.
    pub is_alive: bool,
    is_reading: bool,
}

fn address(peer: u8) -> SocketAddr {
    (IpAddr::from([198, 51, 100, peer]), 4189).into()
}

impl Peer {
    fn new(id: StreamId) -> Self {
        Self {
            id,
            input: Vec::new(),
            keepalives: 0,
            is_closed: false,
            is_alive: false,
            is_reading: true,
        }
    }
}

impl<M: Machine> Scripted<M> {
    pub fn new(make: impl FnOnce(Instant) -> M) -> Self {
        let now = Instant::now();
        let mut scripted = Self {
            machine: make(now),
            now,
            peers: BTreeMap::new(),
            accepted: 0,
        };
        scripted.run();
        scripted
    }

    /// Lets the daemon do all that it can without time passing.
    pub fn run(&mut self) {
        loop {
            self.machine.settle(self.now);
            let service = self.machine.service();
            match service.poll_stream(self.now) {
                Some((id, action)) => self.carry_out(id, action),
                None if service.deadline().is_some_and(|due| due <= self.now) => {
                    service.handle_timeout(self.now)
                }
                None => return self.machine.settle(self.now),
            }
        }
    }

    fn carry_out(&mut self, id: StreamId, action: StreamAction) {
        let peer = self.peers.values_mut().find(|peer| peer.id == id);
        match (action, peer) {
            (StreamAction::Connect(dial), _) => {
                let IpAddr::V4(remote) = dial.remote.ip() else {
                    panic!("{dial:?}")
                };
                self.peers.insert(remote.octets()[3], Peer::new(id));
            }
            (StreamAction::Send(sent), Some(peer)) => {
                peer.input.extend(sent);
                if peer.is_reading {
                    self.machine
                        .service()
                        .handle_stream(self.now, id, StreamEvent::Writable);
                }
            }
            (StreamAction::Close(last), Some(peer)) => {
                peer.input.extend(last);
                (peer.is_closed, peer.is_alive) = (true, false);
            }
            (_, None) => {}
        }
    }

    pub fn event(&mut self, peer: u8, event: StreamEvent) {
        self.machine
            .service()
            .handle_stream(self.now, self.peers[&peer].id, event);
        self.run();
    }

    pub fn wait(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        while self.now < end {
            let step = end.min(self.now + Duration::from_secs(10));
            self.now = self
                .machine
                .service()
                .deadline()
                .map_or(step, |due| due.min(step));
            self.run();
            for peer in Vec::from_iter(
                self.peers
                    .iter()
                    .filter(|(_, peer)| peer.is_alive)
                    .map(|(number, _)| *number),
            ) {
                self.send(peer, "Keepalive[]");
            }
        }
    }

    /// Does something to the daemon, and lets it act on that.
    pub fn with(&mut self, change: impl FnOnce(&mut M, Instant)) {
        change(&mut self.machine, self.now);
        self.run();
    }

    /// The peer connects to the daemon.
    pub fn dial(&mut self, peer: u8) {
        self.accepted += 1;
        self.peers.insert(
            peer,
            Peer::new(StreamId {
                protocol: Protocol::Pcep,
                accepted: true,
                serial: self.accepted,
            }),
        );
    }

    /// Opens the connection, waiting for the daemon to dial if need be. Returns its Open.
    #[track_caller]
    pub fn connect(&mut self, peer: u8) -> Vec<u8> {
        for _ in 0..200 {
            if self.peers.get(&peer).is_some_and(|peer| !peer.is_closed) {
                break;
            }
            self.wait(0.1);
        }
        self.establish(peer, address(peer).ip());
        let mut open = self.next(peer).expect("an Open");
        // The session id.
        open[11] = 0;
        open
    }

    /// The connection opens, with this address at the peer's end.
    pub fn establish(&mut self, peer: u8, remote: IpAddr) {
        let (local, remote) = (address(200), (remote, 4189).into());
        self.event(peer, StreamEvent::Opened { local, remote });
    }

    /// Brings a session up.
    #[track_caller]
    pub fn open(&mut self, peer: u8, capabilities: &str) {
        self.connect(peer);
        self.send(peer, &(script::open(capabilities) + "Keepalive[]"));
        self.peer(peer).is_alive = true;
    }

    pub fn peer(&mut self, peer: u8) -> &mut Peer {
        self.peers.get_mut(&peer).expect("a peer with a connection")
    }

    pub fn hang_up(&mut self, peer: u8) {
        let gone = self.peers.remove(&peer).unwrap();
        self.with(|machine, now| {
            machine
                .service()
                .handle_stream(now, gone.id, StreamEvent::Closed("reset".into()))
        });
    }

    pub fn set_reading(&mut self, peer: u8, is_reading: bool) {
        self.peer(peer).is_reading = is_reading;
        if is_reading {
            self.event(peer, StreamEvent::Writable);
        }
    }

    pub fn send(&mut self, peer: u8, script: &str) {
        self.event(peer, StreamEvent::Received(bytes(script).into()));
    }

    fn next(&mut self, peer: u8) -> Option<Vec<u8>> {
        take_message(&mut self.peer(peer).input)
    }

    /// All that the peer has been sent since the last look, but for Keepalives.
    pub fn take(&mut self, peer: u8) -> Vec<Vec<u8>> {
        let (input, mut messages) = (std::mem::take(&mut self.peer(peer).input), Vec::new());
        let mut rest = &input[..];
        while let [_, _, high, low, ..] = *rest {
            match rest
                .split_off(..usize::from(u16::from_be_bytes([high, low])))
                .expect("a whole message")
            {
                message if message == KEEPALIVE => self.peer(peer).keepalives += 1,
                message => messages.push(message.to_vec()),
            }
        }
        messages
    }

    /// Asserts that the peer has been sent exactly this since the last look.
    #[track_caller]
    pub fn expect(&mut self, peer: u8, script: &str) {
        let mut expected = bytes(script);
        let expected = Vec::from_iter(
            std::iter::from_fn(|| take_message(&mut expected)).map(|message| words(&message)),
        );
        assert_eq!(
            Vec::from_iter(self.take(peer).iter().map(|message| words(message))),
            expected
        );
    }

    #[track_caller]
    pub fn exchange(&mut self, peer: u8, sent: &str, answer: &str) {
        self.send(peer, sent);
        self.expect(peer, answer);
    }

    pub fn ask(&mut self, request: Request) -> Value {
        let answer = self.machine.ask(self.now, request);
        self.run();
        answer
    }

    pub fn show(&mut self, table: Table) -> Value {
        self.machine.show(self.now, table)
    }

    pub fn problems(&mut self) -> String {
        self.ask(Request::Status)["problems"].to_string()
    }
}
