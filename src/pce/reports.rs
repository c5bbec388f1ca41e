//! Takes a router's reports into its record, and marks the flows that they affect.

use std::net::IpAddr;
use std::time::Instant;

use tracing::{debug, info, warn};

use super::Pce;
use super::channels::{Member, Task, flaw};
use super::install::{MANUAL_PREFIX, Obstacle};
use super::router::{Job, Key, Lsp, PathLsp, Registration, Role, Router};
use super::sources::Refusal;
use crate::api::ManualPath;
use crate::bier::Flow;
use crate::pcep::object::{self, Assist, LeafType, Msr, Notification, Operational};
use crate::pcep::{CloseReason, ErrorCode, Fault, Item};

fn unusable(cause: &str) -> Fault {
    Fault::new(ErrorCode::REPORT_REFUSED, cause)
}

/// The one flow that an item names, in its SRP or in a FLOWSPEC.
pub fn flow_of(item: &Item) -> Option<Flow> {
    let mut flows = item.flowspecs.iter().filter_map(|spec| spec.flow);
    let only = flows.next().filter(|_| flows.next().is_none());
    item.srp.and_then(|srp| srp.flow).map(|f| f.flow).or(only)
}

/// The leaves that an item asks for.
pub fn leaves_of(item: &Item) -> impl Iterator<Item = IpAddr> {
    let groups = (item.end_points.iter()).filter(|group| group.leaf_type != LeafType::Removed);
    groups.flat_map(|group| group.leaves.iter().copied())
}

/// The flow of a join or a leave, and whether it is a join.
fn membership(item: &Item) -> Option<(Flow, bool)> {
    if let Some(mri) = &item.mri {
        return Some((mri.flow, mri.subscribe && mri.bier));
    }
    let assist = item.srp?.assist.filter(|a| *a != Assist::FindIngress)?;
    Some((flow_of(item)?, assist == Assist::Join))
}

impl Pce {
    pub(super) fn handle_report(&mut self, now: Instant, address: IpAddr, item: &Item) {
        let Some(header) = &item.lsp else { return };
        if header.plsp_id == 0 {
            if !header.sync {
                self.end_sync(address);
            }
            return;
        }
        self.note_identity(address, item);
        let mut error = header.error.map(|code| format!("LSP error {}", code.0));
        let taken = match header.remove || membership(item).is_some_and(|(_, joins)| !joins) {
            true => {
                self.remove_lsp(address, header.plsp_id);
                Ok(())
            }
            false => self.take_report(address, header, item),
        };
        if let Some(router) = self.routers.get_mut(&address) {
            if header.delegate && !std::mem::replace(&mut router.entrusted, true) {
                // A flow that was joined meanwhile has no LSP whose handover would bring it up.
                let waiting = (router.installs.iter())
                    .filter(|(_, install)| install.obstacle == Some(Obstacle::Standby));
                for key in waiting.map(|(key, _)| *key).collect::<Vec<_>>() {
                    router.enqueue(Job::Install(key));
                }
            }
            if let Some(key) = router.awaited.get(&item.srp_id())
                && let Some(request) = router.installs.get(key).and_then(|i| i.request.as_ref())
                && request.srp_id == item.srp_id()
                && let Some((lsp, path)) = router.path(*key)
                && !request.is_met(lsp, path)
            {
                error = error.or(Some("the router kept what it had".into()));
            }
        }
        self.answered(now, address, item.srp_id(), error);
        let overfull =
            (self.routers.get(&address)).is_some_and(|r| r.size > self.config.pce.max_lsps);
        if overfull {
            self.remove_lsp(address, header.plsp_id);
        }
        let Some(session) = self.sessions.get_mut(address) else {
            return;
        };
        if let Err(fault) = taken {
            session.refuse(item, fault);
        } else if overfull {
            // RFC 8231 section 5.6.
            session.notify(Notification::RESOURCE_LIMIT);
            session.close(CloseReason::Unexplained, "it has more LSPs than max-lsps");
        }
    }

    fn note_identity(&mut self, address: IpAddr, item: &Item) {
        let identifiers = item.lsp.as_ref().and_then(|lsp| lsp.identifiers);
        let prefix = identifiers.map(|identifiers| identifiers.bfr_prefix);
        if let Some(router) = self.routers.get_mut(&address)
            && prefix.is_some_and(|prefix| !prefix.is_unspecified())
            && !router.identified
        {
            (router.reported_prefix, router.identified) = (prefix, true);
            self.identify(address);
        }
        let Some(router) = self.routers.get(&address) else {
            return;
        };
        let info = (item.mri.as_ref().and_then(|mri| mri.info))
            .or(item.msr.as_ref().and_then(|msr| msr.info))
            .map(|info| (info.sub_domain, info.bfr_id, Some(info.bsl)));
        let place = info.or(identifiers.map(|ids| (ids.sub_domain, ids.bfr_id, None)));
        if let Some((sub_domain, id, bsl)) = place
            && self.topology.report(router.prefix, sub_domain, id, bsl)
        {
            router.joins().for_each(|flow| self.channels.touch(flow));
        }
    }

