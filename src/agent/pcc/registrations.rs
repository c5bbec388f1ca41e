//! Source registrations, and the PCE's updates on them (li section 8.1).

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::fi_table::FiTable;
use super::lsp::Body;
use super::lsp_db::LspDb;
use super::revise::unacceptable;
use super::slot::Slot;
use super::source::{RegistrationState, Source, SourceKey};
use crate::agent::dataplane::Dataplane;
use crate::config::agent::AgentConfig;
use crate::model::network::Links;
use crate::model::{Deadlines, Event, Secret};
use crate::pcep::Fault;
use crate::pcep::model::{RegistrationUpdate, Verdict};

const REVOCATION_WAIT: Duration = Duration::from_secs(30);

pub struct Registrations {
    by_key: BTreeMap<SourceKey, u32>,
    /// By PLSP-ID: when a revocation that has had no answer ends the LSP all the same.
    revocations: Deadlines<u32>,
    fis: FiTable,
}

/// The prefixes in `sources` whose interfaces are up, each with its key.
pub fn wanted_sources(config: &AgentConfig, links: &Links) -> BTreeMap<SourceKey, Secret> {
    let mut wanted = BTreeMap::new();
    for lan in config
        .interfaces
        .iter()
        .filter(|lan| !lan.sources.is_empty())
    {
        let is_up = links.values().any(|link| link.name == lan.name && link.up);
        let Some(sub_domain) = config.sub_domain(lan.sub_domain).filter(|_| is_up) else {
            continue;
        };
        let auxiliary = lan.source_key_file.as_ref().map(|file| &file.content);
        for prefix in &lan.sources {
            let key = SourceKey {
                sub_domain: sub_domain.id,
                rd: lan.rd(),
                prefix: prefix.0,
            };
            wanted
                .entry(key)
                .or_insert(auxiliary.cloned().unwrap_or_default());
        }
    }
    wanted
}

impl Registrations {
    pub fn new(config: Arc<AgentConfig>) -> Self {
        Self {
            by_key: BTreeMap::new(),
            revocations: Deadlines::default(),
            fis: FiTable::new(config),
        }
    }

    /// The PLSP-ID of each.
    pub fn by_key(&self) -> &BTreeMap<SourceKey, u32> {
        &self.by_key
    }

    pub fn fis(&self) -> &FiTable {
        &self.fis
    }

    pub fn fis_mut(&mut self) -> &mut FiTable {
        &mut self.fis
    }

    /// Registers what is wanted, and revokes the rest. Returns the new LSPs, to be given an owner.
    pub fn set_wanted(
        &mut self,
        now: Instant,
        db: &mut LspDb,
        dataplane: &mut Dataplane,
        mut wanted: BTreeMap<SourceKey, Secret>,
    ) -> Vec<u32> {
        for (key, id) in self.by_key.clone() {
            match wanted.remove(&key) {
                Some(auxiliary) => self.keep(db, id, auxiliary),
                None => self.revoke(now, db, dataplane, id),
            }
        }
        let register = |(key, auxiliary)| {
            let id = db.insert(Body::Source(Box::new(Source::new(key, auxiliary))))?;
            self.by_key.insert(key, id);
            Some(id)
        };
        wanted.into_iter().filter_map(register).collect()
    }

    /// A prefix that has come back, or has a new key, must be judged again.
    fn keep(&mut self, db: &mut LspDb, id: u32, auxiliary: Secret) {
        let Some(source) = db.source_mut(id) else {
            return;
        };
        let has_returned = source.state == RegistrationState::Revoking;
        if has_returned || source.auxiliary != auxiliary {
            source.revoked_before |= has_returned;
            source.state = RegistrationState::Pending;
            source.auxiliary = auxiliary;
            self.revocations.cancel(&id);
            db.touch(id);
        }
    }

