//! What a session is sent next: the synchronisation, then changes, then requests.

use tracing::warn;

use super::configured::REPLY_WAIT;
use super::fi_reports::changed_sets;
use super::lsp::Lsp;
use super::report::Reporter;
use super::{Pcc, bsl_of};
use crate::agent::dataplane::Dataplane;
use crate::agent::receivers::Membership;
use crate::bier::Tree;
use crate::model::Event;
use crate::pcep::model::{BfrInfo, Forwarding, LspReport, LspStatus, Report};
use crate::pcep::object::LspError;
use crate::pcep::{Item, Kind};

/// As many of the largest FIs fit a message.
const FIS_PER_REPORT: usize = 64;

impl Pcc {
    /// Builds messages while the session has room for them.
    pub(super) fn fill(
        &mut self,
        dataplane: &mut Dataplane,
        index: usize,
        members: &dyn Fn(&Membership) -> u32,
    ) {
        loop {
            let peer = &mut self.peers[index];
            let (Some(session), Some(work)) = (&mut peer.session, &mut peer.work) else {
                return;
            };
            if !session.has_room() {
                return;
            }
            let handed_over = |id: &u32| {
                self.lsps
                    .get(id)
                    .is_some_and(|lsp| lsp.is_delegated_to(peer.slot))
            };
            if work.fis.replay().is_some() {
                self.replay_fis(index);
            } else if let Some(rest) = &mut work.unsynchronised {
                match rest.pop_first() {
                    Some(id) => self.report(index, id, true, members),
                    None => {
                        work.unsynchronised = None;
                        Event::PceSynchronised {
                            pce: peer.address(),
                        }
                        .emit();
                        self.send(index, Kind::Report, &Item::end_of_sync());
                        self.run_clock();
                    }
                }
            } else if let Some(&id) = work
                .changed
                .first()
                .filter(|id| work.fis.has_changes(**id) && handed_over(id))
            {
                self.report_changed_fis(index, id);
            } else if let Some(id) = work.changed.pop_first() {
                for join in self.joins_to_precede(index, id) {
                    self.report(index, join, false, members);
                }
                self.report(index, id, false, members);
            } else if work.overloaded_until.is_none()
                && let Some(id) = work.to_request.pop_first()
            {
                self.request(dataplane, index, id);
            } else if let Some(id) = work.fis.first_with_changes() {
                self.report_changed_fis(index, id);
            } else {
                return;
            }
        }
    }

    /// Reports the LSP with the SRP-ID of the item, ahead of whatever can wait.
    pub(super) fn answer(&mut self, index: usize, id: u32, asked: &Item, error: Option<LspError>) {
        let Some((reporter, lsp)) = self.reporter(index).zip(self.lsps.get(&id)) else {
            return;
        };
        let item = reporter.answer(id, lsp, asked, error);
        // A registration's answer has no MSR, so it does not stand in for a report that is due.
        if let Some(work) = self.peers[index]
            .work
            .as_mut()
            .filter(|_| lsp.path().is_some())
        {
            work.changed.remove(&id);
        }
        self.send_report(index, id, item);
    }

    fn report(&mut self, index: usize, id: u32, sync: bool, members: &dyn Fn(&Membership) -> u32) {
        let both = self.reporter(index).zip(self.lsps.get(&id));
        if let Some(item) =
            both.and_then(|(reporter, lsp)| reporter.unsolicited(id, lsp, sync, members))
        {
            let peer = &mut self.peers[index];
            if let (Some(session), Some(work), Some(lsp)) =
                (&peer.session, &mut peer.work, &item.lsp)
                && session.features().fi_reports
                && item.msr.is_some()
            {
                work.fis.note_msr(id, lsp.delegate);
            }
            self.send_report(index, id, item);
        }
    }

    fn replay_fis(&mut self, index: usize) -> Option<()> {
        let backlog = &mut self.peers[index].work.as_mut()?.fis;
        let (id, from) = backlog.replay()?;
        let source = self.lsps.get(&id).and_then(Lsp::source);
        let flows = source
            .into_iter()
            .flat_map(|source| source.indications.range((from, std::ops::Bound::Unbounded)));
        let flows = Vec::from_iter(
            flows
                .take(FIS_PER_REPORT)
                .map(|(&key, _)| (key, Tree::new(key.1, []))),
        );
        backlog.advance_replay(flows.last().map(|(key, _)| *key));
        self.report_fis(index, id, flows)
    }

