//! One interface's members, be they `Hosts` or PIM neighbours at a `Border`, and which of them it falls
//! to this router to serve.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use super::border::{Border, MOST_SOURCES};
use super::election::ElectionWatch;
use super::hosts::Hosts;
use super::interface::{Domain, LanInterface};
use super::output::{Membership, Output, Pending};
use super::programs::Programs;
use super::refusals::Refusals;
use super::saved::{Key, SavedGroup};
use super::snooped::Snooped;
use super::upstream::Upstream;
use crate::bier::Flow;
use crate::config::agent::Interface;
use crate::membership::{self, Family, Group, Ignored, Message, Query, Router, Share, Want};
use crate::model::network::{MdbEvent, NextHop, ReversePathFilter};
use crate::model::tables::INWARD;
use crate::model::{Event, Json};
use crate::pim;

#[derive(Debug)]
pub struct Lan {
    interface: LanInterface,
    hosts: Hosts,
    /// The way inward has just opened, and the programs have yet to be asked what they have joined.
    owes_inward_query: bool,
    border: Option<Border>,
    seed: u64,
    share: Share,
    /// The groups to flush.
    touched: BTreeSet<IpAddr>,
    elections: [ElectionWatch; 2],
    refusals: Refusals,
    upstream: Upstream,
}

