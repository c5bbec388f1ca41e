//! The members on one interface.
//!
//! They come from hosts' reports (`router`), from a bridge's table (`snooped`) and from the config
//! (`statics`). In `bridge` mode the first stands in for the second while the table is not to be had.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use super::election::{Election, ElectionWatch};
use super::interface::LanInterface;
use super::output::{Membership, Output, Pending};
use super::refusals::Refusals;
use super::saved::Key;
use super::snooped::Snooped;
use super::upstream::Upstream;
use crate::bier::{Flow, is_link_local_group};
use crate::config::agent::{Interface, ReceiverMode};
use crate::membership::{
    self, Family, Group, Host, Ignored, Message, Record, Router, Share, Version, Want,
};
use crate::model::network::MdbEvent;
use crate::model::{Event, Json};

#[derive(Debug)]
pub struct Lan {
    interface: LanInterface,
    statics: BTreeMap<IpAddr, Want>,

    router: Router,
    snooped: Snooped,
    elections: [ElectionWatch; 2],
    refusals: Refusals,
    /// While a bridge has stopped snooping: when to see again that its members do not age out.
    next_hold: Option<Instant>,

    upstream: Upstream,
}

impl Lan {
    /// It has no link, and does nothing, until it is configured.
    pub fn new(now: Instant, seed: u64, config: &Interface) -> Self {
        let interface = LanInterface::new(config, 0, None);
        Self {
            statics: interface.static_wants(),
            router: Router::new(now, interface.querier_settings()),
            snooped: Snooped::default(),
            elections: Family::BOTH.map(ElectionWatch::new),
            refusals: Refusals::default(),
            next_hold: None,
            upstream: Upstream::new(now, seed),
            interface,
        }
    }

    /// Members outlast a loss of carrier, which hosts behind a switch do not notice. `flows` are
    /// those that enter the domain at this router.
    pub fn configure(&mut self, now: Instant, interface: LanInterface, flows: &BTreeSet<Flow>) {
        let old = std::mem::replace(&mut self.interface, interface);
        let new = &self.interface;
        let index = |interface: &LanInterface| interface.link().map(|link| link.index);
        let is_replaced = index(&old).is_some() && index(&old) != index(new);
        if old.config() != new.config() {
            self.statics = new.static_wants();
        }

        if is_replaced || new.config().receivers.is_none() {
            self.router.forget_members();
        } else if old.follows_bridge() && !new.follows_bridge() {
            for (&group, want) in self.snooped.wants() {
                self.router.presume(now, group, want.clone());
            }
        }
        if is_replaced || old.ifindex().is_some() != new.ifindex().is_some() {
            self.router.restart(now, new.querier_settings());
        }
        self.router
            .configure(now, new.querier_settings(), new.policy());

        if is_replaced || !new.has_mode(ReceiverMode::Bridge) {
            self.snooped.forget();
        } else if !old.follows_bridge() && new.follows_bridge() && self.snooped.is_known() {
            self.snooped.inherit(self.router.table().wants());
        }
        self.snooped.configure(new.followed_vlan(), new.policy());
        if new.has_stopped_snooping() && self.next_hold.is_none() {
            let interface = new.name().to_string();
            Event::SnoopingStopped { interface }.emit();
        }
        self.next_hold = new.has_stopped_snooping().then_some(now);

        self.upstream.configure(now, new, flows);
        let has_new_sender = Family::BOTH
            .into_iter()
            .any(|family| old.sender(family) != new.sender(family));
        if is_replaced || has_new_sender {
            self.upstream.announce_all(now);
        }
    }

    pub fn remove(mut self, pending: &mut Pending) {
        self.touch_all(pending);
        self.router.forget_members();
        self.snooped.forget();
        self.flush_groups(pending);
        let keys = Family::BOTH.map(|family| Key::Election(self.interface.name().clone(), family));
        pending.records.extend(keys);
    }

    /// Limits what hosts and the bridge's table may add from now on.
    pub fn set_share(&mut self, share: Share) {
        self.router.set_share(share);
        self.snooped.set_share(share);
    }

    /// How much of the router's pool it holds. Static joins are the operator's, and take none.
    pub fn entries(&self) -> usize {
        // Both have members only while one is taking over from the other, and then the same ones.
        self.router.table().entries().max(self.snooped.entries())
    }

    pub fn admit_waiting(&mut self) {
        self.snooped.admit_waiting();
    }

    pub fn set_upstream(&mut self, now: Instant, flow: Flow, wanted: bool) {
        self.upstream.set(now, flow, wanted);
    }

