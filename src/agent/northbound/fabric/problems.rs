//! What is wrong with interfaces and adjacencies, and what to do about it.

use std::collections::BTreeSet;

use crate::agent::fabric::{BitEntry, Fabric, Kind, System};
use crate::model::echo::EchoState;
use crate::model::network::AdjacencyState as State;

/// `status` must fit a screen. `show bift` has the rest.
const MOST_FAULTS: usize = 8;

/// Why an entry carries no traffic, or is avoided.
pub struct Fault {
    pub finding: String,
    pub advice: String,
}

pub fn problems(fabric: &Fabric) -> Vec<String> {
    let (mut seen, mut faults) = (BTreeSet::new(), Vec::new());
    for entry in fabric.resolution().entries() {
        if entry.via.state != State::Resolving
            && let Some(Fault { finding, advice }) = fault(fabric, entry)
        {
            // Many bits may take one adjacency.
            let sentence = format!("{finding}. {advice}");
            if seen.insert(sentence.clone()) {
                faults.push(sentence);
            }
        }
    }
    if faults.len() > MOST_FAULTS {
        let more = faults.split_off(MOST_FAULTS).len();
        faults.push(format!(
            "{more} more adjacencies are broken: see `bierctl show bift`."
        ));
    }
    [fabric.refusals(), &faults, fabric.warnings()].concat()
}

pub fn fault(fabric: &Fabric, entry: &BitEntry) -> Option<Fault> {
    let (system, adjacency) = (fabric.system(), entry.adjacency());
    let echo = fabric.echo(adjacency).unwrap_or_default();
    let (link, neighbor) = match entry.via.next_hop {
        Some(hop) => (system.link_name(hop.ifindex), hop.address.to_string()),
        None => (
            entry.adjacency().interface().unwrap_or_default().into(),
            String::new(),
        ),
    };
    let check_neighbor = || {
        format!(
            "Check the link, the next hop in the config, and that the neighbour has that address \
             (`ip neigh show dev {link}`)."
        )
    };
    let who = match adjacency.kind {
        Kind::Routed(remote) => format!("The routed neighbour {remote}"),
        _ => format!("The neighbour {neighbor} on {link}"),
    };
    let check_link = || "Check the link's cable, its optics and its load.".to_string();
    let (mut finding, advice) = match entry.via.state {
        State::Up => return None,
        State::NoRoute => return route_fault(system, entry),
        State::HeldDown => (
            format!("{who} is held down, for it keeps failing"),
            check_link(),
        ),
        State::Lossy => (
            format!("{who} is lossy: {}% of echoes do not return", echo.loss),
            check_link(),
        ),
        State::Silent if echo.state == EchoState::Failed => (
            format!("{who} is silent: it has stopped returning echoes"),
            "Check the link both ways, and that the neighbour forwards with this BIFT-id (`bierctl status` there)."
                .into(),
        ),
        State::Silent => (
            format!(
                "The neighbour {neighbor} on {link} is silent: it has stopped answering probes"
            ),
            check_neighbor(),
        ),
        State::Resolving | State::Unresolved => (
            format!(
                "The neighbour {neighbor} on {link} is unresolved: its MAC address is not known"
            ),
            check_neighbor(),
        ),
        State::Unconfirmed => (
            format!("{who} has not confirmed in a hello that it holds the same assignment"),
            "See `bierctl show neighbors` here and there, and `bierctl status` on the PCE.".into(),
        ),
        State::LinkDown => (
            format!("The link {link} is down"),
            format!("Check its cable and its far end, or run `ip link set {link} up`."),
        ),
        State::NotEthernet => (
            format!("The way to {neighbor} is {link}, which is not an Ethernet link or a tunnel with one far end"),
            "Use or route by another.".into(),
        ),
        State::NeedsIpsec => (
            format!("{who} is covered by an IPsec policy, so no copy is sent or accepted in clear"),
            "Route it through an xfrm or WireGuard interface instead.".into(),
        ),
        State::NoInterface => (
            format!("The interface {link} does not exist"),
            "Create it, or correct its name in the config.".into(),
        ),
    };
    if fabric.is_diverted(adjacency) {
        finding += "; its packets take a detour";
    }
    Some(Fault { finding, advice })
}

fn route_fault(system: &System, entry: &BitEntry) -> Option<Fault> {
    let remote = entry.bfer.or(entry.adjacency().remote_prefix)?;
    let Some(hop) = system.route(remote).and_then(|hops| hops.first()) else {
        return Some(Fault {
            finding: format!("There is no route to {remote}"),
            advice: format!("Check the IGP or the static routes (`ip route get {remote}`)."),
        });
    };
    let (address, link) = (hop.address, system.link_name(hop.ifindex));
    let sub_domain = entry.adjacency().sub_domain;
    Some(Fault {
        finding: format!(
            "The route to {remote} leads to {address} on {link}, which is not a BIER neighbour"
        ),
        advice: format!(
            "Have both ends `discover`, or add it to `neighbors` in sub-domain {sub_domain}."
        ),
    })
}
