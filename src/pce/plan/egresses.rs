//! The routers that a flow must reach: those that have joined, and those that may have.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use crate::bier::Flow;
use crate::pce::knowledge::Knowledge;

/// The egresses of trees that were found on the ingresses, whose joins we cannot have heard.
#[derive(Default)]
pub struct Presumed {
    /// With the sub-domain of each.
    pub routers: BTreeMap<IpAddr, u8>,
    /// When the latest of those trees was read.
    pub inherited: Option<Instant>,
    /// Some are in the flow's own trees, and not only in those of wider flows.
    pub has_own: bool,
}

pub fn presumed(known: &Knowledge, flow: Flow) -> Presumed {
    let mut presumed = Presumed::default();
    for (&wide, _) in known.demand.channels.flows().covering(flow) {
        for (_, install) in known.installs.of_flow(wide) {
            let caveats = install.planned.caveats();
            let tree = install.wanted().or(install.held());
            let Some((inherited, tree)) = caveats.inherited.zip(tree) else {
                continue;
            };
            // What a router's own config asks for is no join.
            if install.own_path().is_some_and(|path| !path.delegated) {
                continue;
            }
            let earlier = caveats.presumed.iter().copied();
            for egress in known.topology.egresses(tree).into_iter().chain(earlier) {
                if known.may_hide_joins(egress, inherited) && !is_asked_for(known, wide, egress) {
                    presumed.routers.insert(egress, tree.sub_domain);
                    presumed.inherited = presumed.inherited.max(Some(inherited));
                    presumed.has_own |= wide == flow;
                }
            }
        }
    }
    presumed
}

/// Whether a branch is explained by a join of this very flow, or by an operator's path.
fn is_asked_for(known: &Knowledge, flow: Flow, egress: IpAddr) -> bool {
    let address = known
        .routers
        .with_prefix(egress)
        .map(|router| router.address);
    known
        .demand
        .channels
        .flows()
        .covering(flow)
        .any(|(wide, channel)| {
            let mut members = channel.members.iter().filter(|_| *wide == flow);
            members.any(|member| Some(member.router) == address)
                || channel
                    .manual
                    .as_ref()
                    .is_some_and(|path| path.egress.contains(&egress))
        })
}

/// The egresses of a flow and of every wider one, by sub-domain. `usual` is for those that name
/// none, and comes first.
pub fn by_sub_domain(
    known: &Knowledge,
    flow: Flow,
    presumed: &Presumed,
    usual: Option<u8>,
) -> Vec<(u8, BTreeSet<IpAddr>)> {
    let mut egresses: BTreeMap<u8, BTreeSet<IpAddr>> = BTreeMap::new();
    let mut add = |named: Option<u8>, egress: IpAddr| {
        let sub_domain = named
            .or(usual)
            .unwrap_or_else(|| known.topology.home_sub_domain(egress));
        egresses.entry(sub_domain).or_default().insert(egress);
    };
    for (_, channel) in known.demand.channels.flows().covering(flow) {
        for member in &channel.members {
            let router = known.routers.get(member.router);
            router.inspect(|router| add(member.sub_domain, router.prefix));
        }
        for path in channel.manual.iter() {
            path.egress
                .iter()
                .for_each(|&egress| add(path.sub_domain, egress));
        }
    }
    for (&egress, &sub_domain) in &presumed.routers {
        add(Some(sub_domain), egress);
    }
    let mut egresses = Vec::from_iter(egresses);
    egresses.sort_by_key(|(sub_domain, _)| Some(*sub_domain) != usual);
    egresses
}
