//! One node of a lab: its namespace, its files and its daemon.

use std::ffi::OsStr;
use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use super::lab::{lab_command, layered};
use super::{Process, netns, outcome, output, program, wait_for, wires};

/// Of a reply to `status`. Most tests send only now and then, so a silent channel is no problem here.
pub fn is_healthy(status: &Value) -> bool {
    let is_silence = |problem: &Value| problem.to_string().contains("has gone silent");
    status["ready"] == true && super::rows(&status["problems"]).iter().all(is_silence)
}

#[derive(Clone)]
pub struct Node {
    root: PathBuf,
    lab: String,
    name: String,
    /// Where its senders and receivers are.
    pub(super) interface: &'static str,
}

impl Node {
    pub(super) fn new(root: &Path, lab: &str, name: &str) -> Self {
        Self {
            root: root.into(),
            lab: lab.into(),
            name: name.into(),
            interface: "eth0",
        }
    }

    /// The same node, to send or join on another interface than a host's.
    pub fn on(&self, interface: &'static str) -> Self {
        Self {
            interface,
            ..self.clone()
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The name that `ip netns` knows.
    pub fn namespace(&self) -> String {
        format!("{}.{}", self.lab, self.name)
    }

    /// A path in the node's folder, which has `log`, `control.sock` and `state/`. Relative paths
    /// in its config start there.
    pub fn file(&self, name: &str) -> PathBuf {
        self.root.join(&self.lab).join(&self.name).join(name)
    }

    /// Runs `work` in the namespace. Sockets, threads and processes that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        netns::inside(&self.namespace(), work).expect("the node's namespace")
    }

    /// A command in the node, with the three programs on its path.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.lab_verb("exec");
        command.arg(program);
        command
    }

