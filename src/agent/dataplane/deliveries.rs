//! Gives the forwarder its deliveries, and keeps those that it refuses for another try.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::Forwarder;
use crate::model::tables::{DeliveryKey, ForwardError};

#[derive(Default)]
pub struct Deliveries {
    /// Those that have a port.
    wanted: BTreeSet<DeliveryKey>,
    refused: BTreeMap<DeliveryKey, (Option<Vec<u32>>, ForwardError)>,
}

impl Deliveries {
    pub fn set(
        &mut self,
        forwarder: &mut dyn Forwarder,
        key: DeliveryKey,
        ports: Option<Vec<u32>>,
    ) {
        if ports.as_ref().is_some_and(|ports| !ports.is_empty()) {
            self.wanted.insert(key);
        } else {
            self.wanted.remove(&key);
        }
        match forwarder.set_delivery(key, ports.clone()) {
            Ok(()) => self.refused.remove(&key),
            Err(error) => self.refused.insert(key, (ports, error)),
        };
    }

    pub fn wanted(&self) -> &BTreeSet<DeliveryKey> {
        &self.wanted
    }

    pub fn retry(&mut self, forwarder: &mut dyn Forwarder) {
        for (key, (ports, _)) in std::mem::take(&mut self.refused) {
            self.set(forwarder, key, ports);
        }
    }

    pub fn problem(&self) -> Option<String> {
        let (key, (_, error)) = self.refused.first_key_value()?;
        Some(format!(
            "The forwarder refused {} deliveries, that of {} among them, which are tried again every second: {error}.",
            self.refused.len(),
            key.group
        ))
    }

    pub fn is_settled(&self) -> bool {
        self.refused.is_empty()
    }
}
