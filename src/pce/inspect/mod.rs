//! The PCE's answers on the control socket, and its metrics.

mod dot;
mod manual;
mod status;
mod tables;
mod trees;
mod why;

use std::time::Instant;

use super::Pce;
use crate::api::{self, Clearable, Filter, Reply, Request, Table};

/// Of routers, in one sentence.
const MOST_NAMES: usize = 8;
const FOR_A_ROUTER: &str =
    "that is for bierd, and this is bier-pce; name a router's socket with --socket";

impl Pce {
    pub(super) fn inspect(&mut self, now: Instant, request: &Request) -> Result<Reply, String> {
        Ok(match request {
            Request::Status => Reply::of(self.status(now)),
            Request::Show { table, filter } => self.show(now, *table, filter)?,
            Request::Dot { highlight } => Reply::of(self.dot(highlight.as_ref())),
            Request::Why { source, group, rd } => Reply::of(self.why(*rd, *source, *group)),
            Request::Clear { what } => {
                match what {
                    Clearable::Pce => self.close_all(now, "an operator cleared it"),
                    Clearable::Bgp => self.speaker.clear(now),
                    Clearable::Counters => return Err(FOR_A_ROUTER.into()),
                }
                Reply::of("cleared")
            }
            Request::PathAdd(path) => self.add_path(path).map(|()| Reply::of("added"))?,
            Request::PathDel { name } => self.delete_path(name).map(|()| Reply::of("deleted"))?,
            Request::Reload | Request::Monitor => return Err("only the daemon answers that".into()),
        })
    }

    fn show(&self, now: Instant, table: Table, filter: &Filter) -> Result<Reply, String> {
        Ok(match table {
            Table::Pce => Reply::of(self.session_rows(now, filter)),
            Table::Paths => Reply::of(self.tree_rows(filter)),
            Table::Groups => Reply::of(self.join_rows(filter)),
            Table::Sources => Reply::of(self.origin_rows(filter)),
            Table::Topology => Reply::of(self.topology_view(filter)),
            Table::Bgp => Reply::of(api::bgp::rows(&self.speaker, now)),
            Table::Config => Reply::of(&*self.config),
            Table::Bift | Table::Interfaces | Table::Counters => return Err(FOR_A_ROUTER.into()),
        })
    }
}