    /// Runs a shell script that must succeed, and returns its output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        output(self.command("sh").args(["-ec", script]))
    }

    /// Runs a shell command in the background.
    pub fn spawn(&self, line: &str) -> Process {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let log = self.file(&format!(
            "process-{}.log",
            COUNT.fetch_add(1, Ordering::Relaxed)
        ));
        Process::spawn(
            self.command("sh").args(["-c", &format!("exec {line}")]),
            log,
        )
    }

    /// The first address of an interface, of the same family as `like`, and not link-local.
    #[track_caller]
    pub fn address(&self, interface: &str, like: IpAddr) -> IpAddr {
        self.find_address(interface, |address| {
            address.is_ipv4() == like.is_ipv4() && !netns::is_link_local(address)
        })
    }

    #[track_caller]
    pub fn link_local(&self, interface: &str) -> IpAddr {
        self.find_address(interface, netns::is_link_local)
    }

    #[track_caller]
    fn find_address(&self, interface: &str, wanted: impl Fn(IpAddr) -> bool) -> IpAddr {
        let addresses = netns::addresses(&self.namespace()).unwrap();
        let found = addresses.iter().find(|(name, address)| {
            name == interface && !address.is_loopback() && wanted(*address)
        });
        found
            .unwrap_or_else(|| panic!("{} has no such address on {interface}", self.name))
            .1
    }

    pub fn ifindex(&self, interface: &str) -> u32 {
        let index = self.enter(|| nix::net::if_::if_nametoindex(interface));
        index.unwrap_or_else(|_| panic!("{} has no interface {interface}", self.name))
    }

    /// What `bierctl` prints for these words, or else its complaint.
    pub fn try_ctl(&self, words: &str) -> Result<String, String> {
        let mut command = Command::new(program("bierctl"));
        outcome(
            command
                .arg("--socket")
                .arg(self.file("control.sock"))
                .args(words.split_whitespace()),
        )
    }

    /// The reply to a `bierctl --json` command that must succeed; null if it prints nothing.
    #[track_caller]
    pub fn ctl(&self, words: &str) -> Value {
        match self.try_ctl(&format!("--json {words}")) {
            Ok(text) if text.is_empty() => Value::Null,
            Ok(text) => serde_json::from_str(&text).expect("JSON"),
            Err(complaint) => panic!("`bierctl {words}` failed in {}: {complaint}", self.name),
        }
    }

    /// Repeats a `bierctl` command until its reply is `good`, and returns that reply.
    #[track_caller]
    pub fn wait_ctl(&self, words: &str, good: impl Fn(&Value) -> bool) -> Value {
        let what = format!("`bierctl {words}` in {}", self.name);
        let text = wait_for(
            &what,
            || self.ctl(words).to_string(),
            |text| good(&text.parse().unwrap()),
        );
        text.parse().unwrap()
    }

    /// Waits until `status` lists a problem that contains `text`.
    #[track_caller]
    pub fn wait_problem(&self, text: &str) {
        self.wait_ctl("status", |status| {
            status["problems"].to_string().contains(text)
        });
    }

    /// Until there is no problem but that of a channel whose sender has stopped.
    #[track_caller]
    pub fn wait_healthy(&self) {
        self.wait_ctl("status", is_healthy);
    }

    pub fn drops(&self, cause: &str) -> u64 {
        self.ctl("show counters")["drops"][cause]
            .as_u64()
            .expect("a cause of drops")
    }

    #[track_caller]
    pub fn wait_drops(&self, cause: &str, count: u64) {
        self.wait_ctl("show counters", |counters| {
            counters["drops"][cause] == count
        });
    }

    /// On a PCE, until so many directions of links are echoed and protected.
    #[track_caller]
    pub fn wait_protected(&self, count: usize) {
        let is_protected = |row: &&Value| row["echoed"] == true && row["protection"] != "none";
        self.wait_ctl("show links", |table| {
            super::rows(table).iter().filter(is_protected).count() >= count
        });
    }

    /// Where all that the interface sends and receives can be seen: there, or in the middle of its link.
    pub(super) fn tap(&self, interface: &str) -> (Self, String) {
        let middle = Self::new(&self.root, &self.lab, wires::NAME);
        if netns::path(&middle.namespace()).exists() {
            let end = wires::end_for(self.ifindex(interface));
            if middle
                .enter(|| nix::net::if_::if_nametoindex(&*end))
                .is_ok()
            {
                return (middle, end);
            }
        }
        (self.clone(), interface.into())
    }

    /// Runs a script on what leaves by the interface, which is `$link` there.
    fn shape(&self, interface: &str, script: &str) {
        let (node, link) = self.tap(interface);
        node.enter(|| output(Command::new("sh").args(["-ec", script]).env("link", link)));
    }

    /// Everything that leaves by the interface is lost, and its carrier stays up.
    pub fn mute(&self, interface: &str) {
        self.shape(
            interface,
            "tc qdisc add dev $link root tbf rate 1kbit burst 10 limit 10",
        );
    }

    pub fn unmute(&self, interface: &str) {
        self.shape(interface, "tc qdisc del dev $link root");
    }

    /// Only BIER frames are lost, so the neighbour still answers ARP.
    pub fn swallow_bier(&self, interface: &str) {
        self.filter(interface, "protocol 0xab37", "1,6 0 0 2");
    }

    /// Of the frames that leave by the interface, at random.
    pub fn lose_three_in_ten(&self, interface: &str) {
        // Load a random number; if it is under 30% of 2^32, drop.
        self.filter(
            interface,
            "",
            "4,32 0 0 4294963256,37 1 0 1288490189,6 0 0 2,6 0 0 0",
        );
    }

    fn filter(&self, interface: &str, selector: &str, program: &str) {
        self.shape(interface, &format!(
            "tc qdisc replace dev $link clsact; tc filter add dev $link egress {selector} bpf da bytecode '{program}'"
        ));
    }

    /// Ends [`Self::swallow_bier`] and [`Self::lose_three_in_ten`].
    pub fn stop_losing(&self, interface: &str) {
        self.shape(interface, "tc filter del dev $link egress");
    }

    /// Of every run of the daemon.
    pub fn log(&self) -> String {
        fs::read_to_string(self.file("log")).unwrap_or_default()
    }

    #[track_caller]
    pub fn wait_log(&self, text: &str) {
        wait_for(
            &format!("{text:?} in the log of {}", self.name),
            || self.log().contains(text),
            |found| *found,
        );
    }

    /// `bier-pce.toml` if the folder has one, and otherwise `bierd.toml`.
    pub fn config_file(&self) -> PathBuf {
        Some(self.file("bier-pce.toml"))
            .filter(|file| file.exists())
            .unwrap_or(self.file("bierd.toml"))
    }

    /// Lays TOML over the config file, as `docs/lab.md` describes. The daemon is not told.
    #[track_caller]
    pub fn configure(&self, overlay: &str) {
        let config = fs::read_to_string(self.config_file()).unwrap();
        fs::write(self.config_file(), layered(&[&config, overlay])).unwrap();
    }

    #[track_caller]
    pub fn reconfigure(&self, overlay: &str) {
        self.configure(overlay);
        self.ctl("reload");
    }

    /// Returns once the daemon answers. `ctl("wait")` waits until it is ready.
    #[track_caller]
    pub fn start(&self) {
        output(&mut self.lab_verb("start"));
    }

    /// The same, with the daemon in this folder of programs.
    #[track_caller]
    pub fn start_from(&self, programs: &Path) {
        let mut command = Command::new(programs.join("bierctl"));
        output(command.args(self.lab_verb("start").get_args()));
    }

    /// Sends SIGTERM, and waits for the daemon to end.
    #[track_caller]
    pub fn stop(&self) {
        output(&mut self.lab_verb("stop"));
    }

    /// Sends SIGKILL, and waits for the daemon to end.
    #[track_caller]
    pub fn kill(&self) {
        output(self.lab_verb("stop").arg("--kill"));
    }

    pub fn pid(&self) -> Pid {
        let recorded = fs::read_to_string(self.file("pid")).expect("a daemon that was started");
        Pid::from_raw(recorded.lines().next().unwrap().parse().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).expect("a running daemon");
    }

    fn lab_verb(&self, verb: &str) -> Command {
        let mut command = lab_command(&self.root);
        command.args([verb, &self.lab, &self.name]);
        command
    }
}
