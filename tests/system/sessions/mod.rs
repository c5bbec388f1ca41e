//! The daemons as services: secure sessions, other people's programs, the control socket,
//! metrics, and the package under systemd.

mod bgp_peers;
pub mod certificates;
mod control;
mod frr;
mod listeners;
mod listings;
mod metrics;
mod package;
mod renumbering;
mod secure;
mod service_manager;
mod systemd;

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::{Lab, Node, PATIENCE};

/// One router, `a`, at 198.51.100.11, and its PCE at 198.51.100.1.
const PAIR: &str = r#"
router = [{ name = "a", bfr-prefix = "192.0.2.1", bfr-id = 1, decap = [1] }]
pce = [{ name = "pce" }]
"#;

const SOURCE: &str = "10.1.0.10";
const GROUP: &str = "232.1.1.1";

/// The pair, with neither daemon started.
fn stopped_pair() -> (Lab, Node, Node) {
    let lab = Lab::up(&[PAIR, "lab.stopped = ['a', 'pce']"]);
    let [router, pce] = lab.nodes(["a", "pce"]);
    (lab, router, pce)
}

fn connect(from: &Node, to: &str) -> TcpStream {
    let stream = from.enter(|| TcpStream::connect(to)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Sends a request, and returns all that comes back until the peer closes.
fn exchange(stream: &mut (impl Read + Write), request: &[u8]) -> Vec<u8> {
    stream.write_all(request).unwrap();
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).unwrap();
    answer
}

/// A path in the checkout.
fn checkout(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}
