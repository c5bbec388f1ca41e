//! Takes a router's reports into its record, and marks the flows that they affect.

use std::net::IpAddr;
use std::time::Instant;

use super::Pce;
use super::channels::{Member, Task, flaw};
use super::install::{MANUAL_PREFIX, Obstacle};
use super::router::{Job, Key, Lsp, PathLsp, Registration, Role, Router};
use super::sources::Refusal;
use crate::api::ManualPath;
use crate::bier::Flow;
use crate::model::Event;
use crate::pcep::model::{
    self, LspReport, LspStatus, Notification, Operational, PathAttributes, Report,
};
use crate::pcep::{CloseReason, ErrorCode, Fault};

fn unusable(cause: &str) -> Fault {
    Fault::new(ErrorCode::REPORT_REFUSED, cause)
}

impl Pce {
    pub(super) fn handle_report(&mut self, now: Instant, address: IpAddr, message: &LspReport) {
        let (header, report) = (&message.lsp, &message.report);
        self.note_identity(address, header);
        let mut error = header.error.map(|code| format!("LSP error {}", code.0));
        let taken = match header.removed || matches!(report, Report::Join(join) if !join.joined) {
            true => {
                self.remove_lsp(address, header.plsp_id);
                Ok(())
            }
            false => self.take_report(address, header, report),
        };
        if let Some(router) = self.routers.get_mut(&address) {
            if header.delegated && !std::mem::replace(&mut router.entrusted, true) {
                // A flow that was joined meanwhile has no LSP whose handover would bring it up.
                let waiting = (router.installs.iter())
                    .filter(|(_, install)| install.obstacle == Some(Obstacle::Standby));
                for key in waiting.map(|(key, _)| *key).collect::<Vec<_>>() {
                    router.enqueue(Job::Install(key));
                }
            }
            if let Some(key) = router.awaited.get(&header.srp_id)
                && let Some(request) = router.installs.get(key).and_then(|i| i.request.as_ref())
                && request.srp_id == header.srp_id
                && let Some((lsp, path)) = router.path(*key)
                && !request.is_met(lsp, path)
            {
                error = error.or(Some("the router kept what it had".into()));
            }
        }
        self.answered(now, address, header.srp_id, error);
        let overfull =
            (self.routers.get(&address)).is_some_and(|r| r.size > self.config.pce.max_lsps);
        if overfull {
            self.remove_lsp(address, header.plsp_id);
        }
        let Some(session) = self.sessions.get_mut(address) else {
            return;
        };
        if let Err(fault) = taken {
            session.refuse(fault);
        } else if overfull {
            // RFC 8231 section 5.6.
            session.notify(Notification::RESOURCE_LIMIT);
            session.close(CloseReason::Unexplained, "it has more LSPs than max-lsps");
        }
    }

    fn note_identity(&mut self, address: IpAddr, header: &LspStatus) {
        let prefix = header.bfr_prefix;
        if let Some(router) = self.routers.get_mut(&address)
            && prefix.is_some()
            && !router.identified
        {
            (router.reported_prefix, router.identified) = (prefix, true);
            self.identify(address);
        }
        let Some(router) = self.routers.get(&address) else {
            return;
        };
        if let Some(bfr) = header.bfr
            && self
                .topology
                .report(router.prefix, bfr.sub_domain, bfr.bfr_id, bfr.bsl)
        {
            router.joins().for_each(|flow| self.channels.touch(flow));
        }
    }

    fn take_report(
        &mut self,
        address: IpAddr,
        header: &LspStatus,
        report: &Report,
    ) -> Result<(), Fault> {
        let Some(router) = self.routers.get(&address) else {
            return Ok(());
        };
        let known = router.lsps.get(&header.plsp_id).filter(|lsp| !lsp.stale);
        match (report, known.map(|lsp| &lsp.role)) {
            (Report::Join(join), _) => self.take_join(address, header, join.flow, join.receivers),
            (Report::Registration(registration), _) => {
                self.take_registration(address, header, registration);
                Ok(())
            }
            (Report::Unusable(cause), _) => Err(unusable(cause)),
            (Report::Count(count), Some(Role::Join(flow))) => {
                self.take_join(address, header, *flow, Some(count.receivers))
            }
            (_, Some(Role::Join(flow))) => self.take_join(address, header, *flow, None),
            (_, Some(Role::Source(_))) => {
                self.take_delegation(address, header);
                Ok(())
            }
            (Report::Path(path), _) => self.take_path(address, header, path),
            // An LSP of some other kind is none of our business.
            _ => Ok(()),
        }
    }

    /// Takes out the LSP that a report replaces. One that was something else is removed for good.
    fn predecessor(
        &mut self,
        address: IpAddr,
        plsp_id: u32,
        same: impl Fn(&Role) -> bool,
    ) -> Option<Lsp> {
        let router = self.routers.get_mut(&address)?;
        if same(&router.lsps.get(&plsp_id)?.role) {
            return router.take_lsp(plsp_id);
        }
        self.remove_lsp(address, plsp_id);
        None
    }

