//! Routers that find each other, and take their bits from the PCE.

mod hellos;
mod links;
mod migration;
mod sets;
mod wire;

use serde_json::Value;

use crate::support::topologies::{FLOWS, UNNUMBERED_RING};
use crate::support::{Lab, Node, Receiver, Sender, rows};

/// A flow from `a` to `c`, with every link echoed and protected.
fn ring(layers: &[&str]) -> (Lab, Sender, Receiver) {
    let lab = Lab::up(&[&[UNNUMBERED_RING], layers].concat());
    lab.node("pce").wait_protected(8);
    let (sender, receiver) = lab.channel(FLOWS[0]);
    (lab, sender, receiver)
}

fn wait_neighbors(router: &Node, state: &str, count: usize) -> Value {
    router.wait_ctl("show neighbors", |table| {
        rows(table)
            .iter()
            .filter(|row| row["state"] == state)
            .count()
            == count
    })
}

/// A new veth, with no address but its link-local ones.
fn plug(ends: [(&Node, &str); 2]) {
    let [(near, name), (far, far_name)] = ends;
    near.sh(&format!(
        "ip link add {name} mtu 9000 type veth peer name {far_name} mtu 9000 netns {}; ip link set {name} up",
        far.namespace()
    ));
    far.sh(&format!("ip link set {far_name} up"));
}
