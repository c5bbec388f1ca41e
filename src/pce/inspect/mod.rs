//! The PCE's answers on the control socket, and its metrics.

mod dot;
mod manual;
mod status;
mod tables;
mod trees;
mod why;

use std::time::Instant;

use super::Pce;
use crate::api::{self, Answer, Clearable, Filter, Page, Query, Reply, Request, Table};

/// Of routers, in one sentence.
const MOST_NAMES: usize = 8;
const FOR_A_ROUTER: &str =
    "that is for bierd, and this is bier-pce; name a router's socket with --socket";

impl Pce {
    pub(super) fn inspect(&mut self, now: Instant, request: &Request) -> Result<Answer, String> {
        Ok(Answer::Whole(match request {
            Request::Status => Reply::of(self.status(now)),
            Request::Show { table, filter } => return self.show(now, *table, filter),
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
        }))
    }

    fn show(&self, now: Instant, table: Table, filter: &Filter) -> Result<Answer, String> {
        Ok(match table {
            Table::Pce | Table::Paths | Table::Groups | Table::Sources | Table::Topology => {
                Answer::Table(Query::new(table, filter))
            }
            Table::Bgp => Answer::Whole(Reply::of(api::bgp::rows(&self.speaker, now))),
            Table::Config => Answer::Whole(Reply::of(&*self.config)),
            Table::Bift | Table::Interfaces | Table::Counters => return Err(FOR_A_ROUTER.into()),
        })
    }

    pub(super) fn list_rows(&self, now: Instant, query: &Query, page: &mut Page) {
        let filter = &query.filter;
        match query.table {
            Table::Pce => self.list_sessions(now, filter, page),
            Table::Paths => self.list_trees(filter, page),
            Table::Groups => self.list_joins(filter, page),
            Table::Sources => self.list_origins(filter, page),
            Table::Topology => self.list_topology(filter, page),
            Table::Bgp | Table::Config | Table::Bift | Table::Interfaces | Table::Counters => {}
        }
    }
}
