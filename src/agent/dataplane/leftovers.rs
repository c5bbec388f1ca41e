//! Flows that an earlier agent left, which no state file accounts for.
//!
//! They run on until the sweep. But the narrowest flow takes a packet, so one that lies within a
//! new tree's flow would keep that tree's members dark all that time.

use std::collections::{BTreeSet, HashSet};

use ipnet::IpNet;

use crate::model::Forwarder;
use crate::model::tables::{FlowKey, ForwardError};

/// Removes the leftovers that lie within one of the `installed` flows.
pub fn remove_covered(
    forwarder: &mut dyn Forwarder,
    installed: impl Iterator<Item = FlowKey>,
) -> Result<(), ForwardError> {
    let installed = HashSet::<FlowKey>::from_iter(installed);
    let lengths = |key: &FlowKey| (key.group.prefix_len(), key.source.prefix_len());
    let shapes = BTreeSet::from_iter(installed.iter().map(lengths));
    for leftover in forwarder.inherited_flows() {
        let mut wider = shapes.iter().filter_map(|&(group, source)| {
            Some(FlowKey {
                group: widen(leftover.group, group)?,
                source: widen(leftover.source, source)?,
                ..leftover
            })
        });
        if wider.any(|key| installed.contains(&key)) {
            forwarder.set_flow(leftover, None)?;
        }
    }
    Ok(())
}

fn widen(prefix: IpNet, length: u8) -> Option<IpNet> {
    let wider = IpNet::new(prefix.addr(), length).ok()?;
    (length <= prefix.prefix_len()).then(|| wider.trunc())
}
