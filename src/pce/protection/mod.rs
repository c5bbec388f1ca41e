//! Local repair: the routers' link reports, and the detours that each is given ahead of time.
//!
//! Any change to the topology, or to who can end a tunnel, puts every router in the queue, after a
//! `Lull`. One router is planned at a time, while no tree waits, and only what differs is sent.
//!
//! A report outlives its session, as a router's other facts do. A router keeps its detours until it is
//! told otherwise, so a PCE that knows too little says nothing.

mod detours;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::detours::{Bottleneck, Gap};
use self::detours::{Cover, Planner, Reports};
use super::knowledge::Knowledge;
use super::lull::Lull;
use super::queue::Queue;
use super::startup::Wait;
use super::topology::{Bit, Node, Topology};
use crate::bier::Mark;
use crate::config::pce::Protection;
use crate::pcep::Session;
use crate::pcep::model::{Instruction, LinkReport, LinkStatus};

/// A small domain's detours do not wait at all.
const PAUSE_PER_FIFTY_ROUTERS: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Protector {
    /// By the address of the session.
    routers: BTreeMap<IpAddr, Protected>,
    lull: Lull,
    queue: Queue<IpAddr>,
    /// Until the next change.
    outlook: Option<Outlook>,
}

/// What all routers' plans have in common.
struct Outlook {
    reports: Reports,
    largest_payload: u32,
    is_early: bool,
}

struct Protected {
    report: Arc<LinkReport>,
    links: BTreeMap<Bit, Planned>,
    unsent: BTreeSet<Bit>,
}

pub struct Planned {
    instruction: Instruction,
    /// These are as in [`Cover`].
    pub link_gap: Option<Gap>,
    pub node_gap: Option<Gap>,
    pub bottlenecks: Vec<Bottleneck>,
    /// The link itself, if it is too narrow even with no detour.
    pub too_narrow: Option<Bottleneck>,
}

/// What other routers' detours depend on.
fn has_same_shape(a: &LinkReport, b: &LinkReport) -> bool {
    let shape = |link: &LinkStatus| {
        (
            link.sub_domain,
            link.bit,
            link.remote_prefix,
            link.port,
            link.mtu,
        )
    };
    (a.bfr_prefix, a.largest_payload, &a.bift_ids) == (b.bfr_prefix, b.largest_payload, &b.bift_ids)
        && a.links.iter().map(shape).eq(b.links.iter().map(shape))
}

/// Of two routers with one BFR-prefix, the one that has it elsewhere has it here.
fn is_owner(known: &Knowledge, address: IpAddr, router: &Protected) -> bool {
    let owner = known.routers.with_prefix(router.report.bfr_prefix);
    owner.is_none_or(|owner| owner.address == address)
}

impl Protector {
    pub fn take_report(&mut self, topology: &mut Topology, address: IpAddr, report: LinkReport) {
        topology.note_links(address, Some(&report));
        let (mut links, mut unsent, mut is_alike) = (BTreeMap::new(), BTreeSet::new(), false);
        if let Some(old) = self.routers.remove(&address) {
            is_alike = has_same_shape(&old.report, &report);
            (links, unsent) = (old.links, old.unsent);
            // Another PCE, or a reload, may have changed what the router holds.
            if !is_alike || !old.report.is_obeyed {
                unsent.extend(links.keys());
            }
            // An adjacency that is renumbered loses its detours, even those that were on their way.
            let bare = report.links.iter().filter(|link| !link.has_detours);
            let lost = bare
                .map(|link| (link.sub_domain, link.bit))
                .filter(|bit| links.get(bit).and_then(Planned::tunnels) > Some(0));
            unsent.extend(lost);
        }
        self.routers.insert(
            address,
            Protected {
                report: report.into(),
                links,
                unsent,
            },
        );
        if !is_alike {
            self.mark_all();
        }
    }

    /// The next session's report says whether we are obeyed, and all is then sent again.
    pub fn session_lost(&mut self, address: IpAddr) {
        if let Some(router) = self.routers.get_mut(&address) {
            Arc::make_mut(&mut router.report).is_obeyed = false;
        }
    }

    /// Drops the reports of the routers that are forgotten, or are back without the extension.
    pub fn follow_routers(&mut self, known: &mut Knowledge) {
        let before = self.routers.len();
        self.routers.retain(|&address, _| {
            let stays = known
                .routers
                .get(address)
                .is_some_and(|router| router.features.links);
            if !stays {
                known.topology.note_links(address, None);
            }
            stays
        });
        if self.routers.len() < before {
            self.mark_all();
        }
    }

    pub fn mark_all(&mut self) {
        self.lull.note_change();
        self.outlook = None;
    }

    /// Whether every router's detours fit the topology as it is.
    pub fn is_settled(&self) -> bool {
        self.queue.is_empty() && !self.lull.is_waiting()
    }

    /// The same, and those that obey us have been sent theirs.
    pub fn has_sent_all(&self) -> bool {
        self.is_settled()
            && self
                .routers
                .values()
                .all(|it| !it.report.is_obeyed || it.unsent.is_empty())
    }

    /// `at_once` is any time that has come.
    pub fn deadline(&self, at_once: Instant) -> Option<Instant> {
        let queued = (!self.queue.is_empty()).then_some(at_once);
        queued.or(self.lull.deadline(at_once))
    }

