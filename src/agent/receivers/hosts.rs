//! What the hosts on one interface have joined.
//!
//! That comes from their reports (`router`), from a bridge's table (`snooped`), and from the config
//! (`statics`). In `bridge` mode the first stands in for the second while the table is not to be had,
//! and for what the table does not show.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use super::election::Election;
use super::ingress_joins::IngressJoins;
use super::interface::LanInterface;
use super::programs::Programs;
use super::refusals::Refusals;
use super::snooped::Snooped;
use crate::bier::is_link_local_group;
use crate::config::agent::ReceiverMode;
use crate::membership::{
    Family, Group, Host, Ignored, Message, Packet, Query, Record, Router, Share, Version, Want,
};
use crate::model::Event;
use crate::model::network::MdbEvent;

#[derive(Debug)]
pub struct Hosts {
    statics: BTreeMap<IpAddr, Want>,
    router: Router,
    snooped: Snooped,
    ingress_joins: IngressJoins,
    programs: Programs,
    /// While a bridge has stopped snooping: when to see again that its members do not age out.
    next_hold: Option<Instant>,
    last_prolonged: Option<Instant>,
    /// Groups that have changed in some other way than their members.
    touched: BTreeSet<IpAddr>,
}

impl Hosts {
    pub fn new(now: Instant, interface: &LanInterface) -> Self {
        Self {
            statics: interface.static_wants(),
            router: Router::new(now, interface.querier_settings()),
            snooped: Snooped::default(),
            ingress_joins: IngressJoins::default(),
            programs: Programs::default(),
            next_hold: None,
            last_prolonged: None,
            touched: BTreeSet::new(),
        }
    }

    /// `is_replaced` if another link has taken the name.
    pub fn configure(
        &mut self,
        now: Instant,
        old: &LanInterface,
        new: &LanInterface,
        is_replaced: bool,
    ) {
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
    }

    pub fn forget(&mut self) {
        self.router.forget_members();
        self.snooped.forget();
    }

    pub fn set_share(&mut self, share: Share) {
        self.router.set_share(share);
        self.snooped.set_share(share);
    }

    /// Both tables have members only while one is taking over from the other, and then the same ones.
    pub fn entries(&self) -> usize {
        self.router.table().entries().max(self.snooped.entries())
    }

    pub fn group_count(&self) -> usize {
        self.router
            .table()
            .groups()
            .len()
            .max(self.snooped.wants().len())
    }

    pub fn admit_waiting(&mut self) {
        self.snooped.admit_waiting();
    }

    /// `is_local` if something on this router has sent it.
    pub fn handle_packet(
        &mut self,
        now: Instant,
        interface: &LanInterface,
        refusals: &mut Refusals,
        packet: Packet,
        is_local: bool,
    ) {
        let (from, own_mac) = (packet.from, interface.link().and_then(|link| link.mac));
        let is_from_an_ingress = interface.is_from_an_ingress(&packet);
        let has_receivers = interface.config().receivers.is_some();
        let is_own = own_mac == Some(from.mac);
        match packet.message {
            Message::Query(_) if is_local => {}
            Message::Query(query) => {
                // Routers may share an address, such as fe80::1, and then the lower MAC address wins.
                if has_receivers && !is_own && !from.address.is_unspecified() {
                    self.router
                        .handle_rival(now, from.address, &query, Some(from.mac) < own_mac);
                } else if has_receivers {
                    self.router.handle_query(now, from.address, &query);
                }
            }
            Message::Report(version, mut records) if has_receivers && (is_local || !is_own) => {
                records.retain(|record| !is_link_local_group(record.group));
                // Another ingress's any-source join needs nothing of us. Taken for a host's, it
                // would hold the flow that holds it.
                for record in
                    records.extract_if(.., |it| is_from_an_ingress && it.kind.is_exclude())
                {
                    self.note_ingress_join(now, interface, record.group, from);
                }
                for record in &records {
                    if let Err(cause) =
                        self.handle_record(now, interface, from, version, record, is_local)
                    {
                        refusals.note(
                            now,
                            interface.name(),
                            cause,
                            record.group,
                            Some(from.address),
                        );
                    }
                }
            }
            Message::Report(..) => {}
        }
    }

    /// Hosts that the table has so far count until they have had time to report.
    fn note_ingress_join(
        &mut self,
        now: Instant,
        interface: &LanInterface,
        group: IpAddr,
        from: Host,
    ) {
        let is_first = !self.ingress_joins.contains(group);
        if interface.follows_bridge() && self.ingress_joins.note(group, from.mac) {
            if let Some(want) = self.snooped.wants().get(&group).filter(|_| is_first) {
                self.router.presume(now, group, want.clone());
            }
            self.touched.insert(group);
        }
    }

