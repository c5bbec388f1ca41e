//! A forwarder that only holds its tables. Like the kernel's, they outlive the agent.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Instant;

use crate::bier::Bift;
use crate::model::Forwarder;
use crate::model::oam::{Arrival, Departure, Oam, Tag, Tally};
use crate::model::tables::*;

#[derive(Default)]
pub struct Tables {
    pub settings: Option<Settings>,
    pub ports: BTreeMap<u32, Port>,
    pub bifts: BTreeMap<u32, Bift>,
    pub flows: BTreeMap<FlowKey, Imposition>,
    pub deliveries: BTreeMap<DeliveryKey, Vec<u32>>,
    /// How often a port or a BIFT has been set.
    pub changes: usize,
    /// How often a flow or a delivery has.
    pub flow_changes: usize,

    /// No packet passes, so the counters read whatever a test has put here.
    pub sent: BTreeMap<u16, Traffic>,
    pub delivered: BTreeMap<DeliveryKey, FlowCounters>,
    pub drops: BTreeMap<&'static str, u64>,

    pub oam_arrivals: Vec<Arrival>,
    pub oam_departures: Vec<Departure>,

    /// It takes no new flow or delivery.
    pub is_full: bool,
    pub refuses_bifts: bool,
    /// It cannot start on this port.
    pub refusing_port: Option<&'static str>,
}

pub struct Holder {
    tables: Rc<RefCell<Tables>>,
    old_flows: BTreeSet<FlowKey>,
    old_deliveries: BTreeSet<DeliveryKey>,
}

impl Holder {
    pub fn adopt(tables: &Rc<RefCell<Tables>>) -> Self {
        Self {
            old_flows: tables.borrow().flows.keys().copied().collect(),
            old_deliveries: tables.borrow().deliveries.keys().copied().collect(),
            tables: tables.clone(),
        }
    }
}

fn set<K: Ord, V>(
    table: &mut BTreeMap<K, V>,
    is_full: bool,
    key: K,
    value: Option<V>,
) -> Result<(), ForwardError> {
    match value {
        Some(_) if is_full && !table.contains_key(&key) => {
            return Err(ForwardError::full(table.len(), "entries"));
        }
        Some(value) => table.insert(key, value),
        None => table.remove(&key),
    };
    Ok(())
}

/// It counts no marks, for no packet passes.
impl Oam for Holder {
    fn listen(&mut self, _wake: Box<dyn Fn() + Send + Sync>) {}

    fn take_arrivals(&mut self) -> Vec<Arrival> {
        std::mem::take(&mut self.tables.borrow_mut().oam_arrivals)
    }

    fn send(&mut self, departure: &Departure) {
        self.tables
            .borrow_mut()
            .oam_departures
            .push(departure.clone());
    }

    fn set_counted(&mut self, _tag: Tag, is_on: bool) -> bool {
        is_on
    }

    fn set_marked(&mut self, _flow: DeliveryKey, _tag: Option<Tag>) {}

    fn tally(&self, _tag: Tag) -> Tally {
        Tally::default()
    }

    fn take_unwatched(&mut self) -> Vec<(DeliveryKey, Traffic)> {
        Vec::new()
    }
}

impl Forwarder for Holder {
    fn oam(&mut self) -> Option<&mut dyn Oam> {
        Some(self)
    }

    fn backend(&self) -> Backend {
        Backend::default()
    }

    fn set_settings(&mut self, settings: Settings) -> Result<(), ForwardError> {
        self.tables.borrow_mut().settings = Some(settings);
        Ok(())
    }

    fn set_port(&mut self, ifindex: u32, port: Option<Port>) -> Result<(), ForwardError> {
        let mut tables = self.tables.borrow_mut();
        tables.changes += 1;
        set(&mut tables.ports, false, ifindex, port)
    }

    fn set_bift(&mut self, bift_id: u32, bift: Option<Bift>) -> Result<(), ForwardError> {
        let mut tables = self.tables.borrow_mut();
        if tables.refuses_bifts {
            return Err(ForwardError("out of memory".into()));
        }
        tables.changes += 1;
        set(&mut tables.bifts, false, bift_id, bift)
    }

    fn set_flow(&mut self, key: FlowKey, tree: Option<Imposition>) -> Result<(), ForwardError> {
        self.old_flows.remove(&key);
        let tables = &mut *self.tables.borrow_mut();
        tables.flow_changes += 1;
        set(&mut tables.flows, tables.is_full, key, tree)
    }

    fn set_delivery(
        &mut self,
        key: DeliveryKey,
        ports: Option<Vec<u32>>,
    ) -> Result<(), ForwardError> {
        self.old_deliveries.remove(&key);
        let tables = &mut *self.tables.borrow_mut();
        tables.flow_changes += 1;
        set(&mut tables.deliveries, tables.is_full, key, ports)
    }

    fn start(&mut self) -> Result<(), ForwardError> {
        match self.tables.borrow().refusing_port {
            Some(name) => Err(ForwardError(format!("cannot receive from {name}"))),
            None => Ok(()),
        }
    }

    fn was_running(&self) -> bool {
        !self.tables.borrow().bifts.is_empty()
    }

    fn has_inherited(&self) -> bool {
        !self.old_flows.is_empty() || !self.old_deliveries.is_empty()
    }

    fn inherited_flows(&self) -> Vec<FlowKey> {
        self.old_flows.iter().copied().collect()
    }

    fn inherited_deliveries(&self) -> Vec<(DeliveryKey, Vec<u32>)> {
        let tables = self.tables.borrow();
        self.old_deliveries
            .iter()
            .map(|key| (*key, tables.deliveries[key].clone()))
            .collect()
    }

    fn sweep(&mut self) -> Result<(), ForwardError> {
        let mut tables = self.tables.borrow_mut();
        tables.flow_changes += 1;
        tables.flows.retain(|key, _| !self.old_flows.remove(key));
        tables
            .deliveries
            .retain(|key, _| !self.old_deliveries.remove(key));
        Ok(())
    }

    fn collect_garbage(&mut self, _: Instant) -> Option<Instant> {
        None
    }

    fn flow_counters(&self, _: &FlowKey) -> Option<FlowCounters> {
        None
    }

    fn delivery_counters(&self, key: &DeliveryKey) -> Option<FlowCounters> {
        self.tables.borrow().delivered.get(key).copied()
    }

    fn adjacency_counters(&self, counter: u16) -> Traffic {
        let tables = self.tables.borrow();
        tables.sent.get(&counter).copied().unwrap_or_default()
    }

    fn totals(&self) -> BTreeMap<&'static str, u64> {
        BTreeMap::new()
    }

    fn drops(&self) -> BTreeMap<&'static str, u64> {
        self.tables.borrow().drops.clone()
    }

    fn clear_counters(&mut self) {
        let mut tables = self.tables.borrow_mut();
        tables.sent.clear();
        tables.delivered.clear();
        tables.drops.clear();
    }
}
