//! `status` and the metrics.

use std::time::Instant;

use super::MOST_NAMES;
use super::trees::hitch;
use crate::api::pce::PceStatus;
use crate::api::{self, Program, Sample, Status, and_more};
use crate::bgpls::MAX_ADVERTS;
use crate::pce::Pce;
use crate::pce::router::Presence;
use crate::pce::topology::State;

impl Pce {
    pub(super) fn status(&self, now: Instant) -> Status<PceStatus> {
        Status {
            problems: self.problems(),
            program: Program::BierPce,
            version: env!("CARGO_PKG_VERSION").into(),
            uptime: (now - self.started).as_secs(),
            ready: !self.recovery.is_learning(),
            details: PceStatus {
                standby: self.config.pce.standby,
                recovering: self.recovery.is_holding(),
                sessions: self.sessions.addresses().len(),
                routers: self
                    .topology
                    .sites()
                    .filter(|(node, _)| node.router().is_some())
                    .count(),
                flows: self.channels.map.len(),
                trees: self
                    .installs()
                    .filter(|(.., install)| install.wanted.is_some())
                    .count(),
                backlog: self.channels.dirty.len(),
            },
        }
    }

    fn problems(&self) -> Vec<String> {
        let mut problems = self.topology_problems();
        problems.extend(self.session_problems());
        problems.extend(api::bgp::problems(&self.speaker));
        problems.extend(self.flow_problems());
        problems
    }

    fn topology_problems(&self) -> Vec<String> {
        let topology = &self.topology;
        let by_bit = || {
            topology.graphs().flat_map(|(id, graph)| {
                graph
                    .adjacencies()
                    .chunk_by(|a, b| a.bit == b.bit)
                    .map(move |owners| (id, owners))
            })
        };
        let in_state = |state| by_bit().filter(move |(_, owners)| owners[0].state == state);
        let mut problems = and_more(in_state(State::Clash), "bits", |(id, owners)| {
            let mut names: Vec<_> = owners
                .iter()
                .take(MOST_NAMES)
                .map(|owner| topology.name(owner.from))
                .collect();
            names.extend(
                (owners.len() > MOST_NAMES).then(|| format!("{} more", owners.len() - MOST_NAMES)),
            );
            format!(
                "Bit {} of sub-domain {id} clashes, and is not used: {} claim it. Give each a bit of its own.",
                owners[0].bit,
                names.join(" and ")
            )
        });
        let down = in_state(State::Down).filter(|(_, owners)| owners[0].bit == owners[0].link);
        problems.extend(and_more(down, "links", |(_, owners)| {
            format!(
                "The link {} - {} is down. If it was removed at both ends, `bierctl reload` forgets it.",
                topology.name(owners[0].from),
                topology.name(owners[0].to)
            )
        }));
        let lonely = in_state(State::OneSided).filter(|(_, owners)| {
            topology.is_described(owners[0].to) || !self.recovery.is_holding()
        });
        problems.extend(and_more(lonely, "links", |(_, owners)| {
            let (from, to) = (topology.name(owners[0].from), topology.name(owners[0].to));
            format!("The link {from} - {to} is not used, for {to} does not advertise it. See `bierctl status` there.")
        }));
        problems.extend(and_more(topology.unresolved().iter(), "adjacencies", |routed| {
            format!(
                "Routed bit {} of {} is not used, for no router is known to have BFR-id {}. Give that router's bfr-id in the topology file.",
                routed.bit, topology.name(routed.from), routed.bfr_id
            )
        }));
        let unsized_ids = topology
            .graphs()
            .filter(|(id, _)| topology.known_bsl(*id).is_none());
        problems.extend(unsized_ids.map(|(id, _)| {
            format!("The BSL of sub-domain {id} is not known. Give it in a [[sub-domain]].")
        }));
        let dissenters = (topology.lengths.votes()).filter(|&(id, _, bsl)| bsl != topology.bsl(id));
        problems.extend(and_more(dissenters, "routers", |(id, router, bsl)| {
            format!(
                "{} has BSL {bsl} in sub-domain {id}, whose trees have BSL {}. Correct its bsl, or give the right one in a [[sub-domain]] here.",
                topology.router_name(router), topology.bsl(id)
            )
        }));
        problems.extend(topology.feed.overflowed().map(|neighbor| {
            format!("BGP neighbour {neighbor} has sent more than {MAX_ADVERTS} nodes and links; the rest are ignored.")
        }));
        problems
    }

