//! The config's adjacencies and neighbours as one flat list, each with its counter.

use std::collections::HashSet;
use std::net::IpAddr;

use crate::bier::{Bift, Mode};
use crate::config::agent::{Adjacency, AdjacencyKind, AgentConfig, SubDomain};

/// One way out of the router: an adjacency, a member of an ECMP one, or a plain BIER neighbour.
#[derive(Clone, Debug)]
pub struct Leg {
    pub sub_domain: u8,
    /// `None` where routes decide which bits take it.
    pub bit: Option<u32>,
    /// The legs of one ECMP adjacency have the same number here.
    pub ecmp: Option<usize>,
    pub reach: Reach,
    /// The BIFT-id of the far end's first set.
    pub bift_id: u32,
    pub remote_prefix: Option<IpAddr>,
    pub remote_bfr_id: Option<u16>,
    pub metric: Option<u32>,
    pub dnc: bool,
    pub counter: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reach {
    Decap,
    Connected {
        interface: String,
        address: IpAddr,
    },
    Routed(IpAddr),
    /// Takes the plain BIER bits that have no route.
    Nowhere,
}

impl Leg {
    fn new(sub_domain: &SubDomain, bit: Option<u32>, reach: Reach) -> Self {
        Self {
            sub_domain: sub_domain.id,
            bit,
            ecmp: None,
            reach,
            bift_id: sub_domain.bift_id,
            remote_prefix: None,
            remote_bfr_id: None,
            metric: None,
            dnc: false,
            counter: 0,
        }
    }

    pub fn interface(&self) -> Option<&str> {
        match &self.reach {
            Reach::Connected { interface, .. } => Some(interface),
            _ => None,
        }
    }

    /// Where it leads, as part of a sentence.
    pub fn destination(&self) -> String {
        match &self.reach {
            Reach::Decap => "this router".into(),
            Reach::Connected { interface, address } => format!("{address} on {interface}"),
            Reach::Routed(remote) => remote.to_string(),
            Reach::Nowhere => "nowhere".into(),
        }
    }
}

pub fn of(config: &AgentConfig) -> Vec<Leg> {
    let mut legs = Vec::new();
    for sub_domain in &config.sub_domains {
        match sub_domain.mode {
            Mode::Te => {
                for (number, adjacency) in sub_domain.adjacencies.iter().enumerate() {
                    let members = adjacency.legs().iter();
                    legs.extend(members.filter_map(|leg| te(sub_domain, number, adjacency, leg)));
                }
            }
            Mode::Bier => legs.extend(plain(sub_domain)),
        }
    }
    assign_counters(&mut legs);
    legs
}

fn te(sub_domain: &SubDomain, number: usize, whole: &Adjacency, leg: &Adjacency) -> Option<Leg> {
    let reach = match leg.kind {
        AdjacencyKind::Decap => Reach::Decap,
        AdjacencyKind::Connected => Reach::Connected {
            interface: leg.interface.clone()?,
            address: leg.next_hop?,
        },
        AdjacencyKind::Routed => Reach::Routed(leg.remote_prefix?),
        AdjacencyKind::Ecmp => return None,
    };
    Some(Leg {
        ecmp: (whole.kind == AdjacencyKind::Ecmp).then_some(number),
        bift_id: leg.bift_id.unwrap_or(sub_domain.bift_id),
        remote_prefix: leg.remote_prefix,
        remote_bfr_id: leg.remote_bfr_id,
        metric: leg.metric,
        dnc: leg.dnc || whole.dnc,
        ..Leg::new(sub_domain, Some(whole.bit?), reach)
    })
}

fn plain(sub_domain: &SubDomain) -> impl Iterator<Item = Leg> {
    let own = (sub_domain.bfr_id).map(|id| Leg::new(sub_domain, Some(id.into()), Reach::Decap));
    let neighbors = sub_domain.neighbors.iter().map(|neighbor| {
        let reach = Reach::Connected {
            interface: neighbor.interface.clone(),
            address: neighbor.address,
        };
        Leg {
            bift_id: neighbor.bift_id.unwrap_or(sub_domain.bift_id),
            ..Leg::new(sub_domain, None, reach)
        }
    });
    neighbors
        .chain(own)
        .chain([Leg::new(sub_domain, None, Reach::Nowhere)])
}

/// A counter's number is a hash of what it counts, so that a reload or a restart finds the same
/// counts under the same adjacencies. Once all are taken, legs share them.
fn assign_counters(legs: &mut [Leg]) {
    let mut taken = HashSet::new();
    for leg in legs {
        let bit = leg.bit.unwrap_or(0);
        let name = format!("{} {bit} {}", leg.sub_domain, leg.destination());
        let mut counter = crc32fast::hash(name.as_bytes()) as usize % Bift::COUNTERS;
        while taken.len() < Bift::COUNTERS && !taken.insert(counter) {
            counter = (counter + 1) % Bift::COUNTERS;
        }
        leg.counter = counter as u16;
    }
}
