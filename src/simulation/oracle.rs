//! What must hold at every moment of a simulation, judged from the routers' tables and the wires.
//!
//! 1. No tree gives a router two copies. Of two ingresses an egress takes one, as its forwarder does.
//! 2. A member whose tree is physically whole loses nothing.
//! 3. A member that the reachable routers could serve is served in time.
//! 4. While a member is dark for longer, `status` has a problem and `why` is not all ok.
//!
//! `allowances.rs` has the exceptions.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use super::allowances::{Allowances, has_hidden_fault};
use super::layout::Node;
use super::network::Network;
use super::packets::Imposed;
use crate::api::{Filter, Request, Table};
use crate::bier::Rd;

pub const GROUPS: [Ipv4Addr; 2] = [Ipv4Addr::new(232, 1, 1, 1), Ipv4Addr::new(239, 1, 1, 1)];
/// The time to serve a member, when the PCE has been told of every fault.
const PROMPT: Duration = Duration::from_secs(3);
/// A fault that nobody can tell of takes this, and `hold-time` as well.
const DEAD_TIMER: Duration = Duration::from_secs(120);
/// What is decided this soon after a fault may not know of it.
const IN_FLIGHT: Duration = Duration::from_millis(100);

pub fn source(prefix: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, prefix, 0, 10)
}

/// A router that has a host for the packets of one source and group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    pub prefix: u8,
    pub group: Ipv4Addr,
    pub router: usize,
}

impl Member {
    /// Whether its packets are asked for both by source and from any source.
    pub fn has_overlapping_flows(self) -> bool {
        (self.prefix, self.group) == (1, GROUPS[1])
    }
}

/// The copy that an egress takes.
#[derive(Clone, Debug)]
struct Feed {
    packet: Imposed,
    way: Vec<usize>,
    delivered: bool,
    was_diverted: bool,
}

#[derive(Default)]
struct Record {
    feed: Option<Feed>,
    /// Every PCE has had its join. What comes before that may be the remains of an earlier one.
    is_known: bool,
    /// It has had this ingress since the last calm, so no PCE can doubt which one it takes.
    is_unmoved: bool,
    dark_since: Option<Instant>,
    servable_since: Option<Instant>,
}

pub struct Oracle {
    records: BTreeMap<Member, Record>,
    hold_time: Duration,
    /// When the last fault or mend took effect. Each may start a wait anew.
    disturbed: Instant,
    /// When a running PCE last lacked some router.
    last_unheard: Instant,
    pub allowances: Allowances,
}

pub fn members(network: &Network) -> BTreeSet<Member> {
    let mut members = BTreeSet::new();
    for (router, at) in network.routers.iter().enumerate() {
        for &(group, from) in &at.joined {
            let prefixes = network.layout.sources.iter().map(|(_, prefix)| *prefix);
            let wanted = prefixes.filter(|&prefix| from.is_none_or(|from| from == source(prefix)));
            members.extend(wanted.map(|prefix| Member {
                prefix,
                group,
                router,
            }));
        }
    }
    members
}

/// Every copy that is decapsulated, whether or not a host wants it.
fn feeds(network: &Network) -> BTreeMap<Member, Vec<Feed>> {
    let mut feeds: BTreeMap<Member, Vec<Feed>> = BTreeMap::new();
    for &(ingress, prefix) in &network.layout.sources {
        for group in GROUPS.into_iter().filter(|_| network.hears_source(ingress)) {
            let Some(packet) = Imposed::at(&network.routers, ingress, source(prefix), group) else {
                continue;
            };
            for arrival in network.wiring().carry(&packet) {
                let member = Member {
                    prefix,
                    group,
                    router: arrival.router,
                };
                feeds.entry(member).or_default().push(Feed {
                    packet: packet.clone(),
                    way: arrival.way,
                    delivered: arrival.delivered,
                    was_diverted: arrival.was_diverted,
                });
            }
        }
    }
    feeds
}

/// For each router that decapsulates a channel, the number of ingresses that it comes from.
pub fn reached(network: &Network) -> BTreeMap<Member, usize> {
    let counts = feeds(network).into_iter();
    counts.map(|(member, all)| (member, all.len())).collect()
}

