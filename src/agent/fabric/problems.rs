//! What is wrong with interfaces and adjacencies, and what to do about it.

use std::collections::BTreeSet;

use super::Fabric;
use super::legs::Reach;
use super::plan::{Entry, State};
use crate::bier::Mode;
use crate::config::agent::Interface;
use crate::model::network::Link;

/// `status` must fit a screen. `show bift` has the rest.
const MOST_FAULTS: usize = 8;
/// The BIER header without its BitString (RFC 8296 section 2).
const BIER_HEADER: u32 = 12;
const VPN_LABEL: u32 = 4;

/// Why an entry carries no traffic.
pub struct Fault {
    pub finding: String,
    pub advice: String,
}

impl Fabric {
    pub fn problems(&self) -> Vec<String> {
        let mut seen = BTreeSet::new();
        let mut faults = (self.plan.entries.iter())
            .filter(|entry| self.plan.courses[entry.leg].state != State::Resolving)
            .filter_map(|entry| self.fault(entry))
            .map(|Fault { finding, advice }| format!("{finding}. {advice}"))
            .filter(|sentence| seen.insert(sentence.clone()));
        let mut problems = self.failures.clone();
        problems.extend(faults.by_ref().take(MOST_FAULTS));
        match faults.count() {
            0 => {}
            more => problems.push(format!(
                "{more} more adjacencies are broken: see `bierctl show bift`."
            )),
        }
        problems.extend(self.warnings.iter().cloned());
        problems
    }

    pub(super) fn fault(&self, entry: &Entry) -> Option<Fault> {
        let (leg, course) = (&self.legs[entry.leg], &self.plan.courses[entry.leg]);
        let (link, neighbor) = match course.next_hop {
            Some(hop) => (self.link_name(hop.ifindex), hop.address.to_string()),
            None => (leg.interface().unwrap_or_default().into(), String::new()),
        };
        let check_neighbor = || {
            format!(
                "Check the link, the next hop in the config, and that the neighbour has that address (`ip neigh show dev {link}`)."
            )
        };
        let (finding, advice) = match course.state {
            State::Up => return None,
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
            State::LinkDown => (
                format!("The link {link} is down"),
                format!("Check its cable and its far end, or run `ip link set {link} up`."),
            ),
            State::NotEthernet => (
                format!("The way to {neighbor} is {link}, which is not an Ethernet link"),
                "BIER leaves only by Ethernet links; use or route by another.".into(),
            ),
            State::NoInterface => (
                format!("The interface {link} does not exist"),
                "Create it, or correct its name in the config.".into(),
            ),
            State::NoRoute => {
                let remote = entry.bfer.or(leg.remote_prefix)?;
                match self.view.route(remote).and_then(|hops| hops.first()) {
                    Some(hop) => (
                        format!(
                            "The route to {remote} leads to {} on {}, which is not a BIER neighbour",
                            hop.address,
                            self.link_name(hop.ifindex)
                        ),
                        format!("Add it to `neighbors` in sub-domain {}.", leg.sub_domain),
                    ),
                    None => (
                        format!("There is no route to {remote}"),
                        format!("Check the IGP or the static routes (`ip route get {remote}`)."),
                    ),
                }
            }
        };
        Some(Fault { finding, advice })
    }

    /// Mistakes in how the router is set up, as opposed to failures of the network.
    pub(super) fn setup_problems(&self) -> Vec<String> {
        let interfaces = self.config.interfaces.iter();
        let mut problems: Vec<_> = (interfaces.filter_map(|lan| self.interface_problem(lan)))
            .chain(self.mtu_problem())
            .collect();
        let te = |id| (self.config.sub_domain(Some(id))).is_some_and(|sub| sub.mode == Mode::Te);
        let unnamed = self.legs.iter().find(|leg| {
            let advertisable = te(leg.sub_domain) && leg.ecmp.is_none() && !leg.dnc;
            advertisable && leg.interface().is_some() && leg.remote_prefix.is_none()
        });
        if let Some(leg) = unnamed.filter(|_| self.config.bgp.is_some()) {
            problems.push(format!(
                "The adjacency to {} is not advertised in BGP-LS. Give it a `remote-prefix`.",
                leg.destination()
            ));
        }
        problems
    }

    fn interface_problem(&self, interface: &Interface) -> Option<String> {
        let name = &interface.name;
        let Some(link) = self.view.link(name) else {
            return Some(format!(
                "The interface {name} does not exist. Create it, or correct its name in the config."
            ));
        };
        let hides_sources = (link.bridge.as_ref())
            .is_some_and(|bridge| bridge.snooping && !bridge.permanent_router);
        let bridge = (link.master.and_then(|master| self.view.links.get(&master)))
            .filter(|master| master.bridge.is_some());
        if link.mac.is_none() {
            Some(format!(
                "The interface {name} is not an Ethernet link, so it is not used. Name another."
            ))
        } else if !link.up {
            Some(format!(
                "The interface {name} is down. Check its cable, or run `ip link set {name} up`."
            ))
        } else if hides_sources && !interface.sources.is_empty() {
            Some(format!(
                "The bridge {name} snoops, so its sources' traffic may never reach this router. Run `ip link set {name} type bridge mcast_router 2`."
            ))
        } else {
            bridge.map(|Link { name: bridge, .. }| {
                format!("The interface {name} is a port of the bridge {bridge}. Name the bridge in the config instead.")
            })
        }
    }

    /// Names the core links that a full-sized packet from a source LAN would not fit.
    fn mtu_problem(&self) -> Option<String> {
        let mut narrow = BTreeSet::new();
        let mut worst = None;
        for interface in (self.config.interfaces.iter()).filter(|lan| !lan.sources.is_empty()) {
            let lan = self.view.link(&interface.name);
            let (Some(lan), Some(sub_domain)) = (lan, self.config.sub_domain(interface.sub_domain))
            else {
                continue;
            };
            let label = interface.vpn.map_or(0, |_| VPN_LABEL);
            let size = lan.mtu + BIER_HEADER + sub_domain.bsl.bytes() as u32 + label;
            let legs = self.legs.iter().zip(&self.plan.courses);
            for (leg, course) in legs.filter(|(leg, _)| leg.sub_domain == sub_domain.id) {
                let needed = match leg.reach {
                    Reach::Routed(remote) if remote.is_ipv4() => size + 20 + 8,
                    Reach::Routed(_) => size + 40 + 8,
                    _ => size,
                };
                let core = (course.next_hop).and_then(|hop| self.view.links.get(&hop.ifindex));
                if let Some(core) = core.filter(|core| core.mtu < needed) {
                    narrow.insert(core.name.as_str());
                    worst = worst.max(Some((needed, &lan.name, lan.mtu)));
                }
            }
        }
        let (needed, lan, mtu) = worst?;
        Some(format!(
            "The MTU of {} is too small for {mtu}-byte packets from {lan}, which will be fragmented or dropped. Raise the MTU of the core links to {needed}.",
            Vec::from_iter(narrow).join(", ")
        ))
    }
}
