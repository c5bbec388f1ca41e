//! How full each set is, and what keeps the domain from being numbered.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::state::{State, some_names};
use crate::api::and_more;
use crate::api::pce::SetRow;
use crate::bier::Bsl;
use crate::pce::topology::Kind;
use crate::pcep::model::SightingState;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Use {
    Reserved,
    Link,
    Egress,
}

pub fn sets(state: &State) -> Vec<SetRow> {
    let topology = &state.known.topology;
    let mut uses = BTreeMap::<(u8, u32), (Bsl, Use)>::new();
    if let Some(charter) = state.numberer.charter() {
        let (id, bsl) = (charter.parameters.sub_domain, charter.parameters.bsl);
        uses.extend(
            charter
                .ledger
                .iter()
                .map(|bit| ((id, bit), (bsl, Use::Reserved))),
        );
        uses.extend(
            charter
                .bfers
                .iter()
                .map(|&(bit, _)| ((id, bit.into()), (bsl, Use::Egress))),
        );
    }
    for (id, graph) in topology.graphs() {
        uses.extend(graph.adjacencies().iter().map(|one| {
            let kind = if one.kind == Kind::Decap {
                Use::Egress
            } else {
                Use::Link
            };
            ((id, one.bit), (graph.bsl, kind))
        }));
    }
    let mut rows = BTreeMap::new();
    for ((sub_domain, bit), (bsl, kind)) in uses {
        let set = bsl.locate(bit).0;
        let row = rows.entry((sub_domain, set)).or_insert(SetRow {
            sub_domain,
            set,
            egresses: 0,
            used: 0,
            reserved: 0,
            free: bsl.bits() as usize,
        });
        row.free = row.free.saturating_sub(1);
        row.egresses += usize::from(kind == Use::Egress);
        row.used += usize::from(kind > Use::Reserved);
        row.reserved += usize::from(kind == Use::Reserved);
    }
    rows.into_values().collect()
}

pub fn problems(state: &State) -> Vec<String> {
    [census_problems(state), shortfall_problems(state)].concat()
}

fn name(state: &State, prefix: IpAddr) -> String {
    let own = state.numberer.neighborhood(prefix);
    own.map_or_else(
        || state.known.topology.router_name(prefix),
        |own| own.name.clone(),
    )
}

fn census_problems(state: &State) -> Vec<String> {
    let census = state.numberer.census(state.known);
    let named_ids = Vec::from_iter(
        census
            .missing
            .iter()
            .filter_map(|at| census.far_ids.get(at)),
    );
    let unnamed = census
        .missing_ids
        .iter()
        .filter(|id| !named_ids.contains(id));
    let missing = census
        .missing
        .iter()
        .map(|prefix| (prefix.to_string(), prefix.to_string()));
    let missing =
        missing.chain(unnamed.map(|id| (format!("The router with BFR-id {id}"), id.to_string())));
    let mut problems = and_more(missing, "routers", |(who, key)| {
        format!(
            "{who} holds bits and has not been heard. Nothing is numbered until hold-time after this PCE's start, and no bit is freed. If it has gone for good, run `bierctl forget {key}`."
        )
    });
    if !census.has_majority() && !census.voters.is_empty() {
        problems.push(format!(
            "Nothing can be numbered here, for only {} of the domain's {} routers take their bits from this PCE. If the others have gone for good, forget them.",
            census.voters.len(),
            census.size()
        ));
    }
    if !census.foreigners.is_empty() {
        let names = some_names(census.foreigners.keys().map(|&at| name(state, at)), ", ");
        problems.push(format!(
            "Another domain has numbered {names}. Their trees are left as they are until every router of both is heard and can be renumbered."
        ));
    }
    let one_sided = census.natives.iter().flat_map(|(&prefix, member)| {
        let heard = member
            .neighborhood
            .neighbors
            .iter()
            .filter(|seen| seen.state == SightingState::Heard);
        let unknown =
            heard.filter(|seen| state.numberer.neighborhood(seen.cable.neighbor).is_none());
        unknown.map(move |seen| (prefix, &seen.cable))
    });
    problems.extend(and_more(one_sided, "links", |(near, cable)| {
        let (near, far) = (name(state, near), cable.neighbor);
        format!("{near} hears {far} on {}, but that router has no session here, so the link is not used. See `bierctl status` there.", cable.interface)
    }));
    problems
}

fn shortfall_problems(state: &State) -> Vec<String> {
    const ADVICE: &str = "Give the sub-domain a larger bsl, or forget the routers that have gone.";
    let (shortfalls, topology) = (state.numberer.shortfalls(), &state.known.topology);
    let mut problems = and_more(shortfalls.unserved.iter(), "ways", |pair| {
        let [ingress, egress] = pair.map(|node| topology.name(node));
        format!(
            "The bits have run out: no set has room for a way from {ingress} to {egress}. {ADVICE}"
        )
    });
    problems.extend(and_more(shortfalls.bitless.iter(), "links", |ends| {
        let [a, b] = ends.map(|end| name(state, end));
        format!("The bits have run out: the link {a} - {b} has none. {ADVICE}")
    }));
    problems.extend(and_more(
        shortfalls.without_id.iter(),
        "routers",
        |&prefix| {
            format!(
                "The BFR-ids have run out, so {} has none. Forget the routers that have gone.",
                name(state, prefix)
            )
        },
    ));
    problems.extend(and_more(shortfalls.misfits.iter(), "routers", |&prefix| {
        format!(
            "{} is not numbered, for its [[sub-domain]] has another id, mode, bsl or encapsulation than the domain's. Correct it, or take it out.",
            name(state, prefix)
        )
    }));
    problems
}