impl Oracle {
    pub fn new(now: Instant, hold_time: Duration) -> Self {
        Self {
            records: BTreeMap::new(),
            hold_time,
            disturbed: now,
            last_unheard: now,
            allowances: Allowances::new(now),
        }
    }

    pub fn disturb(&mut self, until: Instant) {
        self.disturbed = self.disturbed.max(until);
    }

    pub fn observe(&mut self, network: &mut Network) {
        let (members, mut feeds) = (members(network), feeds(network));
        self.allowances.follow(network);
        self.check_duplicates(network, &feeds);
        let is_calm = network.connections.is_idle()
            && network.now > self.disturbed + IN_FLIGHT
            && self.allowances.misconfigured.is_empty()
            && network.pce_nodes().all(|pce| network.hears_all(pce));
        if network
            .pce_nodes()
            .any(|pce| network.is_running(pce) && !network.hears_all(pce))
        {
            self.last_unheard = network.now;
        }
        let mut old = std::mem::take(&mut self.records);
        for member in members {
            let mut record = old.remove(&member).unwrap_or_default();
            let mut offered = feeds.remove(&member).unwrap_or_default();
            offered.retain(|feed| feed.delivered);
            self.follow_feed(network, member, &mut record, &offered);
            self.check_service(network, member, &mut record);
            record.is_known |= is_calm;
            // The joins of a router that is cut off are dropped.
            let mut ports = network.layout.ports(member.router);
            record.is_known &= network.is_attached_to_all(member.router)
                || ports.any(|port| network.is_link_up(port.link));
            if is_calm {
                record.is_unmoved = offered.len() == 1;
            }
            self.records.insert(member, record);
        }
        if is_calm {
            self.allowances.note_calm();
        }
    }

    /// Rule 1.
    fn check_duplicates(&self, network: &Network, feeds: &BTreeMap<Member, Vec<Feed>>) {
        for (member, copies) in feeds {
            let ingresses = BTreeSet::from_iter(copies.iter().map(|feed| feed.packet.ingress));
            let is_excused = self.allowances.duplicate(member.router)
                || copies
                    .iter()
                    .filter(|feed| feed.was_diverted)
                    .any(|feed| self.allowances.unseen_detour(network, &feed.way));
            assert!(
                ingresses.len() == copies.len() || is_excused,
                "{member:?} gets {copies:?}"
            );
        }
    }

    /// Rule 2. An egress stays with its ingress for as long as that one's packets come.
    fn follow_feed(
        &self,
        network: &Network,
        member: Member,
        record: &mut Record,
        offered: &[Feed],
    ) {
        let ingress = record.feed.as_ref().map(|feed| feed.packet.ingress);
        let same = offered.iter().find(|f| Some(f.packet.ingress) == ingress);
        let taken = same.or(offered.first()).cloned();
        let last = std::mem::replace(&mut record.feed, taken);
        let Some(last) = last.filter(|_| same.is_none()) else {
            return;
        };
        let was_unmoved = std::mem::take(&mut record.is_unmoved);
        let arrivals = network.wiring().carry(&last.packet);
        let is_whole = network.hears_source(last.packet.ingress)
            && arrivals.iter().any(|at| at.router == member.router);
        // Faults can leave a wide flow at one ingress, and a narrower one at the other.
        let may_change_over =
            !was_unmoved || member.has_overlapping_flows() || self.allowances.changeover(network);
        let is_in_flight =
            self.allowances.links_changed && network.now <= self.disturbed + IN_FLIGHT;
        let is_excused = may_change_over && !offered.is_empty()
            || is_in_flight
            || self.allowances.loss(network, &last.way);
        assert!(
            !record.is_known || !is_whole || is_excused,
            "{member:?} has lost {last:?}, which was whole; it has {offered:?}"
        );
    }

    /// Rule 3.
    fn check_service(&self, network: &mut Network, member: Member, record: &mut Record) {
        if let Some(since) = record.servable_since {
            let wait = network
                .now
                .saturating_duration_since(since.max(self.disturbed));
            let limit = self.time_limit(has_hidden_fault(network));
            assert!(
                wait <= limit || self.allowances.darkness(network),
                "{member:?} could be served, and has been dark for {wait:?}"
            );
        }
        let is_dark = record.feed.is_none();
        let is_servable = is_dark
            && network
                .pce_nodes()
                .any(|pce| self.could_serve(network, pce, member));
        let now = network.now;
        record.dark_since = is_dark.then(|| record.dark_since.unwrap_or(now));
        record.servable_since = is_servable.then(|| record.servable_since.unwrap_or(now));
    }