impl Lan {
    /// It has no link, and does nothing, until it is configured.
    pub fn new(now: Instant, seed: u64, config: &Interface) -> Self {
        let interface = LanInterface::new(config, Domain::default(), None);
        Self {
            hosts: Hosts::new(now, &interface),
            owes_inward_query: false,
            border: None,
            seed,
            share: Share::default(),
            touched: BTreeSet::new(),
            elections: Family::BOTH.map(ElectionWatch::new),
            refusals: Refusals::default(),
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
        // The border must hear of static joins too, to contest them.
        let is_border = old.config().pim || new.config().pim;
        self.touched
            .extend(self.hosts.groups().filter(|_| is_border));
        self.hosts.configure(now, &old, new, is_replaced);
        self.touched
            .extend(self.hosts.groups().filter(|_| is_border));
        if !new.config().pim || is_replaced {
            self.touched
                .extend(self.border.take().iter().flat_map(Border::groups));
        }
        if new.config().pim {
            let border = self.border.get_or_insert_with(|| Border::new(self.seed));
            border.configure(now, new, flows);
        }
        self.owes_inward_query |= old.ifindex() != new.ifindex();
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
        self.hosts.forget();
        self.touched
            .extend(self.border.take().iter().flat_map(Border::groups));
        self.flush_groups(pending);
        pending.has_new_sources = true;
        pending.records.extend(
            self.interface
                .config()
                .pim
                .then(|| Key::PimNeighbors(self.interface.name().clone())),
        );
        let keys = Family::BOTH.map(|family| Key::Election(self.interface.name().clone(), family));
        pending.records.extend(keys);
    }

    /// Limits what hosts and the bridge's table may add from now on.
    pub fn set_share(&mut self, share: Share) {
        self.share = share;
        let held_by_others = share.held_by_others + self.border.as_ref().map_or(0, Border::entries);
        self.hosts.set_share(Share { held_by_others });
    }

    /// How much of the router's pool it holds. Static joins are the operator's, and take none.
    pub fn entries(&self) -> usize {
        self.hosts.entries() + self.border.as_ref().map_or(0, Border::entries)
    }

    pub fn admit_waiting(&mut self) {
        self.hosts.admit_waiting();
    }

    pub fn set_upstream(&mut self, now: Instant, flow: Flow, wanted: bool) {
        self.upstream.set(now, flow, wanted);
        if let Some(border) = &mut self.border {
            border.set_upstream(now, flow, wanted);
        }
    }

    pub fn handle_route(&mut self, now: Instant, source: IpAddr, hops: &[NextHop]) {
        self.hosts.programs_mut().set_route(source, hops);
        if let Some((border, link)) = self.border.as_mut().zip(self.interface.link()) {
            border.set_route(now, link.index, source, hops);
        }
    }

    pub fn handle_inward_way(&mut self, failure: Option<String>) {
        self.hosts.programs_mut().set_way(failure);
        self.owes_inward_query = true;
    }

    fn filters_reverse_paths(&self) -> bool {
        self.interface
            .link()
            .is_some_and(|link| link.reverse_path_filter != ReversePathFilter::Off)
    }

    /// The sources whose routes are needed, each with the link.
    pub fn watched_sources(&mut self) -> Vec<(u32, IpAddr)> {
        let joined = self
            .hosts
            .programs()
            .groups()
            .iter()
            .filter(|it| it.is_ipv4() && self.filters_reverse_paths());
        let of_programs = joined
            .take(MOST_SOURCES)
            .flat_map(|&group| self.want(group).named);
        let mut sources = BTreeSet::from_iter(of_programs.take(MOST_SOURCES));
        sources.extend(self.border.iter().flat_map(Border::sources));
        self.hosts.programs_mut().retain_routes(&sources);
        let link = self.interface.link();
        sources
            .into_iter()
            .filter_map(|source| Some((link?.index, source)))
            .collect()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.hosts.handle_timeout(now, &self.interface);
        self.upstream.handle_timeout(now);
        if let Some(border) = &mut self.border {
            Family::BOTH
                .into_iter()
                .for_each(|family| border.router_mut(family).handle_timeout(now));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let silences = Family::BOTH.map(|family| {
            self.election(family)
                .deadline(&self.interface, self.hosts.router().querier(family))
        });
        let others = [self.hosts.deadline(), self.upstream.deadline()];
        let pim = self
            .border
            .iter()
            .flat_map(Border::routers)
            .map(pim::Router::deadline);
        silences
            .into_iter()
            .chain(others)
            .chain(pim)
            .flatten()
            .min()
    }

    /// All that is sent on `lo` arrives there.
    fn inward_port(&self) -> Option<u32> {
        let mark = if self.interface.is_loopback() {
            0
        } else {
            INWARD
        };
        self.interface.ifindex().map(|ifindex| ifindex | mark)
    }

    pub fn clear_counters(&mut self) {
        self.refusals.clear_counts();
    }

    pub fn interface(&self) -> &LanInterface {
        &self.interface
    }

    pub fn statics(&self) -> &BTreeMap<IpAddr, Want> {
        self.hosts.statics()
    }

    pub fn router(&self) -> &Router {
        self.hosts.router()
    }

    pub fn snooped(&self) -> &Snooped {
        self.hosts.snooped()
    }

    pub fn border(&self) -> Option<&Border> {
        self.border.as_ref()
    }

    pub fn programs(&self) -> &Programs {
        self.hosts.programs()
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
        self.interface.config().receivers.is_some()
            || !self.hosts.statics().is_empty()
            || self.border.is_some()
    }

    /// A family that no host uses needs no querier, unless the other has none either.
    pub fn lacks_querier(&self, family: Family) -> bool {
        let election = self.election(family);
        election.is_silent()
            && (election.is_in_use() || self.elections.iter().all(ElectionWatch::is_silent))
    }

    /// `is_local` if something on this router has sent it.
    pub fn handle_frame(&mut self, now: Instant, frame: &[u8], is_local: bool) {
        let is_loopback = self.interface.is_loopback();
        let decoded = if is_loopback {
            membership::decode_on_loopback(frame)
        } else {
            membership::decode(frame)
        };
        match decoded {
            Ok(Some(packet)) => {
                let is_local = is_local || is_loopback;
                if let Message::Query(query) = &packet.message
                    && !is_local
                {
                    self.upstream
                        .handle_query(now, Family::of(packet.from.address), query);
                }
                self.hosts.handle_packet(
                    now,
                    &self.interface,
                    &mut self.refusals,
                    packet,
                    is_local,
                );
            }
            // The router's own stack reports from `::` while it checks its address.
            _ if is_local => {}
            Ok(None) => self.handle_pim(now, frame),
            Err(cause) => self.refusals.count(cause),
        }
    }

    fn handle_pim(&mut self, now: Instant, frame: &[u8]) {
        let Some((border, decoded)) = self.border.as_mut().zip(pim::decode(frame)) else {
            return;
        };
        let own_mac = self.interface.link().and_then(|link| link.mac);
        let outcome = decoded.and_then(|(from, message)| {
            if Some(from.mac) == own_mac {
                return Ok(());
            } else if !self.interface.is_on_link(from.address) {
                return Err(Ignored::OffLink);
            }
            let (table, family) = (self.hosts.router().table(), Family::of(from.address));
            let other_family = border.routers()[1 - family as usize].downstream();
            let room = pim::Room {
                policy: table.policy(),
                share: self.share,
                other_groups: self.hosts.group_count() + other_family.groups().len(),
                other_entries: self.hosts.entries() + other_family.entries(),
            };
            border
                .router_mut(family)
                .handle(now, from.address, message, room)
        });
        outcome.unwrap_or_else(|cause| self.refusals.count(cause));
    }

    pub fn handle_overflow(&mut self, now: Instant, frames: u32) {
        self.refusals.count_overflow(now, frames);
        self.hosts.handle_overflow(now);
    }

    pub fn handle_mdb(&mut self, now: Instant, event: MdbEvent) {
        self.hosts.handle_mdb(now, &self.interface, event);
    }

    /// Hands over all that the last event brought about.
    pub fn flush(&mut self, now: Instant, pending: &mut Pending) {
        while let Some((family, query)) = self.hosts.poll_query() {
            self.upstream.handle_query(now, family, &query);
            self.send_inward(family, query.clone(), pending);
            if !self.interface.is_loopback() {
                self.send(family, Message::Query(query), pending);
            }
        }
        if std::mem::take(&mut self.owes_inward_query)
            && self.interface.config().receivers.is_some()
        {
            for family in Family::BOTH {
                self.send_inward(family, self.hosts.router().general_query(family), pending);
            }
        }
        while let Some((family, report)) = self.upstream.poll_report() {
            self.send(family, report, pending);
        }
        for (group, cause) in self.hosts.take_refused() {
            self.refusals
                .note(now, self.interface.name(), cause, group, None);
        }
        for family in Family::BOTH {
            self.flush_election(now, family, pending);
        }
        self.flush_border(now, pending);
        self.flush_groups(pending);
    }

    fn send_inward(&self, family: Family, query: Query, pending: &mut Pending) {
        let sender = self
            .interface
            .inward_sender(family)
            .filter(|_| self.hosts.programs().is_reachable());
        if let Some((port, sender)) = self.inward_port().zip(sender) {
            let frames = sender.frames(Message::Query(query)).into_iter();
            pending
                .outputs
                .extend(frames.map(|frame| Output::Frame(port, frame)));
        }
    }

    fn flush_border(&mut self, now: Instant, pending: &mut Pending) {
        let Some(border) = &mut self.border else {
            return;
        };
        pending.has_new_sources |= border.take_new_sources();
        let (name, changes) = (
            self.interface.name().clone(),
            Family::BOTH.map(|it| border.router_mut(it).take_changes()),
        );
        for changes in changes {
            for (cause, group, from) in changes.refusals {
                self.refusals.note(now, &name, cause, group, Some(from));
            }
            self.touched.extend(changes.groups);
            if changes.neighbors {
                pending.records.insert(Key::PimNeighbors(name.clone()));
                self.touched.extend(Vec::from_iter(self.groups()));
            }
        }
        self.gather_changes();
        for group in self.touched.clone() {
            self.tell_border(now, group, false);
        }
        for family in Family::BOTH {
            let Some(router) = self.border.as_mut().map(|border| border.router_mut(family)) else {
                continue;
            };
            self.touched.extend(router.take_changes().groups);
            let (frames, ifindex) = (router.take_frames(now), self.interface.ifindex());
            pending.outputs.extend(
                frames
                    .into_iter()
                    .filter_map(|it| Some(Output::Frame(ifindex?, it))),
            );
        }
    }

    fn tell_border(&mut self, now: Instant, group: IpAddr, is_running: bool) {
        let want = self.deliverable(group);
        if let Some(border) = &mut self.border {
            border
                .router_mut(Family::of(group))
                .set_wanted(now, group, want, is_running);
        }
    }

    fn gather_changes(&mut self) {
        for group in self.hosts.take_changed() {
            self.elections[Family::of(group) as usize].note_use();
            self.touched.insert(group);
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
        self.gather_changes();
        let (name, label) = (self.interface.name(), self.interface.config().label());
        for group in std::mem::take(&mut self.touched) {
            pending.has_new_sources |=
                self.hosts.programs().groups().contains(&group) && self.filters_reverse_paths();
            if self.heard(group).is_none() {
                self.hosts.programs_mut().set_member(group, false);
            }
            pending.groups.insert((label, group));
            pending.records.insert(Key::Group(name.clone(), group));
        }
    }

    fn flush_election(&mut self, now: Instant, family: Family, pending: &mut Pending) {
        let (name, querier) = (self.interface.name(), self.hosts.router().querier(family));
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
        pending.has_new_sources = true;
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
                let border = self.border.as_ref();
                let saved = SavedGroup {
                    want: self.hosts.learnt(group),
                    inward: self.hosts.programs().groups().contains(&group),
                    pim: border.map(|it| it.want(group).named).unwrap_or_default(),
                    withheld: border.map(|it| it.withheld(group)).unwrap_or_default(),
                };
                Json::of(&saved).filter(|_| saved != SavedGroup::default())
            }
            Key::PimNeighbors(_) => {
                let routers = self.border.as_ref()?.routers().iter();
                Json::of(&BTreeMap::from_iter(
                    routers.flat_map(|it| it.neighbors().all()),
                ))
            }
        }
    }

    pub fn restore(&mut self, now: Instant, key: &Key, value: &Json) -> serde_json::Result<()> {
        match *key {
            Key::Election(_, family) => {
                self.hosts.resume_election(now, family, value.parse()?);
            }
            Key::Group(_, group) => {
                let SavedGroup {
                    want,
                    inward,
                    pim,
                    withheld,
                } = value.parse()?;
                self.presume(now, group, Want::new(want.named, want.all_but), inward);
                if let Some(border) = &mut self.border {
                    border
                        .router_mut(Family::of(group))
                        .resume_group(now, group, &pim, &withheld);
                    self.tell_border(now, group, true);
                }
            }
            Key::PimNeighbors(_) => {
                let hellos: BTreeMap<IpAddr, pim::Hello> = value.parse()?;
                for family in Family::BOTH {
                    let mut own = hellos.clone();
                    own.retain(|&address, _| Family::of(address) == family);
                    self.border
                        .iter_mut()
                        .for_each(|it| it.router_mut(family).resume(now, own.clone()));
                }
                for group in Vec::from_iter(self.groups()) {
                    self.tell_border(now, group, true);
                }
            }
        }
        Ok(())
    }

    pub fn presume(&mut self, now: Instant, group: IpAddr, want: Want, is_local: bool) {
        self.hosts
            .presume(now, &self.interface, group, want, is_local);
    }

    /// Some come twice.
    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        self.hosts
            .groups()
            .chain(self.border.iter().flat_map(Border::groups))
    }

