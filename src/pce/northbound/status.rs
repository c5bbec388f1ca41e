//! `status`: what is wrong, each as a sentence that says what to do.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;

use super::holdup::holdup;
use super::roll::{Roll, is_held_up};
use super::state::{State, TreeAt, name_at, some_names};
use super::trees::unreached_text;
use super::{channels, links, numbering, pairs};
use crate::api::pce::PceStatus;
use crate::api::{self, Program, Status, and_more};
use crate::bgpls::MAX_ADVERTS;
use crate::bier::Mode;
use crate::pce::knowledge::Knowledge;
use crate::pce::routers::Presence;
use crate::pce::startup::Wait;
use crate::pce::topology::{self, Adjacency, Graph, Node, Topology};

pub fn status(state: &State, now: Instant) -> Status<PceStatus> {
    let known = state.known;
    let routers = known.topology.sites().filter_map(|(node, _)| node.router());
    let roll = Roll::call(known);
    Status {
        problems: problems(state, &roll),
        program: Program::BierPce,
        version: env!("CARGO_PKG_VERSION").into(),
        uptime: (now - known.startup.time).as_secs(),
        ready: !known.startup.waits_for(Wait::Topology),
        details: PceStatus {
            standby: known.config.pce.standby,
            recovering: known.startup.waits_for(Wait::HoldTime),
            sessions: state.sessions.addresses().len(),
            routers: routers.count(),
            flows: known.demand.channels.flows().len(),
            trees: roll.computed,
            backlog: state.backlog.len(),
            assignment: state
                .numberer
                .charter()
                .map(|charter| charter.stamp.to_string()),
            sets: numbering::sets(state),
            drained: known
                .topology
                .drains()
                .all
                .iter()
                .map(|it| crate::pce::drainer::name(&known.topology, it))
                .collect(),
        },
    }
}

pub fn problems(state: &State, roll: &Roll) -> Vec<String> {
    let known = state.known;
    [
        identity_problems(known),
        numbering::problems(state),
        link_problems(known),
        links::problems(state),
        advert_problems(&known.topology),
        silence_problems(known, roll),
        session_problems(state),
        api::bgp::problems(state.speaker),
        source_problems(known),
        flow_problems(state, roll),
        pairs::problems(known, roll),
        super::traffic::problems(state, roll),
        channels::problems(state),
    ]
    .concat()
}

/// Bits, BFR-ids and BFR-prefixes that two routers claim.
fn identity_problems(known: &Knowledge) -> Vec<String> {
    let topology = &known.topology;
    let clashes = topology
        .graphs()
        .flat_map(|(id, graph)| graph.clashes().map(move |claims| (id, claims)));
    let mut problems = and_more(clashes, "bits", |(id, claims)| {
        let names = some_names(
            claims.iter().map(|claim| topology.name(claim.from)),
            " and ",
        );
        let bit = claims[0].bit;
        match claims
            .iter()
            .find(|claim| claim.state != topology::State::Clash)
        {
            Some(owner) => format!(
                "Bit {bit} of sub-domain {id} clashes: {names} claim it. It is used only for {}, which had it first. Give each a bit of its own.",
                topology.name(owner.from)
            ),
            None => format!(
                "Bit {bit} of sub-domain {id} clashes, and is not used: {names} claim it. Give each a bit of its own."
            ),
        }
    });
    problems.extend(and_more(topology.ids().clashes(), "BFR-ids", |(sub_domain, id, owner, rival)| {
        let [owner, rival] = [owner, rival].map(|router| topology.router_name(router));
        format!("{owner} and {rival} both have BFR-id {id} in sub-domain {sub_domain}, which is taken to be {owner}'s. Give each its own bfr-id.")
    }));
    let routers = known.routers.iter();
    let rivals = routers.filter_map(|router| Some((known.routers.displacer(router)?, router)));
    problems.extend(and_more(rivals, "routers", |(owner, rival)| {
        format!(
            "The routers at {} and {} both have the BFR-prefix {}, and the second is not served. Give each its own bfr-prefix.",
            owner.address, rival.address, owner.prefix
        )
    }));
    problems
}

/// One adjacency for each bit in this state.
fn bits_in(topology: &Topology, state: topology::State) -> impl Iterator<Item = &Adjacency> {
    let lists = topology
        .graphs()
        .map(|(_, graph)| Graph::adjacencies(graph));
    let firsts = lists.flat_map(|list| {
        list.chunk_by(|a, b| a.bit == b.bit)
            .filter_map(<[_]>::first)
    });
    firsts.filter(move |adjacency| adjacency.state == state)
}