    fn time_limit(&self, needs_timers: bool) -> Duration {
        PROMPT + (DEAD_TIMER + self.hold_time) * u32::from(needs_timers)
    }

    /// Whether working links join a member to an ingress that obeys the PCE, by routers it hears.
    fn could_serve(&self, network: &mut Network, pce: Node, member: Member) -> bool {
        let is_fit = |router: usize| {
            network.is_attached(router, pce) && !self.allowances.misconfigured.contains(&router)
        };
        let mut joined = BTreeSet::new();
        let mut next = vec![member.router];
        while let Some(router) = next.pop() {
            if is_fit(router) && joined.insert(router) {
                let ports = network.layout.ports(router);
                next.extend(ports.filter(|p| network.is_link_up(p.link)).map(|p| p.far));
            }
        }
        let sources = network.layout.sources.clone();
        sources.into_iter().any(|(ingress, prefix)| {
            prefix == member.prefix
                && joined.contains(&ingress)
                && network.hears_source(ingress)
                && obeys(network, ingress, pce)
        })
    }

    /// Rule 4. Asking is slow, so this is for the end of each pause.
    pub fn check_alarms(&self, network: &mut Network) {
        let pces = Vec::from_iter(network.pce_nodes().filter(|&pce| network.is_running(pce)));
        let all_heard = pces.iter().all(|&pce| network.hears_all(pce));
        if all_heard && network.now <= self.last_unheard + PROMPT {
            return;
        }
        let limit = self.time_limit(pces.is_empty() || !all_heard);
        for (member, record) in &self.records {
            if record
                .dark_since
                .is_none_or(|since| network.now <= since.max(self.disturbed) + limit)
            {
                continue;
            }
            let router = Node::Router(member.router);
            if self.allowances.quiet_status(network, member.router) {
                continue;
            }
            let mut seats = pces.clone();
            seats.extend(network.is_running(router).then_some(router));
            let has_problem =
                |&seat: &Node| network.ask(seat, Request::Status)["problems"][0].is_string();
            assert!(
                seats.is_empty() || seats.iter().any(has_problem),
                "{member:?} is dark, with no problem shown"
            );
            let informed = pces.iter().filter(|&&pce| {
                network.is_attached(member.router, pce) && !self.allowances.quiet_why()
            });
            let why = Request::Why {
                follow: false,
                source: source(member.prefix).into(),
                group: member.group.into(),
                rd: Rd::GLOBAL,
            };
            for pce in Vec::from_iter(informed.copied()) {
                let steps = network.ask(pce, why.clone());
                let is_broken = steps
                    .as_array()
                    .unwrap()
                    .iter()
                    .any(|step| step["ok"] == false);
                assert!(is_broken, "{member:?} is dark, and {pce:?} says {steps}");
            }
        }
    }
}

/// A standby PCE acts only on a router that has delegated something, which without li it may lack.
fn obeys(network: &mut Network, ingress: usize, pce: Node) -> bool {
    let Node::Pce(number) = pce else {
        return false;
    };
    let may_be_idle = number > 0 && network.layout.lacks_li(ingress);
    let router = Node::Router(ingress);
    if may_be_idle || network.ask(router, Request::Status)["pce"][number]["delegate"] != true {
        return false;
    }
    // A path stays with the PCE that made it, for `redelegation-timeout` after that one is lost.
    let prefix = format!("{}:", pce.address());
    owners(network, ingress)
        .iter()
        .all(|(_, owner)| owner.starts_with(&prefix))
}

/// The flow of each of a router's paths, with the PCE that owns it.
pub fn owners(network: &mut Network, router: usize) -> BTreeSet<(String, String)> {
    let (table, filter) = (Table::Paths, Filter::default());
    let paths = network.ask(Node::Router(router), Request::Show { table, filter });
    let owned = |path: &serde_json::Value| {
        let flow = format!("({},{})", path["source"].as_str()?, path["group"].as_str()?);
        Some((flow, path["pce"].as_str()?.into()))
    };
    paths.as_array().unwrap().iter().filter_map(owned).collect()
}
