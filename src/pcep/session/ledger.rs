//! What a PCE has asked of a router, and been given, as far as its reports must agree with that.

use std::collections::{BTreeSet, VecDeque};
use std::ops::RangeInclusive;

use crate::pcep::item::Item;
use crate::pcep::model::Setup;
use crate::pcep::{ErrorCode, Fault, Kind};

/// An answer is not checked once the path setup type has changed this often since its request.
const MAX_RUNS: usize = 1024;

#[derive(Default)]
pub(super) struct Ledger {
    /// The SRP-IDs that were sent, in runs of one path setup type. Most sessions have one run.
    asked: VecDeque<(RangeInclusive<u32>, Setup)>,
    /// The PCE-initiated LSPs that are delegated to us, by their 20-bit numbers.
    owned: BTreeSet<u32>,
}

impl Ledger {
    pub fn note_sent(&mut self, kind: Kind, item: &Item) {
        if !matches!(kind, Kind::Update | Kind::Initiate) {
            return;
        }
        let (id, setup) = (item.srp_id(), item.setup());
        match self.asked.back_mut() {
            Some((run, same)) if *same == setup && *run.end() < id => *run = *run.start()..=id,
            _ => self.asked.push_back((id..=id, setup)),
        }
        if self.asked.len() > MAX_RUNS {
            self.asked.pop_front();
        }
        if kind == Kind::Update && item.lsp.as_ref().is_some_and(|lsp| !lsp.delegate) {
            self.owned.remove(&item.plsp_id());
        }
    }

    /// RFC 8408 section 5.
    pub fn check_setup(&self, report: &Item) -> Result<(), Fault> {
        let id = report.srp_id();
        let mut runs = self.asked.iter().rev().take_while(|_| id != 0);
        match runs.find(|(run, _)| run.contains(&id)) {
            Some((_, setup)) if *setup != report.setup() => Err(Fault::fatal(
                ErrorCode::MISMATCHED_SETUP,
                "a report has another path setup type than its request",
            )),
            _ => Ok(()),
        }
    }

    /// The fault of a report that takes back a PCE-initiated LSP (RFC 8281 section 6).
    pub fn note_delegation(&mut self, report: &Item) -> Option<Fault> {
        let lsp = report.lsp.as_ref()?;
        if lsp.delegate && !lsp.remove {
            self.owned.extend(lsp.created.then_some(lsp.plsp_id));
            return None;
        }
        (self.owned.remove(&lsp.plsp_id) && !lsp.remove).then(|| {
            let cause = format!(
                "the delegation of PCE-initiated LSP {} was revoked",
                lsp.plsp_id
            );
            Fault::new(ErrorCode::CANNOT_REVOKE, cause)
        })
    }
}