    /// Plans the next router in the queue, and returns it.
    pub fn work(&mut self, known: &Knowledge, now: Instant) -> Option<IpAddr> {
        let pause = PAUSE_PER_FIFTY_ROUTERS * (self.routers.len() / 50) as u32;
        if self.lull.has_come(now, pause) {
            self.queue.extend(self.routers.keys().copied());
        }
        let address = self.queue.pop()?;
        if self.outlook.is_none() {
            let reports = self.owners(known).map(|router| router.report.clone());
            let reports = reports.map(|report| (report.bfr_prefix, report));
            self.outlook = Some(Outlook::new(known, reports.collect()));
        }
        let (outlook, router) = self.outlook.as_ref().zip(self.routers.get_mut(&address))?;
        let planned = match is_owner(known, address, router) {
            true => plan(known, outlook, router),
            false => BTreeMap::new(),
        };
        for (bit, new) in &planned {
            if router
                .links
                .get(bit)
                .is_none_or(|old| old.instruction != new.instruction)
            {
                router.unsent.insert(*bit);
            }
        }
        router.links = planned;
        Some(address)
    }

    pub fn transmit(&mut self, address: IpAddr, session: &mut Session) {
        let Some(router) = self.routers.get_mut(&address) else {
            return;
        };
        while router.report.is_obeyed
            && session.has_room()
            && let Some(bit) = router.unsent.pop_first()
        {
            if let Some(planned) = router.links.get(&bit) {
                session.send_instruction(&planned.instruction);
            }
        }
    }

    fn owners<'a>(&'a self, known: &'a Knowledge) -> impl Iterator<Item = &'a Protected> {
        self.routers
            .iter()
            .filter(|(address, router)| is_owner(known, **address, router))
            .map(|(_, router)| router)
    }

    /// Each reported link by its router, sub-domain and bit, with what is planned for it.
    pub fn links<'a>(
        &'a self,
        known: &'a Knowledge,
    ) -> BTreeMap<(IpAddr, Bit), (&'a LinkStatus, Option<&'a Planned>)> {
        let mut all = BTreeMap::new();
        for router in self.owners(known) {
            for link in &router.report.links {
                let bit = (link.sub_domain, link.bit);
                all.insert(
                    (router.report.bfr_prefix, bit),
                    (link, router.links.get(&bit)),
                );
            }
        }
        all
    }
}

impl Planned {
    /// The number of its tunnels, or `None` if the router is left with what it had.
    pub fn tunnels(&self) -> Option<usize> {
        Some(self.instruction.detours.as_ref()?.tunnels.len())
    }
}

impl Outlook {
    fn new(known: &Knowledge, reports: Reports) -> Self {
        let mark = if known.config.channels.is_empty() {
            0
        } else {
            Mark::LENGTH as u32
        };
        let payloads = reports
            .values()
            .map(|report| report.largest_payload.saturating_add(mark));
        Self {
            largest_payload: payloads.max().unwrap_or(0),
            is_early: is_early(known, &reports),
            reports,
        }
    }
}

fn plan(known: &Knowledge, outlook: &Outlook, router: &Protected) -> BTreeMap<Bit, Planned> {
    let (report, mut planned) = (&router.report, BTreeMap::new());
    let own = Node::Router(report.bfr_prefix);
    for link in &report.links {
        let (sub_domain, bit) = (link.sub_domain, link.bit);
        let Some(graph) = known.topology.graph(sub_domain) else {
            continue;
        };
        let planner = Planner {
            sub_domain,
            graph,
            reports: &outlook.reports,
            largest_payload: outlook.largest_payload,
        };
        let adjacency = graph.owners(bit).iter().find(|owner| owner.from == own);
        let neighbor = adjacency
            .map(|known| known.to)
            .or(link.remote_prefix.map(Node::Router));
        let is_ours = router
            .links
            .get(&(sub_domain, bit))
            .and_then(Planned::tunnels)
            .is_some();
        let cover = match known.config.pce.protection {
            Protection::None => Some(Cover::default()),
            Protection::Local if outlook.is_early && link.has_detours && !is_ours => None,
            Protection::Local => adjacency.map(|adjacency| planner.cover(adjacency)),
        };
        let is_covered = cover.is_some();
        let Cover {
            detours,
            link_gap,
            node_gap,
            bottlenecks,
        } = cover.unwrap_or_default();
        let too_narrow = adjacency.and_then(|adjacency| planner.bottleneck(adjacency, 1));
        let instruction = Instruction {
            mtu_shortfall: too_narrow.map_or(0, |link| link.needed - link.mtu),
            sub_domain,
            bit,
            return_bit: neighbor
                .and_then(|neighbor| planner.return_bit([own, neighbor], adjacency)),
            detours: is_covered.then_some(detours),
        };
        planned.insert(
            (sub_domain, bit),
            Planned {
                instruction,
                link_gap,
                node_gap,
                bottlenecks,
                too_narrow,
            },
        );
    }
    planned
}

/// Whether routers may have yet to return after our start, so that an earlier PCE's detours are
/// likely to be better than ours.
fn is_early(known: &Knowledge, reports: &Reports) -> bool {
    let has_returned = |node: Node| {
        let has_told = |prefix| {
            let is_without = known
                .routers
                .with_prefix(prefix)
                .is_some_and(|router| !router.features.links);
            reports.contains_key(&prefix) || is_without
        };
        known.topology.is_described(node) && node.router().is_none_or(has_told)
    };
    let mut links = known
        .topology
        .graphs()
        .flat_map(|(_, graph)| graph.adjacencies());
    known.startup.waits_for(Wait::HoldTime) && !links.all(|link| has_returned(link.to))
}
