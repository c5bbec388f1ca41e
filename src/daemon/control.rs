//! The control socket. Each client has a task of its own, so a slow one delays nobody.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use futures_util::TryStreamExt;
use nix::sys::stat::{Mode, fchmod};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::inbox::{Inbox, Question, Response};
use super::log::Monitor;
use super::server::{Clients, Server};
use crate::api::{Listing, Reply, Request};

const MAX_CLIENTS: usize = 128;
/// Monitors stay for ever, so they may not take every place.
const MAX_MONITORS: usize = 32;
/// Clients that have left a page of a table unread past the timeout, as a pager does.
const MAX_PAUSED: usize = 32;
const MAX_REQUEST: usize = 256 * 1024;
/// How long a client may take to send a request or to read a reply.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(60);

/// The places for clients that may stay for ever.
struct Places {
    monitors: Semaphore,
    paused: Semaphore,
}

pub struct ControlSocket {
    path: PathBuf,
    _server: Server,
}

impl ControlSocket {
    pub fn open(path: &Path, inbox: Inbox) -> anyhow::Result<Self> {
        let listener = bind(path)
            .with_context(|| format!("cannot open the control socket {}", path.display()))?;
        let places = Arc::new(Places {
            monitors: Semaphore::new(MAX_MONITORS),
            paused: Semaphore::new(MAX_PAUSED),
        });
        let server = Server::spawn(async move {
            let mut clients = Clients::at_most(MAX_CLIENTS);
            loop {
                let client = listener.accept().await;
                let serve = |(stream, _)| serve(stream, inbox.clone(), places.clone());
                clients.serve(client.map(serve)).await;
            }
        });
        Ok(Self {
            path: path.into(),
            _server: server,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        // One that is left behind is removed at the next start.
        let _ = fs::remove_file(&self.path);
    }
}

fn bind(path: &Path) -> anyhow::Result<UnixListener> {
    let address = SockAddr::unix(path)?;
    let new_socket = || Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None);
    if let Some(directory) = path.parent() {
        DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(directory)?;
    }
    if let Ok(existing) = fs::symlink_metadata(path) {
        if !existing.file_type().is_socket() {
            bail!("something that is not a socket is in the way");
        }
        match new_socket()?.connect(&address) {
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                fs::remove_file(path)?;
            }
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => bail!(error),
            _ => bail!("another daemon is already running on it"),
        }
    }
    let socket = new_socket()?;
    // The file takes the socket's mode, so there is no moment at which others could connect.
    fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
    socket.bind(&address)?;
    socket.listen(MAX_CLIENTS as i32)?;
    Ok(UnixListener::from_std(socket.into())?)
}

async fn serve(stream: UnixStream, inbox: Inbox, places: Arc<Places>) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    loop {
        let mut line = Vec::new();
        let mut capped = (&mut reader).take(MAX_REQUEST as u64 + 1);
        let length = timeout(CLIENT_TIMEOUT, capped.read_until(b'\n', &mut line)).await??;
        let stream = reader.get_mut();
        if length == 0 {
            return Ok(());
        }
        if length > MAX_REQUEST {
            return refuse(stream, format!("a request has at most {MAX_REQUEST} bytes")).await;
        }
        match serde_json::from_slice(&line) {
            Ok(Request::Monitor) => match places.monitors.try_acquire() {
                Ok(_place) => return monitor(stream).await,
                Err(_) => {
                    refuse(
                        stream,
                        format!("{MAX_MONITORS} monitors are running already"),
                    )
                    .await?
                }
            },
            Ok(request) => respond(stream, &inbox, &places, request).await?,
            Err(error) => refuse(stream, format!("the request is not understood: {error}")).await?,
        }
    }
}

async fn respond(
    stream: &mut UnixStream,
    inbox: &Inbox,
    places: &Places,
    request: Request,
) -> io::Result<()> {
    match inbox.ask(|asker| Question::Request(request, asker)).await {
        Some(Response::Whole(reply)) => send_reply(stream, reply).await,
        Some(Response::Table(listing)) => send_table(stream, inbox, places, listing).await,
        None => refuse(stream, "the daemon is stopping".into()).await,
    }
}

async fn refuse(stream: &mut UnixStream, cause: String) -> io::Result<()> {
    send_reply(stream, Reply::Error(cause)).await
}

async fn send_reply(stream: &mut UnixStream, reply: Reply) -> io::Result<()> {
    // A config can be megabytes, which the event loop's thread has no time to write out.
    let line = tokio::task::spawn_blocking(move || line_of(&reply)).await??;
    send(stream, &line).await
}

/// Sends the line that [`Reply::Ok`] would make of the whole table.
///
/// If the daemon stops meanwhile, the line has no end, by which the client knows that it is cut short.
async fn send_table(
    stream: &mut UnixStream,
    inbox: &Inbox,
    places: &Places,
    listing: Box<Listing>,
) -> io::Result<()> {
    send(stream, br#"{"ok":"#).await?;
    let mut pages = pin!(inbox.clone().pages(listing));
    while let Some(page) = pages.try_next().await? {
        send_page(stream, CLIENT_TIMEOUT, &places.paused, &page).await?;
    }
    send_page(stream, CLIENT_TIMEOUT, &places.paused, b"}\n").await
}

/// A client that is slow to take a page costs only that page, so it may outstay `grace` while
/// there is a place.
async fn send_page(
    stream: &mut (impl AsyncWrite + Unpin),
    grace: Duration,
    paused: &Semaphore,
    page: &[u8],
) -> io::Result<()> {
    let mut write = pin!(stream.write_all(page));
    if let Ok(written) = timeout(grace, &mut write).await {
        return written;
    }
    let _place = paused.try_acquire().map_err(io::Error::other)?;
    write.await
}

async fn send(stream: &mut UnixStream, bytes: &[u8]) -> io::Result<()> {
    timeout(CLIENT_TIMEOUT, stream.write_all(bytes)).await?
}

fn line_of(reply: &Reply) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(reply)?;
    line.push(b'\n');
    Ok(line)
}

async fn monitor(stream: &mut UnixStream) -> io::Result<()> {
    let (mut monitor, mut ignored) = (Monitor::new(true), [0; 64]);
    loop {
        tokio::select! {
            Some(event) = monitor.next() => stream.write_all(&line_of(&Reply::Ok(event))?).await?,
            read = stream.read(&mut ignored) => if read? == 0 {
                return Ok(());
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::duplex;

    use super::*;

    #[tokio::test]
    async fn a_reader_may_pause_for_long_only_while_there_is_a_place() {
        let (paused, page) = (Semaphore::new(1), [0; 100]);
        let ((mut first, mut pager), (mut second, _stalled)) = (duplex(10), duplex(10));
        let first = send_page(&mut first, Duration::ZERO, &paused, &page);
        let others = async {
            while paused.available_permits() > 0 {
                tokio::task::yield_now().await;
            }
            assert!(
                send_page(&mut second, Duration::ZERO, &paused, &page)
                    .await
                    .is_err()
            );
            pager.read_exact(&mut [0; 100]).await.unwrap();
        };
        tokio::join!(first, others).0.unwrap();
        assert_eq!(paused.available_permits(), 1);
    }
}
