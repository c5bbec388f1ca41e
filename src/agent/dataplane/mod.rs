//! The forwarder, and what the agent has asked it to hold.
//!
//! [`Dataplane`] owns the forwarder. `Flows` arbitrates between the claims on each flow that
//! enters the domain here, `Deliveries` writes those that leave it, and `Takeover` removes what an
//! earlier agent left. Whatever the forwarder refuses is tried again every second.

mod deliveries;
mod drop_alarms;
mod flows;
mod leftovers;
mod merges;
mod takeover;
#[cfg(test)]
mod tests;
mod ttl_alarm;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::deliveries::Deliveries;
use self::drop_alarms::DropAlarms;
pub use self::flows::{Changes, Claimant, Flows, Origin};
pub use self::merges::{Followed, Merges};
use self::takeover::{CATCH_UP, Takeover};
use self::ttl_alarm::{SAMPLE_INTERVAL, TtlAlarm};
use crate::api::after;
use crate::bier::{Flow, Tree};
use crate::config::agent::AgentConfig;
use crate::model::Forwarder;
use crate::model::tables::{DeliveryKey, FlowCounters, FlowKey, ForwardError};
use crate::model::{Deadlines, Json, Records};

const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// The next attempt at all that the forwarder has refused.
    Retry,
    /// The forwarder has garbage to free.
    Collect,
    /// The next reading of the counters that `TtlAlarm` and `Merges` follow.
    Sample,
    /// The same for `DropAlarms`.
    Drops,
    /// New flows have stopped coming, so the PCE does not want the leftovers that they cover.
    Leftovers,
}

pub struct Dataplane {
    config: Arc<AgentConfig>,
    forwarder: Box<dyn Forwarder>,
    flows: Flows,
    deliveries: Deliveries,
    takeover: Takeover,
    ttl_alarm: TtlAlarm,
    drop_alarms: DropAlarms,
    merges: Merges,
    timers: Deadlines<Timer>,
    has_new_flows: bool,
}

impl Dataplane {
    /// `own_bits` are this router's BIER-TE bits, each with its sub-domain. It takes its own record
    /// out of `saved`.
    pub fn new(
        config: Arc<AgentConfig>,
        own_bits: BTreeSet<(u8, u32)>,
        forwarder: Box<dyn Forwarder>,
        saved: &mut Records,
    ) -> Self {
        Self {
            flows: Flows::new(config.clone(), own_bits),
            deliveries: Deliveries::default(),
            takeover: Takeover::new(saved, forwarder.has_inherited()),
            ttl_alarm: TtlAlarm::new(&*forwarder),
            drop_alarms: DropAlarms::new(&*forwarder),
            merges: Merges::default(),
            timers: Deadlines::default(),
            has_new_flows: false,
            config,
            forwarder,
        }
    }

    pub fn configure(&mut self, config: Arc<AgentConfig>, own_bits: BTreeSet<(u8, u32)>) {
        self.config = config.clone();
        self.flows.configure(&mut *self.forwarder, config, own_bits);
    }

    pub fn forwarder(&self) -> &dyn Forwarder {
        &*self.forwarder
    }

    /// For the fabric, which writes the ports and BIFTs.
    pub fn forwarder_mut(&mut self) -> &mut dyn Forwarder {
        &mut *self.forwarder
    }

    pub fn clear_counters(&mut self) {
        self.forwarder.clear_counters();
        self.merges.acknowledge();
        self.ttl_alarm = TtlAlarm::new(&*self.forwarder);
        self.drop_alarms = DropAlarms::new(&*self.forwarder);
    }

    pub fn flows(&self) -> &Flows {
        &self.flows
    }

    pub fn sample_merges(&mut self, now: Instant) {
        self.merges.sample(now, &mut *self.forwarder);
    }

    pub fn merges(&self) -> &Merges {
        &self.merges
    }

    /// Has the packets of a flow counted, whether or not it has a tree here.
    pub fn watch(&mut self, flow: Flow) -> Option<FlowKey> {
        let (label, Flow { source, group, .. }) = (self.config.label(flow.rd)?, flow);
        Some(FlowKey {
            label,
            group,
            source,
        })
        .filter(|key| self.forwarder.set_watch(key, true))
    }

    pub fn unwatch(&mut self, key: FlowKey) {
        self.forwarder.set_watch(&key, false);
    }

    /// Only a change in this means anything.
    pub fn packets_heard(&self, key: &FlowKey) -> u64 {
        let forwarded = self.forwarder.flow_counters(key).unwrap_or_default();
        forwarded.traffic.packets + self.forwarder.watched_packets(key)
    }

    pub fn flow_counters(&self, flow: Flow) -> Option<FlowCounters> {
        self.forwarder.flow_counters(&self.flows.key_of(flow)?)
    }

    /// Adds or replaces a claim. If the forwarder refuses, it is tried again later.
    pub fn claim(&mut self, flow: Flow, by: Claimant, tree: Option<Tree>) {
        self.flows.claim(&mut *self.forwarder, flow, by, tree);
    }

