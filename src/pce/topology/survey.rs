//! Joins the topology file, BGP-LS and PCEP into one list of routers and adjacencies.
//!
//! Each router contributes its own half of each link. What a router says of itself in BGP-LS
//! replaces what the file says of it, or the file would keep a failed link alive. What it says in
//! PCEP replaces both.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use foldhash::{HashMap, HashSet};

use super::absent::Absent;
use super::bfr_ids::BfrIds;
use super::description::Description;
use super::feed::Feed;
use super::graph::{Adjacency, Kind, Node, State};
use super::half::{self, Half};
use super::properties::{Bit, Properties};
use crate::bgpls::advert::{Advert, LinkAttributes, LinkId, NodeAttributes, NodeId};
use crate::bier::{Bsl, Mode};
use crate::config::domain::Domain;
use crate::config::pce::LinkBit;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Site {
    pub name: Option<String>,
    /// The file gives it a BFR-id.
    pub has_bfr_id: bool,
    /// The encapsulation TLVs name no sub-domain, so this is set only if they have one BSL.
    pub bsl: Option<Bsl>,
    pub in_file: bool,
    pub in_bgp: bool,
    pub in_pcep: bool,
    /// As in its `Description`.
    pub is_joining: bool,
    /// BGP-LS has had the time to tell all of it, or PCEP has.
    pub settled: bool,
    /// Its BGP session is lost.
    pub held: bool,
    /// It has been silent for `hold-time`.
    pub overdue: bool,
    /// What the BGP neighbour that advertised it now advertises in its place.
    pub successor: Option<Node>,
    /// Its adverts have lost the attribute that holds the bits.
    pub stripped: bool,
    /// One of its routed adjacencies leads to a BFR-id that is not known.
    pub unresolved: bool,
}

/// A Routed-BP whose BFR-id names no known router.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Unresolved {
    pub sub_domain: u8,
    pub bit: u32,
    pub from: Node,
    pub bfr_id: u16,
}

#[derive(Default)]
pub struct Survey {
    pub sites: BTreeMap<Node, Site>,
    /// The router that has each address, or `None` if several do.
    pub addresses: HashMap<IpAddr, Option<IpAddr>>,
    pub adjacencies: BTreeMap<u8, Vec<Adjacency>>,
    pub unresolved: Vec<Unresolved>,
    pub advertised_bsls: BTreeSet<Bsl>,
    pub properties: HashMap<(Node, Bit), Properties>,
    /// The nodes that another advertises an adjacency to.
    led_to: HashSet<Node>,
    /// For each node that advertises adjacencies, whether it has heard all their far ends.
    neighbors_described: HashMap<Node, bool>,
    halves: BTreeMap<(Node, Node), Vec<Half>>,
    /// Of the file's routed links, by their ends and bit, and under `None` for any other bit.
    routed_metrics: HashMap<(Node, Node, Option<u32>), u32>,
}

fn node_of(id: &NodeId) -> Node {
    match id {
        NodeId::Router { prefix, .. } => Node::Router(*prefix),
        NodeId::Pseudonode { id, .. } => {
            Node::Lan(id.iter().fold(0, |sum, &octet| sum << 8 | u64::from(octet)))
        }
    }
}

/// What a survey is taken from.
pub struct Sources<'a> {
    pub file: &'a Domain,
    pub feed: &'a Feed,
    pub descriptions: &'a BTreeMap<IpAddr, Description>,
    pub ids: &'a BfrIds,
    pub link_bit: LinkBit,
    /// The forgotten are left out of the file.
    pub absent: &'a Absent,
}

impl Sources<'_> {
    fn description(&self, node: Node) -> Option<&Description> {
        self.descriptions.get(&node.router()?)
    }
}

