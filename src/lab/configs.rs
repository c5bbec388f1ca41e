//! The config that each daemon of a lab gets.

use anyhow::Result;
use serde_json::{Value, json};
use toml::Table;

use super::node::{AGENT, CONTROLLER, SOCKET};
use super::overlay::{self, merge};
use super::plan::{Address, Adjacent, Node, Plan, Role};
use crate::bier::{Encapsulation, Mode};
use crate::config::domain::{Domain, Router, SubDomain};
use crate::config::lab::TopologySource;

/// The topology as the lab's PCEs read it. It also marks a directory as a lab's.
pub const TOPOLOGY: &str = "domain.toml";
/// The lab's bpffs. A node's name has no dot, so this is nobody's folder.
pub const PINS: &str = "pins.bpf";
const AS: u32 = 65000;

/// The file's name and content, for a node that has a daemon.
pub fn of(plan: &Plan, node: &Node) -> Option<(String, Table)> {
    match node.role {
        Role::Router(index) => Some((format!("{AGENT}.toml"), agent(plan, index))),
        Role::Pce(index) => Some((format!("{CONTROLLER}.toml"), controller(plan, index))),
        Role::Host | Role::Switch => None,
    }
}

/// The topology for the PCEs, with the address that each router's sessions come from.
pub fn topology(plan: &Plan) -> Result<String> {
    let mut domain = plan.domain.clone();
    for (index, router) in domain.routers.iter_mut().enumerate() {
        let Address { v4, v6 } = Address::of_router(index);
        router
            .addresses
            .extend([v4.into(), std::net::IpAddr::V6(v6)]);
        router.config.clear();
    }
    let mut file = Table::try_from(domain)?;
    file.retain(|section, _| ["sub-domain", "router", "link"].contains(&section));
    Ok(overlay::render(&file))
}

fn agent(plan: &Plan, index: usize) -> Table {
    let domain = plan.domain;
    let router = &domain.routers[index];
    let pces = || (0..domain.pces.len()).map(|index| Address::of_pce(index).v4);
    let is_numbered = !plan.discovers || domain.is_numbered(router);
    let sub_domains = domain.sub_domains.iter().filter(|_| is_numbered);
    let core = plan.discovers.then(|| core_interfaces(plan, router));
    let lans = interfaces(domain, router);
    let mut config = table_of(json!({
        "router": {
            "name": router.name,
            "bfr-prefix": router.bfr_prefix,
            "control-socket": SOCKET,
            "state-dir": "state",
            "pin-dir": format!("../{PINS}/{}", router.name),
        },
        "pce": Value::from_iter(pces().map(|address| json!({ "address": address }))),
        "sub-domain": Value::from_iter(sub_domains.map(|entry| sub_domain(plan, router, entry))),
        "interface": Vec::from_iter(core.into_iter().flatten().chain(lans)),
        "bgp": has_bgp(domain).then(|| json!({
            "as": AS,
            "router-id": Address::of_router(index).v4,
            "neighbors": Value::from_iter(pces().map(|address| json!({ "address": address, "as": AS }))),
        })),
    }));
    merge(&mut config, &link_properties(plan, router));
    merge(&mut config, &domain.lab.config);
    merge(&mut config, &router.config);
    config
}

fn link_properties(plan: &Plan, router: &Router) -> Table {
    let own = plan
        .adjacent
        .iter()
        .filter(|adjacent| adjacent.near() == router.name);
    let described = own.filter(|it| it.link.bandwidth.is_some() || !it.link.risk_groups.is_empty());
    let interfaces = Vec::from_iter(described.filter_map(|adjacent| {
        let (name, link) = (&adjacent.cable.as_ref()?.0, adjacent.link);
        Some(json!({ "name": name, "bandwidth": link.bandwidth, "risk-groups": link.risk_groups }))
    }));
    table_of(json!({ "interface": (!interfaces.is_empty()).then_some(interfaces) }))
}

fn has_bgp(domain: &Domain) -> bool {
    matches!(
        domain.lab.topology,
        TopologySource::BgpLs | TopologySource::Both
    )
}

/// Where any link has a metric, all have theirs, for a veth's own would be 10.
fn core_interfaces(plan: &Plan, router: &Router) -> Vec<Table> {
    let has_metrics = plan.domain.links.iter().any(|link| link.metric != 1);
    let links = plan
        .adjacent
        .iter()
        .filter(|adjacent| has_metrics && adjacent.near() == router.name);
    let metrics = links.filter_map(|adjacent| {
        Some(json!({ "name": adjacent.cable.as_ref()?.0, "metric": adjacent.link.metric }))
    });
    let pattern = json!({ "name": "to-*", "discover": true });
    [pattern].into_iter().chain(metrics).map(table_of).collect()
}