    /// Adds or replaces a claim. If the forwarder refuses, all stays as it was.
    pub fn try_claim(
        &mut self,
        flow: Flow,
        by: Claimant,
        tree: Option<Tree>,
    ) -> Result<(), ForwardError> {
        self.flows.try_claim(&mut *self.forwarder, flow, by, tree)
    }

    pub fn release(&mut self, flow: Flow, by: Claimant) {
        self.flows.release(&mut *self.forwarder, flow, by);
    }

    pub fn take_changes(&mut self) -> Changes {
        let changes = self.flows.take_changes();
        self.has_new_flows |= changes.forwarded.iter().any(|&(_, held)| held);
        changes
    }

    pub fn set_delivery(&mut self, key: DeliveryKey, ports: Option<Vec<u32>>) {
        self.deliveries.set(&mut *self.forwarder, key, ports);
    }

    /// Those that have a port.
    pub fn deliveries_after(&self, last: Option<DeliveryKey>) -> impl Iterator<Item = DeliveryKey> {
        self.deliveries.wanted().range(after(last)).copied()
    }

    pub fn delivers(&self, key: &DeliveryKey) -> bool {
        self.deliveries.wanted().contains(key)
    }

    /// What the forwarder still delivers, if no state file says who the members are.
    pub fn unrecorded_deliveries(&self) -> Option<Vec<(DeliveryKey, Vec<u32>)>> {
        let is_lost = self.takeover.is_state_lost();
        is_lost.then(|| self.forwarder.inherited_deliveries())
    }

    /// Takes the ports over. The tables must have been filled.
    pub fn start(&mut self, now: Instant) {
        self.takeover.start(now, &mut *self.forwarder);
        self.timers.set(Timer::Drops, now + drop_alarms::INTERVAL);
        self.timers.set(Timer::Sample, now + SAMPLE_INTERVAL);
    }

    /// Whether flows that nobody knows of may be running.
    pub fn has_leftovers(&self) -> bool {
        self.takeover.has_leftovers()
    }

    pub fn is_started(&self) -> bool {
        self.takeover.is_started()
    }

    /// Ends a batch of changes. `served_for` says when a usable PCE will have been synchronised
    /// for so long: until then, it may ask again for what an earlier agent left.
    pub fn advance(&mut self, now: Instant, served_for: impl Fn(Duration) -> Option<Instant>) {
        let sweep_at = self.takeover.sweep_deadline(&self.config, served_for);
        if sweep_at.is_some_and(|due| due <= now) {
            self.takeover.sweep(&mut *self.forwarder);
        }
        if std::mem::take(&mut self.has_new_flows) && self.takeover.has_leftovers() {
            self.timers.set(Timer::Leftovers, now + CATCH_UP);
        }
        let collect_at = self.forwarder.collect_garbage(now);
        self.timers.set(Timer::Collect, collect_at);
        let has_refusals = !self.deliveries.is_settled()
            || self.flows.failures().is_some()
            || self.takeover.problems().next().is_some();
        if has_refusals && self.timers.get(&Timer::Retry).is_none() {
            self.timers.set(Timer::Retry, now + RETRY);
        }
    }

    pub fn deadline(&self, served_for: impl Fn(Duration) -> Option<Instant>) -> Option<Instant> {
        let sweep_at = self.takeover.sweep_deadline(&self.config, served_for);
        sweep_at.into_iter().chain(self.timers.next()).min()
    }

    /// The sweep and the garbage wait for the `advance` that follows.
    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(timer) = self.timers.pop_due(now) {
            match timer {
                Timer::Retry => {
                    self.deliveries.retry(&mut *self.forwarder);
                    self.flows.retry_failed(&mut *self.forwarder);
                    self.takeover.retry(now, &mut *self.forwarder);
                }
                Timer::Sample => {
                    self.ttl_alarm.sample(&*self.forwarder);
                    self.sample_merges(now);
                    self.timers.set(Timer::Sample, now + SAMPLE_INTERVAL);
                }
                Timer::Drops => {
                    self.drop_alarms.sample(&*self.forwarder);
                    self.timers.set(Timer::Drops, now + drop_alarms::INTERVAL);
                }
                Timer::Leftovers => {
                    let removed =
                        leftovers::remove_covered(&mut *self.forwarder, self.flows.installed());
                    self.has_new_flows |= removed.is_err();
                }
                Timer::Collect => {}
            }
        }
    }

    pub fn poll_save(&mut self) -> Option<(String, Option<Json>)> {
        self.takeover.poll_save()
    }

    pub fn problems(&self) -> Vec<String> {
        let mut problems = Vec::from_iter(self.takeover.problems().cloned());
        if let Some((count, flow, error)) = self.flows.failures() {
            problems.push(format!(
                "The forwarder refused {count} flows, {flow} among them, which are tried again every second: {error}."
            ));
        }
        problems.extend(self.deliveries.problem());
        problems.extend(self.drop_alarms.problems());
        problems.extend(self.ttl_alarm.problem(&*self.forwarder));
        problems
    }
}
