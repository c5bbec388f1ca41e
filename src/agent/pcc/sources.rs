//! Source registrations, and the FIs that arrive on them (li section 8).

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::fi_reports::FiChange;
use super::lsp::{Body, Indication, Lsp, Registration, Source, SourceKey};
use super::paths::{internal, unacceptable};
use super::saved::Record;
use super::{Pcc, bsl_of};
use crate::agent::dataplane::Dataplane;
use crate::bier::{Flow, Rd, Tree};
use crate::model::Event;
use crate::model::Secret;
use crate::model::network::Links;
use crate::pcep::object::{Fi, Msr};
use crate::pcep::{ErrorCode, Fault, Item};

/// Flows that FIs have started, on all registrations together.
const MAX_INDICATIONS: usize = 131_072;
const REVOCATION_WAIT: Duration = Duration::from_secs(30);

type IndicationKey = (Flow, u8);

impl Pcc {
    /// Registers each prefix in `sources` whose interface is up, and revokes the others.
    pub fn configure_sources(&mut self, dataplane: &mut Dataplane, now: Instant, links: &Links) {
        self.now = now;
        let mut wanted: BTreeMap<SourceKey, Secret> = BTreeMap::new();
        for lan in self
            .config
            .interfaces
            .iter()
            .filter(|lan| !lan.sources.is_empty())
        {
            let up = links.values().any(|link| link.name == lan.name && link.up);
            let Some(sub_domain) = self.config.sub_domain(lan.sub_domain).filter(|_| up) else {
                continue;
            };
            for prefix in &lan.sources {
                let key = SourceKey {
                    sub_domain: sub_domain.id,
                    rd: lan.rd(),
                    prefix: prefix.0,
                };
                let auxiliary = lan
                    .source_key_file
                    .as_ref()
                    .map(|file| file.content.clone());
                wanted.entry(key).or_insert(auxiliary.unwrap_or_default());
            }
        }
        for id in self.sources.values().copied().collect::<Vec<_>>() {
            let Some(source) = self.source_mut(id) else {
                continue;
            };
            match wanted.remove(&source.key) {
                Some(auxiliary) => self.keep_registered(id, auxiliary),
                None if source.state != Registration::Revoking => self.revoke(dataplane, id),
                None => {}
            }
        }
        for (key, auxiliary) in wanted {
            let source = Source {
                auxiliary,
                ..Source::new(key)
            };
            self.insert(Body::Source(Box::new(source)))
                .into_iter()
                .for_each(|id| self.assign(id));
        }
    }

    fn source_mut(&mut self, id: u32) -> Option<&mut Source> {
        self.lsps.get_mut(&id).and_then(Lsp::source_mut)
    }

    fn keep_registered(&mut self, id: u32, auxiliary: Secret) {
        let Some(source) = self.source_mut(id) else {
            return;
        };
        let returned = source.state == Registration::Revoking;
        if returned || source.auxiliary != auxiliary {
            source.revoked_before |= returned;
            (source.state, source.auxiliary) = (Registration::Pending, auxiliary);
            self.timers.set(id, None);
            self.changed(id);
        }
    }

    fn revoke(&mut self, dataplane: &mut Dataplane, id: u32) {
        if self.live(id).is_none_or(|lsp| lsp.reported.is_empty()) {
            return self.remove(dataplane, id);
        }
        self.source_mut(id)
            .into_iter()
            .for_each(|source| source.state = Registration::Revoking);
        self.drop_indications(dataplane, id, |_, _| true);
        self.timers.set(id, Some(self.now + REVOCATION_WAIT));
        self.changed(id);
    }

    /// A report cannot carry FIs, so a new owner or session must send them all again.
    pub(super) fn register_anew(&mut self, id: u32) {
        let config = self.config.clone();
        let Some(source) = self.source_mut(id) else {
            return;
        };
        source.revoked_before = false;
        if source.state != Registration::Revoking {
            source.state = Registration::Pending;
        }
        for indication in source.indications.values_mut() {
            let bsl = bsl_of(&config, indication.tree.sub_domain);
            indication.stale_sets = indication
                .tree
                .bits()
                .iter()
                .map(|&bit| bsl.locate(bit).0)
                .collect();
            indication.stale_sets.dedup();
            indication.stale_sets.shrink_to_fit();
        }
    }

