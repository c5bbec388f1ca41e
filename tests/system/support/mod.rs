//! Labs, traffic and captures for tests of the real programs.
//!
//! Everything here cleans up when dropped, and panics with the cause when it cannot do its job.

mod capture;
pub mod frr;
pub mod igmp;
mod lab;
#[path = "../../../src/lab/netns.rs"]
mod netns;
mod node;
#[path = "../../../src/lab/traffic.rs"]
pub mod numbered;
#[path = "../../../src/lab/overlay.rs"]
mod overlay;
mod peer;
mod process;
#[path = "../../../src/pcep/script.rs"]
pub mod script;
pub mod topologies;
mod traffic;
mod tun;
mod wires;

use std::fmt::Debug;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use serde_json::Value;

pub use self::capture::{Capture, Frame};
pub use self::lab::Lab;
pub use self::node::{Node, is_healthy};
pub use self::peer::{Listener, Peer};
pub use self::process::{Process, outcome, output};
pub use self::traffic::{Receiver, Sender, Stream};
pub use self::tun::Vpn;

/// How long a condition may take on a heavily loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

static CHOSEN_PROGRAMS: Mutex<Option<PathBuf>> = Mutex::new(None);

/// The folder of programs that run in place of this build's, if any do.
fn other_programs() -> Option<PathBuf> {
    let chosen = CHOSEN_PROGRAMS.lock().unwrap().clone();
    chosen.or_else(|| std::env::var_os("BIERD_PROGRAMS").map(PathBuf::from))
}

/// Has every thread use this folder's programs while `work` runs.
#[allow(dead_code, reason = "for the benchmarks")]
pub fn with_programs<T>(folder: PathBuf, work: impl FnOnce() -> T) -> T {
    assert_eq!(
        env!("CARGO_CRATE_NAME"),
        "bench",
        "tests run side by side, so use Node::start_from"
    );
    *CHOSEN_PROGRAMS.lock().unwrap() = Some(folder);
    let result = work();
    *CHOSEN_PROGRAMS.lock().unwrap() = None;
    result
}

/// One of the three programs: as built for this test, unless `BIERD_PROGRAMS` names another folder.
pub fn program(name: &str) -> PathBuf {
    match other_programs() {
        Some(folder) => folder.join(name),
        None => Path::new(env!("CARGO_BIN_EXE_bierctl")).with_file_name(name),
    }
}

pub fn ip(text: &str) -> IpAddr {
    text.parse()
        .unwrap_or_else(|_| panic!("{text:?} is not an address"))
}

/// The rows of a table from `Node::ctl`.
#[track_caller]
pub fn rows(table: &Value) -> &[Value] {
    table
        .as_array()
        .unwrap_or_else(|| panic!("not a table: {table}"))
}

/// Polls until `look` gives a value that is `good`, and returns it. A failure shows the last value.
#[track_caller]
pub fn wait_for<T: Debug>(what: &str, mut look: impl FnMut() -> T, good: impl Fn(&T) -> bool) -> T {
    let start = Instant::now();
    loop {
        let seen = look();
        if good(&seen) {
            return seen;
        }
        assert!(
            start.elapsed() < PATIENCE,
            "gave up waiting for {what}; last saw {seen:?}"
        );
        std::thread::sleep(
            (start.elapsed() / 10).clamp(Duration::from_millis(5), Duration::from_millis(200)),
        );
    }
}

#[track_caller]
pub fn wait_until(what: &str, done: impl FnMut() -> bool) {
    wait_for(what, done, |done| *done);
}
