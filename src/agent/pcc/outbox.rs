//! What a session is sent, and in which order: the synchronisation, changed LSPs, changed FIs.

use std::net::SocketAddr;

use tracing::warn;

use super::agreement::Agreement;
use super::fi_table::FiTable;
use super::lsp_db::{DueReport, LspDb};
use super::peer::Peer;
use super::reporter::{MemberCount, Reporter};
use super::requests::Outstanding;
use super::slot::Slot;
use crate::config::agent::AgentConfig;
use crate::model::Event;
use crate::pcep::Session;
use crate::pcep::model::{Forwarding, LspError, LspReport, Report, Request, Setup};

/// As many of the largest FIs fit a message.
const FIS_PER_REPORT: usize = 64;

/// What the report that answers an update repeats of it.
#[derive(Clone, Copy)]
pub struct Echo {
    pub srp_id: u32,
    pub setup: Setup,
}

/// One session that is up, with the tables that it reports from.
pub struct Outbox<'a> {
    config: &'a AgentConfig,
    slot: Slot,
    pce: SocketAddr,
    session: &'a mut Session,
    agreement: &'a Agreement,
    db: &'a mut LspDb,
    fis: &'a mut FiTable,
}

impl<'a> Outbox<'a> {
    pub fn new(
        config: &'a AgentConfig,
        peer: &'a mut Peer,
        db: &'a mut LspDb,
        fis: &'a mut FiTable,
    ) -> Option<Self> {
        let (slot, pce) = (peer.slot(), peer.address());
        let (session, agreement) = peer.established()?;
        Some(Self {
            config,
            slot,
            pce,
            session,
            agreement,
            db,
            fis,
        })
    }

    fn reporter(&self) -> Reporter<'_> {
        Reporter::new(self.config, self.slot, self.agreement, self.fis)
    }

    /// Builds the reports of LSPs that are due, while the session has room for them.
    pub fn send_lsps(&mut self, members: MemberCount) {
        while self.session.has_room() {
            if let Some((id, sets)) = self.fis.take_replayed(self.slot, FIS_PER_REPORT) {
                self.report_fis(id, &sets);
            } else if let Some(id) = self.delegation_awaiting_fis() {
                self.report_changed_fis(id);
            } else if let Some(due) = self.db.pop_due(self.slot) {
                self.report_due(due, members);
            } else {
                return;
            }
        }
    }

    /// Builds the reports of FIs that have changed, while the session has room for them.
    pub fn send_changed_fis(&mut self) {
        while self.session.has_room()
            && let Some(backlog) = self.fis.backlog(self.slot)
            && let Some(id) = backlog.first_with_changes()
        {
            self.report_changed_fis(id);
        }
    }

    /// The registration that is next to be reported, if it is this PCE's and its FIs are not known
    /// there yet. A PCE must know them before it acts on them.
    fn delegation_awaiting_fis(&self) -> Option<u32> {
        let id = self.db.next_change(self.slot)?;
        let must_wait = self.fis.backlog(self.slot)?.has_changes(id)
            && self.db.live(id)?.is_delegated_to(self.slot);
        must_wait.then_some(id)
    }

    fn report_due(&mut self, due: DueReport, members: MemberCount) {
        match due {
            DueReport::Sync(id) => self.report(id, members),
            DueReport::EndOfSync => {
                Event::PceSynchronised { pce: self.pce }.emit();
                self.session.send_end_of_sync();
            }
            DueReport::Change(id) => {
                for join in self.db.take_joins_to_precede(id, self.slot) {
                    self.report(join, members);
                }
                self.report(id, members);
            }
        }
    }

    fn report(&mut self, id: u32, members: MemberCount) {
        let lsp = self.db.get(id);
        let Some(mut report) = lsp.and_then(|lsp| self.reporter().unsolicited(id, lsp, members))
        else {
            return;
        };
        report.lsp.sync = !self.db.is_synchronised(self.slot);
        if self.send(&report) && matches!(report.report, Report::Registration(_)) {
            self.fis.note_msr(self.slot, id, report.lsp.delegated);
        }
    }

    fn report_changed_fis(&mut self, id: u32) {
        let sets = self.fis.take_changed(self.slot, id, FIS_PER_REPORT);
        self.report_fis(id, &sets);
    }

    fn report_fis(&mut self, id: u32, sets: &[Forwarding]) {
        let Some((lsp, backlog)) = self.db.live(id).zip(self.fis.backlog(self.slot)) else {
            return;
        };
        let mut status = self.reporter().status(id, lsp, self.agreement.li_setup());
        status.delegated = backlog.is_delegated(id);
        status.sync = !self.db.is_synchronised(self.slot);
        for sets in sets.chunks(FIS_PER_REPORT) {
            self.send(&LspReport {
                lsp: status.clone(),
                report: Report::Forwarding(sets.to_vec()),
            });
        }
    }

    /// Reports the LSP in answer to an update, ahead of whatever can wait.
    pub fn answer(&mut self, id: u32, echo: Echo, error: Option<LspError>) {
        let Some(lsp) = self.db.get(id) else {
            return;
        };
        let mut report = self.reporter().answer(id, lsp, echo.setup);
        report.lsp.srp_id = echo.srp_id;
        report.lsp.error = error;
        // A registration's answer has no MSR, so it does not stand in for a report that is due.
        if lsp.path().is_some() {
            self.db.unmark(id, self.slot);
        }
        self.send(&report);
    }

    fn send(&mut self, report: &LspReport) -> bool {
        let (plsp_id, sent) = (report.lsp.plsp_id, self.session.send_report(report));
        if !sent {
            warn!(
                plsp_id,
                "the LSP does not fit a PCEP message, and is not reported"
            );
        }
        self.db
            .set_reported(plsp_id, self.slot, sent && !report.lsp.removed);
        sent
    }

    /// The encoding of the session's next request, if it has room for one.
    pub fn request_setup(&self) -> Option<Setup> {
        self.agreement.paths.filter(|_| self.session.has_room())
    }

    /// False if it does not fit a message.
    pub fn send_request(&mut self, request: Outstanding) -> bool {
        self.db.path(request.plsp_id).is_some_and(|path| {
            let query = Reporter::new(self.config, self.slot, self.agreement, self.fis).query(path);
            self.session
                .send_request(&Request::new(request.request_id, request.setup, query))
        })
    }
}
