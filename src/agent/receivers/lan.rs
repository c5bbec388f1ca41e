//! One configured interface, and the members on it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;

use super::refusals::{Refusals, WARNING_PAUSE};
use super::saved::{Election, Key};
use super::snooped::Snooped;
use super::upstream::Upstream;
use super::{Membership, Output, Pending};
use crate::bier::{Flow, is_link_local_group};
use crate::config::agent::{ForwardWhen, Interface, ReceiverMode};
use crate::membership::{
    self, Family, Host, Ignored, Message, Packet, Policy, Role, Router, Sender, Settings, Version,
    Want,
};
use crate::model::Event;
use crate::model::network::{Bridge, Link, MdbEvent};
use crate::model::tables::MAX_ENTRIES;

/// What is known of one family on the link.
#[derive(Debug, Default)]
pub struct FamilyState {
    /// Hosts have reported groups of this family, so it needs a querier.
    pub in_use: bool,
    /// No query has been heard for too long.
    pub silent: bool,
    /// As last published.
    pub election: Election,
    querier: Option<IpAddr>,
    delivers: bool,
    /// The querier of another version that was last logged, while it is present.
    mismatch: Option<(IpAddr, Version)>,
    mismatch_logged_at: Option<Instant>,
}

#[derive(Debug)]
pub struct Lan {
    pub name: Arc<str>,
    pub config: Interface,
    pub sub_domain: u8,
    pub link: Option<Link>,
    pub router: Router,
    pub snooped: Snooped,
    pub statics: BTreeMap<IpAddr, Want>,
    pub upstream: Upstream,
    pub refusals: Refusals,
    pub families: [FamilyState; 2],
    /// While a bridge has stopped snooping: when to see again that its members do not age out.
    next_hold: Option<Instant>,
    configured: bool,
}

/// The addresses in a prefix, in order.
pub fn addresses(prefix: IpNet) -> impl Iterator<Item = IpAddr> {
    match prefix {
        IpNet::V4(net) => {
            ipnet::IpAddrRange::from(ipnet::Ipv4AddrRange::new(net.network(), net.broadcast()))
        }
        IpNet::V6(net) => net.hosts().into(),
    }
}

pub fn version(config: &Interface, family: Family) -> Version {
    let numbers = [config.igmp_version, config.mld_version];
    Version::numbered(family, numbers[family as usize])
}

fn policy(config: &Interface) -> Policy {
    let allow = config.allow_groups.as_ref();
    Policy {
        allow: allow.map(|prefixes| prefixes.iter().map(|prefix| prefix.0).collect()),
        ssm_map: Vec::from_iter(config.ssm_map.iter().map(|map| (map.group.0, map.source))),
        max_groups: config.max_groups,
        fast_leave: config.fast_leave,
    }
}

fn static_wants(config: &Interface) -> BTreeMap<IpAddr, Want> {
    let policy = Policy {
        allow: None,
        ..policy(config)
    };
    let joins = config.static_joins.iter();
    let joins = joins.flat_map(|join| addresses(join.group.0).map(|group| (group, join.source)));
    let mut wants = BTreeMap::new();
    for (group, source) in joins.take(MAX_ENTRIES) {
        let (want, _) = policy.screen(group, Want::of(source));
        if !want.is_empty() && !is_link_local_group(group) {
            let others = wants.remove(&group).unwrap_or_default();
            wants.insert(group, want.union(&others));
        }
    }
    wants
}

impl Lan {
    /// Does nothing until it is configured.
    pub fn new(now: Instant, seed: u64, config: &Interface) -> Self {
        let settings = Family::BOTH.map(|family| Settings {
            address: None,
            version: version(config, family),
            interval: config.query_interval.0,
        });
        Self {
            name: config.name.as_str().into(),
            config: config.clone(),
            sub_domain: 0,
            link: None,
            router: Router::new(now, settings),
            snooped: Snooped::default(),
            statics: BTreeMap::new(),
            upstream: Upstream::new(now, seed),
            refusals: Refusals::default(),
            families: Default::default(),
            next_hold: None,
            configured: false,
        }
    }

    pub fn is_new(&self) -> bool {
        !self.configured
    }

    /// The ifindex, while frames can pass.
    pub fn ifindex(&self) -> Option<u32> {
        let link = self.link.as_ref();
        let usable = link.filter(|link| link.up && link.mac.is_some());
        usable.map(|link| link.index)
    }

    pub fn bridge(&self) -> Option<&Bridge> {
        self.link.as_ref()?.bridge.as_ref()
    }

