//! What links can carry, what they do carry, and which fail together.
//!
//! The file, BGP-LS and a router's own report may each give a capacity. The least counts, and so do
//! all their risk groups.

use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::HashMap;

use super::graph::{Adjacency, Graph, Kind, Node};
use crate::config::domain::Domain;
use crate::pcep::model::{LinkLoad, LoadReport};

/// The round trip of a link that has no echoes.
const PRESUMED_MICROSECONDS: u32 = 1000;

/// A sub-domain and a bit.
pub type Bit = (u8, u32);
/// A sub-domain and an [`Adjacency::lane`].
pub type Lane = (u8, u32);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Properties {
    /// In bits a second.
    pub capacity: Option<u64>,
    pub risk_groups: Vec<u32>,
    /// Of the near end.
    pub address: Option<IpAddr>,
}

/// One direction of an interface that has a capacity, with all the lanes that leave by it.
pub struct Pipe {
    pub ends: [Node; 2],
    pub capacity: u64,
    pub lanes: Vec<Lane>,
}

#[derive(Default)]
pub struct Pipes {
    pub all: Vec<Pipe>,
    places: HashMap<Lane, usize>,
}

impl Pipes {
    pub fn place_of(&self, lane: Lane) -> Option<usize> {
        self.places.get(&lane).copied()
    }

    pub fn of(&self, lane: Lane) -> Option<&Pipe> {
        self.place_of(lane).map(|place| &self.all[place])
    }
}

#[derive(Default)]
pub struct LinkProperties {
    /// By their ends, each with its bits.
    in_file: HashMap<[Node; 2], Vec<(Vec<u32>, Properties)>>,
    advertised: HashMap<(Node, Bit), Properties>,
    /// Each with the session that it came by.
    reports: HashMap<Node, (IpAddr, BTreeMap<Bit, LinkLoad>)>,
}

/// What a report has changed.
pub struct News {
    pub capacities: bool,
    pub risks: bool,
    pub delays: bool,
}

impl LinkProperties {
    pub fn configure(&mut self, file: &Domain) {
        let nodes: HashMap<_, _> = file
            .routers
            .iter()
            .map(|it| (&it.name, Node::Router(it.bfr_prefix)))
            .collect();
        self.in_file.clear();
        for (link, end) in file.links.iter().flat_map(|link| [(link, 0), (link, 1)]) {
            let properties = Properties {
                capacity: link.bandwidth.map(|rate| rate.0),
                risk_groups: link.risk_groups.clone(),
                address: None,
            };
            if let [Some(&near), Some(&far)] = [end, 1 - end].map(|end| nodes.get(&link.ends[end]))
            {
                let bits = link.bits.iter().map(|pair| pair[end]).collect();
                self.in_file
                    .entry([near, far])
                    .or_default()
                    .push((bits, properties));
            }
        }
    }

    pub fn set_advertised(&mut self, all: HashMap<(Node, Bit), Properties>) {
        self.advertised = all;
    }

    pub fn take_report(&mut self, session: IpAddr, report: LoadReport) -> News {
        let router = Node::Router(report.bfr_prefix);
        // A session speaks for one router.
        if self
            .reports
            .get(&router)
            .is_none_or(|(by, _)| *by != session)
        {
            self.forget(session);
        }
        let new = BTreeMap::from_iter(
            report
                .links
                .into_iter()
                .map(|it| ((it.sub_domain, it.bit), it)),
        );
        let old = self
            .reports
            .remove(&router)
            .map(|(_, old)| old)
            .unwrap_or_default();
        let risky = |all: &BTreeMap<Bit, LinkLoad>| {
            let risky = all.iter().filter(|(_, link)| !link.risk_groups.is_empty());
            Vec::from_iter(risky.map(|(bit, link)| (*bit, link.risk_groups.clone())))
        };
        let differs = |figure: fn(&LinkLoad) -> [u32; 2]| {
            !old.keys().eq(new.keys()) || !old.values().map(figure).eq(new.values().map(figure))
        };
        let news = News {
            capacities: differs(|link| [link.port, link.capacity_kbps]),
            risks: risky(&old) != risky(&new),
            delays: differs(|link| [0, link.round_trip_us]),
        };
        self.reports.insert(router, (session, new));
        news
    }

