//! The client's end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value;

use crate::api::{Reply, Request};
use crate::config::agent::Router;
use crate::config::pce::Controller;

/// How long a daemon may stay silent after a request.
const REPLY_TIMEOUT: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(25);
/// How much of a long reply is held at a time.
const PIECE: u64 = 64 * 1024;
/// What stands before and after the value in the line of a [`Reply::Ok`].
const OK_START: &[u8] = br#"{"ok":"#;
const OK_END: &[u8] = b"}\n";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Condition {
    /// It answers
    Running,
    /// It is synchronised with a usable PCE, if it has any
    Ready,
    /// It is ready, and `status` lists no problem
    Healthy,
}

pub struct Client {
    socket: PathBuf,
    /// Used if it exists and `socket` does not.
    fallback: Option<PathBuf>,
}

impl Client {
    pub fn new(socket: Option<PathBuf>, for_controller: bool) -> Self {
        let (agent, controller) = (Router::default_socket(), Controller::default_socket());
        let (socket, fallback) = match socket {
            Some(socket) => (socket, None),
            None if for_controller => (controller, Some(agent)),
            None => (agent, Some(controller)),
        };
        Self { socket, fallback }
    }

    pub fn ask(&self, request: &Request) -> Result<Value> {
        self.send(request, Some(REPLY_TIMEOUT))?.reply()
    }

    /// For a reply that may be too large to hold.
    pub fn ask_in_pieces(&self, request: &Request) -> Result<LongReply<'_>> {
        let mut connection = self.send(request, Some(REPLY_TIMEOUT))?;
        let mut line = Vec::new();
        connection.read(&mut line, PIECE)?;
        if line.ends_with(b"\n") || !line.starts_with(OK_START) {
            // An error, or a reply so short that it can be checked before any of it is printed.
            let value = connection.finish_reply(line)?;
            line = [value.to_string().as_bytes(), OK_END].concat();
        } else {
            line.drain(..OK_START.len());
        }
        Ok(LongReply {
            connection,
            unread: Some(line),
        })
    }

    pub fn monitor(&self, mut show: impl FnMut(&Value) -> Result<()>) -> Result<()> {
        let mut connection = self.send(&Request::Monitor, None)?;
        loop {
            show(&connection.reply()?)?;
        }
    }

    /// `keep_waiting` is called after each miss, and ends the wait with its error.
    pub fn wait(
        &self,
        condition: Condition,
        deadline: Instant,
        keep_waiting: impl Fn() -> Result<()>,
    ) -> Result<()> {
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            let status = self.send(&Request::Status, Some(left.max(Duration::from_secs(1))));
            let obstacle = match status.and_then(|mut connection| connection.reply()) {
                Ok(status) => obstacle(&status, condition),
                Err(error) => Some(format!("{error:#}")),
            };
            let Some(obstacle) = obstacle else {
                return Ok(());
            };
            keep_waiting()?;
            if Instant::now() >= deadline {
                bail!("timed out: {obstacle}");
            }
            std::thread::sleep(POLL);
        }
    }

    fn send(&self, request: &Request, timeout: Option<Duration>) -> Result<Connection<'_>> {
        // One that this user may not look at is there, and is the one to complain about.
        let is_present = |socket: &&PathBuf| socket.try_exists().unwrap_or(true);
        let mut candidates = [&self.socket].into_iter().chain(&self.fallback);
        let socket = candidates.find(is_present).unwrap_or(&self.socket);
        let line = serde_json::to_string(request)? + "\n";
        let stream = UnixStream::connect(socket).and_then(|mut stream| {
            stream.set_read_timeout(timeout)?;
            stream.write_all(line.as_bytes())?;
            Ok(stream)
        });
        let stream = BufReader::new(stream.map_err(|error| explain(socket, &error))?);
        Ok(Connection { socket, stream })
    }
}

struct Connection<'a> {
    socket: &'a Path,
    stream: BufReader<UnixStream>,
}

