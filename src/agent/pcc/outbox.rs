//! What a session is sent next: the synchronisation, then changes, then requests.

use tracing::warn;

use super::Pcc;
use super::configured::REPLY_WAIT;
use super::lsp::Lsp;
use super::report::Reporter;
use crate::agent::dataplane::Dataplane;
use crate::agent::receivers::Membership;
use crate::model::Event;
use crate::pcep::object::LspError;
use crate::pcep::{Item, Kind};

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
            if let Some(rest) = &mut work.unsynchronised {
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
            } else if let Some(id) = work.changed.pop_first() {
                for join in self.joins_to_precede(index, id) {
                    self.report(index, join, false, members);
                }
                self.report(index, id, false, members);
            } else if work.overloaded_until.is_none()
                && let Some(id) = work.to_request.pop_first()
            {
                self.request(dataplane, index, id);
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
            self.send_report(index, id, item);
        }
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
