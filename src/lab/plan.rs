//! Which nodes, cables, bridges, addresses and routes a topology comes to.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Result, ensure};

use crate::config::agent::ReceiverMode;
use crate::config::domain::{Domain, Link};
use crate::config::lab::{Lan, SWITCH, Switch, TopologySource};

const MANAGEMENT: &str = "mgmt";
const EDGE_MTU: u16 = 1500;
const CORE_MTU: u16 = 9000;

pub struct Plan<'a> {
    pub domain: &'a Domain,
    pub discovers: bool,
    pub nodes: Vec<Node>,
    pub cables: Vec<Cable>,
    pub adjacent: Vec<Adjacent<'a>>,
}

pub struct Node {
    pub name: String,
    pub role: Role,
    pub bridges: Vec<Bridge>,
    /// Each interface that has addresses.
    pub addresses: Vec<(String, Address)>,
    /// Destination and gateway.
    pub routes: Vec<(String, IpAddr)>,
}

/// With the node's place in the topology's list.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Router(usize),
    Pce(usize),
    Host,
    Switch,
}

pub struct Bridge {
    pub name: String,
    pub ports: Vec<String>,
    pub snooping: bool,
    pub querier: bool,
    /// Passes every group up to its own node, which is an ingress.
    pub ingress: bool,
}

pub struct Cable {
    /// Each a node and an interface.
    pub ends: [(String, String); 2],
    pub mtu: u16,
}

/// One direction of a link.
pub struct Adjacent<'a> {
    pub link: &'a Link,
    /// Which of the link's ends forwards.
    pub side: usize,
    /// The near interface and the far address, unless the link is routed.
    pub cable: Option<(String, Address)>,
}

impl Adjacent<'_> {
    pub fn near(&self) -> &str {
        &self.link.ends[self.side]
    }

    pub fn far(&self) -> &str {
        &self.link.ends[1 - self.side]
    }
}

/// In a /24 and a /64.
#[derive(Clone, Copy)]
pub struct Address {
    pub v4: Ipv4Addr,
    pub v6: Ipv6Addr,
}

impl Address {
    /// 10.LAN.LINK.HOST and 2001:db8:LAN:LINK::HOST, with the same digits in both. Links past the
    /// 255th are in 172.16.0.0/12.
    pub fn numbered(lan: usize, link: usize, host: usize) -> Self {
        let digits = |n: usize| (n / 100 * 0x100 + n / 10 % 10 * 0x10 + n % 10) as u16;
        Self {
            v4: match link / 256 {
                0 => Ipv4Addr::new(10, lan as u8, link as u8, host as u8),
                high => Ipv4Addr::new(172, 15 + high as u8, link as u8, host as u8),
            },
            v6: Ipv6Addr::new(
                0x2001,
                0xdb8,
                digits(lan),
                digits(link),
                0,
                0,
                0,
                digits(host),
            ),
        }
    }

    pub fn of_pce(index: usize) -> Self {
        Self::management(1 + index)
    }

    pub fn of_router(index: usize) -> Self {
        Self::management(11 + index)
    }

    fn management(host: usize) -> Self {
        let mut v6 = Self::numbered(0, 0, host).v6.segments();
        v6[2] = 0xffff;
        Self {
            v4: Ipv4Addr::new(198, 51, 100, host as u8),
            v6: v6.into(),
        }
    }

    pub fn like(self, other: IpAddr) -> IpAddr {
        match other {
            IpAddr::V4(_) => self.v4.into(),
            IpAddr::V6(_) => self.v6.into(),
        }
    }
}

/// Unless the file says so, a lab discovers if an edge has no BFR-id, and no `config` could give one.
fn discovers(domain: &Domain) -> bool {
    let mut overlays = domain
        .routers
        .iter()
        .map(|router| &router.config)
        .chain([&domain.lab.config]);
    let edges = domain
        .lans
        .iter()
        .filter(|lan| lan.sources || lan.receivers.is_some());
    let is_edge = |name: &String| edges.clone().any(|lan| lan.routers.contains(name));
    let mut unnumbered = domain
        .routers
        .iter()
        .filter(|router| router.bfr_id.is_none());
    let has_only_links =
        !domain.links.is_empty() && !domain.routers.iter().any(|one| domain.is_numbered(one));
    domain.lab.topology == TopologySource::Discovery
        || (has_only_links || unnumbered.any(|router| is_edge(&router.name)))
            && !overlays.any(|overlay| overlay.contains_key("sub-domain"))
}