/// Whether an advert has any of BIER-TE's TLVs. `None` for a router in plain BIER, which has only a name.
fn has_bier_tlvs(advert: &Advert) -> Option<bool> {
    match advert {
        Advert::Link(_, link) => Some(!link.bits.is_empty()),
        Advert::Node(_, node) => {
            let has_any =
                !(node.ranges.is_empty() && node.decaps.is_empty() && node.routed.is_empty());
            Some(has_any).filter(|_| has_any || node.name.is_none())
        }
    }
}

impl Survey {
    pub fn take(sources: &Sources) -> Self {
        let (feed, mut survey, mut routed) = (sources.feed, Self::default(), Vec::new());
        let mut intact: BTreeMap<&NodeId, Option<bool>> = BTreeMap::new();
        for advert in feed.adverts() {
            let (Advert::Node(own, _) | Advert::Link(LinkId { local: own, .. }, _)) = advert;
            if sources.description(node_of(own)).is_some() {
                continue;
            }
            let id = match advert {
                Advert::Node(id, attributes) => {
                    survey.read_node(node_of(id), attributes, &mut routed);
                    id
                }
                Advert::Link(link, attributes) => {
                    survey.read_link(link, attributes, sources.link_bit);
                    &link.local
                }
            };
            let so_far = intact.entry(id).or_default();
            *so_far = has_bier_tlvs(advert).max(*so_far);
        }
        for (id, intact) in intact {
            let site = survey.sites.entry(node_of(id)).or_default();
            site.in_bgp = true;
            site.stripped = intact == Some(false) && matches!(id, NodeId::Router { .. });
            site.settled = !feed.is_settling(id) && !site.stripped;
            site.held = feed.is_held(id);
            site.overdue = feed.is_overdue(id);
            site.successor = feed.successor(id).filter(|_| site.held).map(node_of);
        }
        for (address, id) in feed.speakers() {
            survey.add_address(address, node_of(id));
        }
        for (&prefix, description) in sources.descriptions {
            if !sources.absent.is_forgotten(prefix) {
                survey.read_description(prefix, description, sources.absent);
            }
        }
        survey.read_file(sources);
        survey.pair_halves();
        survey.resolve(routed, sources.ids);
        survey.note_neighbors();
        for node in survey.sites.keys() {
            let prefix = node.router();
            survey.addresses.extend(prefix.map(|own| (own, prefix)));
        }
        survey
    }

    pub fn site(&self, node: Node) -> Option<&Site> {
        self.sites.get(&node)
    }

    /// Whether all of the node's adjacencies should be known by now. Its routers speak for a LAN.
    pub fn is_described(&self, node: Node) -> bool {
        let site = self.site(node);
        site.is_some_and(|site| site.in_file || site.settled || node.router().is_none())
    }

    pub fn is_led_to(&self, node: Node) -> bool {
        self.led_to.contains(&node)
    }

    /// Whether the node advertises adjacencies, and no router at their far ends has any to it.
    pub fn is_disowned(&self, node: Node) -> bool {
        !self.is_led_to(node) && self.neighbors_described.get(&node) == Some(&true)
    }

    fn note_neighbors(&mut self) {
        let links = self.adjacencies.values().flatten();
        let ends = links
            .filter(|a| a.kind != Kind::Decap)
            .map(|a| (a.from, a.to));
        for (from, to) in Vec::from_iter(ends) {
            let is_described = self.is_described(to);
            *self.neighbors_described.entry(from).or_insert(true) &= is_described;
            self.led_to.insert(to);
        }
    }

    fn add(&mut self, sub_domain: u8, adjacency: Adjacency) {
        if adjacency.bit != 0 {
            let list = self.adjacencies.entry(sub_domain).or_default();
            list.push(adjacency);
        }
    }

    fn add_address(&mut self, address: IpAddr, node: Node) {
        let owner = self.addresses.entry(address).or_insert(node.router());
        owner.take_if(|owner| Node::Router(*owner) != node);
    }

