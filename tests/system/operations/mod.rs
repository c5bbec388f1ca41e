//! Restarts, reloads, changes to the network, and finding faults, all under traffic.

mod hooks;
mod interfaces;
mod originals;
mod reload;
mod restart;
mod scale;
mod state;
mod why;
mod xdp;
mod xdp_edges;

use std::path::PathBuf;

use aya::programs::{SchedClassifier, TcAttachType};
use serde_json::Value;

pub use self::restart::refuse_an_agent_with_paths_of_its_own;
pub use self::scale::zap_while;
use crate::support::topologies::{LINE, PCE};
use crate::support::{Frame, Lab, Node, Receiver, Stream, outcome, program, rows, wait_until};

const SOURCE: &str = "10.1.0.10";
const GROUP: &str = "232.1.1.1";

/// The kernel forwarder, and probes that a loaded machine cannot make late.
const STEADY: &str = "lab.config.router = { forwarder = 'kernel', neighbor-timeout = 10 }";

/// `src` reaches `rx` by way of `b`, and failing that of `d`.
///
/// ```text
/// src ── a ── b ── c ── rx
///        └─── d ───┘
/// ```
const DETOUR: &str = "
router = [{ name = 'd', bfr-prefix = '192.0.2.4', bfr-id = 4, decap = [4] }]
link = [
  { ends = ['a', 'd'], bits = [[14, 13]], metric = 5 },
  { ends = ['d', 'c'], bits = [[16, 15]], metric = 5 },
]";

/// Three routers in a line under a PCE, with these layers on top.
#[track_caller]
fn line(layers: &[&str]) -> Lab {
    Lab::up(&[&[LINE, PCE, STEADY], layers].concat())
}

/// A steady stream from `src` that `rx` has joined.
struct Channel {
    receiver: Receiver,
    stream: Stream,
}

impl Channel {
    #[track_caller]
    fn start(lab: &Lab) -> Self {
        Self::of(lab, SOURCE, GROUP)
    }

    #[track_caller]
    fn of(lab: &Lab, source: &str, group: &str) -> Self {
        let (sender, receiver) = lab.channel((source, group));
        let stream = sender.stream(500);
        Self { receiver, stream }
    }

    #[track_caller]
    fn flows(&self) {
        self.receiver.wait_more(50);
    }

    /// Lets the stream run for at least so long.
    #[track_caller]
    fn flows_for(&self, seconds: u64) {
        self.receiver.wait_more(500 * seconds);
    }

    /// Every datagram since the start has arrived once, and in order.
    #[track_caller]
    fn assert_whole(self) {
        self.flows();
        self.receiver.expect(self.stream.stop());
    }
}

/// Kills the daemon, and waits until its successor is ready.
#[track_caller]
fn crash(node: &Node) {
    node.kill();
    node.start();
    node.ctl("wait");
}

/// Runs a `bierd` that is expected to end at once, with the node's config.
#[track_caller]
fn bierd(node: &Node, wrapper: &[&str], options: &[&str]) -> Result<String, String> {
    let mut command = node.command("timeout");
    command
        .arg("60")
        .args(wrapper)
        .arg(program("bierd"))
        .args(options);
    outcome(command.arg("--config").arg(node.config_file()))
}

/// The programs on an interface's ingress hook, by TCX or by clsact.
fn programs(node: &Node, interface: &str) -> usize {
    let tcx = node.enter(|| {
        let attached = SchedClassifier::query_tcx(interface, TcAttachType::Ingress);
        attached.map_or(0, |(_, programs)| programs.len())
    });
    let filters = node.sh(&format!("tc filter show dev {interface} ingress"));
    tcx + filters.matches(" handle ").count()
}

fn pin_dir(node: &Node) -> PathBuf {
    node.file("../pins.bpf").join(node.name())
}

/// Maps are pinned in a folder that is named for their layout.
fn maps_dir(router: &Node) -> PathBuf {
    let entries = std::fs::read_dir(pin_dir(router)).unwrap().flatten();
    let mut folders = entries.map(|entry| entry.path());
    folders
        .find(|folder| folder.join("flows").exists())
        .expect("pinned maps")
}

/// The named columns of a table, for comparing before and after.
#[track_caller]
fn columns(node: &Node, table: &str, names: &[&str]) -> Vec<Vec<Value>> {
    let table = node.ctl(&format!("show {table}"));
    let cell = |row: &Value, name: &str| {
        let cell = row.get(name).cloned();
        cell.unwrap_or_else(|| panic!("no {name} in {row}"))
    };
    (rows(&table).iter())
        .map(|row| names.iter().map(|name| cell(row, name)).collect())
        .collect()
}
