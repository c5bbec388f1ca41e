//! `pim = true`: a LAN's border with PIM routers, in both families.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use super::interface::LanInterface;
use super::upstream::{Scope, groups_of};
use crate::bier::Flow;
use crate::membership::{Family, Host, Want};
use crate::model::network::NextHop;
use crate::model::tables::MAX_ENTRIES;
use crate::pim::{Channel, Hello, Identity, Router};

/// On one link. The kernel is asked for the route to each.
pub const MOST_SOURCES: usize = 1024;

#[derive(Debug)]
pub struct Border {
    routers: [Router; 2],
    scope: Scope,
    /// How many flows have each channel, and how many channels each source.
    channels: BTreeMap<Channel, usize>,
    sources: BTreeMap<IpAddr, usize>,
    /// Flows from beyond the link that PIM-SSM cannot ask for, or that there is no room for.
    unjoined: BTreeSet<Flow>,
    has_new_sources: bool,
}

fn identity(interface: &LanInterface, family: Family) -> Option<Identity> {
    let link = interface.link().filter(|link| link.up)?;
    let address = link.speaking_address(family == Family::V4)?;
    let others = link.addresses.iter().map(|net| net.addr());
    let others = others.filter(|&other| Family::of(other) == family && other != address);
    Some(Identity {
        host: Host {
            address,
            mac: link.mac?,
        },
        secondary_addresses: others.take(Hello::MOST_ADDRESSES).collect(),
    })
}

impl Border {
    pub fn new(seed: u64) -> Self {
        Self {
            routers: [seed, seed >> 32].map(|generation| Router::new(generation as u32)),
            scope: Scope::default(),
            channels: BTreeMap::new(),
            sources: BTreeMap::new(),
            unjoined: BTreeSet::new(),
            has_new_sources: false,
        }
    }

    /// `flows` are those that enter the domain at this router.
    pub fn configure(&mut self, now: Instant, interface: &LanInterface, flows: &BTreeSet<Flow>) {
        for family in Family::BOTH {
            let own = identity(interface, family);
            self.router_mut(family)
                .configure(now, own, &interface.policy());
        }
        let scope = Scope::beyond(interface);
        if scope != self.scope {
            for &flow in flows {
                if scope.covers(&flow) != self.scope.covers(&flow) {
                    self.join(now, flow, scope.covers(&flow));
                }
            }
            self.scope = scope;
        }
    }

    pub fn set_upstream(&mut self, now: Instant, flow: Flow, is_wanted: bool) {
        if self.scope.covers(&flow) {
            self.join(now, flow, is_wanted);
        }
    }

    fn join(&mut self, now: Instant, flow: Flow, is_wanted: bool) {
        let source = flow.source.addr();
        let is_one_source = flow.source.prefix_len() == flow.source.max_prefix_len();
        let has_room = self.channels.len() < MAX_ENTRIES
            && (self.sources.len() < MOST_SOURCES || self.sources.contains_key(&source));
        let groups = groups_of(flow).filter(|_| is_one_source && (has_room || !is_wanted));
        match groups {
            _ if !is_wanted && self.unjoined.remove(&flow) => {}
            None => _ = self.unjoined.insert(flow),
            Some(groups) => {
                groups.for_each(|group| self.count(now, Channel { group, source }, is_wanted))
            }
        }
    }

    fn count(&mut self, now: Instant, channel: Channel, is_wanted: bool) {
        let router = &mut self.routers[Family::of(channel.source) as usize];
        if !is_first_or_last(&mut self.channels, channel, is_wanted) {
            return;
        }
        router.set_joined(now, channel, is_wanted);
        if is_first_or_last(&mut self.sources, channel.source, is_wanted) {
            router.set_gateways(now, channel.source, None);
            self.has_new_sources = true;
        }
    }

    pub fn set_route(&mut self, now: Instant, ifindex: u32, source: IpAddr, hops: &[NextHop]) {
        if self.sources.contains_key(&source) {
            let here = hops.iter().filter(|hop| hop.ifindex == ifindex);
            let gateways = here.map(|hop| hop.address).collect();
            self.router_mut(Family::of(source))
                .set_gateways(now, source, Some(gateways));
        }
    }

    /// Those whose routes are needed.
    pub fn sources(&self) -> impl Iterator<Item = IpAddr> {
        self.sources.keys().copied()
    }

    pub fn take_new_sources(&mut self) -> bool {
        std::mem::take(&mut self.has_new_sources)
    }

    pub fn unjoined(&self) -> &BTreeSet<Flow> {
        &self.unjoined
    }

    pub fn router(&self, family: Family) -> &Router {
        &self.routers[family as usize]
    }

    pub fn router_mut(&mut self, family: Family) -> &mut Router {
        &mut self.routers[family as usize]
    }

    pub fn routers(&self) -> &[Router; 2] {
        &self.routers
    }

    /// What the neighbours have joined.
    pub fn want(&self, group: IpAddr) -> Want {
        let sources = self.router(Family::of(group)).downstream().sources(group);
        Want::new(sources.into(), None)
    }

    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        let joined = self.routers.iter().map(|it| it.downstream().groups());
        joined.flat_map(BTreeMap::keys).copied()
    }

    pub fn entries(&self) -> usize {
        self.routers
            .iter()
            .map(|it| it.downstream().entries())
            .sum()
    }

    /// The sources of the group that another router forwards, or may.
    pub fn withheld(&self, group: IpAddr) -> Vec<IpAddr> {
        let asserts = self.router(Family::of(group)).asserts();
        asserts.withheld(group).collect()
    }
}

/// Counts one more use of the key, or one fewer.
fn is_first_or_last<K: Ord + Copy>(counts: &mut BTreeMap<K, usize>, key: K, is_more: bool) -> bool {
    let before = counts.remove(&key).unwrap_or(0);
    let after = before.saturating_add_signed(if is_more { 1 } else { -1 });
    counts.extend((after > 0).then_some((key, after)));
    (before > 0) != (after > 0)
}
