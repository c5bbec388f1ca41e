//! `why`: from the joins to the tree on the ingress.

use std::collections::BTreeSet;

use super::holdup::holdup;
use super::state::{State, TreeAt, name_at, some_names};
use super::traffic::title;
use super::trees::unreached_text;
use crate::api::{Stage, Step};
use crate::bier::{Flow, Tree};
use crate::pce::change::TreeKey;
use crate::pce::inquiries::Subject;
use crate::pce::knowledge::Knowledge;
use crate::pce::plan::local_ingresses;
use crate::pce::startup::Wait;
use crate::pce::topology::{self, Adjacency};
use crate::pce::tree::Unreached;

/// As far as the PCE can tell without asking the routers.
pub fn why(state: &State, packet: Flow) -> Vec<Step> {
    let mut steps = certain_steps(state, packet);
    steps.extend(doubt(state.known, packet));
    Step::up_to_the_break(steps)
}

pub fn certain_steps(state: &State, packet: Flow) -> Vec<Step> {
    let (known, carriers) = (state.known, carriers(state.known, packet));
    let mut steps = vec![explain_demand(known, packet, !carriers.is_empty())];
    if carriers.is_empty() {
        steps.push(explain_no_ingress(state, packet));
    }
    for tree in carriers {
        let ingress = known.topology.router_name(tree.router.prefix);
        let finding = format!("{ingress} takes {} into the domain", title(known, tree));
        steps.push(Step::ok(Stage::Ingress, finding));
        steps.push(explain_tree(known, tree));
        steps.push(explain_path(tree, &ingress));
    }
    steps.extend(explain_shadow(known, packet));
    Step::up_to_the_break(steps)
}

/// What may be wrong with the routers and links that the packets pass.
pub fn doubt(known: &Knowledge, packet: Flow) -> Option<Step> {
    carriers(known, packet)
        .into_iter()
        .find_map(|tree| explain_doubt(known, tree))
}

/// The packets, with the trees that their ingresses hold.
pub fn subject(known: &Knowledge, packet: Flow) -> Subject {
    let carriers = carriers(known, packet);
    let trees = carriers
        .iter()
        .filter_map(|tree| Some((tree.router.prefix, tree.install.held()?)));
    let mut subject = Subject::new(known, packet, &Vec::from_iter(trees));
    // A member that the tree leaves out is an egress that does not answer.
    let unreached = carriers
        .iter()
        .flat_map(|tree| &tree.install.planned.caveats().unreached);
    subject
        .plan
        .egresses
        .extend(unreached.map(|(egress, _)| *egress));
    subject
}

/// The installs of the most specific flow that has any.
fn carriers(known: &Knowledge, packet: Flow) -> Vec<TreeAt<'_>> {
    let mut by_flow = known
        .demand
        .channels
        .flows()
        .covering(packet)
        .map(|(&flow, _)| {
            let installs = known.installs.of_flow(flow).filter(|(_, install)| {
                install.wanted().is_some() || !install.planned.caveats().unreached.is_empty()
            });
            Vec::from_iter(installs.filter_map(|(address, install)| {
                let (router, key) = (known.routers.get(address)?, TreeKey::Flow(flow));
                Some(TreeAt {
                    router,
                    key,
                    install,
                })
            }))
        });
    by_flow.find(|trees| !trees.is_empty()).unwrap_or_default()
}

fn explain_demand(known: &Knowledge, packet: Flow, is_carried: bool) -> Step {
    let channels = &known.demand.channels;
    let routers = BTreeSet::from_iter(channels.members(packet).map(|member| member.router));
    let mut manual = channels
        .flows()
        .covering(packet)
        .filter_map(|(_, channel)| channel.manual.as_ref());
    let finding = match manual.next() {
        _ if !routers.is_empty() => {
            let names = routers.into_iter().map(|router| name_at(known, router));
            format!("Joined at {}", some_names(names, ", "))
        }
        Some(path) => format!("The path {} asks for it", path.name),
        None if is_carried => "Nobody has joined, but a router has a path for it".into(),
        None => {
            let finding = format!("No router has reported a join of {packet}");
            return Step::broken(
                Stage::Membership,
                finding,
                "Run `bierctl why` on the receiver's router.",
            );
        }
    };
    Step::ok(Stage::Membership, finding)
}

fn explain_tree(known: &Knowledge, tree: TreeAt) -> Step {
    let bits = tree.install.wanted().map_or(&[][..], Tree::bits);
    match unreached_text(known, tree.install) {
        Some(finding)
            if matches!(
                tree.install.planned.caveats().unreached[0].1,
                Unreached::NoRoom(_)
            ) =>
        {
            Step::broken(
                Stage::Tree,
                finding,
                "It is served as soon as there is room. See `bierctl show links`, or give it a higher priority.",
            )
        }
        Some(finding) => Step::broken(
            Stage::Tree,
            finding + &failed_link(known, tree).unwrap_or_default(),
            "Look for it and its links in `bierctl show topology`, and at the source's exclude and max-cost.",
        ),
        None => Step::ok(Stage::Tree, format!("Bits {bits:?} reach every egress")),
    }
}

/// A branch that has no other way stays on its failed link.
fn failed_link(known: &Knowledge, tree: TreeAt) -> Option<String> {
    let link = adjacencies(known, tree.install.wanted()?).find(|link| !link.state.is_usable())?;
    let [from, to] = [link.from, link.to].map(|end| known.topology.name(end));
    Some(format!(
        ". The link {from} - {to} is {}",
        link.state.shown()
    ))
}