    pub fn forget(&mut self, session: IpAddr) {
        self.reports.retain(|_, (by, _)| *by != session);
    }

    pub fn reported(&self, sub_domain: u8, link: &Adjacency) -> Option<&LinkLoad> {
        self.reports.get(&link.from)?.1.get(&(sub_domain, link.bit))
    }

    fn written(&self, sub_domain: u8, link: &Adjacency) -> impl Iterator<Item = &Properties> {
        let in_file = self.in_file.get(&[link.from, link.to]).and_then(|all| {
            let by_bit = all.iter().find(|(bits, _)| bits.contains(&link.bit));
            Some(&by_bit.or(all.first().filter(|_| all.len() == 1))?.1)
        });
        in_file
            .into_iter()
            .chain(self.advertised.get(&(link.from, (sub_domain, link.bit))))
    }

    pub fn address(&self, sub_domain: u8, link: &Adjacency) -> Option<IpAddr> {
        self.written(sub_domain, link).find_map(|it| it.address)
    }

    /// Each link, with each of its groups.
    pub fn risks(&self, sub_domain: u8, links: &[Adjacency]) -> Vec<(u32, u32)> {
        let mut all = Vec::new();
        for link in links.iter().filter(|link| link.kind != Kind::Decap) {
            let reported = self.reported(sub_domain, link).map(|it| &it.risk_groups);
            let groups = self
                .written(sub_domain, link)
                .map(|it| &it.risk_groups)
                .chain(reported);
            all.extend(groups.flatten().map(|&group| (link.link, group)));
        }
        all.sort_unstable();
        all.dedup();
        all
    }

    /// The same graph, with round trips in microseconds for metrics.
    pub fn by_delay(&self, sub_domain: u8, graph: &Graph) -> Graph {
        let timed = |link: &Adjacency| {
            let measured = self
                .reported(sub_domain, link)
                .map(|it| it.round_trip_us)
                .filter(|time| *time > 0);
            let is_free = link.kind == Kind::Decap || link.from.router().is_none();
            let metric = if is_free {
                0
            } else {
                measured.unwrap_or(PRESUMED_MICROSECONDS)
            };
            Adjacency { metric, ..*link }
        };
        Graph::new(graph.bsl, graph.adjacencies().iter().map(timed).collect())
            .with_risks(graph.risks().into())
    }

    pub fn pipes<'a>(&self, graphs: impl Iterator<Item = (u8, &'a Graph)>) -> Pipes {
        let (mut pipes, mut by_name) = (Pipes::default(), HashMap::default());
        for (sub_domain, graph) in graphs {
            for link in graph
                .adjacencies()
                .iter()
                .filter(|link| link.kind != Kind::Decap)
            {
                let (lane, report) = ((sub_domain, link.lane()), self.reported(sub_domain, link));
                let reported = report
                    .map(|it| u64::from(it.capacity_kbps) * 1000)
                    .filter(|rate| *rate > 0);
                let capacity = self
                    .written(sub_domain, link)
                    .filter_map(|it| it.capacity)
                    .chain(reported)
                    .min();
                let Some(capacity) = capacity.filter(|_| !pipes.places.contains_key(&lane)) else {
                    continue;
                };
                let name = report.map_or((link.from, link.to, link.link), |it| {
                    (link.from, link.from, it.port)
                });
                let place = *by_name.entry(name).or_insert_with(|| {
                    pipes.all.push(Pipe {
                        ends: [link.from, link.to],
                        capacity,
                        lanes: Vec::new(),
                    });
                    pipes.all.len() - 1
                });
                let pipe = &mut pipes.all[place];
                pipe.capacity = pipe.capacity.min(capacity);
                pipe.lanes.push(lane);
                pipes.places.insert(lane, place);
            }
        }
        pipes
    }
}
