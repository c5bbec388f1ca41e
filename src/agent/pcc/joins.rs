//! Memberships, each reported as an LSP that is never delegated.

use std::time::Instant;

use super::Pcc;
use super::lsp::Body;
use super::peer::Joins;
use crate::agent::dataplane::Dataplane;
use crate::agent::receivers::Membership;
use crate::bier::Flow;
use crate::model::Event;

impl Pcc {
    pub fn join(&mut self, now: Instant, membership: Membership) {
        self.now = now;
        Event::JoinReported {
            flow: membership.flow,
        }
        .emit();
        self.unconfirmed_joins.remove(&membership);
        let id = match self.joins.get(&membership) {
            Some(&id) => {
                let lsp = self.lsps.get_mut(&id);
                if lsp.is_some_and(|lsp| std::mem::take(&mut lsp.gone)) {
                    self.changed(id);
                }
                Some(id)
            }
            None => self.insert(Body::Join(membership)),
        };
        id.into_iter().for_each(|id| self.schedule_count(id));
    }

    pub fn leave(&mut self, dataplane: &mut Dataplane, now: Instant, membership: Membership) {
        self.now = now;
        Event::LeaveReported {
            flow: membership.flow,
        }
        .emit();
        if let Some(&id) = self.joins.get(&membership) {
            self.remove(dataplane, id);
        }
    }

    /// Whether a PCE has been told of it.
    pub fn has_reported(&self, membership: &Membership) -> bool {
        let lsp = self.joins.get(membership).and_then(|&id| self.live(id));
        lsp.is_some_and(|lsp| !lsp.reported.is_empty())
    }

    /// For a leave, takes the joins of the same group that a session has yet to hear. When a host
    /// turns from (S,G) to (*,G) or back, the PCE must not prune its branch in between.
    pub(super) fn joins_to_precede(&mut self, index: usize, id: u32) -> Vec<u32> {
        let leave = self
            .lsps
            .get(&id)
            .filter(|lsp| lsp.gone)
            .map(|lsp| &lsp.body);
        let (Some(&Body::Join(Membership { sub_domain, flow })), Some(work)) =
            (leave, &mut self.peers[index].work)
        else {
            return Vec::new();
        };
        let any_source = Membership {
            sub_domain,
            flow: Flow::new(flow.rd, None, flow.group),
        };
        let group = self
            .joins
            .range(any_source..)
            .take_while(|(join, _)| any_source.flow.covers(&join.flow));
        // Only (*,G) can stand in for an (S,G), and it comes first.
        let heirs = group
            .take(if flow.is_any_source() { usize::MAX } else { 1 })
            .map(|(_, &id)| id);
        heirs
            .filter(|id| self.lsps.get(id).is_some_and(|lsp| !lsp.gone) && work.changed.remove(id))
            .collect()
    }

    /// Each join keeps its own time, which spreads the reports out.
    pub(super) fn schedule_count(&mut self, id: u32) {
        let interval = self.config.pcep.count_interval.0;
        let counted = !interval.is_zero() && self.live(id).is_some();
        self.timers.set(id, counted.then(|| self.now + interval));
    }

    /// li section 8.4.
    pub(super) fn count_due(&mut self, id: u32) {
        for peer in &mut self.peers {
            if peer
                .work
                .as_ref()
                .is_some_and(|work| work.joins == Some(Joins::Mri))
            {
                peer.mark(id);
            }
        }
        self.schedule_count(id);
    }
}