    fn handle_record(
        &mut self,
        now: Instant,
        interface: &LanInterface,
        from: Host,
        version: Version,
        record: &Record,
        is_local: bool,
    ) -> Result<(), Ignored> {
        let group = record.group;
        if interface.follows_bridge() && !is_local {
            if record.joins() {
                let timing = self.router.querier(Family::of(group)).timing();
                let until = now + timing.membership_interval();
                self.snooped
                    .overhear(now, group, from.address, version, until);
            }
            if !self.ingress_joins.contains(group) {
                return Ok(());
            }
        }
        if !is_local && !interface.is_on_link(from.address) {
            return Err(Ignored::OffLink);
        }
        let outcome = self.router.handle_record(now, from, version, record);
        if is_local
            && record.joins()
            && self.heard(group).is_some()
            && self.programs.set_member(group, true)
        {
            self.touched.insert(group);
        }
        outcome
    }

    /// A member's report may be among those that were lost, so nobody ages out meanwhile.
    pub fn handle_overflow(&mut self, now: Instant) {
        let pause = self.router.querier(Family::V4).timing().interval / 2;
        if self.last_prolonged.is_none_or(|at| at + pause <= now) {
            self.last_prolonged = Some(now);
            Family::BOTH
                .into_iter()
                .for_each(|family| self.router.prolong(now, family));
        }
    }

    pub fn handle_mdb(&mut self, now: Instant, interface: &LanInterface, event: MdbEvent) {
        if !interface.has_mode(ReceiverMode::Bridge) {
            return;
        }
        let is_first_table = matches!(event, MdbEvent::Table { .. }) && !self.snooped.is_known();
        // The bridge went on snooping while we were away, so it knows better than our records.
        if is_first_table && interface.follows_bridge() {
            self.snooped.inherit(self.router.table().wants());
            self.router.forget_members_but(now, self.programs.groups());
        }
        self.snooped.handle(event);
    }

    pub fn handle_timeout(&mut self, now: Instant, interface: &LanInterface) {
        if self.next_hold.is_some_and(|due| due <= now) {
            self.hold_members(now, interface);
        }
        self.router.handle_timeout(now);
    }

    /// A bridge that has stopped snooping has stopped querying too, so its members have no cause to
    /// report. They are kept for as long as nobody else queries.
    fn hold_members(&mut self, now: Instant, interface: &LanInterface) {
        let mut shortest_interval = interface.config().query_interval.0;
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
        self.router
            .deadline()
            .into_iter()
            .chain(self.next_hold)
            .min()
    }

    pub fn poll_query(&mut self) -> Option<(Family, Query)> {
        self.router.poll_query()
    }

    /// Of the bridge's table.
    pub fn take_refused(&mut self) -> impl IntoIterator<Item = (IpAddr, Ignored)> + use<> {
        self.snooped.take_refused()
    }

    pub fn take_changed(&mut self) -> BTreeSet<IpAddr> {
        for group in self.snooped.take_changed() {
            if !self.snooped.wants().contains_key(&group) {
                self.ingress_joins.forget(group);
            }
            self.touched.insert(group);
        }
        self.touched.extend(self.router.take_changed());
        std::mem::take(&mut self.touched)
    }

    pub fn resume_election(&mut self, now: Instant, family: Family, election: Election) {
        self.router
            .resume(now, family, election.was_won(), election.member_lifetime());
    }

    /// Takes a member of an earlier run on trust, unless the bridge's table has already been read.
    pub fn presume(
        &mut self,
        now: Instant,
        interface: &LanInterface,
        group: IpAddr,
        want: Want,
        is_local: bool,
    ) {
        let bridge_knows = interface.follows_bridge() && self.snooped.is_known() && !is_local;
        if interface.config().receivers.is_some() && !bridge_knows {
            self.router.presume(now, group, want);
            if is_local {
                self.programs.set_member(group, true);
            }
        }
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

    pub fn programs(&self) -> &Programs {
        &self.programs
    }

    pub fn programs_mut(&mut self) -> &mut Programs {
        &mut self.programs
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

    /// All but the static joins.
    pub fn learnt(&self, group: IpAddr) -> Want {
        let heard = self.router.table().want(group);
        let Some(snooped) = self.snooped.wants().get(&group) else {
            return heard;
        };
        if self
            .ingress_joins
            .could_account_for(group, || self.snooped.ports(group, None))
        {
            heard.union(&Want::new(snooped.named.clone(), None))
        } else {
            heard.union(snooped)
        }
    }

    pub fn asked(&self, group: IpAddr) -> Want {
        let statics = self.statics.get(&group).into_iter();
        statics.fold(self.learnt(group), Want::union)
    }
}
