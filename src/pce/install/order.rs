//! The order of changes to flows that overlap at one ingress.
//!
//! When a host turns from (S,G) to (*,G) or back, its router moves from one tree to the other. The
//! tree that gains it must reach the ingress before the one that loses it.

use super::record::Install;
use super::request::Request;
use crate::model::SortedMap;
use crate::pce::change::TreeKey;
use crate::pce::demand::Channels;

type Installs = SortedMap<TreeKey, Install>;

/// The wider and narrower installs of a router, if the change to this one drops any bit.
fn overlapping<'a>(
    installs: &'a Installs,
    channels: &'a Channels,
    key: TreeKey,
) -> impl Iterator<Item = (TreeKey, &'a Install)> {
    let flow = key
        .flow()
        .filter(|_| installs.get(&key).is_some_and(Install::drops_bits));
    let flows = channels.flows();
    let others = flow
        .into_iter()
        .flat_map(|flow| flows.covering(flow).chain(flows.within(flow)));
    let keys = others
        .map(|(other, _)| TreeKey::Flow(*other))
        .filter(move |other| *other != key);
    keys.filter_map(|other| Some((other, installs.get(&other)?)))
}

/// Those whose changes, if they are queued behind this one, are to go first.
pub fn forerunners(installs: &Installs, channels: &Channels, key: TreeKey) -> Vec<TreeKey> {
    let is_going = installs
        .get(&key)
        .is_some_and(|install| install.wanted().is_none());
    let others = overlapping(installs, channels, key);
    let first =
        others.filter(|(_, other)| is_going && other.wanted().is_some() || !other.drops_bits());
    first.map(|(other, _)| other).collect()
}

/// One that cannot be changed until it has been answered, which this one must wait for.
pub fn leader(installs: &Installs, channels: &Channels, key: TreeKey) -> Option<TreeKey> {
    let mut others = overlapping(installs, channels, key);
    let blocked = others.find(|(_, other)| other.request.as_ref().is_some_and(Request::blocks));
    blocked.map(|(other, _)| other)
}