fn link_problems(known: &Knowledge) -> Vec<String> {
    let topology = &known.topology;
    let ends = |link: &Adjacency| [link.from, link.to].map(|end| topology.name(end));
    let down = bits_in(topology, topology::State::Down);
    let mut problems = and_more(
        down.filter(|link| is_first_of_link(topology, link)),
        "links",
        |link| {
            let [from, to] = ends(link);
            format!(
                "The link {from} - {to} is down. If it was removed at both ends, `bierctl reload` forgets it."
            )
        },
    );
    let has_waited = !known.startup.waits_for(Wait::HoldTime);
    let one_sided = bits_in(topology, topology::State::OneSided);
    problems.extend(and_more(one_sided.filter(|link| has_waited || topology.is_described(link.to)), "links", |link| {
        let [from, to] = ends(link);
        format!("The link {from} - {to} is not used, for {to} does not advertise it. See `bierctl status` there.")
    }));
    problems.extend(and_more(topology.unresolved().iter(), "adjacencies", |routed| {
        format!(
            "Routed bit {} of {} is not used, for no router is known to have BFR-id {}. Give that router's bfr-id in the topology file.",
            routed.bit,
            topology.name(routed.from),
            routed.bfr_id
        )
    }));
    problems
}

/// Whether no lower bit of the same link is down as well.
fn is_first_of_link(topology: &Topology, adjacency: &Adjacency) -> bool {
    let mut lowest = topology
        .graphs()
        .flat_map(|(_, graph)| graph.owners(adjacency.link));
    adjacency.bit == adjacency.link || !lowest.any(|other| other.state == topology::State::Down)
}

fn advert_problems(topology: &Topology) -> Vec<String> {
    let is_plain =
        topology.declared_mode(0) == Some(Mode::Bier) && topology.graphs().next().is_none();
    let stripped = topology
        .sites()
        .filter(|(_, site)| site.stripped && !is_plain);
    let mut problems = and_more(stripped, "routers", |(node, _)| {
        format!(
            "The adverts of {} have no BIER TLVs in their BGP-LS attribute, so its bits are not known. Have the route reflector pass the attribute on whole, and compare the code points.",
            topology.name(node)
        )
    });
    let unsized_ids = topology
        .graphs()
        .filter(|(id, _)| topology.known_bsl(*id).is_none());
    problems.extend(unsized_ids.map(|(id, _)| {
        format!("The BSL of sub-domain {id} is not known. Give it in a [[sub-domain]].")
    }));
    let dissenters = topology
        .bsl_votes()
        .filter(|&(id, _, bsl)| bsl != topology.bsl(id));
    problems.extend(and_more(dissenters, "routers", |(id, router, bsl)| {
        format!(
            "{} has BSL {bsl} in sub-domain {id}, whose trees have BSL {}. Correct its bsl, or give the right one in a [[sub-domain]] here.",
            topology.router_name(router),
            topology.bsl(id)
        )
    }));
    problems.extend(topology.overflowed().map(|neighbor| {
        format!("BGP neighbour {neighbor} has sent more than {MAX_ADVERTS} nodes and links; the rest are ignored.")
    }));
    problems
}

/// The BFR-prefixes of the routers that have been silent for `hold-time`.
pub fn silent_routers(known: &Knowledge, roll: &Roll) -> BTreeSet<IpAddr> {
    let topology = &known.topology;
    let in_pcep = known.routers.iter().filter(|router| router.is_overdue);
    let mut silent = BTreeSet::from_iter(in_pcep.map(|router| router.prefix));
    let in_topology = topology.sites().filter(|(_, site)| site.overdue);
    silent.extend(in_topology.filter_map(|(node, _)| node.router()));
    if !known.startup.waits_for(Wait::HoldTime) {
        let presumed = roll
            .notable()
            .flat_map(|tree| &tree.install.planned.caveats().presumed);
        let far_ends =
            bits_in(topology, topology::State::OneSided).filter_map(|link| link.to.router());
        let undescribed = far_ends.filter(|&end| topology.site(Node::Router(end)).is_none());
        let is_never_heard = |router: &IpAddr| {
            known.routers.with_prefix(*router).is_none() && !topology.is_forgotten(*router)
        };
        silent.extend(presumed.copied().chain(undescribed).filter(is_never_heard));
    }
    silent
}

