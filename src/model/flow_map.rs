//! A map from flows that also finds the wider and the narrower ones, without a scan.

use std::collections::BTreeMap;
use std::ops::Bound;

use ipnet::IpNet;

use super::SortedMap;
use crate::bier::Flow;

pub struct FlowMap<V> {
    entries: SortedMap<Flow, V>,
    /// How many keys have each pair of prefix lengths.
    lengths: BTreeMap<(u8, u8), usize>,
}

impl<V> Default for FlowMap<V> {
    fn default() -> Self {
        Self {
            entries: SortedMap::default(),
            lengths: BTreeMap::new(),
        }
    }
}

/// The prefix of this length that covers `prefix`, if it is no longer.
pub fn widen(prefix: IpNet, length: u8) -> Option<IpNet> {
    (length <= prefix.prefix_len()).then(|| IpNet::new_assert(prefix.addr(), length).trunc())
}

impl<V> FlowMap<V> {
    pub fn get(&self, flow: &Flow) -> Option<&V> {
        self.entries.get(flow)
    }

    pub fn get_mut(&mut self, flow: &Flow) -> Option<&mut V> {
        self.entries.get_mut(flow)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Flow, &V)> {
        self.entries.iter()
    }

    pub fn after(&self, flow: Option<Flow>) -> impl Iterator<Item = (&Flow, &V)> {
        self.entries.range((
            flow.map_or(Bound::Unbounded, Bound::Excluded),
            Bound::Unbounded,
        ))
    }

    pub fn entry(&mut self, flow: Flow) -> &mut V
    where
        V: Default,
    {
        self.entries.get_or_insert_with(flow, || {
            *self.lengths.entry(flow.specificity()).or_default() += 1;
            V::default()
        })
    }

    pub fn remove(&mut self, flow: &Flow) -> Option<V> {
        let value = self.entries.remove(flow)?;
        let count = self.lengths.entry(flow.specificity()).or_default();
        *count -= 1;
        if *count == 0 {
            self.lengths.remove(&flow.specificity());
        }
        Some(value)
    }

    /// The entries that cover `flow`, itself included, most specific first.
    pub fn covering(&self, flow: Flow) -> impl Iterator<Item = (&Flow, &V)> {
        self.lengths
            .keys()
            .rev()
            .filter_map(move |&(group, source)| {
                self.entries.get_key_value(&Flow {
                    rd: flow.rd,
                    group: widen(flow.group, group)?,
                    source: widen(flow.source, source)?,
                })
            })
    }

    /// The entries that are narrower than `flow` in source and wider in group, or the reverse.
    pub fn crossing(&self, flow: Flow) -> impl Iterator<Item = (&Flow, &V)> {
        let (group, source) = flow.specificity();
        let wider_groups = self
            .lengths
            .keys()
            .filter(move |lengths| lengths.0 < group && lengths.1 > source)
            .flat_map(move |&lengths| {
                let group = IpNet::new_assert(flow.group.addr(), lengths.0).trunc();
                let first = Flow { group, ..flow };
                self.entries
                    .range(first..)
                    .take_while(move |(other, _)| other.group == group && first.covers(other))
                    .filter(move |(other, _)| other.specificity() == lengths)
            });
        let has_narrower = group < flow.group.max_prefix_len();
        let later = has_narrower.then(|| self.entries.range(flow..));
        let narrower_groups = later
            .into_iter()
            .flatten()
            .take_while(move |(other, _)| other.rd == flow.rd && flow.group.contains(&other.group))
            .filter(move |(other, _)| {
                other.group != flow.group
                    && other.source != flow.source
                    && other.source.contains(&flow.source)
            });
        wider_groups.chain(narrower_groups)
    }

    /// The entries that `flow` covers, itself included.
    pub fn within(&self, flow: Flow) -> impl Iterator<Item = (&Flow, &V)> {
        let one_group = flow.group.prefix_len() == flow.group.max_prefix_len();
        let exact = flow.is_exact().then(|| self.entries.get_key_value(&flow));
        let later = exact.is_none().then(|| self.entries.range(flow..));
        let covered = later
            .into_iter()
            .flatten()
            .take_while(move |(other, _)| {
                if one_group {
                    flow.covers(other)
                } else {
                    other.rd == flow.rd && flow.group.contains(&other.group)
                }
            })
            .filter(move |(other, _)| flow.covers(other));
        exact.flatten().into_iter().chain(covered)
    }
}
