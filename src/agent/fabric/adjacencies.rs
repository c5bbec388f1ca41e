//! The table of the ways out of this router. It says where each should lead, not whether it does.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::rc::Rc;

use crate::bier::{Bift, Mac, Mode};
use crate::config::agent::{self as config, AdjacencyKind, AgentConfig, SubDomain};

/// In the order of the sub-domains, and within each in that of the config.
#[derive(Default)]
pub struct Adjacencies(Vec<Rc<Adjacency>>);

/// A BIER-TE adjacency, one member of an ECMP adjacency, or a plain BIER neighbour.
#[derive(Debug)]
pub struct Adjacency {
    pub sub_domain: u8,
    pub mode: Mode,
    /// `None` where routes decide which bits take it.
    pub bit: Option<u32>,
    /// The members of one ECMP adjacency have the same number here.
    pub ecmp: Option<usize>,
    pub kind: Kind,
    /// The BIFT-id of the far end's first set.
    pub bift_id: u32,
    pub remote_prefix: Option<IpAddr>,
    pub remote_bfr_id: Option<u16>,
    pub metric: Option<u32>,
    pub dnc: bool,
    /// Which of the forwarder's counters its copies are charged to.
    pub counter: u16,
    /// A hash of `neighbor_name`.
    pub neighbor_id: u32,
    /// It is a link with a bit of its own, so a PCE can know it and give it detours.
    pub is_protectable: bool,
    /// Only a discovered one has this. The address in its `kind` is then the neighbour's BFR-prefix.
    pub peering: Option<Peering>,
}

/// The adjacencies that a PCE has assigned, in the router's one sub-domain.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Discovered {
    pub decaps: Vec<u32>,
    pub links: Vec<DiscoveredLink>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct DiscoveredLink {
    pub interface: String,
    pub neighbor: IpAddr,
    /// None in plain BIER.
    pub bits: Vec<u32>,
    pub bift_id: u32,
    pub metric: u32,
    pub peering: Peering,
}

/// What a neighbour's hellos have said.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Peering {
    /// `None` unless it holds the same assignment for the link.
    pub mac: Option<Mac>,
    pub mtu: u32,
    /// On the link, if it has one.
    pub address: Option<IpAddr>,
}

/// RFC 9262 section 4.2.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    Decap,
    Connected {
        interface: String,
        address: IpAddr,
    },
    Routed(IpAddr),
    /// Takes the plain BIER bits that have no route.
    Discard,
}

impl Adjacencies {
    pub fn new(config: &AgentConfig, discovered: &Discovered) -> Self {
        let mut adjacencies = Vec::new();
        for sub_domain in &config.sub_domains {
            match sub_domain.mode {
                Mode::Te => adjacencies.extend(te_adjacencies(sub_domain)),
                Mode::Bier => adjacencies.extend(plain_adjacencies(sub_domain)),
            }
        }
        if let Some(only) = config.sub_domain(None) {
            adjacencies.extend(discovered_adjacencies(only, discovered));
        }
        Self::with_counters(adjacencies)
    }

