//! The netlink thread's loop: read hints, ask the kernel, report what it says.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::io;
use std::mem::take;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};
use tracing::{debug, warn};

use super::hints::{Hints, LINK_GROUPS, ROUTING_GROUPS};
use super::routes::Origin;
use super::subscription::Subscription;
use super::tunnels::Tunnels;
use super::{links, local, mdb, neighbors, routes};
use crate::model::network::{Interest, Links, MdbEntry, MdbEvent, Neighbor, NetworkEvent, NextHop};
use crate::sys::inward::LOOPBACK;
use crate::sys::netlink::Requests;

/// How soon we ask again about what failed, and about what can change unannounced.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
const MEASURE_INTERVAL: Duration = Duration::from_secs(2);

pub struct Follower {
    kernel: Requests,
    link_notifications: Subscription,
    routing_notifications: Subscription,
    table_notifications: Subscription,
    tunnels: Tunnels,
    interests: watch::Receiver<Interest>,
    batches: mpsc::Sender<io::Result<Vec<NetworkEvent>>>,

    interest: Interest,
    links: Links,
    /// The links on which it was we who set IFF_ALLMULTI.
    flagged: BTreeSet<u32>,
    /// The links on which the router's own programs are served; `None` before the first interest.
    served: Option<BTreeSet<u32>>,
    /// The agent has yet to be sent `Settled` for its latest interest.
    unsettled: bool,
    /// What to ask the kernel about in the next round.
    due: Hints,
    /// What to ask about again at `retry_at`.
    retries: Hints,
    retry_at: Instant,
    measure_at: Instant,
    events: Vec<NetworkEvent>,
}

impl Follower {
    pub fn open(
        interests: watch::Receiver<Interest>,
        batches: mpsc::Sender<io::Result<Vec<NetworkEvent>>>,
    ) -> io::Result<Self> {
        let mut due = Hints::default();
        due.link_list = true;
        Ok(Self {
            kernel: Requests::open()?,
            link_notifications: Subscription::open(&LINK_GROUPS)?,
            routing_notifications: Subscription::open(&ROUTING_GROUPS)?,
            table_notifications: Subscription::open(&[libc::RTNLGRP_MDB])?,
            tunnels: Tunnels::open(),
            interests,
            batches,
            interest: Interest::default(),
            links: Links::new(),
            flagged: BTreeSet::new(),
            served: None,
            unsettled: true,
            due,
            retries: Hints::default(),
            retry_at: Instant::now(),
            measure_at: Instant::now(),
            events: Vec::new(),
        })
    }

    pub async fn run(mut self) -> io::Result<()> {
        loop {
            self.round().await?;
            tokio::select! {
                changed = self.interests.changed() => {
                    if changed.is_err() {
                        return Ok(());
                    }
                    let interest = self.interests.borrow_and_update().clone();
                    self.due.note_interest(&self.interest, &interest);
                    self.interest = interest;
                    self.tunnels.report_all();
                    self.stop_serving_others();
                    self.unsettled = true;
                }
                () = self.link_notifications.readable() => {}
                () = self.routing_notifications.readable() => {}
                () = self.table_notifications.readable() => {}
                () = self.tunnels.changed() => {}
                () = sleep_until(self.retry_at), if !self.retries.is_empty() => {}
                () = sleep_until(self.measure_at), if !self.interest.measured.is_empty() => {}
                () = std::future::ready(()), if !self.due.is_empty() => {}
            }
        }
    }

    async fn round(&mut self) -> io::Result<()> {
        self.read_hints()?;
        let mut changes = Vec::new();
        self.read_table_changes(&mut changes)?;
        let announced = (self.due.routes.clone(), self.due.sources.clone());
        let is_retry = self.retry_at <= Instant::now();
        if is_retry {
            self.due.add(take(&mut self.retries));
            self.retry_at = Instant::now() + RETRY_INTERVAL;
        }
        // A route is announced a moment before lookups find it, and a bridge whose table is full
        // turns snooping off without a word.
        self.retries.routes.extend(announced.0);
        self.retries.sources.extend(announced.1);
        self.retries.links.extend(&self.interest.bridges);

        let mut due = take(&mut self.due);
        self.ask_about_links(&mut due).await;
        let origin = Origin::at(self.interest.bfr_prefix, &self.links);
        self.tunnels
            .update(&self.interest, origin, &mut self.events);
        self.ask_about_routes(origin, &due);
        self.ask_about_sources(&due);
        self.serve_programs(&due);
        for &hop in due.neighbors.intersection(&self.interest.neighbors.clone()) {
            self.ask_about_neighbor(hop, is_retry);
        }
        self.events
            .extend(changes.into_iter().map(NetworkEvent::Mdb));
        self.ask_about_tables(&due.tables & &self.interest.bridges)?;
        if !self.retries.link_list && take(&mut self.unsettled) {
            self.events.push(NetworkEvent::Settled);
        }
        self.report().await;
        // Forwarding waits for the answers above, and not for this.
        self.measure();
        self.report().await;
        Ok(())
    }