    fn report_changed_fis(&mut self, index: usize, id: u32) -> Option<()> {
        let backlog = &mut self.peers[index].work.as_mut()?.fis;
        let flows = std::iter::from_fn(|| backlog.pop_change(id))
            .take(FIS_PER_REPORT)
            .collect();
        self.report_fis(index, id, flows)
    }

    fn report_fis(
        &mut self,
        index: usize,
        id: u32,
        flows: Vec<(super::fi_reports::FiKey, Tree)>,
    ) -> Option<()> {
        let (reporter, lsp) = (self.reporter(index)?, self.live(id)?);
        let (source, setup) = (lsp.source()?, reporter.li_setup());
        let mut sets: Vec<Forwarding> = Vec::new();
        for (key, known) in flows {
            let held = source
                .indications
                .get(&key)
                .map_or(Tree::new(key.1, []), |held| held.tree.clone());
            sets.extend(changed_sets(
                key.0,
                reporter.label(key.0.rd),
                bsl_of(&self.config, key.1),
                &known,
                &held,
            ));
        }
        let object = reporter.source(id, lsp, source, setup).lsp?;
        let lsp = LspStatus {
            plsp_id: id,
            setup,
            name: object.name,
            delegated: reporter.work.fis.is_delegated(id),
            sync: reporter.work.unsynchronised.is_some(),
            operational: object.operational,
            bfr_prefix: Some(self.config.router.bfr_prefix),
            bfr: object.identifiers.map(|ids| BfrInfo {
                sub_domain: ids.sub_domain,
                bfr_id: ids.bfr_id,
                bsl: None,
            }),
            ..LspStatus::default()
        };
        let session = self.peers[index].session.as_mut()?;
        for sets in sets.chunks(FIS_PER_REPORT) {
            let sent = session.send_report(&LspReport {
                lsp: lsp.clone(),
                report: Report::Forwarding(sets.to_vec()),
            });
            debug_assert!(sent);
        }
        Some(())
    }

    fn send_report(&mut self, index: usize, id: u32, mut item: Item) {
        // The RRO only repeats the ERO, and the largest trees do not fit twice.
        let sent = self.send(index, Kind::Report, &item)
            || item.rro.take().is_some() && self.send(index, Kind::Report, &item);
        if !sent {
            warn!(
                plsp_id = id,
                "the LSP does not fit a PCEP message, and is not reported"
            );
        }
        if let Some(lsp) = self.lsps.get_mut(&id) {
            lsp.reported.set(self.peers[index].slot, sent && !lsp.gone);
        }
        self.purge(id);
    }

    fn request(&mut self, dataplane: &mut Dataplane, index: usize, id: u32) -> Option<()> {
        let work = self.peers[index].work.as_mut()?;
        work.last_request_id = work.last_request_id.checked_add(1).unwrap_or(1);
        let (request, setup) = (work.last_request_id, work.paths?);
        work.request_of.insert(id, request);
        work.path_of.insert(request, (id, setup));
        let path = self.live(id).and_then(Lsp::path)?;
        let item = self.reporter(index)?.request(request, path, setup);
        self.timers.set(id, Some(self.now + REPLY_WAIT));
        if !self.send(index, Kind::Request, &item) {
            self.request_failed(
                dataplane,
                index,
                Some(request),
                "it has too many egresses for a PCReq".into(),
            );
        }
        Some(())
    }

    fn send(&mut self, index: usize, kind: Kind, item: &Item) -> bool {
        let session = self.peers[index].session.as_mut();
        session.is_some_and(|session| session.send(kind, item))
    }

    pub(super) fn reporter(&self, index: usize) -> Option<Reporter<'_>> {
        let peer = &self.peers[index];
        Some(Reporter {
            config: &self.config,
            slot: peer.slot,
            session: peer.session.as_ref()?,
            work: peer.work.as_ref()?,
        })
    }
}
