//! The client's end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use serde_json::Value;

use crate::api::{Reply, Request};
use crate::config::agent::Router;
use crate::config::pce::Controller;

/// How long a daemon may stay silent after a request.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(25);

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
    /// The first that exists is used.
    sockets: Vec<PathBuf>,
}

impl Client {
    pub fn new(socket: Option<PathBuf>, for_controller: bool) -> Self {
        let (agent, controller) = (Router::default_socket(), Controller::default_socket());
        let sockets = match socket {
            Some(socket) => vec![socket],
            None if for_controller => vec![controller, agent],
            None => vec![agent, controller],
        };
        Self { sockets }
    }

    pub fn ask(&self, request: &Request) -> Result<Value> {
        self.send(request, Some(PATIENCE))?.reply()
    }

    pub fn monitor(&self, mut show: impl FnMut(&Value) -> Result<()>) -> Result<()> {
        let mut connection = self.send(&Request::Monitor, None)?;
        loop {
            show(&connection.reply()?)?;
        }
    }

    /// `hope` is asked after each miss, and may give up early.
    pub fn wait(
        &self,
        condition: Condition,
        deadline: Instant,
        hope: impl Fn() -> Result<()>,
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
            hope()?;
            if Instant::now() >= deadline {
                bail!("timed out: {obstacle}");
            }
            std::thread::sleep(POLL);
        }
    }

    fn send(&self, request: &Request, patience: Option<Duration>) -> Result<Connection<'_>> {
        // One that this user may not look at is there, and is the one to complain about.
        let present = self
            .sockets
            .iter()
            .find(|socket| socket.try_exists().unwrap_or(true));
        let socket = present.unwrap_or(&self.sockets[0]);
        let line = serde_json::to_string(request)? + "\n";
        let stream = UnixStream::connect(socket).and_then(|mut stream| {
            stream.set_read_timeout(patience)?;
            stream.write_all(line.as_bytes())?;
            Ok(stream)
        });
        let stream = BufReader::new(stream.map_err(|error| explain(socket, &error))?);
        Ok(Connection { socket, stream })
    }
}

struct Connection<'a> {
    socket: &'a std::path::Path,
    stream: BufReader<UnixStream>,
}

impl Connection<'_> {
    fn reply(&mut self) -> Result<Value> {
        let mut line = String::new();
        self.stream
            .read_line(&mut line)
            .map_err(|error| explain(self.socket, &error))?;
        let socket = self.socket.display();
        if !line.ends_with('\n') {
            bail!("the daemon at {socket} closed the connection");
        }
        match serde_json::from_str(&line)
            .with_context(|| format!("{socket} is not a control socket of this version"))?
        {
            Reply::Ok(value) => Ok(value),
            Reply::Error(cause) => Err(anyhow!(cause)),
        }
    }
}

fn explain(socket: &std::path::Path, error: &io::Error) -> anyhow::Error {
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
    (!met).then(|| match problems.is_empty() {
        true => "the daemon is not ready".into(),
        false => problems.join("\n"),
    })
}
