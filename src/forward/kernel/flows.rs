//! The flows, which are matched by prefix in a hash map. A *shape* is a pair of prefix lengths that
//! some flow has, and the program tries the shapes in turn, the longest first.

use std::collections::BTreeMap;

use ipnet::IpNet;

use super::encode::Content;
use super::entries::{Entries, Store};
use super::layout::{MatchKey, ROOT_SHAPES, RootKey, TABLE_FLOWS};
use super::pins::Pins;
use crate::model::tables::{FlowKey, ForwardError, MAX_ENTRIES};

type Roots = Entries<RootKey>;

pub struct Flows {
    pub entries: Entries<MatchKey>,
    /// How many flows have each IP version and pair of prefix lengths, but for exact ones.
    shapes: BTreeMap<(u8, u32), usize>,
}

pub fn flow_key(key: &FlowKey) -> MatchKey {
    MatchKey::new(key.label, Some(key.source), key.group)
}

/// `None` for an exact flow, which the program tries first in any case.
fn shape(key: &MatchKey) -> Option<(u8, u32)> {
    let lengths = [key.group_length, key.source_length];
    let is_exact = lengths == [if key.version == 4 { 32 } else { 128 }; 2];
    (!is_exact).then(|| (key.version, u16::from_be_bytes(lengths).into()))
}

impl Flows {
    pub fn adopt(
        store: &mut Store,
        roots: &mut Roots,
        pins: Option<&Pins>,
    ) -> Result<Self, ForwardError> {
        let entries = Entries::adopt(store, pins, "flows", TABLE_FLOWS, MAX_ENTRIES)?;
        let mut shapes = BTreeMap::new();
        for shape in entries.keys().filter_map(shape) {
            *shapes.entry(shape).or_default() += 1;
        }
        let flows = Self { entries, shapes };
        flows.publish_shapes(store, roots, 4)?;
        flows.publish_shapes(store, roots, 6)?;
        Ok(flows)
    }

    fn publish_shapes(
        &self,
        store: &mut Store,
        roots: &mut Roots,
        version: u8,
    ) -> Result<(), ForwardError> {
        let shapes = self.shapes.range((version, 0)..(version + 1, 0));
        let lengths: Vec<u32> = shapes.rev().map(|(&(_, lengths), _)| lengths).collect();
        let list = (!lengths.is_empty()).then(|| Content::list(&lengths));
        roots.point(store, RootKey::new(ROOT_SHAPES, version.into()), list)
    }

    fn count_shape(
        &mut self,
        store: &mut Store,
        roots: &mut Roots,
        key: &MatchKey,
        change: isize,
    ) -> Result<(), ForwardError> {
        let Some(shape) = shape(key) else {
            return Ok(());
        };
        let before = self.shapes.remove(&shape).unwrap_or(0);
        let after = before.saturating_add_signed(change);
        if after > 0 {
            self.shapes.insert(shape, after);
        }
        if before == 0 || after == 0 {
            self.publish_shapes(store, roots, key.version)?;
        }
        Ok(())
    }

    /// A shape is listed from before its first flow is added until after its last is removed.
    pub fn point(
        &mut self,
        store: &mut Store,
        roots: &mut Roots,
        key: MatchKey,
        tree: Option<Content>,
    ) -> Result<(), ForwardError> {
        let was_present = self.entries.contains(&key);
        let is_counted = was_present || tree.is_some();
        let listed = if is_counted && !was_present {
            self.count_shape(store, roots, &key, 1)
        } else {
            Ok(())
        };
        let result = listed.and_then(|()| self.entries.point(store, key, tree));
        if is_counted && !self.entries.contains(&key) {
            self.count_shape(store, roots, &key, -1)?;
        }
        result
    }

    pub fn inherited(&self) -> Vec<FlowKey> {
        let decode = |key: MatchKey| {
            Some(FlowKey {
                label: key.label,
                group: IpNet::new(key.address(key.group), key.group_length).ok()?,
                source: IpNet::new(key.address(key.source), key.source_length).ok()?,
            })
        };
        let inherited = self.entries.inherited();
        inherited.into_iter().filter_map(decode).collect()
    }
}
