//! The tables of the userspace forwarder, and the lookups in them.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ipnet::IpNet;

use crate::bier::Bift;
use crate::forward::counters::Meter;
use crate::model::tables::{
    DeliveryKey, FlowCounters, FlowKey, ForwardError, Imposition, MAX_ENTRIES, Port, Settings,
};

pub struct Tables {
    pub settings: Option<Settings>,
    pub leaving: Vec<u16>,
    pub ports: BTreeMap<u32, Port>,
    pub bifts: BTreeMap<u32, Bift>,
    pub flows: Entries<FlowKey, Imposition>,
    pub deliveries: Entries<DeliveryKey, Vec<u32>>,
    /// By [`FlowKey::watch_id`].
    pub watches: HashMap<u32, Meter>,
    /// How many flows have each family and pair of prefix lengths (group, then source).
    shapes: BTreeMap<(bool, u8, u8), usize>,
}

pub struct Entries<K, V> {
    name: &'static str,
    map: HashMap<K, Box<Entry<V>>>,
}

pub struct Entry<V> {
    pub value: V,
    pub tally: Tally,
}

#[derive(Default)]
pub struct Tally {
    pub traffic: Meter,
    pub ttl_expired: AtomicU64,
    pub too_big: AtomicU64,
}

impl<K: Eq + Hash, V> Entries<K, V> {
    fn new(name: &'static str) -> Self {
        Self {
            name,
            map: HashMap::new(),
        }
    }

    pub fn set(&mut self, key: K, value: Option<V>) -> Result<(), ForwardError> {
        let is_full = self.map.len() >= MAX_ENTRIES;
        match (self.map.get_mut(&key), value) {
            (_, None) => drop(self.map.remove(&key)),
            (Some(entry), Some(value)) => entry.value = value,
            (None, Some(_)) if is_full => return Err(ForwardError::full(MAX_ENTRIES, self.name)),
            (None, Some(value)) => {
                let tally = Tally::default();
                self.map.insert(key, Box::new(Entry { value, tally }));
            }
        }
        Ok(())
    }

    pub fn counters(&self, key: &K) -> Option<FlowCounters> {
        let tally = &self.map.get(key)?.tally;
        Some(FlowCounters {
            traffic: tally.traffic.read(),
            ttl_expired: tally.ttl_expired.load(Relaxed),
            too_big: tally.too_big.load(Relaxed),
        })
    }

    pub fn clear_counters(&mut self) {
        for entry in self.map.values_mut() {
            entry.tally = Tally::default();
        }
    }
}

impl Tables {
    pub fn new() -> Self {
        Self {
            leaving: Vec::new(),
            settings: None,
            ports: BTreeMap::new(),
            bifts: BTreeMap::new(),
            flows: Entries::new("flows"),
            deliveries: Entries::new("deliveries"),
            watches: HashMap::new(),
            shapes: BTreeMap::new(),
        }
    }

    pub fn set_flow(&mut self, key: FlowKey, tree: Option<Imposition>) -> Result<(), ForwardError> {
        let before = self.flows.map.len();
        self.flows.set(key, tree)?;
        let (group, source) = (key.group, key.source);
        let shape = (
            group.addr().is_ipv6(),
            group.prefix_len(),
            source.prefix_len(),
        );
        let flows = self.shapes.remove(&shape).unwrap_or(0) + self.flows.map.len() - before;
        if flows > 0 {
            self.shapes.insert(shape, flows);
        }
        Ok(())
    }

    pub fn flow(&self, label: u32, source: IpAddr, group: IpAddr) -> Option<&Entry<Imposition>> {
        let family = group.is_ipv6();
        let shapes = self.shapes.range((family, 0, 0)..=(family, 128, 128));
        shapes
            .rev()
            .find_map(|(&(_, group_length, source_length), _)| {
                let key = FlowKey {
                    label,
                    group: IpNet::new(group, group_length).ok()?.trunc(),
                    source: IpNet::new(source, source_length).ok()?.trunc(),
                };
                Some(&**self.flows.map.get(&key)?)
            })
    }

    /// For a packet that has no flow.
    pub fn count_watched(&self, label: u32, source: IpAddr, group: IpAddr) {
        for source in [source.into(), IpNet::new_assert(source, 0)] {
            let id = FlowKey {
                label,
                group: group.into(),
                source,
            }
            .watch_id();
            self.watches.get(&id).inspect(|meter| meter.charge(0));
        }
    }

    pub fn delivery(&self, key: DeliveryKey) -> Option<&Entry<Vec<u32>>> {
        let any_source = || DeliveryKey {
            source: None,
            ..key
        };
        let map = &self.deliveries.map;
        Some(map.get(&key).or_else(|| map.get(&any_source()))?)
    }
}