    fn read_node(&mut self, node: Node, attributes: &NodeAttributes, routed: &mut Vec<Unresolved>) {
        let bsls = BTreeSet::from_iter(attributes.ranges.iter().map(|range| range.bsl));
        let site = self.sites.entry(node).or_default();
        site.name = attributes.name.clone();
        site.bsl = bsls.first().copied().filter(|_| bsls.len() == 1);
        for decap in &attributes.decaps {
            let adjacency = lone(Kind::Decap, decap.bit.into(), node, node, 0);
            self.add(decap.sub_domain, adjacency);
        }
        routed.extend(attributes.routed.iter().map(|routed| Unresolved {
            sub_domain: routed.sub_domain,
            bit: routed.bit.into(),
            from: node,
            bfr_id: routed.remote_bfr_id,
        }));
        self.advertised_bsls.extend(bsls);
    }

    fn read_link(&mut self, link: &LinkId, attributes: &LinkAttributes, link_bit: LinkBit) {
        let (near, far) = (node_of(&link.local), node_of(&link.remote));
        if near.router().is_none() || near == far {
            return;
        }
        if let Some(address) = link.interface_address {
            self.add_address(address, near);
        }
        let bits = attributes.bits.iter();
        let half = Half {
            file_link: None,
            cable: None,
            addresses: [link.interface_address, link.neighbor_address],
            metric: attributes.metric.unwrap_or(1),
            bits: bits.clone().map(|b| (b.sub_domain, b.bit.into())).collect(),
            reversed: link_bit == LinkBit::Reverse && far.router().is_some(),
        };
        let properties = Properties {
            capacity: attributes.capacity,
            risk_groups: attributes.risk_groups.clone(),
            address: link.interface_address,
        };
        let sender = if half.reversed { far } else { near };
        self.properties.extend(
            half.bits
                .iter()
                .map(|&bit| ((sender, bit), properties.clone())),
        );
        if far.router().is_none() {
            // The router speaks for both ends of its link to a LAN.
            self.sites.entry(far).or_default().in_bgp = true;
            self.halves.entry((far, near)).or_default().push(Half {
                addresses: [link.neighbor_address, link.interface_address],
                metric: 0,
                bits: bits.map(|b| (b.sub_domain, b.end_bit.into())).collect(),
                ..half
            });
        }
        self.halves.entry((near, far)).or_default().push(half);
    }

    fn read_description(&mut self, prefix: IpAddr, description: &Description, absent: &Absent) {
        let (node, sub_domain) = (Node::Router(prefix), description.sub_domain);
        let site = Site {
            name: Some(description.name.clone()).filter(|name| !name.is_empty()),
            in_pcep: true,
            is_joining: description.is_joining,
            settled: !description.is_outdated,
            overdue: absent.is_silent(prefix),
            ..Site::default()
        };
        self.sites.insert(node, site);
        for &bit in &description.decaps {
            self.add(sub_domain, lone(Kind::Decap, bit, node, node, 0));
        }
        for &(bit, far, metric) in description
            .routed
            .iter()
            .filter(|(_, far, _)| *far != prefix)
        {
            self.add(
                sub_domain,
                lone(Kind::Routed, bit, node, Node::Router(far), metric),
            );
        }
        for link in description.links.iter().filter(|link| link.far != prefix) {
            self.halves
                .entry((node, Node::Router(link.far)))
                .or_default()
                .push(Half {
                    file_link: None,
                    cable: link.cable,
                    addresses: link.addresses,
                    metric: link.metric,
                    bits: link.bits.iter().map(|&bit| (sub_domain, bit)).collect(),
                    reversed: false,
                });
        }
    }