fn explain_path(tree: TreeAt, ingress: &str) -> Step {
    let Some(holdup) = holdup(tree) else {
        let finding = format!("{ingress} holds the tree");
        return Step::ok(Stage::Path, finding);
    };
    let finding = format!("The tree is {}: {}", holdup.state, holdup.finding());
    match holdup.advice {
        Some(advice) => Step::broken(Stage::Path, finding, advice),
        None => Step::ok(Stage::Path, finding),
    }
}

/// The adjacencies of a tree's bits.
fn adjacencies<'a>(known: &'a Knowledge, tree: &'a Tree) -> impl Iterator<Item = &'a Adjacency> {
    let graph = known.topology.graph(tree.sub_domain);
    let owners = move |&bit: &u32| graph.map_or(&[][..], |graph| graph.owners(bit));
    tree.bits().iter().flat_map(owners)
}

/// A tree is only as certain as the identities of its routers, and the least recent word from them.
fn explain_doubt(known: &Knowledge, tree: TreeAt) -> Option<Step> {
    let (topology, wanted) = (&known.topology, tree.install.wanted()?);
    let ends = adjacencies(known, wanted).flat_map(|link| [link.from, link.to]);
    let mut on_tree = BTreeSet::from_iter(ends.filter_map(|node| node.router()));
    on_tree.extend(topology.egresses(wanted));
    on_tree.insert(tree.router.prefix);

    let mut claimants = on_tree
        .iter()
        .flat_map(|&prefix| known.routers.claimants(prefix));
    if let Some(rival) = claimants.find(|router| known.routers.displacer(router).is_some()) {
        return Some(Step::broken(
            Stage::Tree,
            format!(
                "The tree passes {}, which is the BFR-prefix of two routers",
                rival.prefix
            ),
            "Give each its own bfr-prefix; `bierctl status` names them.",
        ));
    }

    let is_poor = |link: &&topology::Adjacency| link.state == topology::State::Poor;
    if let Some(link) = adjacencies(known, wanted).find(is_poor) {
        let [from, to] = [link.from, link.to].map(|end| topology.name(end));
        return Some(Step::broken(
            Stage::Tree,
            format!(
                "The tree has no way but the link {from} - {to}, which is lossy or keeps failing"
            ),
            "See `bierctl show links`.",
        ));
    }

    let mut unheard = on_tree;
    unheard.retain(|&router| known.is_unheard(router));
    for link in adjacencies(known, wanted) {
        if !topology.is_described(link.to) {
            unheard.extend(link.to.router());
        } else if link.state == topology::State::Suspect {
            unheard.extend(link.from.router());
        }
    }
    let names = unheard.iter().map(|&router| topology.router_name(router));
    let names = some_names(names, ", ");
    let step = Step::broken(
        Stage::Tree,
        format!("The tree passes {names}, of which nothing recent shows that it forwards"),
        "See `bierctl status` here and there. It may well be forwarding still.",
    );
    (!unheard.is_empty()).then_some(step)
}

/// A narrow tree that is to go takes the packets from a wider one for as long as it stays.
fn explain_shadow(known: &Knowledge, packet: Flow) -> Option<Step> {
    let flows = known.demand.channels.flows().covering(packet);
    let installs =
        flows.flat_map(|(&flow, _)| known.installs.of_flow(flow).map(move |at| (flow, at)));
    let mut unwanted = installs.take_while(|(_, (_, install))| install.wanted().is_none());
    let (flow, (address, _)) = unwanted.find(|(_, (_, install))| install.held().is_some())?;
    Some(Step::broken(
        Stage::Path,
        format!(
            "{} still has an old tree for {flow}, which takes these packets",
            name_at(known, address)
        ),
        "See `bierctl show paths` there, for the PCE that controls it.",
    ))
}

fn explain_no_ingress(state: &State, packet: Flow) -> Step {
    let (known, source) = (state.known, packet.source.addr());
    let mut registrations = known.demand.sources.registrations_after(None);
    let refused = registrations.find_map(|((address, _), one)| {
        let covers = one.source.rd == packet.rd && one.source.prefix.contains(&source);
        Some((address, one.source.prefix, one.refusal.filter(|_| covers)?))
    });
    if let Some((address, prefix, refusal)) = refused {
        return Step::broken(
            Stage::Registration,
            format!(
                "{} registered {prefix}, and was refused: {refusal}",
                name_at(known, address)
            ),
            "Compare the [[source]] here with the router's `sources` and source-key-file.",
        );
    }
    let ingresses = local_ingresses(known, packet).into_iter();
    let names = Vec::from_iter(ingresses.map(|(prefix, _)| known.topology.router_name(prefix)));
    let (finding, advice) = if names.is_empty() {
        (
            format!(
                "No router has registered {source}, and no [[source]] or other PCE names an ingress for it"
            ),
            "Add it to `sources` on its router; without li, add a [[source]] here too.",
        )
    } else if known.startup.waits_for(Wait::Topology) || !state.backlog.is_empty() {
        (
            "The flow waits to be planned".into(),
            "Ask again in a moment.",
        )
    } else {
        (
            format!(
                "The ingress is {}, which has no usable session, or has not registered with its key",
                names.join(" or ")
            ),
            "See `bierctl show pce` here, and `bierctl status` there.",
        )
    };
    Step::broken(Stage::Ingress, finding, advice)
}