    pub fn handle_frame(&mut self, now: Instant, frame: &[u8]) {
        let packet = match membership::decode(frame) {
            Ok(Some(packet)) => packet,
            Ok(None) => return,
            Err(cause) => return self.refusals.count(cause),
        };
        let from = packet.from;
        let has_receivers = self.interface.config().receivers.is_some();
        let is_own = self.interface.link().and_then(|link| link.mac) == Some(from.mac);
        match packet.message {
            Message::Query(query) => {
                if has_receivers {
                    self.router.handle_query(now, from.address, &query);
                }
                self.upstream
                    .handle_query(now, Family::of(from.address), &query);
            }
            Message::Report(version, mut records) if has_receivers && !is_own => {
                records.retain(|record| !is_link_local_group(record.group));
                // Another ingress's any-source join needs nothing of us. Taken for a host's, it
                // would hold the flow that holds it.
                records.retain(|record| !(packet.local_only && record.kind.is_exclude()));
                self.handle_report(now, from, version, &records);
            }
            Message::Report(..) => {}
        }
    }

    fn handle_report(&mut self, now: Instant, from: Host, version: Version, records: &[Record]) {
        if self.interface.follows_bridge() {
            let timing = self.router.querier(Family::of(from.address)).timing();
            let until = now + timing.membership_interval();
            for record in records.iter().filter(|record| record.joins()) {
                self.snooped
                    .overhear(now, record.group, from.address, version, until);
            }
            return;
        }
        let is_on_link = self.interface.is_on_link(from.address);
        for record in records {
            let outcome = if is_on_link {
                self.router.handle_record(now, from, version, record)
            } else {
                Err(Ignored::OffLink)
            };
            if let Err(cause) = outcome {
                self.refusals.note(
                    now,
                    self.interface.name(),
                    cause,
                    record.group,
                    Some(from.address),
                );
            }
        }
    }

    pub fn handle_mdb(&mut self, event: MdbEvent) {
        if !self.interface.has_mode(ReceiverMode::Bridge) {
            return;
        }
        let is_first_table = matches!(event, MdbEvent::Table { .. }) && !self.snooped.is_known();
        // The bridge went on snooping while we were away, so it knows better than our records.
        if is_first_table && self.interface.follows_bridge() {
            self.snooped.inherit(self.router.table().wants());
            self.router.forget_members();
        }
        self.snooped.handle(event);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.next_hold.is_some_and(|due| due <= now) {
            self.hold_members(now);
        }
        self.router.handle_timeout(now);
        self.upstream.handle_timeout(now);
    }

    /// A bridge that has stopped snooping has stopped querying too, so its members have no cause to
    /// report. They are kept for as long as nobody else queries.
    fn hold_members(&mut self, now: Instant) {
        let mut shortest_interval = self.interface.config().query_interval.0;
        for family in Family::BOTH {
            let querier = self.router.querier(family);
            shortest_interval = shortest_interval.min(querier.timing().interval);
            if querier.address().is_none() || querier.overdue_at() <= Some(now) {
                self.router.prolong(now, family);
            }
        }
        self.next_hold = Some(now + shortest_interval / 4);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let silences = Family::BOTH.map(|family| {
            self.election(family)
                .deadline(&self.interface, self.router.querier(family))
        });
        let others = [
            self.router.deadline(),
            self.upstream.deadline(),
            self.next_hold,
        ];
        silences.into_iter().chain(others).flatten().min()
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
        for (group, cause) in self.snooped.take_refused() {
            self.refusals
                .note(now, self.interface.name(), cause, group, None);
        }
        self.flush_groups(pending);
        for family in Family::BOTH {
            self.flush_election(now, family, pending);
        }
    }

    fn send(&self, family: Family, message: Message, pending: &mut Pending) {
        if let Some((ifindex, sender)) = self.interface.ifindex().zip(self.interface.sender(family))
        {
            for frame in sender.frames(message) {
                pending.outputs.push_back(Output::Frame(ifindex, frame));
            }
        }
    }

    fn flush_groups(&mut self, pending: &mut Pending) {
        let (name, label) = (self.interface.name(), self.interface.config().label());
        let (heard, snooped) = (self.router.take_changed(), self.snooped.take_changed());
        for group in heard.into_iter().chain(snooped) {
            self.elections[Family::of(group) as usize].note_use();
            pending.groups.insert((label, group));
            pending.records.insert(Key::Group(name.clone(), group));
        }
    }

