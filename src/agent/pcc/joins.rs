//! Memberships, each reported as an LSP that is never delegated.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::lsp::Body;
use super::lsp_db::LspDb;
use super::peers::Peers;
use crate::agent::receivers::Membership;
use crate::model::{Deadlines, Event};
use crate::pcep::model::JoinEncoding;

#[derive(Default)]
pub struct Joins {
    /// Zero if no counts are sent.
    count_interval: Duration,
    /// By PLSP-ID. Each join keeps its own time, which spreads the reports out.
    counts_due: Deadlines<u32>,
    /// Joins from the state file that no interface has asked for yet.
    unconfirmed: BTreeSet<Membership>,
}

impl Joins {
    pub fn configure(&mut self, now: Instant, db: &LspDb, count_interval: Duration) {
        if std::mem::replace(&mut self.count_interval, count_interval) != count_interval {
            for id in db.ids_where(|lsp| matches!(lsp.body, Body::Join(_))) {
                self.schedule_count(now, id);
            }
        }
    }

    pub fn join(&mut self, now: Instant, db: &mut LspDb, membership: Membership) {
        let flow = membership.flow;
        Event::JoinReported { flow }.emit();
        self.unconfirmed.remove(&membership);
        if let Some(id) = db.insert(Body::Join(membership.into())) {
            self.schedule_count(now, id);
        }
    }

    pub fn leave(&mut self, db: &mut LspDb, membership: Membership) {
        let flow = membership.flow;
        Event::LeaveReported { flow }.emit();
        if let Some(id) = db.join_id(&membership) {
            self.counts_due.cancel(&id);
            db.remove(id);
        }
    }

    /// Takes up a join from the state file, so that it keeps its PLSP-ID if it is still wanted.
    pub fn restore(&mut self, db: &mut LspDb, id: u32, membership: Membership) -> bool {
        self.unconfirmed.insert(membership) && db.restore(id, Body::Join(membership.into()), None)
    }

    /// The LANs are known, so what they have not asked for has left.
    pub fn drop_unconfirmed(&mut self, db: &mut LspDb) {
        for membership in std::mem::take(&mut self.unconfirmed) {
            self.leave(db, membership);
        }
    }

    fn schedule_count(&mut self, now: Instant, id: u32) {
        let due = (!self.count_interval.is_zero()).then(|| now + self.count_interval);
        self.counts_due.set(id, due);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.counts_due.next()
    }

    /// Only li has counts (section 8.4).
    pub fn handle_timeout(&mut self, now: Instant, db: &mut LspDb, peers: &Peers) {
        let encoding = |slot| peers.get(slot)?.agreement()?.joins;
        while let Some(id) = self.counts_due.pop_due(now) {
            db.mark(id, |slot| encoding(slot) == Some(JoinEncoding::Mri));
            self.schedule_count(now, id);
        }
    }
}
