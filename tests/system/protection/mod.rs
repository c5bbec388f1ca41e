//! Echoes, local repair, seamless channels and second ingresses.

mod echoes;
mod ingresses;
mod mixed;
mod repair;
mod seamless;

use serde_json::Value;

use crate::support::topologies::{FLOWS, LINE, PCE, WAY_ROUND};
use crate::support::{Lab, Node, Receiver, Sender, rows};

const BGP_LS: &str = "lab.topology = 'bgp-ls'";
const USERSPACE: &str = "lab.config.router.forwarder = 'userspace'";
/// ARP and ND could not find a failure before a test gave up.
const NO_HELP_FROM_PROBES: &str = "lab.config.router.neighbor-timeout = 200";

/// A flow from `a` by `b` to `c`, with every link echoed and protected.
fn protected_ring(layers: &[&str]) -> (Lab, Sender, Receiver) {
    let lab = Lab::up(&[&[LINE, PCE, WAY_ROUND, NO_HELP_FROM_PROBES], layers].concat());
    lab.node("pce").wait_protected(8);
    let (sender, receiver) = lab.channel(FLOWS[0]);
    (lab, sender, receiver)
}

fn tree(ingress: &Node) -> Value {
    ingress.ctl("show paths")[0]["bits"].clone()
}

fn wait_tree(ingress: &Node, bits: &[u32]) {
    ingress.wait_ctl("show paths", |table| table[0]["bits"] == Value::from(bits));
}

fn wait_link(router: &Node, bit: u32, key: &str, value: impl Into<Value>) {
    let value = value.into();
    router.wait_ctl("show links", |table| {
        rows(table)
            .iter()
            .any(|row| row["bit"] == bit && row[key] == value)
    });
}