    fn flush_election(&mut self, now: Instant, family: Family, pending: &mut Pending) {
        let (name, querier) = (self.interface.name(), self.router.querier(family));
        let changes = self.elections[family as usize].update(now, &self.interface, querier);
        if changes.record {
            pending.records.insert(Key::Election(name.clone(), family));
        }
        if changes.delivery {
            self.touch_all(pending);
        }
        if changes.fell_silent && self.lacks_querier(family) {
            Event::NoQuerier {
                interface: name.to_string(),
                protocol: family.protocol().into(),
            }
            .emit();
        }
    }

    /// Marks every group as changed.
    pub fn touch_all(&self, pending: &mut Pending) {
        let label = self.interface.config().label();
        pending
            .groups
            .extend(self.groups().map(|group| (label, group)));
    }

    /// What the state file should have under the key.
    pub fn record(&self, key: &Key) -> Option<Json> {
        match *key {
            Key::Election(_, family) => Json::of(&self.election(family).record()?),
            Key::Group(_, group) => {
                let want = self.learnt(group);
                Json::of(&want).filter(|_| !want.is_empty())
            }
        }
    }

    pub fn restore(&mut self, now: Instant, key: &Key, value: &Json) -> serde_json::Result<()> {
        match *key {
            Key::Election(_, family) => {
                let election: Election = value.parse()?;
                self.router
                    .resume(now, family, election.was_won(), election.member_lifetime());
            }
            Key::Group(_, group) => {
                let Want { named, all_but } = value.parse()?;
                self.presume(now, group, Want::new(named, all_but));
            }
        }
        Ok(())
    }

    /// Takes a member of an earlier run on trust, unless the bridge's table has already been read.
    pub fn presume(&mut self, now: Instant, group: IpAddr, want: Want) {
        let bridge_knows = self.interface.follows_bridge() && self.snooped.is_known();
        if self.interface.config().receivers.is_some() && !bridge_knows {
            self.router.presume(now, group, want);
        }
    }

    pub fn clear_counters(&mut self) {
        self.refusals.clear_counts();
    }

    pub fn interface(&self) -> &LanInterface {
        &self.interface
    }

    pub fn statics(&self) -> &BTreeMap<IpAddr, Want> {
        &self.statics
    }

    pub fn router(&self) -> &Router {
        &self.router
    }

    pub fn snooped(&self) -> &Snooped {
        &self.snooped
    }

    pub fn election(&self, family: Family) -> &ElectionWatch {
        &self.elections[family as usize]
    }

    pub fn refusals(&self) -> &Refusals {
        &self.refusals
    }

    pub fn upstream(&self) -> &Upstream {
        &self.upstream
    }

    /// Whether it is meant to have members at all.
    pub fn takes_members(&self) -> bool {
        self.interface.config().receivers.is_some() || !self.statics.is_empty()
    }

    /// A family that no host uses needs no querier, unless the other has none either.
    pub fn lacks_querier(&self, family: Family) -> bool {
        let election = self.election(family);
        election.is_silent()
            && (election.is_in_use() || self.elections.iter().all(ElectionWatch::is_silent))
    }

    /// Some come twice.
    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        let heard = self.router.table().groups().keys();
        let learnt = heard.chain(self.snooped.wants().keys());
        learnt.chain(self.statics.keys()).copied()
    }

    /// The state that hosts' reports have made for the group.
    pub fn heard(&self, group: IpAddr) -> Option<&Group> {
        self.router.table().groups().get(&group)
    }

    fn learnt(&self, group: IpAddr) -> Want {
        let snooped = self.snooped.wants().get(&group).into_iter();
        snooped.fold(self.router.table().want(group), Want::union)
    }

    /// What the members want, whether or not it can be had.
    pub fn asked(&self, group: IpAddr) -> Want {
        let statics = self.statics.get(&group).into_iter();
        statics.fold(self.learnt(group), Want::union)
    }

    /// What to report and deliver.
    pub fn want(&self, group: IpAddr) -> Want {
        if self.interface.ifindex().is_none() {
            return Want::default();
        }
        let mut want = self.asked(group);
        want.named
            .retain(|&source| !self.interface.is_local(source));
        want
    }

    /// Hosts or bridge ports where they are known, and at least one if the LAN has this join.
    pub fn members(&self, membership: &Membership) -> usize {
        let (group, source) = (membership.flow.group.addr(), membership.source());
        let is_ours = self.interface.membership(group, source) == *membership;
        if !is_ours || !self.want(group).joins().any(|joined| joined == source) {
            return 0;
        }
        let hosts = self
            .heard(group)
            .map_or(0, |state| state.hosts().count(source));
        hosts.max(self.snooped.ports(group, source)).max(1)
    }
}