    fn store(&mut self, address: IpAddr, header: &LspStatus, role: Role) -> Option<&mut Router> {
        let router = self.routers.get_mut(&address)?;
        let lsp = Lsp {
            role,
            setup: header.setup,
            delegated: header.delegated,
            stale: false,
        };
        router.put_lsp(header.plsp_id, lsp);
        Some(router)
    }

    fn take_join(
        &mut self,
        address: IpAddr,
        header: &LspStatus,
        flow: Flow,
        receivers: Option<u32>,
    ) -> Result<(), Fault> {
        flaw(&flow).map_or(Ok(()), |cause| Err(unusable(cause)))?;
        let plsp_id = header.plsp_id;
        self.predecessor(
            address,
            plsp_id,
            |role| matches!(role, Role::Join(f) if *f == flow),
        );
        let old = (self
            .channels
            .map
            .get(&flow)
            .into_iter()
            .flat_map(|c| &c.members))
        .find(|member| (member.router, member.plsp_id) == (address, plsp_id));
        let member = Member {
            router: address,
            plsp_id,
            sub_domain: header
                .bfr
                .map(|bfr| bfr.sub_domain)
                .or(old.and_then(|old| old.sub_domain)),
            receivers: receivers.or(old.map(|old| old.receivers)).unwrap_or(1),
        };
        let news = self.channels.join(flow, member);
        if let Some(router) = self
            .store(address, header, Role::Join(flow))
            .filter(|_| news)
        {
            Event::RouterJoined {
                router: router.prefix,
                flow,
            }
            .emit();
        }
        Ok(())
    }

    fn take_registration(
        &mut self,
        address: IpAddr,
        header: &LspStatus,
        reported: &model::Registration,
    ) {
        let model::SourcePrefix {
            prefix,
            rd,
            label,
            bfr,
        } = reported.source;
        let plsp_id = header.plsp_id;
        let old = self.predecessor(
            address,
            plsp_id,
            |role| matches!(role, Role::Source(old) if (old.rd(), old.prefix) == (rd, prefix)),
        );
        let old = old.as_ref().and_then(Lsp::registration);
        let registration = Registration {
            prefix,
            rd,
            label,
            info: bfr,
            key: reported.key.clone(),
            revoked: reported.revoked,
            refusal: None,
            inherited: old.map_or(header.operational == Operational::Active, |old| {
                old.inherited
            }),
            epoch: 0,
        };
        self.store(address, header, Role::Source(Box::new(registration)));
        self.judge_registration(address, plsp_id, true);
    }

    /// An acknowledgement, or a change of delegate, has no MSR.
    fn take_delegation(&mut self, address: IpAddr, header: &LspStatus) {
        let router = self.routers.get_mut(&address);
        if let Some(lsp) = router.and_then(|router| router.lsps.get_mut(&header.plsp_id))
            && lsp.delegated != header.delegated
        {
            lsp.delegated = header.delegated;
            self.judge_registration(address, header.plsp_id, true);
        }
    }

    /// Checks a registration against the config. It is answered if `asked` or the verdict is new.
    pub(super) fn judge_registration(&mut self, address: IpAddr, plsp_id: u32, asked: bool) {
        let Some(router) = self.routers.get_mut(&address) else {
            return;
        };
        let Some(Role::Source(registration)) = router.lsps.get_mut(&plsp_id).map(|l| &mut l.role)
        else {
            return;
        };
        let (rd, source, by) = (registration.rd(), registration.prefix, router.prefix);
        let is_known = router
            .reported_prefix
            .or(self.topology.owner_of(address))
            .is_some();
        let refusal = match self.sources.admit(rd, source, by, &registration.key).err() {
            Some(Refusal::NotAnIngress) if !is_known => Some(Refusal::Unidentified),
            refusal => refusal,
        };
        let changed = std::mem::replace(&mut registration.refusal, refusal) != refusal;
        (self.sources).set_registered(rd, source, (address, plsp_id), registration.is_accepted());
        if !asked && !changed {
            return;
        }
        self.counters.epoch += 1;
        registration.epoch = self.counters.epoch;
        match refusal {
            _ if registration.revoked => Event::SourceRevoked { router: by, source }.emit(),
            Some(cause) => Event::SourceRefused {
                router: by,
                source,
                cause: cause.to_string(),
            }
            .emit(),
            None => Event::SourceRegistered { router: by, source }.emit(),
        }
        router.enqueue(Job::AnswerRegistration(plsp_id));
        self.channels.touch_source(rd, source);
        self.sessions.wake(address);
    }