impl Connection<'_> {
    fn reply(&mut self) -> Result<Value> {
        self.finish_reply(Vec::new())
    }

    /// Reads the rest of a line, and parses it.
    fn finish_reply(&mut self, mut line: Vec<u8>) -> Result<Value> {
        while !line.ends_with(b"\n") {
            self.read(&mut line, PIECE)?;
        }
        match serde_json::from_slice(&line).with_context(|| self.not_understood())? {
            Reply::Ok(value) => Ok(value),
            Reply::Error(cause) => Err(anyhow!(cause)),
        }
    }

    /// Appends up to the end of the line, but at most `limit` bytes.
    fn read(&mut self, line: &mut Vec<u8>, limit: u64) -> Result<()> {
        match (&mut self.stream).take(limit).read_until(b'\n', line) {
            Ok(0) => bail!(
                "the daemon at {} closed the connection",
                self.socket.display()
            ),
            Ok(_) => Ok(()),
            Err(error) => Err(explain(self.socket, &error)),
        }
    }

    fn not_understood(&self) -> String {
        format!(
            "{} is not a control socket of this version",
            self.socket.display()
        )
    }
}

/// The JSON of a reply's value, which is read from the daemon only as it is taken.
pub struct LongReply<'a> {
    connection: Connection<'a>,
    /// Read, but not yet handed on. `None` once the line has ended.
    unread: Option<Vec<u8>>,
}

impl LongReply<'_> {
    /// A reply that is cut short ends with an error, and never with `None`.
    pub fn next_piece(&mut self) -> Result<Option<Vec<u8>>> {
        let Some(mut piece) = self.unread.take() else {
            return Ok(None);
        };
        if !piece.ends_with(b"\n") {
            self.connection.read(&mut piece, PIECE)?;
        }
        // These last bytes either are the end of the line, or may turn out to be part of it.
        let tail = piece.split_off(piece.len().saturating_sub(OK_END.len()));
        if tail.ends_with(b"\n") {
            ensure!(tail == OK_END, self.connection.not_understood());
        } else {
            self.unread = Some(tail);
        }
        Ok(Some(piece))
    }
}

fn explain(socket: &Path, error: &io::Error) -> anyhow::Error {
    let socket = socket.display();
    match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
            anyhow!("no daemon is listening at {socket}; start it, or give its --socket")
        }
        ErrorKind::PermissionDenied => {
            anyhow!("{socket} is closed to this user; run bierctl with sudo")
        }
        ErrorKind::WouldBlock => anyhow!("the daemon at {socket} does not answer"),
        _ => anyhow!("cannot talk to the daemon at {socket}: {error}"),
    }
}

fn obstacle(status: &Value, condition: Condition) -> Option<String> {
    let problems = super::render::problems(status);
    let met = match condition {
        Condition::Running => true,
        Condition::Ready => status["ready"] == true,
        Condition::Healthy => status["ready"] == true && problems.is_empty(),
    };
    if met {
        None
    } else if problems.is_empty() {
        Some("the daemon is not ready".into())
    } else {
        Some(problems.join("\n"))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixListener;

    use super::*;

    /// What a client makes of a daemon that sends these bytes and hangs up.
    fn pieces_of(sent: &str) -> Result<Vec<Vec<u8>>> {
        let directory = tempfile::tempdir().unwrap();
        let socket = directory.path().join("socket");
        let listener = UnixListener::bind(&socket).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let (mut stream, _) = listener.accept().unwrap();
                BufReader::new(&stream)
                    .read_line(&mut String::new())
                    .unwrap();
                stream.write_all(sent.as_bytes()).unwrap();
            });
            let client = Client::new(Some(socket), false);
            let mut reply = client.ask_in_pieces(&Request::Status)?;
            std::iter::from_fn(|| reply.next_piece().transpose()).collect()
        })
    }

    #[test]
    fn a_reply_comes_in_bounded_pieces_wherever_its_end_falls() {
        let piece = PIECE as usize;
        let around = |length: usize| length - 12..length;
        for length in (0..2).chain(around(piece)).chain(around(5 * piece)) {
            let value = format!("\"{}\"", "}".repeat(length));
            let pieces = pieces_of(&format!("{{\"ok\":{value}}}\n")).unwrap();
            assert!(pieces.concat() == value.as_bytes(), "{length} bytes");
            assert!(pieces.iter().all(|one| one.len() <= 2 * piece));
        }
    }

    #[test]
    fn a_refusal_a_reply_cut_short_and_a_stranger_are_errors() {
        let long = "1,".repeat(PIECE as usize);
        for (sent, complaint) in [
            ("{\"error\":\"no such table\"}\n", "no such table"),
            ("{\"ok\":[1,", "closed the connection"),
            (&format!("{{\"ok\":[{long}"), "closed the connection"),
            (&format!("{{\"ok\":[{long}\n"), "not a control socket"),
            ("220 ready\n", "not a control socket"),
        ] {
            let error = pieces_of(sent).unwrap_err().to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }
}
