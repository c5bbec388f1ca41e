//! The order of changes to flows that overlap at one ingress.
//!
//! When a host turns from (S,G) to (*,G) or back, its router moves from one tree to the other. The
//! tree that gains it must reach the ingress before the one that loses it.

use std::net::IpAddr;

use super::{Install, Request};
use crate::bier::Tree;
use crate::pce::Pce;
use crate::pce::router::{Job, Key, Router};

fn drops_bits(router: &Router, key: Key, install: &Install) -> bool {
    let held = router.path(key).and_then(|(_, path)| path.tree.as_ref());
    let held = held
        .or(install.fis.as_ref().map(|fis| &fis.tree))
        .map_or(&[][..], Tree::bits);
    let wanted = install.wanted.as_ref().map_or(&[][..], Tree::bits);
    held.iter().any(|bit| wanted.binary_search(bit).is_err())
}

impl Pce {
    /// The wider and narrower installs of a router, if the change to this one drops any bit.
    fn rivals(&self, address: IpAddr, key: Key) -> impl Iterator<Item = (&Router, Key, &Install)> {
        let router = self.routers.get(&address);
        let router = router.filter(|router| {
            router
                .installs
                .get(&key)
                .is_some_and(|install| drops_bits(router, key, install))
        });
        router
            .zip(key.flow())
            .into_iter()
            .flat_map(move |(router, flow)| {
                let overlapping = self
                    .channels
                    .map
                    .covering(flow)
                    .chain(self.channels.map.within(flow));
                let others = overlapping
                    .map(|(other, _)| Key::Flow(*other))
                    .filter(move |other| *other != key);
                others.filter_map(move |other| Some((router, other, router.installs.get(&other)?)))
            })
    }

    /// Those whose changes are queued behind this one, and are to go first.
    pub(super) fn forerunners(&self, address: IpAddr, key: Key) -> Vec<Key> {
        let first = self
            .rivals(address, key)
            .filter(|&(router, other, install)| {
                let outlasts = install.wanted.is_some() && router.installs[&key].wanted.is_none();
                router.outbox.contains(&Job::Install(other))
                    && (outlasts || !drops_bits(router, other, install))
            });
        first.map(|(_, other, _)| other).collect()
    }

    /// One that cannot be changed until it has been answered, which this one must wait for.
    pub(super) fn leader(&self, address: IpAddr, key: Key) -> Option<Key> {
        let mut rivals = self.rivals(address, key);
        rivals
            .find(|(.., install)| install.request.as_ref().is_some_and(Request::blocks))
            .map(|(_, other, _)| other)
    }
}