    /// True when the update ends the LSP, by answering its revocation.
    pub(super) fn update_source(
        &mut self,
        dataplane: &mut Dataplane,
        id: u32,
        item: &Item,
    ) -> Result<bool, Fault> {
        if let Some(msr) = &item.msr
            && self.handle_answer(dataplane, id, msr)
        {
            return Ok(true);
        }
        self.apply_indications(dataplane, id, &item.fis)?;
        if let Some(source) = self.source_mut(id) {
            for mrs in &item.mrs {
                let flow = Flow {
                    rd: source.key.rd,
                    ..mrs.flow
                };
                for (_, indication) in source.indications.range_mut((flow, 0)..=(flow, u8::MAX)) {
                    indication.receivers = Some(mrs.receivers);
                }
            }
        }
        Ok(false)
    }

    fn handle_answer(&mut self, dataplane: &mut Dataplane, id: u32, msr: &Msr) -> bool {
        let Some(source) = self.source_mut(id) else {
            return false;
        };
        let prefix = source.key.prefix;
        match (source.state, msr.register, msr.authenticated) {
            (Registration::Revoking, register, _) => return !register,
            (_, false, _) if std::mem::take(&mut source.revoked_before) => {}
            (Registration::Accepted, true, true) => {}
            (_, true, true) => {
                Event::RegistrationAccepted { prefix }.emit();
                source.state = Registration::Accepted;
            }
            _ => {
                Event::RegistrationRefused { prefix }.emit();
                source.state = Registration::Refused;
                self.drop_indications(dataplane, id, |_, _| true);
            }
        }
        false
    }

    /// All are checked before any is applied, and the sets of one flow change together.
    fn apply_indications(
        &mut self,
        dataplane: &mut Dataplane,
        id: u32,
        fis: &[Fi],
    ) -> Result<(), Fault> {
        let Some(source) = self.live(id).and_then(Lsp::source) else {
            return Ok(());
        };
        let mut revised: BTreeMap<IndicationKey, Indication> = BTreeMap::new();
        for fi in fis {
            let (key, bsl) = (
                self.check_indication(dataplane, id, source, fi)?,
                fi.set.bits.bsl(),
            );
            let indication = revised.entry(key).or_insert_with(|| {
                let known = source.indications.get(&key).cloned();
                known.unwrap_or(Indication {
                    tree: Tree::new(key.1, []),
                    stale_sets: Vec::new(),
                    receivers: None,
                })
            });
            let si = u32::from(fi.set.si);
            let others = indication
                .tree
                .bits()
                .iter()
                .copied()
                .filter(|&bit| bsl.locate(bit).0 != si);
            let positions = fi.set.bits.positions().filter(|_| fi.forward);
            // Only this set is judged: a reload may have spoiled others, which await their own FIs.
            let set = Tree::new(key.1, positions.map(|at| bsl.number(fi.set.si, at)));
            dataplane
                .flows()
                .check_tree(&set, Some(bsl))
                .map_err(unacceptable)?;
            indication.tree = Tree::new(key.1, others.chain(set.bits().iter().copied()));
            indication.stale_sets.retain(|&stale| stale != si);
        }
        let started = revised
            .iter()
            .filter(|(key, new)| !new.tree.is_empty() && !source.indications.contains_key(key));
        if self.indications + started.count() > MAX_INDICATIONS {
            let cause = format!("the limit is FIs for {MAX_INDICATIONS} flows");
            return Err(Fault::new(ErrorCode::LSP_LIMIT, cause));
        }
        let registration = source.key;
        for (key, indication) in revised {
            if let Some((flow, by)) = registration
                .narrow(id, key)
                .filter(|_| !indication.tree.is_empty())
            {
                dataplane
                    .try_claim(flow, by, Some(indication.tree.clone()))
                    .map_err(internal)?;
            }
            self.store_indication(dataplane, id, key, indication);
        }
        Ok(())
    }

