//! The BIFTs that follow from the resolved adjacencies: one for each set of each sub-domain.

use std::collections::BTreeMap;

use super::adjacencies::Kind;
use super::repair::Diversions;
use super::resolution::{BitEntry, Resolution, Resolved};

use crate::bier::{self, Action, Bift, Branch, Bsl, Hop, Mode, Route, Target, Unusable};
use crate::config::agent::AgentConfig;
use crate::model::network::AdjacencyState as State;

/// By BIFT-id.
pub fn build(
    config: &AgentConfig,
    resolution: &Resolution,
    diversions: &Diversions,
) -> BTreeMap<u32, Bift> {
    let bfr_prefix = config.router.bfr_prefix;
    // Each router splits ECMP flows in its own way, or later routers would see only one way's flows.
    let seed = crc32fast::hash(bfr_prefix.to_string().as_bytes());
    let mut bifts = BTreeMap::new();
    for sub_domain in &config.sub_domains {
        let (id, bsl, encapsulation) = (sub_domain.id, sub_domain.bsl, sub_domain.encapsulation);
        let nibble = sub_domain.first_nibble();
        let discard = resolution
            .in_sub_domain(id)
            .find(|via| via.adjacency.kind == Kind::Discard);
        let discard_counter = discard.map_or(0, |via| via.adjacency.counter);
        let mut sets = BTreeMap::<u32, Vec<&BitEntry>>::new();
        for entry in resolution.entries() {
            if entry.adjacency().sub_domain == id {
                sets.entry(bsl.locate(entry.bit).0).or_default().push(entry);
            }
        }
        for si in 0..=u32::from(sub_domain.max_si) {
            let entries = sets.remove(&si).unwrap_or_default();
            let set = Set { bsl, si };
            let mut branches = match sub_domain.mode {
                Mode::Te => set.te_branches(&entries),
                Mode::Bier => set.plain_branches(&entries, discard_counter),
            };
            let bits = (id, si * bsl.bits() + 1)..=(id, (si + 1) * bsl.bits());
            for (_, diversion) in diversions.range(bits) {
                diversion.apply(bsl, &mut branches);
            }
            bifts.insert(
                sub_domain.bift_id + si,
                Bift {
                    bsl,
                    encapsulation,
                    nibble,
                    seed,
                    branches,
                },
            );
        }
    }
    bifts
}

/// The set whose BIFT is being built.
struct Set {
    bsl: Bsl,
    si: u32,
}

impl Set {
    fn te_branches(&self, entries: &[&BitEntry]) -> Vec<Branch> {
        let adjacency = |members: &[&BitEntry]| {
            Some(bier::Adjacency {
                position: self.bsl.locate(members.first()?.bit).1,
                targets: self.targets(members),
            })
        };
        let alternatives = entries.chunk_by(|a, b| a.is_alternative_to(b));
        Bift::te_branches(
            self.bsl,
            &Vec::from_iter(alternatives.filter_map(adjacency)),
        )
    }

    fn plain_branches(&self, entries: &[&BitEntry], discard_counter: u16) -> Vec<Branch> {
        let route = |members: &[&BitEntry]| {
            let targets = self.targets(members).into_iter();
            Some(Route {
                position: self.bsl.locate(members.first()?.bit).1,
                targets: targets.map(|(target, _)| target).collect(),
            })
        };
        let routes = Vec::from_iter(entries.chunk_by(|a, b| a.bit == b.bit).filter_map(route));
        let unrouted = Target {
            counter: discard_counter,
            action: Action::Drop(Unusable::NoRoute),
        };
        Bift::plain_branches(self.bsl, &routes, unrouted)
    }

    /// Each with its DNC flag. The best members stand in for the others, in their places, so that
    /// one member's failure moves no flow but its own.
    fn targets(&self, members: &[&BitEntry]) -> Vec<(Target, bool)> {
        if let [BitEntry { via, .. }] = members
            && !via.hops.is_empty()
        {
            return via
                .lanes
                .iter()
                .map(|hop| self.target(via, Some(hop)))
                .collect();
        }
        let members = members.iter().map(|member| &*member.via);
        let best = members.clone().map(|via| via.state).min();
        let is_best = |via: &&Resolved| Some(via.state) == best;
        let mut stand_ins = members.clone().filter(is_best).cycle();
        let used = members.filter_map(|via| Some(via).filter(is_best).or_else(|| stand_ins.next()));
        used.map(|via| self.target(via, via.hops.first())).collect()
    }

    fn target(&self, via: &Resolved, hop: Option<&Hop>) -> (Target, bool) {
        let adjacency = &via.adjacency;

        let action = match (hop, via.state) {
            _ if adjacency.kind == Kind::Decap => Action::Decap,
            (Some(hop), _) => Action::Send(via.egress(hop, self.si)),
            (None, State::NoRoute | State::NeedsIpsec) => Action::Drop(Unusable::NoRoute),
            (None, State::Resolving | State::Unresolved | State::Unconfirmed) => {
                Action::Drop(Unusable::Unresolved)
            }
            (None, _) => Action::Drop(Unusable::LinkDown),
        };
        let counter = adjacency.counter;
        (Target { counter, action }, adjacency.dnc)
    }
}
