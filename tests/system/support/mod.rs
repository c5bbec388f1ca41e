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

use std::fmt::Debug;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde_json::Value;

pub use self::capture::{Capture, Frame};
pub use self::lab::Lab;
pub use self::node::Node;
pub use self::peer::{Listener, Peer};
pub use self::process::{Process, outcome, output};
pub use self::traffic::{Receiver, Sender, Stream};

/// How long a condition may take on a heavily loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// One of the three programs: as built for this test, unless `BIERD_PROGRAMS` names another folder.
pub fn program(name: &str) -> PathBuf {
    match std::env::var_os("BIERD_PROGRAMS") {
        Some(folder) => Path::new(&folder).join(name),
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