    fn read_file(&mut self, sources: &Sources) {
        let file = sources.file;
        let te = file.sub_domains.iter().filter(|sd| sd.mode == Mode::Te);
        let te: Vec<u8> = te.map(|sub_domain| sub_domain.id).collect();
        let mut nodes = HashMap::default();
        for router in &file.routers {
            if sources.absent.is_forgotten(router.bfr_prefix) {
                continue;
            }
            let node = Node::Router(router.bfr_prefix);
            let site = self.sites.entry(node).or_default();
            (site.in_file, site.has_bfr_id) = (true, router.bfr_id.is_some());
            site.overdue |= !site.in_bgp && sources.absent.is_silent(router.bfr_prefix);
            site.name = Some(router.name.clone());
            let replaced = site.settled || site.in_pcep;
            nodes.insert(&router.name, (node, replaced));
            let addresses = router.addresses.iter();
            self.addresses
                .extend(addresses.map(|address| (*address, node.router())));
            for &bit in router.decap.iter().filter(|_| !replaced) {
                for &sub_domain in &te {
                    self.add(sub_domain, lone(Kind::Decap, bit, node, node, 0));
                }
            }
        }
        for (place, link) in file.links.iter().enumerate() {
            for end in 0..2 {
                let ends = [end, 1 - end].map(|end| nodes.get(&link.ends[end]).copied());
                let [Some((near, replaced)), Some((far, _))] = ends else {
                    continue;
                };
                if link.routed {
                    // Routed-BP has no metric to replace the file's.
                    let bits = link.bits.iter().map(|pair| Some(pair[end])).chain([None]);
                    self.routed_metrics
                        .extend(bits.map(|bit| ((near, far, bit), link.metric)));
                }
                let unplaced = sources
                    .description(near)
                    .map_or(&[][..], |own| &own.unplaced);
                if replaced && !link.bits.iter().any(|pair| unplaced.contains(&pair[end])) {
                    continue;
                }
                let bits = te
                    .iter()
                    .flat_map(|&sd| link.bits.iter().map(move |pair| (sd, pair[end])));
                if link.routed {
                    for (sub_domain, bit) in bits {
                        self.add(sub_domain, lone(Kind::Routed, bit, near, far, link.metric));
                    }
                    continue;
                }
                self.halves.entry((near, far)).or_default().push(Half {
                    file_link: Some(place),
                    cable: None,
                    addresses: [None, None],
                    metric: link.metric,
                    bits: bits.collect(),
                    reversed: false,
                });
            }
        }
    }

    fn pair_halves(&mut self) {
        let mut halves = std::mem::take(&mut self.halves);
        for half in halves.values_mut().flatten() {
            half.bits.sort_unstable();
        }
        for (&(near, far), ours) in &halves {
            let theirs = halves.get(&(far, near)).map_or(&[][..], Vec::as_slice);
            for (half, facing) in half::pair(ours, theirs) {
                let (from, to, metric) = if half.reversed {
                    (far, near, facing.unwrap_or(half).metric)
                } else {
                    (near, far, half.metric)
                };
                for &(sub_domain, bit) in &half.bits {
                    let both = facing.into_iter().chain([half]);
                    let lowest = both.filter_map(|half| half.lowest_bit(sub_domain)).min();
                    let adjacency = Adjacency {
                        state: facing.map_or(State::OneSided, |_| State::Up),
                        link: lowest.unwrap_or(bit),
                        ..lone(Kind::Connected, bit, from, to, metric)
                    };
                    self.add(sub_domain, adjacency);
                }
            }
        }
    }

    fn resolve(&mut self, routed: Vec<Unresolved>, ids: &BfrIds) {
        for one in routed {
            match ids.owner(one.sub_domain, one.bfr_id).map(Node::Router) {
                Some(to) => {
                    let in_file = |bit| self.routed_metrics.get(&(one.from, to, bit)).copied();
                    let metric = in_file(Some(one.bit)).or(in_file(None)).unwrap_or(1);
                    self.add(
                        one.sub_domain,
                        lone(Kind::Routed, one.bit, one.from, to, metric),
                    );
                }
                None => {
                    self.sites.entry(one.from).or_default().unresolved = true;
                    self.unresolved.push(one);
                }
            }
        }
    }
}

/// An adjacency that needs no other half.
fn lone(kind: Kind, bit: u32, from: Node, to: Node, metric: u32) -> Adjacency {
    Adjacency {
        bit,
        from,
        to,
        kind,
        state: State::Up,
        metric,
        link: bit,
    }
}
