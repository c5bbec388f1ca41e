//! The sole owner of what each ingress should hold, does hold, and has been sent.
//!
//! `Installs` has an `Ingress` for each router, and an index from flows to them. An `Ingress` has
//! an `Install` for each tree: the planner's `Placement` beside the router's `Path` or `Fis`. A
//! change only queues a job; `reconcile` builds the message when the session can take it, so
//! changes coalesce and a slow router costs no memory.

mod ero;
mod ingress;
mod li;
mod order;
mod quota;
mod reconcile;
mod record;
mod request;
mod sender;

use std::net::IpAddr;
use std::ops::Bound;
use std::time::Instant;

use foldhash::HashMap;

pub use self::ero::MANUAL_PREFIX;
use self::ingress::{Effect, Ingress, Job, Timer};
pub use self::record::{Caveats, Install, Obstacle, Placement, Unmerged};
pub use self::sender::Context;
use super::change::{Change, TreeKey};
use super::queue::Queue;
use super::routers::Router;
use super::shares::Account;
use crate::bier::{Flow, Tree};
use crate::model::{Deadlines, SortedMap};
use crate::pcep::Session;
use crate::pcep::model::{FlowRate, Forwarding, LspStatus, PathAttributes};

/// Routers go by the addresses of their sessions.
#[derive(Default)]
pub struct Installs {
    ingresses: SortedMap<IpAddr, Ingress>,
    /// The routers that have an install for each flow.
    by_flow: HashMap<Flow, Vec<IpAddr>>,
    timers: Deadlines<(IpAddr, TreeKey, Timer)>,
    /// The routers that may have something to be sent.
    awake: Queue<IpAddr>,
    last_serial: u64,
    changes: Vec<Change>,
    touched: Vec<Flow>,
    updates: u64,
    refusals: u64,
}

impl Installs {
    pub fn get(&self, address: IpAddr, key: TreeKey) -> Option<&Install> {
        self.ingresses.get(&address)?.get(key)
    }

    pub fn of_flow(&self, flow: Flow) -> impl Iterator<Item = (IpAddr, &Install)> {
        let addresses = self.by_flow.get(&flow).into_iter().flatten();
        addresses
            .filter_map(move |&address| Some((address, self.get(address, TreeKey::Flow(flow))?)))
    }

    pub fn is_installed(&self, flow: Flow) -> bool {
        self.by_flow.contains_key(&flow)
    }

    /// Whether some router has a path for the flow in its own config.
    pub fn is_configured(&self, flow: Flow) -> bool {
        self.of_flow(flow)
            .any(|(_, install)| install.own_path().is_some())
    }

    pub fn keys_of(&self, address: IpAddr) -> impl Iterator<Item = TreeKey> {
        let ingress = self.ingresses.get(&address).into_iter();
        ingress.flat_map(|ingress| ingress.range(Bound::Unbounded).map(|(key, _)| key))
    }

    pub fn unsorted_at(&self, address: IpAddr) -> impl Iterator<Item = (&TreeKey, &Install)> {
        let ingress = self.ingresses.get(&address).into_iter();
        ingress.flat_map(Ingress::unsorted)
    }

    pub fn count_of(&self, address: IpAddr) -> usize {
        self.ingresses.get(&address).map_or(0, Ingress::len)
    }

    pub fn has_too_many_fis(&self, address: IpAddr) -> bool {
        self.ingresses
            .get(&address)
            .is_some_and(Ingress::has_too_many_fis)
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, TreeKey, &Install)> {
        self.after(None)
    }

    /// In order of router and key.
    pub fn after(
        &self,
        last: Option<(IpAddr, TreeKey)>,
    ) -> impl Iterator<Item = (IpAddr, TreeKey, &Install)> {
        let first = last.map_or(Bound::Unbounded, |(address, _)| Bound::Included(address));
        self.ingresses
            .range((first, Bound::Unbounded))
            .flat_map(move |(&address, ingress)| {
                let resumed = last.filter(|(at, _)| *at == address);
                let start = resumed.map_or(Bound::Unbounded, |(_, key)| Bound::Excluded(key));
                ingress
                    .range(start)
                    .map(move |(key, install)| (address, key, install))
            })
    }

    pub fn awaits_answer(&self, address: IpAddr) -> bool {
        self.ingresses
            .get(&address)
            .is_some_and(Ingress::awaits_answer)
    }

    /// Of the accounts that want a tree at a router, the one to charge, and whether it has room.
    pub fn sponsor(
        &self,
        address: IpAddr,
        accounts: impl Iterator<Item = Account>,
    ) -> Option<(Account, bool)> {
        let quota = self.ingresses.get(&address)?.quota();
        let sponsor = quota.least_charged(accounts)?;
        Some((sponsor, quota.admits(sponsor)))
    }

