//! A namespace in the middle of each link between routers.
//!
//! Frames that go from one XDP program to another pass no capture, qdisc or filter. Here they become
//! socket buffers for a moment, so a test can watch or break a link that has XDP at both ends.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use serde_json::Value;

use super::{Node, outcome, output};

pub const NAME: &str = "wires";

pub struct Wires {
    node: Node,
    monitor: Option<Child>,
}

/// The link in the middle that sends on what a router's interface has sent.
pub fn end_for(ifindex: impl std::fmt::Display) -> String {
    format!("from{ifindex}")
}

fn sh(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-ec", script]);
    command
}

fn links(namespace: &str) -> Vec<Value> {
    let listing = outcome(&mut sh(&format!(
        "ip -n {namespace} -j link show type veth"
    )));
    serde_json::from_str(&listing.unwrap_or_default()).unwrap_or_default()
}

/// An end that has lost its carrier takes the other half of its link down, as one cable would.
fn mirror_carriers(namespace: &str) {
    let has = |end: &Value, flag: &str| end["flags"].as_array().unwrap().contains(&flag.into());
    let ends = links(namespace);
    let wrong = ends.iter().filter(|end| has(end, "UP")).find_map(|end| {
        let other = ends
            .iter()
            .find(|other| other["ifname"] == end["ifalias"])?;
        (has(other, "UP") != has(end, "LOWER_UP")).then_some(other)
    });
    // One at a time, for the change is heard too.
    if let Some(end) = wrong {
        let (name, state) = (&end["ifname"], if has(end, "UP") { "down" } else { "up" });
        let _ = outcome(&mut sh(&format!(
            "ip -n {namespace} link set {name} {state}"
        )));
    }
}

impl Wires {
    /// The routers' daemons must not have started.
    pub fn splice(node: Node, routers: &[Node]) -> Self {
        let middle = node.namespace();
        output(&mut sh(&format!(
            "ip netns add {middle}; ip netns exec {middle} sh -c 'echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6'"
        )));
        let mut wires = Self {
            node,
            monitor: None,
        };
        for router in routers {
            for link in links(&router.namespace()) {
                let is_to_a_router =
                    link["ifname"].as_str().unwrap().starts_with("to-") && link["master"].is_null();
                if is_to_a_router && link["ifindex"].as_u64() < link["link_index"].as_u64() {
                    wires.cut_in(router, &link);
                }
            }
        }
        let mut monitor = Command::new("ip");
        let monitor = monitor.args(["-n", &middle, "-o", "monitor", "link"]);
        let monitor = wires
            .monitor
            .insert(monitor.stdout(Stdio::piped()).spawn().unwrap());
        let mut changes = BufReader::new(monitor.stdout.take().unwrap());
        std::thread::spawn(move || {
            while let Ok(length @ 1..) = changes.fill_buf().map(<[u8]>::len) {
                changes.consume(length);
                mirror_carriers(&middle);
            }
        });
        wires
    }

    /// The router's end moves to the middle, and a new one takes its place.
    fn cut_in(&self, router: &Node, link: &Value) {
        let (middle, own) = (self.node.namespace(), router.namespace());
        let [name, mac, mtu, index, far_index] =
            ["ifname", "address", "mtu", "ifindex", "link_index"].map(|key| &link[key]);
        let (outward, inward, saved) = (end_for(index), end_for(far_index), router.file("saved"));
        output(&mut sh(&format!(
            "ip -n {own} address save dev {name} scope global >{saved:?}
             routes=$(for family in -4 -6; do ip -n {own} $family route show dev {name} | grep via || true; done)
             ip -n {own} link set {name} netns {middle} name {outward}
             ip -n {own} link add {name} index {index} address {mac} mtu {mtu} type veth peer name {inward} index 1{far_index}000 mtu {mtu} netns {middle}
             for pair in '{outward} {inward}' '{inward} {outward}'; do
               set -- $pair
               ip -n {middle} link set $1 up alias $2
               ip netns exec {middle} ethtool -K $1 gro on
               tc -n {middle} qdisc add dev $1 clsact
               tc -n {middle} filter add dev $1 ingress u32 match u32 0 0 action mirred egress redirect dev $2
             done
             ip -n {own} link set {name} up
             ip -n {own} address restore <{saved:?}
             echo \"$routes\" | while read -r route; do [ -z \"$route\" ] || ip -n {own} route add ${{route%linkdown*}} dev {name}; done"
        )));
    }
}

impl Drop for Wires {
    fn drop(&mut self) {
        if let Some(monitor) = &mut self.monitor {
            let _ = monitor.kill().and_then(|()| monitor.wait());
        }
        let _ = outcome(&mut sh(&format!(
            "ip netns delete {}",
            self.node.namespace()
        )));
    }
}
