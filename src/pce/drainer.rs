//! The operator's drains. The routers keep the list, so it outlasts us and every PCE has it.

use std::collections::HashSet;
use std::net::IpAddr;

use super::knowledge::Knowledge;
use super::topology::{Kind, Node, Topology};
use crate::model::Event;
use crate::pcep::Session;
use crate::pcep::model::{Drain, Drains};

#[derive(Default)]
pub struct Drainer {
    /// The sessions that have been sent the present list, or have reported it.
    told: HashSet<IpAddr>,
    is_kept: bool,
    has_news: bool,
}

/// The router or the links that these names stand for, with no BFR-id.
pub fn resolve(topology: &Topology, router: &str, peer: Option<&str>) -> Result<Drain, String> {
    let find = |name: &str| {
        let found = topology.find(name).and_then(Node::router);
        found.ok_or_else(|| format!("no router is called {name:?}; see `bierctl show topology`"))
    };
    let (near, far) = (find(router)?, peer.map(find).transpose()?);
    let drain = Drain {
        router: far.map_or(near, |far| near.min(far)),
        peer: far.map(|far| near.max(far)),
        bfr_id: 0,
    };
    let mut links = topology.graphs().flat_map(|(_, graph)| graph.adjacencies());
    let is_known = links.any(|link| link.kind != Kind::Decap && link.is_in(&drain));
    match peer {
        _ if is_known || topology.drains().all.iter().any(|it| is_same(it, &drain)) => Ok(drain),
        Some(peer) => Err(format!(
            "no BIER-TE link joins {router} and {peer}; see `bierctl show links`"
        )),
        None => Err(format!(
            "{router} has no BIER-TE link that is known here; in plain BIER, use the IGP's metrics"
        )),
    }
}

pub fn is_same(a: &Drain, b: &Drain) -> bool {
    (a.router, a.peer) == (b.router, b.peer)
}

pub fn name(topology: &Topology, drain: &Drain) -> String {
    let ends = [drain.router].into_iter().chain(drain.peer);
    Vec::from_iter(ends.map(|end| topology.router_name(end))).join(" - ")
}

impl Drainer {
    pub fn add(&mut self, known: &mut Knowledge, mut drain: Drain) -> Result<(), String> {
        let topology = &known.topology;
        if topology.drains().all.len() >= Drains::MOST {
            return Err(format!("there are {} drains already", Drains::MOST));
        }
        let bfr_id = topology
            .ids()
            .of(topology.home_sub_domain(drain.router), drain.router);
        drain.bfr_id = bfr_id.filter(|_| drain.peer.is_none()).unwrap_or(0);
        self.edit(&mut known.topology, |it| !is_same(it, &drain), Some(drain));
        Ok(())
    }

    pub fn remove(&mut self, topology: &mut Topology, is_ended: impl Fn(&Drain) -> bool) {
        self.edit(topology, |it| !is_ended(it), None);
    }

    fn edit(
        &mut self,
        topology: &mut Topology,
        stays: impl Fn(&Drain) -> bool,
        new: Option<Drain>,
    ) {
        let old = topology.drains();
        let all = old.all.iter().copied().filter(stays).chain(new).collect();
        if all != old.all {
            let version = old.version.saturating_add(1);
            self.replace(topology, Drains { version, all });
        }
    }

    fn replace(&mut self, topology: &mut Topology, drains: Drains) {
        let old = &topology.drains().all;
        for drain in old.difference(&drains.all) {
            Event::Undrained {
                what: name(topology, drain),
            }
            .emit();
        }
        for drain in drains.all.difference(old) {
            Event::Draining {
                what: name(topology, drain),
            }
            .emit();
        }
        topology.set_drains(drains);
        *self = Self {
            has_news: true,
            ..Self::default()
        };
    }

    pub fn take_report(&mut self, topology: &mut Topology, address: IpAddr, drains: Drains) {
        if drains > *topology.drains() {
            self.replace(topology, drains.clone());
        }
        if drains == *topology.drains() {
            self.told.insert(address);
            self.is_kept = true;
        }
    }

    pub fn session_lost(&mut self, address: IpAddr) {
        self.told.remove(&address);
    }

    /// Whether some router has the present list.
    pub fn is_kept(&self) -> bool {
        self.is_kept
    }

    /// Whether all sessions are to be woken.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    pub fn transmit(&mut self, topology: &Topology, address: IpAddr, session: &mut Session) {
        let drains = topology.drains();
        if drains.version > 0
            && session.features().traffic
            && session.has_room()
            && self.told.insert(address)
        {
            session.send_drains(drains);
        }
    }
}