fn silence_problems(known: &Knowledge, roll: &Roll) -> Vec<String> {
    let topology = &known.topology;
    let mut problems = and_more(
        silent_routers(known, roll).into_iter(),
        "routers",
        |router| {
            let name = topology.router_name(router);
            format!(
                "{name} has been silent for hold-time: its links are avoided, and its members keep their branches. If it reaches only another PCE, the domain is split. If it has gone for good, run `bierctl forget {router}`."
            )
        },
    );
    problems.extend(and_more(topology.cut_off(), "routers", |router| {
        format!("{router} is silent and no link leads to it, so its joins have been dropped. If it has gone for good, run `bierctl forget {router}`.")
    }));
    if known.startup.waits_for(Wait::HoldTime) {
        return problems;
    }
    let inherited = roll
        .notable()
        .filter(|tree| tree.install.planned.caveats().inherited.is_some());
    let in_plain_bier = inherited
        .filter_map(|tree| tree.install.wanted())
        .filter(|tree| {
            topology.declared_mode(tree.sub_domain) != Some(Mode::Te)
                && topology.graph(tree.sub_domain).is_none()
        });
    let bits = in_plain_bier.flat_map(|tree| tree.bits().iter().map(|&bit| (tree.sub_domain, bit)));
    let unclaimed =
        BTreeSet::from_iter(bits.filter(|&(id, bit)| topology.ids().is_unclaimed(id, bit)));
    problems.extend(and_more(unclaimed.into_iter(), "BFR-ids", |(sub_domain, id)| {
        format!("Trees in sub-domain {sub_domain} go on serving BFR-id {id}, which no router has reported since this PCE started. If it has no members, run `bierctl forget {id}`.")
    }));
    problems
}

fn session_problems(state: &State) -> Vec<String> {
    let known = state.known;
    let troubled = known.routers.iter().filter_map(|router| {
        let trouble = match (router.presence, router.features.unusable()) {
            (Presence::Lost, None) => {
                let cause = state.sessions.last_failures().get(&router.address)?;
                format!("lost ({cause}); what it reported is held")
            }
            (Presence::Lost, Some(_)) => return None,
            (_, Some(cause)) => format!("up, unusable: {cause}"),
            (_, None) if router.is_unresponsive => "up, but the router does not answer".into(),
            (_, None) => return None,
        };
        Some((router.address, trouble))
    });
    let mut problems = and_more(troubled, "sessions", |(address, trouble)| {
        format!("The session with {} is {trouble}.", name_at(known, address))
    });
    let mute = known
        .demand
        .asker
        .peers()
        .iter()
        .filter(|peer| !peer.can_answer());
    problems.extend(mute.map(|peer| {
        let cause = peer
            .last_failure
            .as_deref()
            .filter(|_| peer.session.is_none());
        format!(
            "The PCE {} cannot be asked for ingresses ({}).",
            peer.dial.remote,
            cause.unwrap_or("no session with chen's path setup type")
        )
    }));
    problems
}

fn source_problems(known: &Knowledge) -> Vec<String> {
    let sources = &known.demand.sources;
    let registrations = sources.registrations_after(None);
    let refused = registrations
        .filter_map(|((address, _), one)| Some((address, one.source.prefix, one.refusal?)));
    let mut problems = and_more(refused, "sources", |(address, source, refusal)| {
        format!(
            "The source {source} at {} is refused: {refusal}.",
            name_at(known, address)
        )
    });
    let strangers = sources.entries().flat_map(|entry| {
        entry
            .unknown_names
            .iter()
            .map(|name| (entry.config.prefix.0, name))
    });
    problems.extend(and_more(strangers, "names", |(source, name)| {
        format!("The [[source]] {source} excludes {name}, which no router is called.")
    }));
    problems
}

fn flow_problems(state: &State, roll: &Roll) -> Vec<String> {
    let (known, channels) = (state.known, &state.known.demand.channels);
    let mut problems = and_more(state.backlog.sourceless().iter(), "flows", |flow| {
        let flow = known.catalog.title(*flow);
        format!("{flow} is wanted, but has no ingress. Run `bierctl why` on it.")
    });
    let is_troubled =
        |tree: &TreeAt| !tree.install.planned.caveats().unreached.is_empty() || is_held_up(*tree);
    problems.extend(and_more(
        roll.notable().filter(is_troubled),
        "trees",
        |tree| {
            let trouble =
                unreached_text(known, tree.install).or_else(|| Some(holdup(tree)?.finding()));
            let ingress = known.topology.router_name(tree.router.prefix);
            format!(
                "The tree of {} from {ingress}: {}.",
                super::traffic::title(known, tree),
                trouble.unwrap_or_default()
            )
        },
    ));
    problems.extend(and_more(channels.crowded_out(), "flows", |flow| {
        format!(
            "{flow} lacks some of its sources, for the limit is {} flows.",
            channels.limit()
        )
    }));
    problems
}