    /// Whether members come from the bridge's table, rather than from reports on the wire.
    pub fn follows_bridge(&self) -> bool {
        self.config.receivers == Some(ReceiverMode::Bridge)
            && self.bridge().is_some_and(|bridge| bridge.snooping)
    }

    /// IGMP can do with 0.0.0.0, and an MLD report with `::`; an MLD query cannot.
    pub fn sender(&self, family: Family) -> Option<Sender> {
        let link = self.link.as_ref().filter(|link| link.up)?;
        let mut addresses = link.addresses.iter().map(IpNet::addr);
        let address = addresses.find(|address| match address {
            IpAddr::V4(_) => family == Family::V4,
            IpAddr::V6(address) => family == Family::V6 && address.is_unicast_link_local(),
        });
        let host = Host {
            address: address.unwrap_or(family.unspecified()),
            mac: link.mac?,
        };
        Some(Sender {
            host,
            mtu: link.mtu,
            local_only: self.config.upstream_join && self.sources_are_on_link(family),
        })
    }

    fn sources_are_on_link(&self, family: Family) -> bool {
        let subnets = || self.link.iter().flat_map(|link| &link.addresses);
        (self.config.sources.iter())
            .filter(|prefix| Family::of(prefix.0.addr()) == family)
            .all(|prefix| subnets().any(|subnet| subnet.contains(&prefix.0)))
    }

    /// Members outlast a loss of carrier, which hosts behind a switch do not notice.
    pub fn configure(
        &mut self,
        now: Instant,
        config: &Interface,
        sub_domain: u8,
        link: Option<&Link>,
    ) {
        let (followed, senders) = (self.follows_bridge(), self.senders());
        let was_up = self.ifindex().is_some();
        let index = link.map(|link| link.index);
        let replaced = self
            .link
            .as_ref()
            .is_some_and(|old| Some(old.index) != index);
        if self.is_new() || self.config != *config {
            self.statics = static_wants(config);
        }
        (self.config, self.sub_domain) = (config.clone(), sub_domain);
        (self.link, self.configured) = (link.cloned(), true);

        if replaced || config.receivers.is_none() {
            self.router.table.clear();
        } else if followed && !self.follows_bridge() {
            for (&group, want) in self.snooped.wants() {
                self.router.presume(now, group, want.clone());
            }
        }
        if replaced || config.receivers != Some(ReceiverMode::Bridge) {
            self.snooped.forget();
        }
        let settings = Family::BOTH.map(|family| Settings {
            address: (self.sender(family).map(|sender| sender.host.address))
                .filter(|address| address.is_ipv4() || !address.is_unspecified())
                .filter(|_| config.receivers == Some(ReceiverMode::Querier)),
            version: version(config, family),
            interval: config.query_interval.0,
        });
        if replaced || was_up != self.ifindex().is_some() {
            self.router.restart(now, settings);
        }
        self.router.configure(now, settings, policy(config));

        let vlan = self.bridge().and_then(|bridge| bridge.vlan).unwrap_or(0);
        let vlan = self.follows_bridge().then_some(vlan);
        self.snooped.configure(vlan, policy(config));
        let stopped = config.receivers == Some(ReceiverMode::Bridge)
            && self.bridge().is_some_and(|bridge| !bridge.snooping);
        if stopped && self.next_hold.is_none() {
            Event::SnoopingStopped {
                interface: self.name.to_string(),
            }
            .emit();
        }
        self.next_hold = stopped.then_some(now);
        if replaced || senders != self.senders() {
            self.upstream.announce_all(now);
        }
    }

    fn senders(&self) -> [Option<Sender>; 2] {
        Family::BOTH.map(|family| self.sender(family))
    }

    pub fn remove(mut self, pending: &mut Pending) {
        self.touch_all(pending);
        self.router.table.clear();
        self.snooped.forget();
        self.flush_groups(pending);
        let keys = Family::BOTH.map(|family| Key::Election(self.name.clone(), family));
        pending.records.extend(keys);
    }