fn sub_domain(plan: &Plan, router: &Router, entry: &SubDomain) -> Value {
    let mut table = json!(entry);
    table["bfr-id"] = json!(router.bfr_id);
    let links = plan
        .adjacent
        .iter()
        .filter(|adjacent| adjacent.near() == router.name);
    let label = (entry.encapsulation == Encapsulation::Mpls).then_some(entry.bift_id);
    match entry.mode {
        Mode::Te => {
            let decap = router
                .decap
                .iter()
                .map(|bit| json!({ "bit": bit, "type": "decap" }));
            let sending =
                links.flat_map(|link| adjacencies(plan.domain, router, link, entry.bift_id, label));
            table["adjacencies"] = decap.chain(sending).collect();
        }
        Mode::Bier => {
            let others = plan
                .domain
                .routers
                .iter()
                .filter(|other| other.name != router.name);
            table["bfers"] = others
                .filter_map(|other| {
                    Some(json!({ "bfr-id": other.bfr_id?, "prefix": other.bfr_prefix }))
                })
                .collect();
            table["neighbors"] = links
                .filter_map(|link| link.cable.as_ref())
                .map(|(interface, far)| {
                    json!({ "interface": interface, "address": far.like(router.bfr_prefix), "bift-id": label })
                })
                .collect();
        }
    }
    table
}

fn adjacencies(
    domain: &Domain,
    router: &Router,
    link: &Adjacent,
    bift_id: u32,
    label: Option<u32>,
) -> Vec<Value> {
    let far = domain.routers.iter().find(|other| other.name == link.far());
    let mut adjacency = match &link.cable {
        Some((interface, next_hop)) => json!({
            "type": "connected",
            "interface": interface,
            "next-hop": next_hop.like(router.bfr_prefix),
            "bift-id": label,
        }),
        None => json!({
            "type": "routed",
            "remote-bfr-id": far.and_then(|far| far.bfr_id),
            "bift-id": bift_id,
        }),
    };
    adjacency["remote-prefix"] = json!(far.map(|far| far.bfr_prefix));
    adjacency["metric"] = json!(Some(link.link.metric).filter(|&metric| metric != 1));
    let with_bit = |pair: &[u32; 2]| {
        adjacency["bit"] = pair[link.side].into();
        adjacency.clone()
    };
    link.link.bits.iter().map(with_bit).collect()
}

fn lan_prefixes(index: usize) -> [String; 2] {
    let Address { v4, v6 } = Address::numbered(index + 1, 0, 0);
    [format!("{v4}/24"), format!("{v6}/64")]
}

fn interfaces(domain: &Domain, router: &Router) -> Vec<Table> {
    let lans = domain.lans.iter().enumerate();
    lans.filter(|(_, lan)| lan.routers.contains(&router.name))
        .map(|(index, lan)| {
            let mut interface = table_of(json!({
                "name": lan.name,
                "sub-domain": (domain.sub_domains.len() > 1).then(|| domain.sub_domains[0].id),
                "receivers": lan.receivers,
                "sources": lan.sources.then(|| lan_prefixes(index)),
            }));
            merge(&mut interface, &lan.config);
            interface
        })
        .collect()
}

fn controller(plan: &Plan, index: usize) -> Table {
    let domain = plan.domain;
    let Address { v4, v6 } = Address::of_pce(index);
    let mut sources = Vec::new();
    for (index, lan) in domain
        .lans
        .iter()
        .enumerate()
        .filter(|(_, lan)| lan.sources)
    {
        let named = |name| domain.routers.iter().find(|router| router.name == name);
        let routers = lan.routers.iter().map(String::as_str).filter_map(named);
        let ingress: Vec<_> = routers.map(|router| router.bfr_prefix).collect();
        let rd = lan.config.get("vpn").and_then(|vpn| vpn.get("rd"));
        sources.extend(
            lan_prefixes(index)
                .map(|prefix| json!({ "prefix": prefix, "ingress": ingress, "rd": rd })),
        );
    }
    let has_bits = domain
        .routers
        .iter()
        .any(|router| domain.is_numbered(router));
    let has_file = domain.lab.topology != TopologySource::BgpLs && (has_bits || !plan.discovers);
    let described = domain.sub_domains.iter().map(|entry| {
        json!({
            "id": entry.id,
            "bsl": entry.bsl,
            "mode": entry.mode,
            "bift-id": plan.discovers.then_some(entry.bift_id),
            "encapsulation": plan.discovers.then_some(entry.encapsulation),
        })
    });
    let mut config = table_of(json!({
        "pce": {
            "listen": [format!("{v4}:4189"), format!("[{v6}]:4189")],
            "allow": ["198.51.100.0/24", "2001:db8:ffff::/64"],
            "control-socket": SOCKET,
            "topology": has_file.then(|| format!("../{TOPOLOGY}")),
        },
        "source": sources,
        "sub-domain": (has_bgp(domain) || plan.discovers).then(|| Value::from_iter(described)),
        "bgp": has_bgp(domain).then(|| json!({
            "as": AS,
            "listen": [format!("{v4}:179")],
        })),
    }));
    merge(&mut config, &domain.pces[index].config);
    config
}

/// TOML has no null: such keys are left out.
pub fn table_of(json: Value) -> Table {
    fn convert(json: Value) -> Option<toml::Value> {
        match json {
            Value::Object(_) => Some(table_of(json).into()),
            Value::Array(items) => Some(toml::Value::Array(
                items.into_iter().filter_map(convert).collect(),
            )),
            scalar => toml::Value::try_from(scalar).ok(),
        }
    }
    let Value::Object(entries) = json else {
        return Table::new();
    };
    entries
        .into_iter()
        .filter_map(|(key, value)| Some((key, convert(value)?)))
        .collect()
}