    fn session_problems(&self) -> Vec<String> {
        let troubled = self.routers.iter().filter_map(|(address, router)| {
            let trouble = match (router.presence, router.features.unusable()) {
                (Presence::Lost, None) => format!(
                    "lost ({}); what it reported is held",
                    self.last_failures.get(address)?
                ),
                (Presence::Lost, Some(_)) => return None,
                (_, unusable) => format!("up, unusable: {}", unusable?),
            };
            Some((*address, trouble))
        });
        let mut problems = and_more(troubled, "sessions", |(address, trouble)| {
            format!("The session with {} is {trouble}.", self.name_at(address))
        });
        let silent = self.asker.peers.iter().filter(|peer| !peer.can_answer());
        problems.extend(silent.map(|peer| {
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

    fn flow_problems(&self) -> Vec<String> {
        let registrations = self
            .routers
            .values()
            .flat_map(|router| router.registrations().map(move |(_, one)| (router, one)));
        let refused = registrations
            .filter_map(|(router, one)| Some((router.prefix, one.prefix, one.refusal?)));
        let mut problems = and_more(refused, "sources", |(router, source, refusal)| {
            format!(
                "The source {source} at {} is refused: {refusal}.",
                self.topology.router_name(router)
            )
        });
        let strangers = self.sources.entries().flat_map(|entry| {
            entry
                .unknown_names
                .iter()
                .map(|name| (entry.config.prefix.0, name))
        });
        problems.extend(and_more(strangers, "names", |(source, name)| {
            format!("The [[source]] {source} excludes {name}, which no router is called.")
        }));
        problems.extend(and_more(self.channels.sourceless.iter(), "flows", |flow| {
            format!("{flow} is wanted, but has no ingress. Run `bierctl why` on it.")
        }));
        let troubled = self.installs().filter_map(|(router, key, install)| {
            let stuck = install
                .wanted
                .as_ref()
                .and_then(|_| hitch(router, key, install))
                .filter(|hitch| hitch.advice.is_some());
            Some((
                router.prefix,
                key,
                self.unreached_text(install)
                    .or(stuck.map(|hitch| hitch.finding))?,
            ))
        });
        problems.extend(and_more(troubled, "trees", |(ingress, key, trouble)| {
            format!(
                "The tree of {key} from {}: {trouble}.",
                self.topology.router_name(ingress)
            )
        }));
        problems.extend(and_more(
            self.channels.crowded_out.iter(),
            "flows",
            |flow| {
                format!(
                    "{flow} lacks some of its sources, for the limit is {} flows.",
                    self.channels.max_flows
                )
            },
        ));
        problems
    }

    pub(in crate::pce) fn metrics(&self) -> Vec<Sample> {
        let gauge = |name, help, value: usize| Sample::gauge(name, help, value as u64);
        let routers = |presence| {
            self.routers
                .values()
                .filter(|router| router.presence == presence)
                .count()
        };
        let trees = || {
            self.installs()
                .filter(|(.., install)| install.wanted.is_some())
        };
        let stuck =
            trees().filter_map(|(router, key, install)| hitch(router, key, install)?.advice);
        let unreached = self.installs().map(|(.., install)| install.unreached.len());
        let counters = &self.counters;
        let mut samples = vec![
            gauge(
                "bier_pce_routers_synchronised",
                "Routers whose sessions are synchronised.",
                routers(Presence::Synced),
            ),
            gauge(
                "bier_pce_routers_held",
                "Routers whose sessions are lost.",
                routers(Presence::Lost),
            ),
            gauge(
                "bier_pce_flows",
                "Flows that are wanted or installed.",
                self.channels.map.len(),
            ),
            gauge(
                "bier_pce_flows_without_ingress",
                "Wanted flows with no ingress.",
                self.channels.sourceless.len(),
            ),
            gauge(
                "bier_pce_trees",
                "Trees that are computed.",
                trees().count(),
            ),
            gauge(
                "bier_pce_trees_stuck",
                "Trees that their ingress does not hold.",
                stuck.count(),
            ),
            gauge(
                "bier_pce_egresses_unreached",
                "Egresses left out, summed over trees.",
                unreached.sum(),
            ),
            gauge(
                "bier_pce_backlog",
                "Flows that wait to be planned.",
                self.channels.dirty.len(),
            ),
            Sample::counter(
                "bier_pce_sessions",
                "Connections that became sessions.",
                counters.sessions,
            ),
            Sample::counter(
                "bier_pce_sessions_refused",
                "Connections that did not.",
                counters.refused_connections,
            ),
            Sample::counter(
                "bier_pce_plans",
                "Times that a flow was planned.",
                counters.plans,
            ),
            Sample::counter(
                "bier_pce_updates",
                "Changes sent to ingresses.",
                counters.updates,
            ),
            Sample::counter(
                "bier_pce_refusals",
                "Changes that an ingress refused.",
                counters.refusals,
            ),
            Sample::counter(
                "bier_pce_requests",
                "PCReqs that were answered.",
                counters.requests,
            ),
        ];
        samples.extend(State::ALL.map(|state| {
            let adjacencies = self
                .topology
                .graphs()
                .flat_map(|(_, graph)| graph.adjacencies());
            let count = adjacencies
                .filter(|adjacency| adjacency.state == state)
                .count();
            gauge(
                "bier_pce_adjacencies",
                "Adjacencies in the topology.",
                count,
            )
            .label("state", state.shown())
        }));
        samples.extend(Sample::health(
            !self.recovery.is_learning(),
            self.problems().len(),
        ));
        samples.extend(api::bgp::samples(&self.speaker));
        samples
    }
}