    fn take_report(
        &mut self,
        address: IpAddr,
        header: &object::Lsp,
        item: &Item,
    ) -> Result<(), Fault> {
        let Some(router) = self.routers.get(&address) else {
            return Ok(());
        };
        let known = router.lsps.get(&header.plsp_id).filter(|lsp| !lsp.stale);
        if let Some((flow, _)) = membership(item) {
            self.take_join(address, header, item, flow)
        } else if let Some(msr) = &item.msr {
            self.take_registration(address, header, item, msr)
        } else if let Some(Role::Join(flow)) = known.map(|lsp| &lsp.role) {
            self.take_join(address, header, item, *flow)
        } else if known.is_some_and(|lsp| lsp.registration().is_some()) {
            self.take_delegation(address, header);
            Ok(())
        } else if item.setup().is_bier() {
            self.take_path(address, header, item)
        } else {
            // An LSP of some other kind is none of our business.
            Ok(())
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

    fn store(&mut self, address: IpAddr, item: &Item, role: Role) -> Option<&mut Router> {
        let (router, header) = (self.routers.get_mut(&address)?, item.lsp.as_ref()?);
        let lsp = Lsp {
            role,
            setup: item.setup(),
            delegated: header.delegate,
            stale: false,
        };
        router.put_lsp(header.plsp_id, lsp);
        Some(router)
    }

    fn take_join(
        &mut self,
        address: IpAddr,
        header: &object::Lsp,
        item: &Item,
        flow: Flow,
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
        let info = item.mri.as_ref().and_then(|mri| mri.info);
        let member = Member {
            router: address,
            plsp_id,
            sub_domain: (info.map(|info| info.sub_domain))
                .or(header.identifiers.map(|ids| ids.sub_domain))
                .or(old.and_then(|old| old.sub_domain)),
            receivers: (item.mrs.first().map(|mrs| mrs.receivers))
                .or(old.map(|old| old.receivers))
                .unwrap_or(1),
        };
        let news = self.channels.join(flow, member);
        if let Some(router) = self.store(address, item, Role::Join(flow)).filter(|_| news) {
            debug!(target: "event", router = %router.prefix, %flow, "joined");
        }
        Ok(())
    }

    fn take_registration(
        &mut self,
        address: IpAddr,
        header: &object::Lsp,
        item: &Item,
        msr: &Msr,
    ) -> Result<(), Fault> {
        let prefix = (msr.source.filter(|_| msr.bier))
            .ok_or_else(|| unusable("an MSR needs the B flag and a source"))?;
        let plsp_id = header.plsp_id;
        let old = self.predecessor(address, plsp_id, |role| {
            matches!(role, Role::Source(old) if (old.rd(), old.prefix) == (msr.vpn.rd, prefix))
        });
        let old = old.as_ref().and_then(Lsp::registration);
        let registration = Registration {
            prefix,
            vpn: msr.vpn,
            info: msr.info,
            key: msr.auxiliary.clone(),
            revoked: !msr.register,
            refusal: None,
            inherited: old.map_or(header.operational == Operational::Active, |old| {
                old.inherited
            }),
            epoch: 0,
        };
        self.store(address, item, Role::Source(Box::new(registration)));
        self.judge_registration(address, plsp_id, true);
        Ok(())
    }

    /// An acknowledgement, or a change of delegate, has no MSR.
    fn take_delegation(&mut self, address: IpAddr, header: &object::Lsp) {
        let router = self.routers.get_mut(&address);
        if let Some(lsp) = router.and_then(|router| router.lsps.get_mut(&header.plsp_id))
            && lsp.delegated != header.delegate
        {
            lsp.delegated = header.delegate;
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
            _ if registration.revoked => {
                info!(target: "event", router = %by, %source, "source revoked")
            }
            Some(cause) => warn!(target: "event", router = %by, %source, %cause, "source refused"),
            None => info!(target: "event", router = %by, %source, "source registered"),
        }
        router.enqueue(Job::AnswerRegistration(plsp_id));
        self.channels.touch_source(rd, source);
        self.sessions.wake(address);
    }

    fn take_path(
        &mut self,
        address: IpAddr,
        header: &object::Lsp,
        item: &Item,
    ) -> Result<(), Fault> {
        let reported = item.ero.as_ref().map(|ero| ero.path()).transpose();
        let tree = reported.map_err(unusable)?.flatten().map(|path| path.tree);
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
            p2mp: header.p2mp,
            up: header.operational.is_up(),
            sub_domain: header.identifiers.map(|ids| ids.sub_domain),
            tree: tree.clone(),
            leaves: match old.filter(|_| item.end_points.is_empty()) {
                Some(old) => old.leaves.clone(),
                None => leaves_of(item).collect(),
            },
            objective: item.objective.or(old.and_then(|old| old.objective)),
        };
        let handed_over = header.delegate && !old_lsp.as_ref().is_some_and(|old| old.delegated);
        let redefined =
            old.is_none_or(|old| (&old.leaves, old.objective) != (&path.leaves, path.objective));
        let Some(router) = self.store(address, item, Role::Path(Box::new(path))) else {
            return Ok(());
        };
        let install = router.installs.entry(key).or_default();
        let is_new = install.plsp_id.replace(plsp_id) != Some(plsp_id);
        let answer = install.request.is_some() && item.srp_id() != 0;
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
    fn key_for(&self, address: IpAddr, plsp_id: u32, item: &Item) -> Key {
        let router = self.routers.get(&address);
        let known = router.and_then(|router| router.lsps.get(&plsp_id)?.path());
        let Some((flow, router)) = flow_of(item)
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
                debug!(target: "event", router = %router.prefix, %flow, "left");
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
