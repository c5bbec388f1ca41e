//! Routers coming and going: who may connect, who a session belongs to, and what a loss means.

use std::net::IpAddr;
use std::time::Instant;

use bytes::Bytes;

use super::channels::Task;
use super::router::{Job, Key, Presence, Router};
use super::{Pce, Timer};
use crate::model;
use crate::model::stream::{StreamAction, StreamId};
use crate::pcep::{CloseReason, Event, Role, Session};

/// Sessions, and routers that are held without one.
pub const MAX_ROUTERS: usize = 4096;

impl Pce {
    pub(super) fn allows(&self, address: IpAddr) -> bool {
        let mut allowed = self.config.pce.allow.iter();
        allowed.any(|prefix| prefix.0.contains(&address))
    }

    pub(super) fn accept(&mut self, now: Instant, stream: StreamId, address: IpAddr) {
        let full = self.sessions.addresses().len().max(self.routers.len()) >= MAX_ROUTERS;
        let refusal = match () {
            _ if self.closing => Some("the PCE is stopping"),
            _ if !self.allows(address) => Some("the address is not in allow"),
            _ if full && !self.routers.contains_key(&address) => Some("there are too many routers"),
            _ => None,
        };
        if let Some(cause) = refusal {
            model::Event::SessionRefused {
                peer: address,
                cause: cause.into(),
            }
            .emit();
            self.counters.refused_connections += 1;
            return (self.sessions).refuse(stream, StreamAction::Close(Bytes::new()));
        }
        if let Some(old) = self.sessions.get_mut(address) {
            if old.up_since().is_some() {
                // If the old connection is half open, this brings the reset that frees it.
                old.send_keepalive();
                self.sessions.wake(address);
                return (self.sessions).refuse(stream, Session::refuse_second_connection());
            }
            self.close(now, address, "the peer connected again");
        }
        self.counters.sessions += 1;
        let settings = self.session_settings(Role::Pce);
        let number = self.counters.sessions as u8;
        let session = Session::new(now, settings, address.to_string(), number);
        self.sessions.open(stream, address, session);
    }

    pub(super) fn close(&mut self, now: Instant, address: IpAddr, cause: &str) {
        if let Some(session) = self.sessions.get_mut(address) {
            session.close(CloseReason::Unexplained, cause);
        }
        self.take_events(now, address);
    }

    pub(super) fn close_all(&mut self, now: Instant, cause: &str) {
        for address in self.sessions.addresses().collect::<Vec<_>>() {
            self.close(now, address, cause);
        }
    }

    pub(super) fn take_events(&mut self, now: Instant, address: IpAddr) {
        while let Some(event) = (self.sessions.get_mut(address)).and_then(|s| s.poll_event(now)) {
            match event {
                Event::Up => self.session_up(now, address),
                Event::Report(report) => self.handle_report(now, address, &report),
                Event::EndOfSync => self.end_sync(address),
                Event::Request(request) => self.handle_request(address, &request),
                Event::Error(error) => {
                    let cause = format!("error {}", error.code);
                    self.answered(now, address, error.srp_id.unwrap_or(0), Some(cause));
                }
                // A request is answered at once, so there is never one to cancel.
                Event::Notification(..) => {}
                Event::Down(cause) => self.session_down(now, address, cause),
                // The session refuses what is meant for a PCC.
                _ => {}
            }
        }
    }

    fn session_up(&mut self, now: Instant, address: IpAddr) {
        let Some(features) = self.sessions.get(address).map(|s| s.features().clone()) else {
            return;
        };
        match features.unusable() {
            Some(cause) => model::Event::SessionUnusable {
                peer: address,
                cause,
            }
            .emit(),
            None => model::Event::SessionUp { peer: address }.emit(),
        }
        let router = self.routers.entry(address).or_insert(Router::new(address));
        (router.presence, router.features) = (Presence::Syncing, features);
        self.start_expiry(now, address);
        self.identify(address);
    }

    fn session_down(&mut self, now: Instant, address: IpAddr, cause: String) {
        self.sessions.remove(now, address);
        model::Event::SessionDown {
            peer: address,
            cause: cause.clone(),
        }
        .emit();
        if self.last_failures.len() >= MAX_ROUTERS {
            self.last_failures.pop_first();
        }
        self.last_failures.insert(address, cause);
        let router = self.routers.get_mut(&address);
        if let Some(router) = router.filter(|router| router.presence != Presence::Lost) {
            router.lose_session();
            self.start_expiry(now, address);
            self.touch_ingress(address);
        }
    }

    /// Sessions that come and go without a synchronisation do not prolong the hold.
    fn start_expiry(&mut self, now: Instant, address: IpAddr) {
        let router = self.routers.get_mut(&address);
        if let Some(router) = router.filter(|router| router.expiry.is_none()) {
            let due = now + self.config.pce.hold_time.0;
            router.expiry = Some(due);
            self.timers.insert((due, Timer::Expiry(address)));
        }
    }

    fn stop_expiry(&mut self, address: IpAddr) {
        if let Some(due) = self.routers.get_mut(&address).and_then(|r| r.expiry.take()) {
            self.timers.remove(&(due, Timer::Expiry(address)));
        }
    }

