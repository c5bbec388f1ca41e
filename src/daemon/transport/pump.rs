//! The task that moves one stream's bytes.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::pceps;
use crate::model::stream::{StreamEvent, StreamId};

/// The most that a stream hands over in one turn.
const CHUNK: usize = 16 * 1024;
/// Unsent bytes that the kernel holds. More would queue a keepalive behind stale reports.
const UNSENT: u32 = 128 * 1024;
/// How long a closing stream waits for its peer to take the last bytes.
const LINGER: Duration = Duration::from_secs(1);
const REVOKED: &str = "the new config does not allow this connection as it was made";

/// An event from a stream's task.
pub struct Report {
    pub id: StreamId,
    pub event: StreamEvent,
    /// The stream reads no more until this is dropped.
    _turn: Option<OwnedSemaphorePermit>,
}

pub enum Command {
    Send(Bytes),
    Close(Bytes),
    /// Ends the stream against the service's will, so that it is told.
    Revoke,
}

trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// A connection that is ready for a session.
pub struct Connection {
    local: SocketAddr,
    remote: SocketAddr,
    io: Box<dyn Duplex>,
}

impl Connection {
    pub async fn secure(socket: TcpStream, tls: Option<pceps::Role>) -> Result<Self, String> {
        let prepare = || {
            socket.set_nodelay(true)?;
            socket2::SockRef::from(&socket).set_tcp_notsent_lowat(UNSENT)?;
            Ok((socket.local_addr()?, socket.peer_addr()?))
        };
        let (local, remote) = prepare().map_err(pceps::explain)?;
        let io: Box<dyn Duplex> = match tls {
            Some(role) => Box::new(pceps::start(socket, role).await?),
            None => Box::new(socket),
        };
        Ok(Self { local, remote, io })
    }
}

pub struct Pump {
    commands: mpsc::UnboundedReceiver<Command>,
    reporter: Reporter,
}

struct Reporter {
    id: StreamId,
    reports: mpsc::Sender<Report>,
}

impl Reporter {
    async fn report(&self, event: StreamEvent) {
        self.report_holding(event, None).await;
    }

    async fn report_holding(&self, event: StreamEvent, _turn: Option<OwnedSemaphorePermit>) {
        let id = self.id;
        // Fails only while the daemon stops, and then a `Close` is waiting.
        let _ = self.reports.send(Report { id, event, _turn }).await;
    }

    /// Reads until the stream ends, and says why it did.
    async fn receive(&self, reader: &mut ReadHalf<Box<dyn Duplex>>) -> String {
        let mut buffer = Vec::with_capacity(CHUNK);
        // One chunk is queued at a time, or a flood would hold back the other peers' keepalives.
        let turns = Arc::new(Semaphore::new(1));
        loop {
            let turn = turns.clone().acquire_owned().await.ok();
            buffer.clear();
            match reader.read_buf(&mut buffer).await {
                Ok(0) => return pceps::explain(io::ErrorKind::UnexpectedEof.into()),
                Ok(_) => {
                    let bytes = Bytes::copy_from_slice(&buffer);
                    self.report_holding(StreamEvent::Received(bytes), turn)
                        .await;
                }
                Err(error) => return pceps::explain(error),
            }
        }
    }
}

impl Pump {
    pub fn new(
        id: StreamId,
        commands: mpsc::UnboundedReceiver<Command>,
        reports: mpsc::Sender<Report>,
    ) -> Self {
        let reporter = Reporter { id, reports };
        Self { commands, reporter }
    }

    pub async fn run(mut self, opening: impl Future<Output = Result<Connection, String>>) {
        let opened = tokio::select! {
            opened = opening => opened,
            _ = self.commands.recv() => Err(REVOKED.into()),
        };
        let cause = match opened {
            Ok(connection) => self.carry(connection).await,
            Err(cause) => Some(cause),
        };
        if let Some(cause) = cause {
            self.reporter.report(StreamEvent::Closed(cause)).await;
        }
    }

    /// Returns why the stream ended, unless the service closed it.
    async fn carry(&mut self, Connection { local, remote, io }: Connection) -> Option<String> {
        let Self { commands, reporter } = self;
        reporter.report(StreamEvent::Opened { local, remote }).await;
        let (mut reader, mut writer) = tokio::io::split(io);
        let unsent = tokio::select! {
            cause = reporter.receive(&mut reader) => return Some(cause),
            unsent = transmit(commands, reporter, &mut writer) => match unsent {
                Some(unsent) => unsent,
                None => return Some(REVOKED.into()),
            },
        };
        let close = async {
            writer.write_all(&unsent).await?;
            writer.shutdown().await?;
            // Closing with input unread would send a reset, which can overtake the last message.
            tokio::io::copy(&mut reader, &mut tokio::io::sink()).await
        };
        let _ = tokio::time::timeout(LINGER, close).await;
        None
    }
}

/// Writes until the service closes the stream, and returns what is then still to be sent.
async fn transmit(
    commands: &mut mpsc::UnboundedReceiver<Command>,
    reporter: &Reporter,
    writer: &mut WriteHalf<Box<dyn Duplex>>,
) -> Option<BytesMut> {
    let mut unsent = BytesMut::new();
    let mut busy = false;
    loop {
        let write = async {
            while unsent.has_remaining() && writer.write_buf(&mut unsent).await? > 0 {}
            writer.flush().await?;
            reporter.report(StreamEvent::Writable).await;
            io::Result::Ok(())
        };
        tokio::select! {
            command = commands.recv() => match command? {
                Command::Send(bytes) => {
                    unsent.extend_from_slice(&bytes);
                    busy = true;
                }
                Command::Close(bytes) => {
                    unsent.extend_from_slice(&bytes);
                    return Some(unsent);
                }
                Command::Revoke => return None,
            },
            // A failed write is left to the reader to report: the peer's last words may say why.
            _ = write, if busy => busy = false,
        }
    }
}
