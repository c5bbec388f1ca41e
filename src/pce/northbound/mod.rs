//! What the PCE shows an operator: functions over its state, which change nothing.

mod channels;
mod dot;
mod holdup;
mod hops;
mod links;
mod metrics;
mod numbering;
mod pairs;
mod roll;
mod state;
mod status;
mod tables;
mod traffic;
mod trees;
mod why;

use std::net::IpAddr;
use std::time::Instant;

pub use self::metrics::samples;
pub use self::state::State;
pub use self::why::{certain_steps, doubt, subject};
use crate::api::{self, Answer, Page, Query, Reply, Request, Table};
use crate::bier::Flow;
use crate::pce::drainer;

const FOR_A_ROUTER: &str =
    "that is for bierd, and this is bier-pce; name a router's socket with --socket";

/// Answers a request that only asks.
pub fn answer(state: &State, now: Instant, request: &Request) -> Result<Answer, String> {
    let known = state.known;
    Ok(Answer::Whole(match request {
        Request::Status => Reply::of(status::status(state, now)),
        Request::Dot { highlight } => Reply::of(dot::draw(known, highlight.as_ref())),
        Request::Why {
            source, group, rd, ..
        } => Reply::of(why::why(state, Flow::exact(*rd, *source, *group))),
        Request::FindRouters { names } => {
            let find = |name: &String| {
                let named = || known.topology.find(name)?.router();
                let found = name.parse::<IpAddr>().ok().or_else(named);
                found.ok_or_else(|| {
                    format!("no router is called {name:?}; see `bierctl show topology`")
                })
            };
            Reply::of(names.iter().map(find).collect::<Result<Vec<_>, _>>()?)
        }
        Request::Resolve { name } => Reply::of(channels::resolve(state, name)?),
        Request::Drain { router, peer } | Request::DrainProgress { router, peer } => {
            let drain = drainer::resolve(&known.topology, router, peer.as_deref())?;
            if !known
                .topology
                .drains()
                .all
                .iter()
                .any(|it| drainer::is_same(it, &drain))
            {
                return Err(format!(
                    "{} is not drained",
                    drainer::name(&known.topology, &drain)
                ));
            }
            Reply::of(traffic::drain_progress(state, &drain))
        }
        Request::Show { table, filter } => match table {
            Table::Pce
            | Table::Paths
            | Table::Groups
            | Table::Sources
            | Table::Topology
            | Table::Channels
            | Table::Links => {
                return Ok(Answer::Table(Query::new(*table, filter)));
            }
            Table::Bgp => Reply::of(api::bgp::rows(state.speaker, now)),
            Table::Config => Reply::of(&*known.config),
            Table::Bift | Table::Interfaces | Table::Counters | Table::Pim | Table::Neighbors => {
                return Err(FOR_A_ROUTER.into());
            }
        },
        Request::Reload | Request::Monitor => return Err("only the daemon answers that".into()),
        _ => return Err(FOR_A_ROUTER.into()),
    }))
}

pub fn list(state: &State, now: Instant, query: &Query, page: &mut Page) {
    let (known, filter) = (state.known, &query.filter);
    match query.table {
        Table::Pce => tables::list_sessions(state, now, filter, page),
        Table::Paths => trees::list_trees(known, filter, page),
        Table::Groups => tables::list_joins(known, filter, page),
        Table::Sources => tables::list_origins(known, filter, page),
        Table::Channels => channels::list_channels(state, filter, page),
        Table::Links => links::list_links(state, filter, page),
        Table::Topology => tables::list_topology(&known.topology, filter, page),
        Table::Bgp
        | Table::Config
        | Table::Bift
        | Table::Interfaces
        | Table::Counters
        | Table::Pim
        | Table::Neighbors => {}
    }
}