pub fn check_name(name: &str, longest: usize) -> Result<()> {
    let plain = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    ensure!(
        (1..=longest).contains(&name.len()) && name.chars().all(plain) && !name.starts_with('-'),
        "{name:?} cannot be a name in a lab: use 1 to {longest} letters, digits, - or _"
    );
    Ok(())
}

impl<'a> Plan<'a> {
    pub fn new(domain: &'a Domain) -> Result<Self> {
        for (what, count, most) in [
            ("routers", domain.routers.len(), 240),
            ("PCEs", domain.pces.len(), 10),
            ("links", domain.links.len(), 999),
            ("LANs", domain.lans.len(), 255),
        ] {
            ensure!(
                count <= most,
                "a lab has addresses for {most} {what}, not {count}"
            );
        }
        ensure!(!domain.routers.is_empty(), "the topology has no [[router]]");
        let mut plan = Self {
            domain,
            discovers: discovers(domain),
            nodes: Vec::new(),
            cables: Vec::new(),
            adjacent: Vec::new(),
        };
        plan.add_node(SWITCH, Role::Switch)?;
        let mut managed = Vec::new();
        for (index, pce) in domain.pces.iter().enumerate() {
            plan.add_node(&pce.name, Role::Pce(index))?;
            managed.push((&*pce.name, MANAGEMENT, Address::of_pce(index)));
        }
        for (index, router) in domain.routers.iter().enumerate() {
            plan.add_node(&router.name, Role::Router(index))?;
            managed.push((&*router.name, MANAGEMENT, Address::of_router(index)));
        }
        plan.add_bridge(SWITCH, Bridge::plain(MANAGEMENT), &managed);
        for (index, link) in domain.links.iter().enumerate() {
            plan.add_link(index + 1, link);
        }
        for (index, lan) in domain.lans.iter().enumerate() {
            plan.add_lan(index + 1, lan)?;
        }
        plan.add_routes();
        Ok(plan)
    }

    fn add_node(&mut self, name: &str, role: Role) -> Result<()> {
        // Leaves room for "to-" and a suffix in the 15 bytes of an interface's name.
        check_name(name, 9)?;
        ensure!(
            self.nodes.iter().all(|node| node.name != name),
            "the lab has its own node named {name}"
        );
        self.nodes.push(Node {
            name: name.into(),
            role,
            bridges: Vec::new(),
            addresses: Vec::new(),
            routes: Vec::new(),
        });
        Ok(())
    }

    fn node(&mut self, name: &str) -> &mut Node {
        let found = self.nodes.iter_mut().find(|node| node.name == name);
        found.expect("loading checks every name")
    }

    /// A name for `node`'s next interface towards `peer`: to-b, then to-b-2.
    fn port(&self, node: &str, peer: &str) -> String {
        let ends = || self.cables.iter().flat_map(|cable| &cable.ends);
        let mut name = format!("to-{peer}");
        for count in 2.. {
            if !ends().any(|end| end.0 == node && end.1 == name) {
                break;
            }
            name = format!("to-{peer}-{count}");
        }
        name
    }

    fn add_cable(&mut self, ends: [(&str, &str, Address); 2], mtu: u16) {
        for (node, interface, address) in ends {
            self.node(node).addresses.push((interface.into(), address));
        }
        let ends = ends.map(|(node, interface, _)| (node.into(), interface.into()));
        self.cables.push(Cable { ends, mtu });
    }

    fn add_bridge(&mut self, owner: &str, mut bridge: Bridge, members: &[(&str, &str, Address)]) {
        for &(node, interface, address) in members {
            self.node(node).addresses.push((interface.into(), address));
            if node != owner {
                let port = self.port(owner, node);
                bridge.ports.push(port.clone());
                let ends = [(owner.into(), port), (node.into(), interface.into())];
                self.cables.push(Cable {
                    ends,
                    mtu: EDGE_MTU,
                });
            }
        }
        self.node(owner).bridges.push(bridge);
    }

