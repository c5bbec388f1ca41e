//! `show`: which part has each table.

use std::collections::BTreeMap;

use super::state::State;
use super::{channels, fabric, neighbors, pcc_show, receivers};
use crate::api::agent::Counters;
use crate::api::{self, Answer, Filter, Page, Query, Reply, Table};
use crate::model::tables::DeliveryKey;

pub const FOR_THE_PCE: &str =
    "that is for bier-pce, and this is bierd; name the PCE's socket with --socket";

/// A table that may be large is left to [`list`].
pub fn show(state: &State, table: Table, filter: &Filter) -> Answer {
    let reply = match table {
        Table::Bift
        | Table::Paths
        | Table::Groups
        | Table::Sources
        | Table::Interfaces
        | Table::Links
        | Table::Channels => {
            return Answer::Table(Query::new(table, filter));
        }
        Table::Pce => Reply::of(pcc_show::pce_rows(state.pcc, state.now)),
        Table::Counters => Reply::of(counters(state)),
        Table::Bgp => Reply::of(api::bgp::rows(state.speaker, state.now)),
        Table::Config => Reply::of(state.numbering.written()),
        Table::Neighbors => Reply::of(neighbors::rows(state, filter)),
        Table::Pim => Reply::of(receivers::pim_rows(state.receivers, state.now, filter)),
        Table::Topology => Reply::Error(FOR_THE_PCE.into()),
    };
    Answer::Whole(reply)
}

pub fn list(state: &State, query: &Query, page: &mut Page) {
    let (filter, forwarder) = (&query.filter, state.dataplane.forwarder());
    match query.table {
        Table::Bift => fabric::list_bift(state.fabric, filter, forwarder, page),
        Table::Links => fabric::list_links(state.fabric, filter, page),
        Table::Channels => channels::list_channels(state, filter, page),
        Table::Paths => pcc_show::list_paths(state.pcc, state.dataplane, filter, page),
        Table::Groups => list_groups(state, query, page),
        Table::Sources => pcc_show::list_sources(state.pcc, filter, page),
        Table::Interfaces => {
            let load_of = |ifindex| forwarder.port_load(ifindex);
            receivers::list_interfaces(state.receivers, load_of, filter, page)
        }
        Table::Pce
        | Table::Counters
        | Table::Bgp
        | Table::Config
        | Table::Topology
        | Table::Pim
        | Table::Neighbors => {}
    }
}

fn list_groups(state: &State, query: &Query, page: &mut Page) {
    let told = |membership: &_| state.pcc.has_reported(membership);
    let delivered = |key: &DeliveryKey| {
        let counters = state.dataplane.forwarder().delivery_counters(key);
        counters.unwrap_or_default().traffic
    };
    receivers::list_groups(state.receivers, state.now, query, told, delivered, page);
}

fn counters(state: &State) -> Counters {
    let forwarder = state.dataplane.forwarder();
    let owned = |counts: BTreeMap<&str, u64>| {
        counts
            .into_iter()
            .map(|(name, count)| (name.into(), count))
            .collect()
    };
    Counters {
        packets: owned(forwarder.totals()),
        drops: owned(forwarder.drops()),
    }
}