    fn measure(&mut self) {
        if !self.interest.measured.is_empty() && self.measure_at <= Instant::now() {
            self.measure_at = Instant::now() + MEASURE_INTERVAL;
            let counters = super::loads::read(&mut self.kernel, &self.interest.measured);
            self.events
                .extend(checked("the links' counters", counters).map(NetworkEvent::Counters));
        }
    }

    fn read_hints(&mut self) -> io::Result<()> {
        let mut note = |kind, payload: &[u8]| self.due.note(&self.interest, kind, payload);
        let links_lost = self.link_notifications.read(&mut note)?;
        let routing_lost = self.routing_notifications.read(&mut note)?;
        if links_lost || routing_lost {
            debug!("netlink notifications were lost; asking the kernel again");
            self.due.link_list |= links_lost;
            self.due.note_all_routes(&self.interest);
            self.due.neighbors.extend(&self.interest.neighbors);
        }
        Ok(())
    }

    fn read_table_changes(&mut self, changes: &mut Vec<MdbEvent>) -> io::Result<()> {
        let lost = self.table_notifications.read(|kind, payload| {
            for (bridge, change) in mdb::changes(kind, payload) {
                if self.interest.bridges.contains(&bridge) {
                    // If snooping has gone off, the agent must know before it sees entries go.
                    if matches!(change, MdbEvent::Deleted(_)) {
                        self.due.links.insert(bridge);
                    }
                    changes.push(change);
                }
            }
        })?;
        if lost {
            debug!("snooping table notifications were lost; reading the tables again");
            self.due.tables.extend(&self.interest.bridges);
            self.due.links.extend(&self.interest.bridges);
        }
        Ok(())
    }

    async fn report(&mut self) {
        if !self.events.is_empty() {
            // If the agent has gone, `interests` is closed too, and that ends the loop.
            let _ = self.batches.send(Ok(take(&mut self.events))).await;
        }
    }

    async fn ask_about_links(&mut self, due: &mut Hints) {
        for &index in &due.deleted {
            self.forget_link(index);
        }
        // In a batch of its own, so that a new link with an old index is seen to be new.
        self.report().await;

        if due.link_list {
            match checked("the list of links", links::indexes(&mut self.kernel)) {
                Some(listed) => due.links.extend(listed.iter().chain(self.links.keys())),
                None => self.retries.link_list = true,
            }
        }
        for &index in &due.links {
            let old_name = self.name(index);
            let answer = self.ask_about_link(index);
            let Some(changed) = checked(format_args!("link {index}"), answer) else {
                self.retries.links.insert(index);
                continue;
            };
            if !changed {
                continue;
            }
            // The agent keeps tables by name. If two bridges swap theirs, it drops both tables,
            // and its interest does not change.
            if self.name(index) != old_name {
                due.tables.insert(index);
            }
            let hops = self.interest.neighbors.iter();
            due.neighbors
                .extend(hops.filter(|hop| hop.ifindex == index));
        }
    }

    fn name(&self, index: u32) -> Option<String> {
        self.links.get(&index).map(|link| link.name.clone())
    }

    fn forget_link(&mut self, index: u32) {
        self.flagged.remove(&index);
        self.served
            .iter_mut()
            .for_each(|served| _ = served.remove(&index));
        if self.links.remove(&index).is_some() {
            self.events.push(NetworkEvent::LinkGone(index));
        }
    }

    /// Says whether the link has changed.
    fn ask_about_link(&mut self, index: u32) -> io::Result<bool> {
        let Some((link, all_multicast)) = links::get(&mut self.kernel, index)? else {
            self.forget_link(index);
            return Ok(false);
        };
        let changed = self.links.get(&index) != Some(&link);
        if changed {
            self.links.insert(index, link.clone());
            self.events.push(NetworkEvent::Link(link));
        }
        let wanted = self.interest.all_multicast.contains(&index);
        if wanted && !all_multicast {
            links::set_all_multicast(&mut self.kernel, index, true)?;
            self.flagged.insert(index);
        } else if !wanted && self.flagged.remove(&index) {
            links::set_all_multicast(&mut self.kernel, index, false)?;
        }
        Ok(changed)
    }