    /// A counter's number is a hash of what it counts, so that a reload or a restart finds the same
    /// counts under the same adjacencies. Once all are taken, adjacencies share them.
    fn with_counters(mut adjacencies: Vec<Adjacency>) -> Self {
        let (mut taken, mut users) = (HashSet::new(), HashMap::<_, usize>::new());
        for adjacency in &adjacencies {
            *users
                .entry((adjacency.sub_domain, adjacency.bit))
                .or_default() += 1;
        }
        for adjacency in &mut adjacencies {
            adjacency.neighbor_id = crc32fast::hash(adjacency.neighbor_name().as_bytes());
            adjacency.is_protectable = adjacency.is_advertisable()
                && adjacency.kind != Kind::Decap
                && users[&(adjacency.sub_domain, adjacency.bit)] == 1;
            let mut counter =
                crc32fast::hash(adjacency.name().as_bytes()) as usize % Bift::COUNTERS;
            while taken.len() < Bift::COUNTERS && !taken.insert(counter) {
                counter = (counter + 1) % Bift::COUNTERS;
            }
            adjacency.counter = counter as u16;
        }
        Self(adjacencies.into_iter().map(Rc::new).collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Rc<Adjacency>> {
        self.0.iter()
    }

    pub fn protectable(&self) -> impl Iterator<Item = &Rc<Adjacency>> {
        self.iter().filter(|adjacency| adjacency.is_protectable)
    }

    /// This router's BIER-TE bits, each with its sub-domain.
    pub fn te_bits(&self) -> BTreeSet<(u8, u32)> {
        let te = self.iter().filter(|adjacency| adjacency.mode == Mode::Te);
        te.filter_map(|adjacency| Some((adjacency.sub_domain, adjacency.bit?)))
            .collect()
    }
}

impl Adjacency {
    fn new(sub_domain: &SubDomain, bit: Option<u32>, kind: Kind) -> Self {
        Self {
            sub_domain: sub_domain.id,
            mode: sub_domain.mode,
            bit,
            ecmp: None,
            kind,
            bift_id: sub_domain.bift_id,
            remote_prefix: None,
            remote_bfr_id: None,
            metric: None,
            dnc: false,
            counter: 0,
            neighbor_id: 0,
            is_protectable: false,
            peering: None,
        }
    }

    pub fn interface(&self) -> Option<&str> {
        match &self.kind {
            Kind::Connected { interface, .. } => Some(interface),
            _ => None,
        }
    }

    /// The neighbour's address on the link, where there is one.
    pub fn next_hop(&self) -> Option<IpAddr> {
        match (&self.kind, self.peering) {
            (_, Some(peering)) => peering.address,
            (Kind::Connected { address, .. }, None) => Some(*address),
            _ => None,
        }
    }

    /// Where it leads, as part of a sentence.
    pub fn destination(&self) -> String {
        match &self.kind {
            Kind::Decap => "this router".into(),
            Kind::Connected { interface, address } => format!("{address} on {interface}"),
            Kind::Routed(remote) => remote.to_string(),
            Kind::Discard => "nowhere".into(),
        }
    }

    /// These two stay the same across reloads and restarts, and are keys in the state file.
    pub fn name(&self) -> String {
        let bit = self.bit.unwrap_or(0);
        format!("{} {bit} {}", self.sub_domain, self.destination())
    }

    pub fn neighbor_name(&self) -> String {
        format!("{} {}", self.sub_domain, self.destination())
    }

    /// BGP-LS has no TLV for a DNC or ECMP bit, or for plain BIER.
    pub fn is_advertisable(&self) -> bool {
        self.mode == Mode::Te && self.ecmp.is_none() && !self.dnc
    }
}

fn te_adjacencies(sub_domain: &SubDomain) -> Vec<Adjacency> {
    let mut adjacencies = Vec::new();
    for (number, whole) in sub_domain.adjacencies.iter().enumerate() {
        for member in whole.members_or_self() {
            let (Some(bit), Some(kind)) = (whole.bit, kind_of(member)) else {
                continue;
            };
            adjacencies.push(Adjacency {
                ecmp: (whole.kind == AdjacencyKind::Ecmp).then_some(number),
                bift_id: member.bift_id.unwrap_or(sub_domain.bift_id),
                remote_prefix: member.remote_prefix,
                remote_bfr_id: member.remote_bfr_id,
                metric: member.metric,
                dnc: member.dnc || whole.dnc,
                ..Adjacency::new(sub_domain, Some(bit), kind)
            });
        }
    }
    adjacencies
}

/// A bit that is hand-written as well keeps that meaning.
fn discovered_adjacencies(sub_domain: &SubDomain, discovered: &Discovered) -> Vec<Adjacency> {
    let is_free = |bit: &Option<u32>| sub_domain.adjacencies.iter().all(|own| own.bit != *bit);
    let decaps = discovered.decaps.iter().copied().map(Some).filter(is_free);
    let mut adjacencies =
        Vec::from_iter(decaps.map(|bit| Adjacency::new(sub_domain, bit, Kind::Decap)));
    for link in &discovered.links {
        let kind = Kind::Connected {
            interface: link.interface.clone(),
            address: link.neighbor,
        };
        let bits = link.bits.iter().copied().map(Some).filter(is_free);
        let routed = (sub_domain.mode == Mode::Bier).then_some(None);
        adjacencies.extend(bits.chain(routed).map(|bit| Adjacency {
            bift_id: link.bift_id,
            remote_prefix: Some(link.neighbor),
            metric: Some(link.metric),
            peering: Some(link.peering),
            ..Adjacency::new(sub_domain, bit, kind.clone())
        }));
    }
    adjacencies
}

/// `None` only for what loading the config has refused.
fn kind_of(configured: &config::Adjacency) -> Option<Kind> {
    match configured.kind {
        AdjacencyKind::Decap => Some(Kind::Decap),
        AdjacencyKind::Connected => Some(Kind::Connected {
            interface: configured.interface.clone()?,
            address: configured.next_hop?,
        }),
        AdjacencyKind::Routed => configured.remote_prefix.map(Kind::Routed),
        AdjacencyKind::Ecmp => None,
    }
}

fn plain_adjacencies(sub_domain: &SubDomain) -> Vec<Adjacency> {
    let mut adjacencies = Vec::new();
    for neighbor in &sub_domain.neighbors {
        let kind = Kind::Connected {
            interface: neighbor.interface.clone(),
            address: neighbor.address,
        };
        adjacencies.push(Adjacency {
            bift_id: neighbor.bift_id.unwrap_or(sub_domain.bift_id),
            ..Adjacency::new(sub_domain, None, kind)
        });
    }
    if let Some(bfr_id) = sub_domain.bfr_id {
        adjacencies.push(Adjacency::new(sub_domain, Some(bfr_id.into()), Kind::Decap));
    }
    adjacencies.push(Adjacency::new(sub_domain, None, Kind::Discard));
    adjacencies
}
