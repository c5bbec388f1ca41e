//! The control socket. Each client has a task of its own, so a slow one delays nobody.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use nix::sys::stat::{Mode, fchmod};
use serde_json::json;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use super::host::Input;
use super::log;
use super::server::{Clients, Server};
use crate::api::{Reply, Request};

const MAX_CLIENTS: usize = 128;
/// Monitors stay for ever, so they may not take every place.
const MAX_MONITORS: usize = 32;
const MAX_REQUEST: usize = 256 * 1024;
/// How long a client may take to send a request or to read a reply.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct ControlSocket {
    path: PathBuf,
    _server: Server,
}

impl ControlSocket {
    pub fn open(path: &Path, inputs: mpsc::Sender<Input>) -> anyhow::Result<Self> {
        let listener = bind(path)
            .with_context(|| format!("cannot open the control socket {}", path.display()))?;
        let monitors = Arc::new(Semaphore::new(MAX_MONITORS));
        let server = Server::spawn(async move {
            let mut clients = Clients::at_most(MAX_CLIENTS);
            loop {
                let client = listener.accept().await;
                let serve = |(stream, _)| serve(stream, inputs.clone(), monitors.clone());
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
        (DirBuilder::new().recursive(true).mode(0o755)).create(directory)?;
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

async fn serve(
    stream: UnixStream,
    inputs: mpsc::Sender<Input>,
    monitors: Arc<Semaphore>,
) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut line = Vec::new();
        let mut capped = (&mut stream).take(MAX_REQUEST as u64 + 1);
        let reply = match timeout(PATIENCE, capped.read_until(b'\n', &mut line)).await?? {
            0 => return Ok(()),
            length if length > MAX_REQUEST => {
                let refusal = format!("a request has at most {MAX_REQUEST} bytes");
                return send(&mut stream, Reply::Error(refusal)).await;
            }
            _ => match serde_json::from_slice(&line) {
                Ok(Request::Monitor) => match monitors.try_acquire() {
                    Ok(_place) => return monitor(stream.get_mut()).await,
                    Err(_) => Reply::Error(format!("{MAX_MONITORS} monitors are running already")),
                },
                Ok(request) => ask(&inputs, |asker| Input::Request(request, asker))
                    .await
                    .unwrap_or_else(|| Reply::Error("the daemon is stopping".into())),
                Err(error) => Reply::Error(format!("the request is not understood: {error}")),
            },
        };
        send(&mut stream, reply).await?;
    }
}

/// Puts a question to the event loop. There is no answer once that has ended.
pub async fn ask<T>(
    inputs: &mpsc::Sender<Input>,
    question: impl FnOnce(oneshot::Sender<T>) -> Input,
) -> Option<T> {
    let (asker, answer) = oneshot::channel();
    inputs.send(question(asker)).await.ok()?;
    answer.await.ok()
}

async fn send(stream: &mut BufReader<UnixStream>, reply: Reply) -> io::Result<()> {
    // A table can be tens of megabytes, which the event loop's thread has no time to write out.
    let line = tokio::task::spawn_blocking(move || line_of(&reply)).await??;
    timeout(PATIENCE, stream.write_all(&line)).await?
}

fn line_of(reply: &Reply) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(reply)?;
    line.push(b'\n');
    Ok(line)
}

/// The first event says that none will be missed from here on.
async fn monitor(stream: &mut UnixStream) -> io::Result<()> {
    let mut events = log::subscribe();
    let notice = |text: String| json!({ "time": log::timestamp(), "level": "info", "event": text });
    let mut event = notice("monitoring".into());
    let mut ignored = [0; 64];
    loop {
        stream.write_all(&line_of(&Reply::Ok(event))?).await?;
        event = loop {
            tokio::select! {
                next = events.recv() => match next {
                    Ok(event) => break event,
                    Err(RecvError::Lagged(missed)) => {
                        break notice(format!("{missed} events missed: the reader is too slow"));
                    }
                    Err(RecvError::Closed) => return Ok(()),
                },
                read = stream.read(&mut ignored) => if read? == 0 {
                    return Ok(());
                },
            }
        };
    }
}