    fn take_path(
        &mut self,
        address: IpAddr,
        header: &LspStatus,
        item: &PathAttributes,
    ) -> Result<(), Fault> {
        let tree = item.ero.tree().map_err(unusable)?.cloned();
        let plsp_id = header.plsp_id;
        let key = self.key_for(address, plsp_id, item);
        let same = |role: &Role| matches!(role, Role::Path(path) if path.key == key);
        let old_lsp = self.predecessor(address, plsp_id, same);
        let old = old_lsp.as_ref().and_then(Lsp::path);
        let name = header
            .name
            .as_ref()
            .map(|name| String::from_utf8_lossy(name));
        let path = PathLsp {
            key,
            name: (name.map(String::from).or(old.map(|old| old.name.clone()))).unwrap_or_default(),
            created: header.created,
            p2mp: item.p2mp,
            up: header.operational.is_up(),
            sub_domain: header.bfr.map(|bfr| bfr.sub_domain),
            tree: tree.clone(),
            leaves: match old.filter(|_| item.end_points.is_empty()) {
                Some(old) => old.leaves.clone(),
                None => item.leaves().collect(),
            },
            objective: item.objective.or(old.and_then(|old| old.objective)),
        };
        let handed_over = header.delegated && !old_lsp.as_ref().is_some_and(|old| old.delegated);
        let redefined =
            old.is_none_or(|old| (&old.leaves, old.objective) != (&path.leaves, path.objective));
        let Some(router) = self.store(address, header, Role::Path(Box::new(path))) else {
            return Ok(());
        };
        let install = router.installs.entry(key).or_default();
        let is_new = install.plsp_id.replace(plsp_id) != Some(plsp_id);
        let answer = install.request.is_some() && header.srp_id != 0;
        if answer && (is_new || !handed_over) && (header.created || !redefined) {
            // What follows from our own request needs no planning.
            return Ok(());
        }
        if install.request.is_none() && (is_new || install.wanted.is_some()) && tree.is_some() {
            // The tree on the router is the one to keep stable.
            install.wanted = tree;
        }
        if is_new || handed_over {
            install.setback = None;
        }
        match key {
            Key::Lsp(_) => self.channels.dirty.push(Task::of(address, key)),
            Key::Flow(flow) => {
                let legs = &mut self.channels.entry(flow).legs;
                legs.extend((!legs.contains(&address)).then_some(address));
                self.channels.touch(flow);
                if handed_over {
                    self.adopt_manual_path(address, flow);
                }
            }
        }
        Ok(())
    }

    /// A path is known by its flow, unless it has none or another path of the router has it.
    fn key_for(&self, address: IpAddr, plsp_id: u32, item: &PathAttributes) -> Key {
        let router = self.routers.get(&address);
        let known = router.and_then(|router| router.lsps.get(&plsp_id)?.path());
        let Some((flow, router)) = item
            .sole_flow()
            .filter(|flow| flaw(flow).is_none())
            .zip(router)
        else {
            let unchanged = known.filter(|_| item.flowspecs.is_empty());
            return unchanged.map_or(Key::Lsp(plsp_id), |path| path.key);
        };
        let holder = router
            .installs
            .get(&Key::Flow(flow))
            .and_then(|i| i.plsp_id);
        let rival = holder
            .filter(|&id| id != plsp_id)
            .and_then(|id| router.lsps.get(&id));
        match rival {
            Some(rival) if !rival.stale => Key::Lsp(plsp_id),
            _ => Key::Flow(flow),
        }
    }

    /// A PCE-made path with leaves comes from a `path add`, before a restart or on another PCE.
    fn adopt_manual_path(&mut self, address: IpAddr, flow: Flow) {
        let Some(router) = self.routers.get(&address) else {
            return;
        };
        let Some((_, path)) = router.path(Key::Flow(flow)) else {
            return;
        };
        let name = path.name.strip_prefix(MANUAL_PREFIX).unwrap_or(&path.name);
        let taken = self.channels.manual_names.contains_key(name)
            || (self.channels.map.get(&flow)).is_some_and(|channel| channel.manual.is_some());
        if !path.created || path.leaves.is_empty() || taken {
            return;
        }
        let entry = self.sources.entry(flow.rd, flow.source);
        let listed = entry.is_some_and(|entry| entry.config.ingress.contains(&router.prefix));
        self.channels.set_manual(ManualPath {
            name: name.into(),
            flow,
            sub_domain: path.tree.as_ref().map(|tree| tree.sub_domain),
            ingress: (!listed).then_some(router.prefix),
            egress: path.leaves.clone(),
            objective: path.objective,
        });
    }

    pub(super) fn remove_lsp(&mut self, address: IpAddr, plsp_id: u32) {
        let Some(router) = self.routers.get_mut(&address) else {
            return;
        };
        match router.take_lsp(plsp_id).map(|lsp| lsp.role) {
            None => {}
            Some(Role::Join(flow)) => {
                Event::RouterLeft {
                    router: router.prefix,
                    flow,
                }
                .emit();
                self.channels.leave(flow, address, plsp_id);
            }
            Some(Role::Source(registration)) => {
                let (rd, prefix) = (registration.rd(), registration.prefix);
                (self.sources).set_registered(rd, prefix, (address, plsp_id), false);
                self.channels.touch_source(rd, prefix);
            }
            Some(Role::Path(path)) => {
                if let Some(install) = router.installs.get_mut(&path.key) {
                    install.plsp_id.take_if(|id| *id == plsp_id);
                }
                match path.key {
                    Key::Flow(flow) => self.channels.touch(flow),
                    Key::Lsp(_) => self.channels.dirty.push(Task::of(address, path.key)),
                }
            }
        }
    }
}
