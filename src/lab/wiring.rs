//! Makes a plan real, with iproute2.

use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::netns;
use super::node::Node;
use super::plan::{self, Plan, Role};
use super::wait::wait_for;

/// Once their modules are loaded, every new namespace has `tunl0`, `gre0` and the like before this.
const FIRST_INDEX: usize = 32;

/// `namespace` gives the name of a node's namespace.
pub fn build(plan: &Plan, namespace: impl Fn(&str) -> String) -> Result<()> {
    ip(
        None,
        plan.nodes
            .iter()
            .map(|node| format!("netns add {}", namespace(&node.name))),
    )?;
    for node in &plan.nodes {
        netns::inside(&namespace(&node.name), || tune(node.role))??;
    }
    // Linux reports a veth's carrier up to a second late when both ends have the same index.
    let cables = plan.cables.iter().enumerate().map(|(number, cable)| {
        let [near, far] = [0, 1].map(|side| {
            let (node, interface) = &cable.ends[side];
            let index = FIRST_INDEX + 2 * number + side;
            format!(
                "name {interface} index {index} mtu {} netns {}",
                cable.mtu,
                namespace(node)
            )
        });
        format!("link add {near} type veth peer {far}")
    });
    ip(None, cables)?;
    // Bridges come up last, over ports that have their carrier, and so forward at once.
    for node in &plan.nodes {
        let ends = plan.cables.iter().flat_map(|cable| &cable.ends);
        let ports = ends.filter(|end| end.0 == node.name).map(|end| &*end.1);
        let up = ports
            .chain(["lo"])
            .map(|port| format!("link set dev {port} up"));
        ip(Some(&namespace(&node.name)), up)?;
    }
    for node in &plan.nodes {
        ip(Some(&namespace(&node.name)), commands(plan, node))?;
    }
    for node in &plan.nodes {
        await_links(&namespace(&node.name), node)?;
    }
    Ok(())
}

pub fn remove(nodes: &[Node]) -> Result<()> {
    ip(
        None,
        nodes
            .iter()
            .map(|node| format!("netns delete {}", node.namespace)),
    )
}

/// Runs inside the node, before it has links.
fn tune(role: Role) -> Result<()> {
    let routes = u8::from(matches!(role, Role::Router(_)));
    for (setting, value) in [
        ("ipv4/conf/{}/forwarding", routes),
        ("ipv6/conf/{}/forwarding", routes),
        ("ipv4/conf/{}/rp_filter", 0),
        ("ipv6/conf/{}/accept_dad", 0),
        ("ipv6/conf/{}/disable_ipv6", 0),
    ] {
        for scope in ["all", "default"] {
            let file = format!("/proc/sys/net/{}", setting.replace("{}", scope));
            std::fs::write(&file, value.to_string())
                .with_context(|| format!("cannot set {file}"))?;
        }
    }
    Ok(())
}

fn commands(plan: &Plan, node: &plan::Node) -> Vec<String> {
    let mut commands = Vec::new();
    for bridge in &node.bridges {
        let name = &bridge.name;
        let options = if bridge.snooping {
            // A bridge floods for one response interval after it first sees a querier.
            format!(
                "mcast_igmp_version 3 mcast_mld_version 2 mcast_query_response_interval 100 mcast_router {}",
                if bridge.ingress { 2 } else { 1 }
            )
        } else {
            "mcast_snooping 0".into()
        };
        commands.push(format!("link add name {name} type bridge {options}"));
        commands.extend(
            bridge
                .ports
                .iter()
                .map(|port| format!("link set dev {port} master {name}")),
        );
        commands.push(format!("link set dev {name} up"));
        // Asking makes Linux act on the new carrier now.
        commands.push(format!("link show dev {name}"));
    }
    for (interface, address) in &node.addresses {
        commands.push(format!("address add {}/24 dev {interface}", address.v4));
        commands.push(format!(
            "address add {}/64 dev {interface} nodad",
            address.v6
        ));
    }
    let queriers = node.bridges.iter().filter(|bridge| bridge.querier);
    commands.extend(
        queriers.map(|bridge| format!("link set dev {} type bridge mcast_querier 1", bridge.name)),
    );
    if let Role::Router(index) = node.role {
        commands.push(format!(
            "address replace {} dev lo",
            plan.domain.routers[index].bfr_prefix
        ));
    }
    commands.extend(
        node.routes
            .iter()
            .map(|(to, gateway)| format!("route add {to} via {gateway}")),
    );
    commands
}

/// An interface gets its link-local address once it can send.
fn await_links(namespace: &str, node: &plan::Node) -> Result<()> {
    let addressed = node.addresses.iter().map(|(interface, _)| interface);
    let mut interfaces = addressed
        .chain(node.bridges.iter().map(|bridge| &bridge.name))
        .collect::<Vec<_>>();
    // A bridge with no port has no carrier to wait for.
    interfaces.retain(|name| {
        !node
            .bridges
            .iter()
            .any(|bridge| bridge.name == **name && bridge.ports.is_empty())
    });
    wait_for(&format!("the links of {}", node.name), || {
        let mut addresses = netns::addresses(namespace)?;
        addresses.retain(|(_, address)| netns::is_link_local(*address));
        Ok(interfaces
            .iter()
            .all(|wanted| addresses.iter().any(|(name, _)| name == *wanted)))
    })
}

fn ip(namespace: Option<&str>, commands: impl IntoIterator<Item = String>) -> Result<()> {
    let commands: Vec<String> = commands.into_iter().collect();
    let mut child = Command::new("ip")
        .args(
            namespace
                .into_iter()
                .flat_map(|namespace| ["-netns", namespace]),
        )
        .args(["-batch", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .context("cannot run `ip`; install iproute2")?;
    let written = child
        .stdin
        .take()
        .map(|mut input| writeln!(input, "{}", commands.join("\n")));
    let output = child.wait_with_output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    let (cause, line) = complaint
        .rsplit_once("Command failed -:")
        .unwrap_or((&complaint, ""));
    let failed = line
        .trim()
        .parse::<usize>()
        .ok()
        .and_then(|line| commands.get(line.wrapping_sub(1)));
    ensure!(
        output.status.success(),
        "`ip {}` failed{}: {}",
        failed.map_or("-batch", String::as_str),
        namespace
            .map(|name| format!(" in {name}"))
            .unwrap_or_default(),
        cause.trim()
    );
    Ok(written.unwrap_or(Ok(()))?)
}