    fn check_indication(
        &self,
        dataplane: &Dataplane,
        id: u32,
        source: &Source,
        fi: &Fi,
    ) -> Result<IndicationKey, Fault> {
        let flow = Flow {
            rd: source.key.rd,
            ..fi.flow
        };
        let key = (flow, fi.set.sub_domain);
        let starts = fi.forward && !fi.set.bits.is_empty();
        let cause = match source.state {
            Registration::Refused | Registration::Revoking if starts => {
                "the source is not registered"
            }
            _ if starts && !fi.bier => "an FI is not for BIER (its B flag is clear)",
            _ if ![Rd::GLOBAL, flow.rd].contains(&fi.flow.rd) => {
                "an FI is for another VPN than its registration"
            }
            _ if source.key.narrow(id, key).is_none() => {
                "an FI's source is outside its registration"
            }
            _ => {
                return dataplane
                    .flows()
                    .check_flow(flow)
                    .map(|()| key)
                    .map_err(unacceptable);
            }
        };
        Err(unacceptable(cause))
    }

    /// An empty tree removes it. Any other must have been claimed already.
    pub(super) fn store_indication(
        &mut self,
        dataplane: &mut Dataplane,
        id: u32,
        key: IndicationKey,
        indication: Indication,
    ) {
        let Some(source) = self.lsps.get_mut(&id).and_then(Lsp::source_mut) else {
            return;
        };
        let (tree, before) = (indication.tree.clone(), source.indications.len());
        let old = match tree.is_empty() {
            false => source.indications.insert(key, indication),
            true => {
                source
                    .key
                    .narrow(id, key)
                    .into_iter()
                    .for_each(|(flow, by)| dataplane.release(flow, by));
                source.indications.remove(&key)
            }
        };
        self.indications = self.indications + source.indications.len() - before;
        let change = FiChange {
            plsp_id: id,
            key,
            bsl: bsl_of(&self.config, key.1),
            old: old.map_or_else(|| Tree::new(key.1, []), |old| old.tree),
            new: tree.clone(),
        };
        if change.old != tree {
            for peer in &mut self.peers {
                if let Some(work) = &mut peer.work {
                    work.fis
                        .note_change(&change, self.author == Some(peer.slot));
                }
            }
            Event::debug(|| Event::ForwardingIndication {
                flow: key.0,
                bits: tree.bits().to_vec(),
            });
            self.unsaved.insert(Record::Indication(id, key.0, key.1));
        }
    }

    /// Drops each set, of each flow, for which `doomed` holds.
    pub(super) fn drop_indications(
        &mut self,
        dataplane: &mut Dataplane,
        id: u32,
        doomed: impl Fn(&Indication, u32) -> bool,
    ) {
        let Some(source) = self.lsps.get(&id).and_then(Lsp::source) else {
            return;
        };
        let remainder = |(&key, old): (&IndicationKey, &Indication)| {
            let bsl = bsl_of(&self.config, key.1);
            let bits = old.tree.bits().iter().copied();
            let tree = Tree::new(key.1, bits.filter(|&bit| !doomed(old, bsl.locate(bit).0)));
            (tree != old.tree).then(|| {
                (
                    key,
                    Indication {
                        tree,
                        stale_sets: Vec::new(),
                        ..*old
                    },
                )
            })
        };
        let (registration, changed) = (source.key, source.indications.iter().filter_map(remainder));
        for (key, indication) in changed.collect::<Vec<_>>() {
            self.force_indication(dataplane, id, registration, key, indication);
        }
    }

    /// For changes that cannot be refused.
    pub(super) fn force_indication(
        &mut self,
        dataplane: &mut Dataplane,
        id: u32,
        registration: SourceKey,
        key: IndicationKey,
        indication: Indication,
    ) {
        if let Some((flow, by)) = registration
            .narrow(id, key)
            .filter(|_| !indication.tree.is_empty())
        {
            dataplane.claim(flow, by, Some(indication.tree.clone()));
        }
        self.store_indication(dataplane, id, key, indication);
    }
}
