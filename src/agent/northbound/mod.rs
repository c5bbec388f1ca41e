//! The agent's answers on the control socket, and its metrics.

pub mod deferred;
pub mod why;

use std::collections::BTreeMap;
use std::time::Instant;

use super::{Agent, Output};
use crate::api::agent::{AgentStatus, Counters};
use crate::api::{
    self, Answer, Clearable, Filter, Page, Program, Query, Reply, Request, Sample, Status, Table,
};
use crate::model::tables::{DeliveryKey, ForwarderKind};

const FOR_THE_PCE: &str =
    "that is for bier-pce, and this is bierd; name the PCE's socket with --socket";

fn owned(counters: BTreeMap<&str, u64>) -> BTreeMap<String, u64> {
    counters
        .into_iter()
        .map(|(name, count)| (name.into(), count))
        .collect()
}

impl Agent {
    pub(super) fn inspect(&mut self, now: Instant, request: &Request) -> Answer {
        Answer::Whole(match request {
            Request::Status => Reply::of(self.status(now)),
            Request::Show { table, filter } => return self.show(now, *table, filter),
            Request::Why { source, group, rd } => Reply::of(self.why(now, *rd, *source, *group)),
            Request::Clear { what } => {
                match what {
                    Clearable::Pce => self.pcc.clear(now, "an operator cleared it"),
                    Clearable::Bgp => self.speaker.clear(now),
                    Clearable::Counters => {
                        self.dataplane.clear_counters();
                        self.receivers.clear_counters();
                        self.looks = Default::default();
                    }
                }
                Reply::of("cleared")
            }
            _ => Reply::Error(FOR_THE_PCE.into()),
        })
    }

    fn show(&mut self, now: Instant, table: Table, filter: &Filter) -> Answer {
        Answer::Whole(match table {
            Table::Groups if self.receivers.follows_a_bridge() => {
                self.outputs.push_back(Output::ReadBridgeTimers);
                return self.deferred.defer(Query::new(table, filter));
            }
            Table::Bift | Table::Paths | Table::Groups | Table::Sources | Table::Interfaces => {
                return Answer::Table(Query::new(table, filter));
            }
            Table::Pce => Reply::of(self.pcc.pce_rows(now)),
            Table::Counters => Reply::of(Counters {
                packets: owned(self.forwarder().totals()),
                drops: owned(self.forwarder().drops()),
            }),
            Table::Bgp => Reply::of(api::bgp::rows(&self.speaker, now)),
            Table::Config => Reply::of(&*self.config),
            Table::Topology => Reply::Error(FOR_THE_PCE.into()),
        })
    }

    pub(super) fn list_rows(&self, now: Instant, query: &Query, page: &mut Page) {
        let filter = &query.filter;
        match query.table {
            Table::Bift => self.fabric.list_bift(filter, self.forwarder(), page),
            Table::Paths => self.pcc.list_paths(&self.dataplane, filter, page),
            Table::Groups => self.list_groups(now, query, page),
            Table::Sources => self.pcc.list_sources(filter, page),
            Table::Interfaces => self.receivers.list_interfaces(filter, page),
            Table::Pce | Table::Counters | Table::Bgp | Table::Config | Table::Topology => {}
        }
    }

    fn list_groups(&self, now: Instant, query: &Query, page: &mut Page) {
        let told = |membership: &_| self.pcc.has_reported(membership);
        let delivered = |key: &DeliveryKey| {
            let counters = self.forwarder().delivery_counters(key);
            counters.unwrap_or_default().traffic
        };
        self.receivers
            .list_groups(now, query, told, delivered, page);
    }

    fn is_ready(&self) -> bool {
        self.is_started() && (self.config.pces.is_empty() || self.pcc.is_in_service())
    }

    fn problems(&self, now: Instant) -> Vec<String> {
        let unpinned = self.forwarder().backend().unpinned.map(|reason| {
            format!("Pinning is off: {reason}. A restart resets the counters, and needs the state file to lose no traffic.")
        });
        (self.alarms.values().cloned())
            .chain(self.pcc.problems(&self.dataplane))
            .chain(self.fabric.problems())
            .chain(self.dataplane.problems())
            .chain(self.receivers.problems(now))
            .chain(api::bgp::problems(&self.speaker))
            .chain(self.forwarder().problems())
            .chain(unpinned)
            .collect()
    }

    fn status(&self, now: Instant) -> Status<AgentStatus> {
        let backend = self.forwarder().backend();
        Status {
            problems: self.problems(now),
            program: Program::Bierd,
            version: env!("CARGO_PKG_VERSION").into(),
            uptime: (now - self.born).as_secs(),
            ready: self.is_ready(),
            details: AgentStatus {
                name: self.config.router.name.clone(),
                bfr_prefix: self.config.router.bfr_prefix,
                forwarder: backend.name,
                forwarder_reason: backend.why,
                pinned: (backend.name == ForwarderKind::Kernel)
                    .then_some(backend.unpinned.is_none()),
                flows: self.dataplane.flows().forwarded(),
                joins: self.pcc.join_count(),
                pce: self
                    .pcc
                    .pce_rows(now)
                    .into_iter()
                    .map(|row| row.summary)
                    .collect(),
            },
        }
    }

    pub(super) fn metrics(&self, now: Instant) -> Vec<Sample> {
        let forwarder = self.forwarder();
        let mut samples = Vec::from(Sample::health(self.is_ready(), self.problems(now).len()));
        samples.push(
            Sample::gauge("bierd_forwarder_info", "The forwarder that runs.", 1)
                .label("forwarder", forwarder.backend().name),
        );
        samples.extend(forwarder.totals().into_iter().map(|(stage, packets)| {
            Sample::counter("bierd_packets", "Packets by stage of forwarding.", packets)
                .label("stage", stage)
        }));
        samples.extend(forwarder.drops().into_iter().map(|(cause, packets)| {
            Sample::counter(
                "bierd_drops",
                "Packets and copies that were dropped.",
                packets,
            )
            .label("cause", cause)
        }));
        samples.extend(self.pcc.samples(&self.dataplane));
        samples.extend(self.fabric.samples(forwarder));
        samples.extend(self.receivers.samples());
        samples.extend(api::bgp::samples(&self.speaker));
        samples
    }
}