    fn add_link(&mut self, number: usize, link: &'a Link) {
        let [a, b] = &link.ends;
        let ports = [self.port(a, b), self.port(b, a)];
        let addresses = [1, 2].map(|host| Address::numbered(0, number, host));
        if !link.routed {
            let ends = [0, 1].map(|side| (&*link.ends[side], &*ports[side], addresses[side]));
            self.add_cable(ends, link.mtu.unwrap_or(CORE_MTU));
        }
        for (side, port) in ports.into_iter().enumerate() {
            let cable = (!link.routed).then_some((port, addresses[1 - side]));
            self.adjacent.push(Adjacent { link, side, cable });
        }
    }

    fn add_lan(&mut self, number: usize, lan: &Lan) -> Result<()> {
        let name = &*lan.name;
        check_name(name, 15)?;
        let reserved = name.starts_with("to-") || [MANAGEMENT, "lo"].contains(&name);
        ensure!(
            !reserved,
            "the lab has its own interfaces named like LAN {name}"
        );
        ensure!(
            lan.routers.len() < 10 && lan.hosts.len() <= 240,
            "LAN {name} has addresses for 9 routers and 240 hosts"
        );
        ensure!(
            lan.receivers != Some(ReceiverMode::Bridge) || lan.switch == Switch::Router,
            "LAN {name} has receivers = \"bridge\", which needs switch = \"router\""
        );
        let address = |host| Address::numbered(number, 0, host);
        let mut members = Vec::new();
        for (index, router) in lan.routers.iter().enumerate() {
            members.push((&**router, name, address(1 + index)));
        }
        for (index, host) in lan.hosts.iter().enumerate() {
            self.add_node(host, Role::Host)?;
            let Address { v4, v6 } = address(1);
            self.node(host).routes =
                vec![("default".into(), v4.into()), ("default".into(), v6.into())];
            members.push((&**host, "eth0", address(10 + index)));
        }
        let snooping = Bridge {
            snooping: true,
            querier: lan.receivers != Some(ReceiverMode::Querier),
            ingress: lan.sources && lan.switch == Switch::Router,
            ..Bridge::plain(name)
        };
        match (lan.switch, &members[..]) {
            (Switch::Plain, &[near, far]) => self.add_cable([near, far], EDGE_MTU),
            (Switch::Plain, _) => self.add_bridge(SWITCH, Bridge::plain(name), &members),
            (Switch::Snooping, _) => self.add_bridge(SWITCH, snooping, &members),
            (Switch::Router, _) => self.add_bridge(&lan.routers[0], snooping, &members),
        }
        Ok(())
    }

    /// Stands in for an IGP: every router gets a shortest route to every other's BFR-prefix.
    fn add_routes(&mut self) {
        for target in &self.domain.routers {
            let mut gateways: BTreeMap<String, Option<IpAddr>> = BTreeMap::new();
            let mut frontier = BTreeSet::from([(0, &*target.name, None)]);
            while let Some((cost, name, gateway)) = frontier.pop_first() {
                if gateways.contains_key(name) {
                    continue;
                }
                gateways.insert(name.into(), gateway);
                for inward in self
                    .adjacent
                    .iter()
                    .filter(|adjacent| adjacent.far() == name)
                {
                    if let Some((_, via)) = inward.cable {
                        let cost = cost + u64::from(inward.link.metric);
                        frontier.insert((cost, inward.near(), Some(via.like(target.bfr_prefix))));
                    }
                }
            }
            for (name, gateway) in gateways {
                let route = gateway.map(|gateway| (target.bfr_prefix.to_string(), gateway));
                self.node(&name).routes.extend(route);
            }
        }
    }
}

impl Bridge {
    fn plain(name: &str) -> Self {
        Self {
            name: name.into(),
            ports: Vec::new(),
            snooping: false,
            querier: false,
            ingress: false,
        }
    }
}