    /// The changes that were sent to ingresses, and those that they refused.
    pub fn counters(&self) -> (u64, u64) {
        (self.updates, self.refusals)
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    /// The flows whose trees may have changed since the last call.
    pub fn take_touched(&mut self) -> Vec<Flow> {
        self.touched.dedup();
        std::mem::take(&mut self.touched)
    }

    pub fn take_rate(&mut self, address: IpAddr, rate: FlowRate) {
        self.with(address, |ingress| ingress.take_rate(rate));
    }

    pub fn has_awake(&self) -> bool {
        !self.awake.is_empty()
    }

    pub fn next_awake(&mut self) -> Option<IpAddr> {
        self.awake.pop()
    }

    /// Every change to an `Ingress` goes through here, which is what keeps the index true.
    fn with<T>(&mut self, address: IpAddr, change: impl FnOnce(&mut Ingress) -> T) -> T {
        let ingress = self
            .ingresses
            .get_or_insert_with(address, || Ingress::new(address));
        let result = change(ingress);
        for effect in ingress.take_effects() {
            match effect {
                Effect::Added(flow) => self.by_flow.entry(flow).or_default().push(address),
                Effect::Dropped(key) => self.unindex(address, key),
                Effect::Touched(flow) => self.touched.push(flow),
                Effect::Changed(change) => self.changes.push(change),
                // A wait that has begun is not prolonged by each new plan.
                Effect::SetTimer(key, Timer::Lag, _)
                    if self.timers.get(&(address, key, Timer::Lag)).is_some() => {}
                Effect::SetTimer(key, timer, due) => self.timers.set((address, key, timer), due),
                Effect::Sent => self.updates += 1,
                Effect::Refused => self.refusals += 1,
            }
        }
        result
    }

    fn unindex(&mut self, address: IpAddr, key: TreeKey) {
        for timer in [Timer::Retry, Timer::Lag] {
            self.timers.cancel(&(address, key, timer));
        }
        let Some(flow) = key.flow() else {
            return;
        };
        let addresses = self.by_flow.entry(flow).or_default();
        addresses.retain(|other| *other != address);
        if addresses.is_empty() {
            self.by_flow.remove(&flow);
            self.changes.push(Change::Flow(flow));
        }
    }

    pub fn place(&mut self, address: IpAddr, key: TreeKey, placement: Placement) {
        self.last_serial += 1;
        let serial = self.last_serial;
        self.with(address, |ingress| ingress.place(key, placement, serial));
        self.awake.push(address);
    }

    pub fn start_afresh(&mut self, flow: Flow) {
        for address in self.by_flow.get(&flow).cloned().unwrap_or_default() {
            self.with(address, |ingress| ingress.start_afresh(TreeKey::Flow(flow)));
        }
    }

    pub fn send_verdicts(&mut self, address: IpAddr, registrations: impl IntoIterator<Item = u32>) {
        for plsp_id in registrations {
            self.with(address, |ingress| ingress.enqueue(Job::Verdict(plsp_id)));
            self.awake.push(address);
        }
    }

    pub fn send_counts(&mut self) {
        self.ingresses
            .unsorted_values_mut()
            .for_each(Ingress::enqueue_counts);
        self.awake
            .extend(self.ingresses.iter().map(|(address, _)| *address));
    }

    /// Returns the leaves that the path had before, unless the report answers a request of ours.
    pub fn take_path(
        &mut self,
        now: Instant,
        (address, key): (IpAddr, TreeKey),
        lsp: &LspStatus,
        attributes: &PathAttributes,
        tree: Option<&Tree>,
    ) -> Option<Vec<IpAddr>> {
        self.with(address, |ingress| {
            ingress.take_path(now, key, lsp, attributes, tree)
        })
    }

    pub fn remove_path(&mut self, address: IpAddr, key: TreeKey, plsp_id: u32) {
        self.with(address, |ingress| ingress.remove_path(key, plsp_id));
    }

    pub fn concede(&mut self, address: IpAddr, key: TreeKey) {
        self.with(address, |ingress| ingress.concede(key));
    }

    pub fn take_fi(&mut self, now: Instant, address: IpAddr, plsp_id: u32, set: &Forwarding) {
        self.with(address, |ingress| ingress.take_fi(now, plsp_id, set));
    }

    /// False if no install waited for this answer.
    pub fn answered(
        &mut self,
        now: Instant,
        router: &Router,
        srp_id: u32,
        error: Option<String>,
    ) -> bool {
        srp_id != 0
            && self.with(router.address, |ingress| {
                ingress.answered(now, srp_id, router.prefix, error)
            })
    }

    pub fn synchronised(&mut self, now: Instant, router: &Router) {
        self.with(router.address, |ingress| {
            ingress.synchronised(now, router.features.fi_reports)
        });
    }

    pub fn lose_session(&mut self, address: IpAddr) {
        self.with(address, Ingress::lose_session);
    }

    pub fn forget(&mut self, address: IpAddr) {
        for key in Vec::from_iter(self.keys_of(address)) {
            self.unindex(address, key);
            self.touched.extend(key.flow());
            self.changes.extend(key.flow().map(Change::Egresses));
        }
        self.ingresses.remove(&address);
    }

    pub fn transmit(&mut self, now: Instant, session: &mut Session, context: Context) {
        self.with(context.router.address, |ingress| {
            ingress.transmit(now, session, context)
        });
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some((address, key, timer)) = self.timers.pop_due(now) {
            self.with(address, |ingress| ingress.handle_timer(key, timer));
            self.awake.push(address);
        }
    }
}
