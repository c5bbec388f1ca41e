//! What keeps a flow that should have two copies from having them, or from having them apart.

use super::roll::Roll;
use super::state::{TreeAt, name_at, some_names};
use crate::api::and_more;
use crate::pce::install::{Install, Unmerged};
use crate::pce::knowledge::Knowledge;
use crate::pce::tree::Shared;

/// As part of a sentence.
pub fn weakness(known: &Knowledge, install: &Install) -> Option<String> {
    let (topology, caveats) = (&known.topology, install.planned.caveats());
    let unmerged = caveats.unmerged.map(|why| {
        let cause = match why {
            Unmerged::Ingress(router) => format!(
                "{} needs bierd 0.2, with \"ietf\" in its offer",
                topology.router_name(router)
            ),
            Unmerged::Egress(router) => format!(
                "{} needs a [[pce]] and bierd 0.2",
                topology.router_name(router)
            ),
            Unmerged::PlainBier => "plain BIER has one way to each egress".into(),
            Unmerged::NoRoom => "a link has the bandwidth for only one".into(),
            Unmerged::LongBitString => "the BSL is over 1024".into(),
        };
        format!("its copies are not merged, for {cause}")
    });
    let shared = caveats.shared.first().map(|&(egress, _)| {
        let its = caveats.shared.iter().filter(|(other, _)| *other == egress);
        let places = its.map(|(_, place)| match *place {
            Shared::Link([a, b]) => format!("the link {} - {}", topology.name(a), topology.name(b)),
            Shared::Router(router) => topology.name(router),
            Shared::RiskGroup(group) => format!("risk group {group}"),
            Shared::Everything => "the one way that works".into(),
        });
        format!(
            "both copies for {} depend on {}",
            topology.router_name(egress),
            some_names(places, ", ")
        )
    });
    unmerged.or(shared)
}

pub fn problems(known: &Knowledge, roll: &Roll) -> Vec<String> {
    let is_weak = |tree: &TreeAt| {
        let caveats = tree.install.planned.caveats();
        caveats.unmerged.is_some() || !caveats.shared.is_empty()
    };
    let mut problems = and_more(roll.notable().filter(is_weak), "trees", |tree| {
        let weakness = weakness(known, tree.install).unwrap_or_default();
        format!(
            "{} is not wholly protected: {weakness}.",
            super::traffic::title(known, tree)
        )
    });
    problems.extend(and_more(known.demand.hearings.deaf(), "flows", |(flow, address)| {
        format!("{} does not hear {flow}, which its other ingress does. Check its link to the source.", name_at(known, address))
    }));
    problems
}