    pub(super) fn end_sync(&mut self, address: IpAddr) {
        let router = self.routers.get_mut(&address);
        let Some(router) = router.filter(|router| router.presence == Presence::Syncing) else {
            return;
        };
        model::Event::RouterSynchronised {
            peer: address,
            router: router.prefix,
        }
        .emit();
        (router.presence, router.has_synced) = (Presence::Synced, true);
        let registrations = router.registrations().map(|(plsp_id, _)| plsp_id);
        let answers: Vec<Job> = registrations.map(Job::AnswerRegistration).collect();
        router.outbox.extend(answers);
        let prefix = router.prefix;
        self.expire(address);
        // The same router, under the address that it had before.
        let earlier = (self.routers.iter())
            .filter(|(_, other)| other.prefix == prefix && other.presence == Presence::Lost);
        for address in earlier.map(|(address, _)| *address).collect::<Vec<_>>() {
            self.expire(address);
        }
        self.recovery.router_returned();
    }

    /// Drops what a router has not confirmed, and the router too if it has no session.
    pub(super) fn expire(&mut self, address: IpAddr) {
        self.stop_expiry(address);
        let Some(router) = self.routers.get(&address) else {
            return;
        };
        let stale = router.lsps.iter().filter(|(_, lsp)| lsp.stale);
        for plsp_id in stale.map(|(plsp_id, _)| *plsp_id).collect::<Vec<_>>() {
            self.remove_lsp(address, plsp_id);
        }
        self.touch_ingress(address);
        if self.routers[&address].presence != Presence::Lost {
            return;
        }
        let Some(router) = self.routers.remove(&address) else {
            return;
        };
        model::Event::RouterForgotten {
            peer: address,
            router: router.prefix,
        }
        .emit();
        for flow in router.installs.keys().filter_map(|key| key.flow()) {
            self.channels.entry(flow).legs.retain(|leg| *leg != address);
        }
        self.release_prefix(router.prefix, address);
    }

    /// Works out which node of the topology a session belongs to.
    pub(super) fn identify(&mut self, address: IpAddr) {
        let Some(router) = self.routers.get_mut(&address) else {
            return;
        };
        let known = (router.reported_prefix).or_else(|| self.topology.owner_of(address));
        let prefix = known.unwrap_or(router.prefix);
        let old = std::mem::replace(&mut router.prefix, prefix);
        // A guess from the address does not displace a router that has named itself.
        if router.identified || !self.by_prefix.contains_key(&prefix) {
            self.by_prefix.insert(prefix, address);
        }
        if old == prefix {
            return;
        }
        router.joins().for_each(|flow| self.channels.touch(flow));
        self.topology.rename_reports(old, prefix);
        self.release_prefix(old, address);
        self.judge_registrations(address);
        self.touch_ingress(address);
        self.recovery.router_returned();
    }

    fn release_prefix(&mut self, prefix: IpAddr, address: IpAddr) {
        if self.by_prefix.get(&prefix) != Some(&address) {
            return;
        }
        match self
            .routers
            .iter()
            .find(|(_, other)| other.prefix == prefix)
        {
            Some((heir, _)) => drop(self.by_prefix.insert(prefix, *heir)),
            None => {
                self.by_prefix.remove(&prefix);
                self.topology.forget_reports(prefix);
            }
        }
    }

    pub(super) fn judge_registrations(&mut self, address: IpAddr) {
        let registrations = self.routers[&address].registrations();
        for plsp_id in registrations.map(|(id, _)| id).collect::<Vec<_>>() {
            self.judge_registration(address, plsp_id, false);
        }
    }

    /// Marks all that the router is, or could be, the ingress of.
    pub(super) fn touch_ingress(&mut self, address: IpAddr) {
        let Some(router) = self.routers.get(&address) else {
            return;
        };
        let tasks = router.installs.keys().map(|&key| Task::of(address, key));
        self.channels.dirty.extend(tasks);
        let listed = (self.config.sources.iter())
            .filter(|source| source.ingress.contains(&router.prefix))
            .map(|source| (source.rd, source.prefix.0));
        let registered = router.registrations().map(|(_, r)| (r.rd(), r.prefix));
        let told = self.asker.sources_at(router.prefix);
        for (rd, prefix) in listed.chain(registered).chain(told) {
            self.channels.touch_source(rd, prefix);
        }
        let manual = self.channels.manual_names.values();
        (self.channels.dirty).extend(manual.map(|flow| Task::Flow(*flow)));
    }

    pub(super) fn router_at(&self, prefix: IpAddr) -> Option<(IpAddr, &Router)> {
        let address = self.by_prefix.get(&prefix)?;
        Some((*address, self.routers.get(address)?))
    }

    /// Forgets an install that has nothing left to do, and its flow if nobody wants that.
    pub(super) fn drop_if_idle(&mut self, address: IpAddr, key: Key) {
        let Some(router) = self.routers.get_mut(&address) else {
            return;
        };
        let idle = (router.installs.get(&key)).is_some_and(|install| {
            install.wanted.is_none() && install.unreached.is_empty() && !install.is_installed()
        });
        if !idle {
            return;
        }
        router.installs.remove(&key);
        if let Some(flow) = key.flow() {
            let channel = self.channels.entry(flow);
            channel.legs.retain(|leg| *leg != address);
            if channel.legs.is_empty() && !channel.has_demand() {
                self.channels.dirty.push(Task::Flow(flow));
            }
        }
    }
}
