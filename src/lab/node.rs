//! A node of a running lab, and the processes in it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::netns;
use super::wait::wait_for;

pub const AGENT: &str = "bierd";
pub const CONTROLLER: &str = "bier-pce";
pub const SOCKET: &str = "control.sock";

pub struct Node {
    pub name: String,
    pub namespace: String,
    pub directory: PathBuf,
}

impl Node {
    /// The daemon whose config is in the node's folder.
    pub fn program(&self) -> Option<&'static str> {
        [CONTROLLER, AGENT]
            .into_iter()
            .find(|program| self.config(program).exists())
    }

    pub fn is_controller(&self) -> bool {
        self.program() == Some(CONTROLLER)
    }

    fn config(&self, program: &str) -> PathBuf {
        self.directory.join(program).with_extension("toml")
    }

    pub fn socket(&self) -> PathBuf {
        self.directory.join(SOCKET)
    }

    pub fn addresses(&self) -> Result<Vec<(String, IpAddr)>> {
        let mut addresses = netns::addresses(&self.namespace)?;
        addresses.retain(|(_, address)| !address.is_loopback() && !netns::is_link_local(*address));
        Ok(addresses)
    }

    /// A command in the node. It finds the programs beside this one first, and `bierctl` there
    /// talks to the node's daemon.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Result<Command> {
        let beside = std::env::current_exe()?.with_file_name("");
        let inherited = std::env::var_os("PATH").unwrap_or_default();
        let path = [beside]
            .into_iter()
            .chain(std::env::split_paths(&inherited));
        let mut command = Command::new("ip");
        command
            .args(["netns", "exec", &self.namespace])
            .arg(program)
            .env(
                "PATH",
                std::env::join_paths(path.chain(["/usr/sbin".into()]))?,
            )
            .env("BIERD_SOCKET", self.socket());
        Ok(command)
    }

    /// Starts the daemon, which outlives this process.
    pub fn start(&self) -> Result<()> {
        let Some(program) = self.program() else {
            bail!("{} has no daemon", self.name);
        };
        if let Some(pid) = self.pid() {
            bail!(
                "{program} is running in {} already, as process {pid}",
                self.name
            );
        }
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.directory.join("log"))?;
        let child = self
            .command(program)?
            .arg("--config")
            .arg(self.config(program))
            // These would make it report to a service manager that is not its own.
            .env_remove("NOTIFY_SOCKET")
            .env_remove("JOURNAL_STREAM")
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .process_group(0)
            .spawn()
            .context("cannot run `ip`; install iproute2")?;
        let pid = Pid::from_raw(child.id() as i32);
        let started = start_time(pid).unwrap_or_default();
        Ok(fs::write(
            self.directory.join("pid"),
            format!("{pid}\n{started}\n"),
        )?)
    }

    /// The daemon's process, while it lives. Its start time tells it from a later one that has
    /// the same number.
    pub fn pid(&self) -> Option<Pid> {
        let recorded = fs::read_to_string(self.directory.join("pid")).ok()?;
        let (pid, started) = recorded.trim().split_once('\n')?;
        let pid = Pid::from_raw(pid.parse().ok()?);
        (start_time(pid)? == started).then_some(pid)
    }

    pub fn stop(&self, signal: Signal) -> Result<()> {
        let pid = self
            .pid()
            .with_context(|| format!("no daemon is running in {}", self.name))?;
        kill(pid, signal).with_context(|| format!("cannot signal process {pid}"))?;
        wait_for(&format!("process {pid} to end"), || {
            Ok(self.pid().is_none())
        })
    }

    pub fn log_tail(&self) -> String {
        let log = fs::read_to_string(self.directory.join("log")).unwrap_or_default();
        let lines: Vec<&str> = log.lines().collect();
        lines[lines.len().saturating_sub(10)..].join("\n")
    }
}

/// When a process started, unless it has ended and let go of its files (proc_pid_stat(5)).
fn start_time(pid: Pid) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
    let (state, threads, started) = (*fields.first()?, *fields.get(17)?, *fields.get(19)?);
    let ended = matches!(state, "Z" | "X") && matches!(threads, "0" | "1");
    (!ended).then(|| started.into())
}

/// Kills the daemons, and whatever else was left running in these nodes.
pub fn kill_all(nodes: &[Node]) -> Result<()> {
    let identity = |file: &Path| file.metadata().ok().map(|found| (found.dev(), found.ino()));
    let namespaces: Vec<_> = nodes
        .iter()
        .filter_map(|node| identity(&netns::path(&node.namespace)))
        .collect();
    let pid_if_in_lab = |entry: fs::DirEntry| {
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?);
        let inside = namespaces.contains(&identity(&entry.path().join("ns/net"))?);
        (inside && pid != Pid::this()).then_some(pid)
    };
    wait_for("the lab's processes to end", || {
        let in_lab = fs::read_dir("/proc")?.flatten().filter_map(pid_if_in_lab);
        let running: Vec<Pid> = in_lab.chain(nodes.iter().filter_map(Node::pid)).collect();
        for &pid in &running {
            // It may have ended by itself since it was listed.
            let _ = kill(pid, Signal::SIGKILL);
        }
        Ok(running.is_empty())
    })
}