    fn revoke(&mut self, now: Instant, db: &mut LspDb, dataplane: &mut Dataplane, id: u32) {
        let is_known = db.live(id).is_some_and(|lsp| !lsp.reported.is_empty());
        let source = db.source_mut(id);
        let Some(source) = source.filter(|source| source.state != RegistrationState::Revoking)
        else {
            return;
        };
        if !is_known {
            return self.remove(db, dataplane, id);
        }
        source.state = RegistrationState::Revoking;
        self.fis.drop_all(dataplane, id, source.key, None);
        self.revocations.set(id, now + REVOCATION_WAIT);
        db.touch(id);
    }

    pub fn remove(&mut self, db: &mut LspDb, dataplane: &mut Dataplane, id: u32) {
        if let Some(source) = db.source(id) {
            self.fis.remove_registration(dataplane, id, source.key);
            self.by_key.remove(&source.key);
            self.revocations.cancel(&id);
            db.remove(id);
        }
    }

    pub fn restore(
        &mut self,
        db: &mut LspDb,
        id: u32,
        owner: Option<Slot>,
        key: SourceKey,
    ) -> bool {
        let body = Body::Source(Box::new(Source::new(key, Secret::default())));
        if self.by_key.contains_key(&key) || !db.restore(id, body, owner) {
            return false;
        }
        self.by_key.insert(key, id);
        true
    }

    /// The owner is new, or has a new session. It must judge the source, and send every FI, again.
    pub fn start_over(&mut self, db: &mut LspDb, id: u32) {
        if let Some(source) = db.source_mut(id) {
            source.revoked_before = false;
            if source.state != RegistrationState::Revoking {
                source.state = RegistrationState::Pending;
            }
            self.fis.mark_stale(id);
        }
    }

    /// Whether the update answers the LSP's revocation, and so ends it.
    pub fn is_ended_by(db: &LspDb, id: u32, update: &RegistrationUpdate) -> bool {
        let state = db.source(id).map(|source| source.state);
        let verdict = update.answer.map(|answer| answer.verdict);
        (state, verdict) == (Some(RegistrationState::Revoking), Some(Verdict::Revoked))
    }

    /// A PCUpd from `author`, the LSP's delegate.
    pub fn update(
        &mut self,
        now: Instant,
        db: &mut LspDb,
        dataplane: &mut Dataplane,
        id: u32,
        author: Slot,
        update: &RegistrationUpdate,
    ) -> Result<(), Fault> {
        let Some(source) = db.source_mut(id) else {
            return Ok(());
        };
        if let Some(answer) = update.answer {
            take_verdict(source, answer.verdict);
            if source.state == RegistrationState::Refused {
                self.fis.drop_all(dataplane, id, source.key, Some(author));
            }
        }
        let starts_any = update.forwarding.iter().any(|set| !set.bits.is_empty());
        if starts_any && !source.may_forward() {
            return Err(unacceptable("the source is not registered"));
        }
        if let Some(flaw) = update.flaw {
            return Err(unacceptable(flaw));
        }
        self.fis
            .apply(now, dataplane, id, source.key, author, &update.forwarding)?;
        for &count in &update.counts {
            self.fis.set_receivers(id, source.key, count);
        }
        Ok(())
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.revocations.next()
    }

    pub fn handle_timeout(&mut self, now: Instant, db: &mut LspDb, dataplane: &mut Dataplane) {
        while let Some(id) = self.revocations.pop_due(now) {
            self.remove(db, dataplane, id);
        }
    }
}

fn take_verdict(source: &mut Source, verdict: Verdict) {
    let prefix = source.key.prefix;
    match (source.state, verdict) {
        (RegistrationState::Revoking, _) | (RegistrationState::Accepted, Verdict::Accepted) => {}
        (_, Verdict::Revoked) if source.revoked_before => source.revoked_before = false,
        (_, Verdict::Accepted) => {
            Event::RegistrationAccepted { prefix }.emit();
            source.state = RegistrationState::Accepted;
        }
        (_, Verdict::Refused | Verdict::Revoked) => {
            Event::RegistrationRefused { prefix }.emit();
            source.state = RegistrationState::Refused;
        }
    }
}
