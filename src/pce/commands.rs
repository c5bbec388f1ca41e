//! The requests by which an operator changes paths, routers and trees.

use std::time::Instant;

use super::backlog::Backlog;
use super::change::Change;
use super::drainer::{self, Drainer};
use super::knowledge::Knowledge;
use super::manual;
use super::numbering::Numberer;
use super::presence::{self, Forgotten};
use super::studies::Optimizer;
use crate::api::{Reply, Request};

pub struct Commands<'a> {
    pub known: &'a mut Knowledge,
    pub backlog: &'a mut Backlog,
    pub numberer: &'a mut Numberer,
    pub drainer: &'a mut Drainer,
    pub optimizer: &'a mut Optimizer,
}

impl Commands<'_> {
    /// `None` leaves the reply to `northbound`.
    pub fn carry_out(self, now: Instant, request: &Request) -> Result<Option<Reply>, String> {
        let reply = match request {
            Request::PathAdd(path) => manual::add(self.known, path).map(|()| Reply::of("added"))?,
            Request::PathDel { name } => {
                manual::delete(self.known, name).map(|()| Reply::of("deleted"))?
            }
            Request::Forget { router } => self.forget(router).map(|()| Reply::of("forgotten"))?,
            Request::Drain { router, peer } => {
                let drain = drainer::resolve(&self.known.topology, router, peer.as_deref())?;
                self.drainer.add(self.known, drain)?;
                return Ok(None);
            }
            Request::Undrain { router, peer } => {
                let topology = &mut self.known.topology;
                let drain = drainer::resolve(topology, router, peer.as_deref())?;
                self.drainer
                    .remove(topology, |it| drainer::is_same(it, &drain));
                Reply::of("undrained")
            }
            Request::Optimize { filter, dry_run } => {
                Reply::of(self.optimizer.start(now, filter.clone(), *dry_run)?)
            }
            Request::OptimizeProgress => Reply::of(self.optimizer.progress()),
            _ => return Ok(None),
        };
        Ok(Some(reply))
    }

    fn forget(self, router: &str) -> Result<(), String> {
        let missing = self.numberer.census(self.known).missing;
        let holds_bits = |at| missing.contains(&at) || self.numberer.neighborhood(at).is_some();
        let prefix = self.numberer.find(router);
        let name = prefix.map_or(router.into(), |prefix| prefix.to_string());
        match presence::forget(self.known, &name, holds_bits)? {
            Forgotten::Router(prefix) => {
                self.numberer.forget(self.known, prefix);
                self.drainer.remove(&mut self.known.topology, |it| {
                    it.router == prefix || it.peer == Some(prefix)
                });
            }
            Forgotten::BfrId(id) => self.numberer.forget_id(id),
        }
        self.backlog.mark(self.known, Change::News);
        Ok(())
    }
}