    fn ask_about_routes(&mut self, origin: Origin, due: &Hints) {
        for &address in due.routes.intersection(&self.interest.routes) {
            let answer = routes::get(&mut self.kernel, origin, address);
            match checked(format_args!("the route to {address}"), answer) {
                Some(route) => self.events.extend([
                    NetworkEvent::Encapsulated(address, route.has_encap),
                    NetworkEvent::Route(address, route.hops),
                ]),
                None => _ = self.retries.routes.insert(address),
            }
        }
    }

    fn ask_about_sources(&mut self, due: &Hints) {
        for &(ifindex, source) in due.sources.intersection(&self.interest.sources) {
            let origin = Origin {
                address: None,
                vrf: self.links.get(&ifindex).and_then(|link| link.vrf),
            };
            let answer = routes::get(&mut self.kernel, origin, source);
            match checked(format_args!("the route to {source}"), answer) {
                Some(route) => {
                    let event = NetworkEvent::SourceRoute(ifindex, source, route.hops);
                    self.events.push(event);
                }
                None => _ = self.retries.sources.insert((ifindex, source)),
            }
        }
    }

    fn stop_serving_others(&mut self) {
        let wanted = &self.interest.programs;
        if self
            .served
            .as_ref()
            .is_none_or(|old| !old.is_subset(wanted))
        {
            let kept = Vec::from_iter(wanted.iter().copied());
            checked("lo", local::keep_only(&mut self.kernel, &kept));
        }
        self.served
            .get_or_insert_default()
            .retain(|index| wanted.contains(index));
    }

    /// All of it rests on `lo`, and is done again when that changes.
    fn serve_programs(&mut self, due: &Hints) {
        for &ifindex in &self.interest.programs {
            let is_new = self.served.get_or_insert_default().insert(ifindex);
            if is_new || due.links.contains(&LOOPBACK) {
                let outcome = local::serve(&mut self.kernel, ifindex, &self.links);
                let failure = outcome.err().map(|error| error.to_string());
                self.events.push(NetworkEvent::Programs(ifindex, failure));
            }
        }
    }

    fn ask_about_neighbor(&mut self, hop: NextHop, is_retry: bool) {
        let usable = self.links.get(&hop.ifindex).is_some_and(|link| link.up);
        let mut ask = || {
            let (neighbor, idle) = neighbors::get(&mut self.kernel, hop)?;
            // A failure can be instant, so the next try waits for its time.
            let too_soon = neighbor == Neighbor::Failed && !is_retry && !self.unsettled;
            if usable && idle && !too_soon {
                neighbors::prompt(&mut self.kernel, hop)?;
            }
            Ok(neighbor)
        };
        let neighbor = checked(format_args!("the neighbour {}", hop.address), ask());
        if usable && !matches!(neighbor, Some(Neighbor::Known(_))) {
            self.retries.neighbors.insert(hop);
        }
        if let Some(neighbor) = neighbor {
            self.events.push(NetworkEvent::Neighbor(hop, neighbor));
        }
    }

    fn ask_about_tables(&mut self, bridges: BTreeSet<u32>) -> io::Result<()> {
        if bridges.is_empty() {
            return Ok(());
        }
        let mut dump = mdb::dump();
        let mut changes = Vec::new();
        self.read_table_changes(&mut changes)?;
        // A deletion during a dump makes it skip another entry, and the kernel does not say so.
        // Two dumps will hardly skip the same one, and what the first has too many is in `changes`
        // or still to be read.
        if !changes.is_empty() || !self.due.tables.is_empty() {
            dump = dump.and_then(|first| Ok(union(first, mdb::dump()?)));
        }
        match checked("the snooping tables", dump) {
            Some(all) => self.events.extend(bridges.into_iter().map(|bridge| {
                let entries = all.iter().filter(|entry| entry.bridge == bridge);
                let entries = entries.cloned().collect();
                NetworkEvent::Mdb(MdbEvent::Table { bridge, entries })
            })),
            None => self.retries.tables.extend(bridges),
        }
        self.events
            .extend(changes.into_iter().map(NetworkEvent::Mdb));
        Ok(())
    }
}

/// Where both dumps have an entry, the second's counts.
fn union(first: Vec<MdbEntry>, second: Vec<MdbEntry>) -> Vec<MdbEntry> {
    let key = |it: &MdbEntry| (it.bridge, it.group, it.source, it.port, it.vlan);
    let both = first.into_iter().chain(second);
    let by_key: BTreeMap<_, _> = both.map(|entry| (key(&entry), entry)).collect();
    by_key.into_values().collect()
}

/// Logs a failure, which the caller then retries.
fn checked<T>(subject: impl Display, answer: io::Result<T>) -> Option<T> {
    let warn =
        |error: &io::Error| warn!("netlink failed for {subject}, and will be asked again: {error}");
    answer.inspect_err(warn).ok()
}