    pub fn handle_frame(&mut self, now: Instant, frame: &[u8]) {
        let Packet {
            from,
            message,
            local_only,
        } = match membership::decode(frame) {
            Ok(Some(packet)) => packet,
            Ok(None) => return,
            Err(cause) => return self.refusals.count(cause),
        };
        let hears = self.config.receivers.is_some();
        let (version, mut records) = match message {
            Message::Query(query) => {
                if hears {
                    self.router.handle_query(now, from.address, &query);
                }
                return self
                    .upstream
                    .handle_query(now, Family::of(from.address), &query);
            }
            Message::Report(version, records) => (version, records),
        };
        let own = self.link.as_ref().and_then(|link| link.mac) == Some(from.mac);
        records.retain(|record| !is_link_local_group(record.group));
        // Such a join needs nothing of us. Taken for a host's, it would hold the flow that holds it.
        records.retain(|record| !(local_only && record.kind.is_exclude()));
        if !hears || own {
            return;
        }
        if self.follows_bridge() {
            let timing = self.router.querier(Family::of(from.address)).timing();
            let until = now + timing.membership_interval();
            for record in records.iter().filter(|record| record.joins()) {
                self.snooped
                    .overhear(now, record.group, from.address, version, until);
            }
            return;
        }
        let on_link = self.is_on_link(from.address);
        for record in &records {
            let outcome = match on_link {
                true => self.router.handle_record(now, from, version, record),
                false => Err(Ignored::OffLink),
            };
            if let Err(cause) = outcome {
                self.refusals
                    .note(now, &self.name, cause, record.group, Some(from.address));
            }
        }
    }

    /// RFC 3376 section 9.2. A link with no IPv4 address gives nothing to judge by.
    pub fn is_on_link(&self, host: IpAddr) -> bool {
        let subnets = self.link.iter().flat_map(|link| &link.addresses);
        let mut subnets = subnets
            .filter(|subnet| subnet.addr().is_ipv4() && subnet.prefix_len() < 32)
            .peekable();
        host.is_ipv6()
            || host.is_unspecified()
            || subnets.peek().is_none()
            || subnets.any(|subnet| subnet.contains(&host))
    }

    pub fn handle_mdb(&mut self, event: MdbEvent) {
        if self.config.receivers != Some(ReceiverMode::Bridge) {
            return;
        }
        let first = !self.snooped.is_known();
        self.snooped.handle(event);
        // The bridge went on snooping while we were away, so it knows better than our records.
        if first && self.snooped.is_known() && self.follows_bridge() {
            self.router.table.clear();
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.next_hold.is_some_and(|due| due <= now) {
            let mut pause = self.config.query_interval.0;
            for family in Family::BOTH {
                let querier = self.router.querier(family);
                pause = pause.min(querier.timing().interval);
                if querier.address().is_none() || querier.overdue_at() <= Some(now) {
                    self.router.prolong(now, family);
                }
            }
            self.next_hold = Some(now + pause / 4);
        }
        self.router.handle_timeout(now);
        self.upstream.handle_timeout(now);
    }

    /// When a query will be overdue, if someone else has to send it.
    fn overdue_at(&self, family: Family) -> Option<Instant> {
        let bridge_queries = self.bridge().is_some_and(|b| b.snooping && b.querier);
        let mode = self.config.receivers?;
        let waits = mode != ReceiverMode::Querier && !bridge_queries && self.ifindex().is_some();
        self.router.querier(family).overdue_at().filter(|_| waits)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let heard = Family::BOTH.into_iter();
        let heard = heard.filter(|&family| !self.families[family as usize].silent);
        let timers = [
            self.router.deadline(),
            self.upstream.deadline(),
            self.next_hold,
        ];
        (timers.into_iter().flatten())
            .chain(heard.filter_map(|family| self.overdue_at(family)))
            .min()
    }

    /// Hands over all that the last event brought about.
    pub fn flush(&mut self, now: Instant, pending: &mut Pending) {
        while let Some((family, query)) = self.router.poll_query() {
            self.upstream.handle_query(now, family, &query);
            self.send(family, Message::Query(query), pending);
        }
        while let Some((family, report)) = self.upstream.poll_report() {
            self.send(family, report, pending);
        }
        for (group, cause) in self.snooped.refused.drain(..) {
            self.refusals.note(now, &self.name, cause, group, None);
        }
        self.flush_groups(pending);
        for family in Family::BOTH {
            self.flush_election(now, family, pending);
            self.log_mismatch(now, family);
        }
    }

    fn send(&self, family: Family, message: Message, pending: &mut Pending) {
        if let (Some(ifindex), Some(sender)) = (self.ifindex(), self.sender(family)) {
            let frames = sender.frames(message).into_iter();
            pending
                .outputs
                .extend(frames.map(|frame| Output::Frame(ifindex, frame)));
        }
    }

    fn flush_groups(&mut self, pending: &mut Pending) {
        let heard = std::mem::take(&mut self.router.table.changed);
        let snooped = std::mem::take(&mut self.snooped.changed);
        for group in heard.into_iter().chain(snooped) {
            self.families[Family::of(group) as usize].in_use = true;
            pending.groups.insert((self.config.label(), group));
            pending.records.insert(Key::Group(self.name.clone(), group));
        }
    }

    fn flush_election(&mut self, now: Instant, family: Family, pending: &mut Pending) {
        let (interface, protocol) = (&*self.name, family.protocol());
        let querier = self.router.querier(family);
        let (election, address) = (Election::of(querier), querier.address());
        let silent = self.overdue_at(family).is_some_and(|due| due <= now);
        let delivers = self.delivers(family);
        let state = &mut self.families[family as usize];
        if std::mem::replace(&mut state.querier, address) != address
            && let Some(querier) = address
        {
            Event::NewQuerier {
                interface: interface.into(),
                protocol: protocol.into(),
                querier,
            }
            .emit();
        }
        if std::mem::replace(&mut state.election, election) != election {
            pending
                .records
                .insert(Key::Election(self.name.clone(), family));
        }
        let fell_silent = !std::mem::replace(&mut state.silent, silent) && silent;
        if std::mem::replace(&mut state.delivers, delivers) != delivers {
            self.touch_all(pending);
        }
        if fell_silent && self.lacks_querier(family) {
            Event::NoQuerier {
                interface: interface.into(),
                protocol: protocol.into(),
            }
            .emit();
        }
    }

    /// RFC 3376 section 7.3.1, RFC 4604 section 3.6. A newer querier matters only if we query too.
    fn log_mismatch(&mut self, now: Instant, family: Family) {
        let ours = version(&self.config, family);
        let queries = self.config.receivers == Some(ReceiverMode::Querier);
        let mismatch = self.router.querier(family).mismatch(now);
        let state = &mut self.families[family as usize];
        let Some((querier, heard)) = mismatch.filter(|&(_, heard)| queries || heard < ours) else {
            state.mismatch = None;
            return;
        };
        let rested = (state.mismatch_logged_at).is_none_or(|at| at + WARNING_PAUSE <= now);
        if state.mismatch != mismatch && rested {
            (state.mismatch, state.mismatch_logged_at) = (mismatch, Some(now));
            let (heard, ours) = (heard.name(family), ours.name(family));
            Event::QuerierVersionMismatch {
                interface: self.name.to_string(),
                querier,
                heard,
                ours,
            }
            .emit();
        }
    }

    /// A family that no host uses needs no querier, unless the other has none either.
    pub fn lacks_querier(&self, family: Family) -> bool {
        let state = &self.families[family as usize];
        state.silent && (state.in_use || self.families.iter().all(|state| state.silent))
    }

    pub fn touch_all(&self, pending: &mut Pending) {
        let label = self.config.label();
        pending
            .groups
            .extend(self.groups().map(|group| (label, group)));
    }

    /// Some come twice.
    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        let heard = self.router.table.groups().keys();
        let all = heard.chain(self.snooped.wants().keys());
        all.chain(self.statics.keys()).copied()
    }

