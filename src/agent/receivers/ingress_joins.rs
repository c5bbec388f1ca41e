//! The groups that other ingresses have joined on a bridge, by `upstream-join`.
//!
//! The bridge's table cannot tell such a join from a host's. Taken for one, it would hold the flow
//! that holds it. So while ingresses could account for every port that takes any source, we go by
//! the hosts' reports instead.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::bier::Mac;

const MOST_GROUPS: usize = 65_536;
const MOST_INGRESSES: usize = 8;

#[derive(Debug, Default)]
pub struct IngressJoins(BTreeMap<IpAddr, BTreeSet<Mac>>);

impl IngressJoins {
    /// Says whether it is news.
    pub fn note(&mut self, group: IpAddr, ingress: Mac) -> bool {
        if self.0.len() >= MOST_GROUPS && !self.contains(group) {
            return false;
        }
        let ingresses = self.0.entry(group).or_default();
        ingresses.len() < MOST_INGRESSES && ingresses.insert(ingress)
    }

    pub fn forget(&mut self, group: IpAddr) {
        self.0.remove(&group);
    }

    pub fn contains(&self, group: IpAddr) -> bool {
        self.0.contains_key(&group)
    }

    pub fn could_account_for(&self, group: IpAddr, ports: impl FnOnce() -> usize) -> bool {
        self.0.get(&group).is_some_and(|all| ports() <= all.len())
    }
}
