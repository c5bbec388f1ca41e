//! TCP for the state machines: one task for each stream, reporting through one bounded queue.

mod dial;
mod listen;
pub mod pceps;
mod pump;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio::task::JoinSet;

pub use self::listen::Listen;
use self::listen::{Credentials, Incoming, Listeners};
pub use self::pump::Report;
use self::pump::{Command, Connection, Pump};
use crate::model::Event;
use crate::model::stream::{StreamAction, StreamEvent, StreamId};

const MAX_ACCEPTED: usize = 8192;
/// Handshakes count too, so one address cannot use up the places of the rest.
const MAX_ACCEPTED_PER_ADDRESS: usize = 16;
/// How long `status` names a peer that failed TLS.
const FAILURE_SHOWN: Duration = Duration::from_secs(60);
const MAX_FAILURES_SHOWN: usize = 8;

/// An accepted connection, until its task ends.
struct Accepted {
    local: SocketAddr,
    peer: IpAddr,
    credentials: Credentials,
}

pub struct Transport {
    reports: mpsc::Sender<Report>,
    listeners: Listeners,
    streams: HashMap<StreamId, mpsc::UnboundedSender<Command>>,
    tasks: JoinSet<StreamId>,
    accepted: HashMap<StreamId, Accepted>,
    accepted_by_peer: HashMap<IpAddr, usize>,
    /// Accepted, and not yet known to the service.
    handshaking: HashMap<StreamId, IpAddr>,
    /// The latest peers that failed TLS, with when and why.
    failures: Vec<(IpAddr, Instant, String)>,
    last_serial: u64,
    refused: u64,
}

impl Transport {
    pub fn new(reports: mpsc::Sender<Report>) -> Self {
        Self {
            reports,
            listeners: Listeners::default(),
            streams: HashMap::new(),
            tasks: JoinSet::new(),
            accepted: HashMap::new(),
            accepted_by_peer: HashMap::new(),
            handshaking: HashMap::new(),
            failures: Vec::new(),
            last_serial: 0,
            refused: 0,
        }
    }

    /// Changes the listeners, and ends the streams that they would not now accept as they are.
    pub fn listen(&mut self, wanted: &[Listen]) -> anyhow::Result<()> {
        self.listeners.configure(wanted)?;
        for (id, accepted) in &self.accepted {
            let mut listeners = wanted.iter().filter(|listen| listen.covers(accepted.local));
            if !listeners.any(|listen| {
                listen.credentials(accepted.peer).as_ref() == Some(&accepted.credentials)
            }) && let Some(stream) = self.streams.get(id)
            {
                let _ = stream.send(Command::Revoke);
            }
        }
        Ok(())
    }

    pub fn act(&mut self, id: StreamId, action: StreamAction) {
        // A task that has ended takes no command, and its `Closed` is on the way.
        match action {
            StreamAction::Connect(dial) => self.spawn(id, dial::connect(*dial)),
            StreamAction::Send(bytes) => {
                if let Some(stream) = self.streams.get(&id) {
                    let _ = stream.send(Command::Send(bytes));
                }
            }
            StreamAction::Close(bytes) => {
                if let Some(stream) = self.streams.remove(&id) {
                    let _ = stream.send(Command::Close(bytes));
                }
            }
        }
    }

    fn spawn(
        &mut self,
        id: StreamId,
        opening: impl Future<Output = Result<Connection, String>> + Send + 'static,
    ) {
        let (commands, queue) = mpsc::unbounded_channel();
        self.streams.insert(id, commands);
        let pump = Pump::new(id, queue, self.reports.clone());
        self.tasks.spawn(async move {
            pump.run(opening).await;
            id
        });
    }

    /// Takes in connections and clears up after ended ones. Cancelling this loses nothing.
    pub async fn accept(&mut self) -> Infallible {
        loop {
            tokio::select! {
                connection = self.listeners.accept() => self.admit_connection(connection),
                Some(Ok(id)) = self.tasks.join_next() => self.forget(id),
            }
        }
    }

    fn admit_connection(&mut self, connection: Incoming) {
        let peer = connection.peer;
        if let Err(cause) = self.start_stream(connection) {
            self.refused += 1;
            Event::StreamRefused { peer, cause }.emit();
        }
    }

    fn start_stream(&mut self, connection: Incoming) -> Result<(), String> {
        let Incoming {
            socket,
            peer,
            protocol,
            credentials,
            tls,
        } = connection;
        let credentials = credentials.ok_or("its address is not in allow")?;
        let local = socket.local_addr().map_err(|error| error.to_string())?;
        if self.accepted.len() >= MAX_ACCEPTED {
            return Err(format!("{MAX_ACCEPTED} connections are open"));
        }
        let count = self.accepted_by_peer.entry(peer).or_default();
        if *count >= MAX_ACCEPTED_PER_ADDRESS {
            return Err(format!("it has {count} connections open"));
        }
        *count += 1;
        self.last_serial += 1;
        let id = StreamId {
            protocol,
            accepted: true,
            serial: self.last_serial,
        };
        let accepted = Accepted {
            local,
            peer,
            credentials,
        };
        self.accepted.insert(id, accepted);
        self.handshaking.insert(id, peer);
        self.spawn(id, Connection::secure(socket, tls.map(pceps::Role::Server)));
        Ok(())
    }

    fn forget(&mut self, id: StreamId) {
        if let Some(Accepted { peer, .. }) = self.accepted.remove(&id)
            && let Some(count) = self
                .accepted_by_peer
                .remove(&peer)
                .filter(|count| *count > 1)
        {
            self.accepted_by_peer.insert(peer, count - 1);
        }
    }

    /// Passes an event on, unless the service has closed the stream or never heard of it.
    pub fn admit(&mut self, now: Instant, report: Report) -> Option<(StreamId, StreamEvent)> {
        let Report { id, event, .. } = report;
        self.streams.get(&id)?;
        if let StreamEvent::Closed(_) = event {
            self.streams.remove(&id);
        }
        if let Some(peer) = self.handshaking.remove(&id) {
            self.failures.retain(|(failed, ..)| *failed != peer);
            if let StreamEvent::Closed(cause) = &event {
                self.refused += 1;
                Event::HandshakeFailed {
                    peer,
                    cause: cause.clone(),
                }
                .emit();
                self.failures.insert(0, (peer, now, cause.clone()));
                self.failures.truncate(MAX_FAILURES_SHOWN);
                return None;
            }
        }
        Some((id, event))
    }

    pub fn problems(&self, now: Instant) -> impl Iterator<Item = String> {
        self.failures
            .iter()
            .filter(move |(_, when, _)| now - *when < FAILURE_SHOWN)
            .map(|(peer, _, cause)| format!("{peer} could not open a session: {cause}."))
    }

    pub fn refused(&self) -> u64 {
        self.refused
    }

    /// Waits for the closing streams, each of which gives up by itself in a bounded time.
    pub async fn finish(mut self) {
        drop((self.listeners, self.streams));
        while self.tasks.join_next().await.is_some() {}
    }
}