    pub fn learnt(&self, group: IpAddr) -> Want {
        let snooped = self.snooped.wants().get(&group).into_iter();
        snooped.fold(self.router.table.want(group), Want::union)
    }

    /// Whether or not it can be had.
    pub fn asked(&self, group: IpAddr) -> Want {
        let statics = self.statics.get(&group).into_iter();
        statics.fold(self.learnt(group), Want::union)
    }

    /// What to report and deliver.
    pub fn want(&self, group: IpAddr) -> Want {
        let mut want = self
            .ifindex()
            .map(|_| self.asked(group))
            .unwrap_or_default();
        want.named.retain(|&source| !self.is_local(source));
        want
    }

    /// Such a source reaches the link's hosts by itself, and to deliver it there would loop.
    pub fn is_local(&self, source: IpAddr) -> bool {
        let subnets = self.link.iter().flat_map(|link| &link.addresses);
        let sources = self.config.sources.iter().map(|prefix| &prefix.0);
        subnets.chain(sources).any(|net| net.contains(&source))
    }

    pub fn delivers(&self, family: Family) -> bool {
        self.config.forward == ForwardWhen::Always
            || self.router.querier(family).role() == Role::Elected
    }

    pub fn membership(&self, group: IpAddr, source: Option<IpAddr>) -> Membership {
        Membership {
            sub_domain: self.sub_domain,
            flow: Flow::new(self.config.rd(), source.map(IpNet::from), group.into()),
        }
    }

    pub fn members(&self, membership: &Membership) -> usize {
        let (group, source) = (membership.flow.group.addr(), membership.source());
        if self.membership(group, source) != *membership
            || !self.want(group).joins().any(|joined| joined == source)
        {
            return 0;
        }
        let heard = self.router.table.groups().get(&group);
        let hosts = heard.map_or(0, |state| state.hosts.count(source));
        hosts.max(self.snooped.ports(group, source)).max(1)
    }
}