    pub fn heard(&self, group: IpAddr) -> Option<&Group> {
        self.hosts.heard(group)
    }

    fn with_neighbors(&self, group: IpAddr, want: Want) -> Want {
        self.border
            .iter()
            .fold(want, |want, border| want.union(&border.want(group)))
    }

    /// What the members want, whether or not it can be had.
    pub fn asked(&self, group: IpAddr) -> Want {
        self.with_neighbors(group, self.hosts.asked(group))
    }

    /// Whether it falls to this router to deliver to the link's hosts.
    pub fn serves_hosts(&self, family: Family) -> bool {
        let border = self.border.as_ref();
        self.election(family).delivers() && border.is_none_or(|it| it.router(family).serves_hosts())
    }

    /// What to deliver, unless another PIM router does.
    fn deliverable(&self, group: IpAddr) -> Want {
        let of_hosts = self
            .serves_hosts(Family::of(group))
            .then(|| self.hosts.asked(group));
        self.obtainable(self.with_neighbors(group, of_hosts.unwrap_or_default()))
    }

    pub fn delivered(&self, group: IpAddr) -> Want {
        let want = self.deliverable(group);
        self.border
            .iter()
            .fold(want, |want, border| want.without(&border.withheld(group)))
    }

    /// Where to deliver the group.
    pub fn ports(&self, group: IpAddr) -> impl Iterator<Item = u32> {
        let has_programs =
            self.hosts.programs().groups().contains(&group) && !self.interface.is_loopback();
        let inward = self.inward_port().filter(|_| has_programs);
        self.interface.ifindex().into_iter().chain(inward)
    }

    /// What to report. A router that does not deliver it stands by.
    pub fn want(&self, group: IpAddr) -> Want {
        self.obtainable(self.asked(group))
    }

    fn obtainable(&self, mut want: Want) -> Want {
        if self.interface.ifindex().is_none() {
            return Want::default();
        }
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
        hosts.max(self.hosts.snooped().ports(group, source)).max(1)
    }
}
