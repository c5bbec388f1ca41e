//! A PCEP peer that follows a script, on a real socket.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};

use super::script::{self, bytes, words};
use super::{Node, PATIENCE, other_programs, wait_for};

const PCE_ADDRESS: &str = "198.51.100.1:4189";

pub struct Peer {
    stream: TcpStream,
    input: Vec<u8>,
}

/// Listens in the place of the lab's first PCE.
pub struct Listener(TcpListener);

impl Listener {
    pub fn on(node: &Node) -> Self {
        let listener = node.enter(|| TcpListener::bind(PCE_ADDRESS)).unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    /// The next router's session, up to the end of its opening.
    #[track_caller]
    pub fn accept(&self, capabilities: &str) -> Peer {
        Peer::open_expecting(self.next_stream(), capabilities, &script::our_open())
    }

    /// The same for a router that need not be ours.
    pub fn accept_any(&self, capabilities: &str) -> Peer {
        Peer::greet(self.next_stream(), capabilities).0
    }

    fn next_stream(&self) -> TcpStream {
        wait_for("a connection", || self.0.accept(), Result::is_ok)
            .unwrap()
            .0
    }
}

impl Peer {
    /// Opens a session from a router's namespace to the lab's first PCE.
    #[track_caller]
    pub fn connect(from: &Node, capabilities: &str) -> Self {
        let stream = from.enter(|| TcpStream::connect(PCE_ADDRESS)).unwrap();
        Self::open(stream, capabilities)
    }

    /// The same for a PCE whose Open need not be this build's.
    pub fn connect_any(from: &Node, capabilities: &str) -> Self {
        let stream = from.enter(|| TcpStream::connect(PCE_ADDRESS)).unwrap();
        Self::greet(stream, capabilities).0
    }

    /// With our PCE.
    #[track_caller]
    pub fn open(stream: TcpStream, capabilities: &str) -> Self {
        Self::open_expecting(stream, capabilities, &script::our_pces_open())
    }

    #[track_caller]
    fn open_expecting(stream: TcpStream, capabilities: &str, expected: &str) -> Self {
        let (peer, mut open) = Self::greet(stream, capabilities);
        // The session id.
        open[11] = 0;
        // Another version offers other things.
        if other_programs().is_none() {
            assert_eq!(words(&open), words(&bytes(expected)));
        }
        peer
    }

    /// With the other end's Open.
    fn greet(stream: TcpStream, capabilities: &str) -> (Self, Vec<u8>) {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        let mut peer = Self {
            stream,
            input: Vec::new(),
        };
        let open = peer.next().expect("an Open");
        peer.send(&(script::open(capabilities) + "Keepalive[]"));
        (peer, open)
    }

    pub fn send(&mut self, script: &str) {
        self.send_bytes(&bytes(script));
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.try_send(bytes).unwrap();
    }

    pub fn try_send(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        self.stream.write_all(bytes)
    }

    /// The next message but for Keepalives; `None` once the other end has closed.
    #[track_caller]
    pub fn next(&mut self) -> Option<Vec<u8>> {
        loop {
            match script::take_message(&mut self.input) {
                Some(message) if message[1] == 2 => continue,
                Some(message) => return Some(message),
                None => {}
            }
            let mut buffer = [0; 4096];
            match self.stream.read(&mut buffer) {
                Ok(0) => return None,
                Ok(length) => self.input.extend(&buffer[..length]),
                Err(error) if error.kind() == ErrorKind::ConnectionReset => return None,
                Err(error) => panic!("no message came: {error}"),
            }
        }
    }

    /// Asserts that exactly these messages come next.
    #[track_caller]
    pub fn expect(&mut self, script: &str) {
        let mut expected = bytes(script);
        while let Some(message) = script::take_message(&mut expected) {
            assert_eq!(
                words(&self.next().expect("a session that stays up")),
                words(&message)
            );
        }
    }
}
