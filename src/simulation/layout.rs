//! The shape of a simulated domain, and the config files that go with it.

use std::fmt::Write;
use std::net::IpAddr;

use crate::config::domain::Domain;
use crate::config::pce::PceConfig;

/// Router n is 192.0.2.(n+1), with BFR-id and decap bit n+1. Link k has bits 20+2k and 21+2k, or
/// later ones in a domain of 20 routers or more.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// For each router, more keys for each of its `[[pce]]`.
    pub routers: Vec<String>,
    pub links: Vec<[usize; 2]>,
    /// Each router, with the N of its source prefix 10.N.0.0/24.
    pub sources: Vec<(usize, u8)>,
    /// For each PCE, more keys for its `[pce]`, and more tables.
    pub pces: Vec<String>,
    /// The links that are routed adjacencies, whose routes lead over that link.
    pub routed: Vec<usize>,
    /// The PCEs have a topology file beside BGP-LS.
    pub has_file: bool,
    /// `Network::judge_echoes` stands in for them.
    pub has_echoes: bool,
    /// With this, no bit is written and there is no BGP: the routers discover, and the PCEs assign.
    pub assigned_bsl: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Node {
    Router(usize),
    Pce(usize),
}

impl Node {
    /// On the management network.
    pub fn address(self) -> IpAddr {
        match self {
            Self::Router(number) => [198, 51, 100, 11 + number as u8].into(),
            Self::Pce(number) => [198, 51, 100, 1 + number as u8].into(),
        }
    }
}

pub fn bfr_prefix(router: usize) -> IpAddr {
    [192, 0, 2, router as u8 + 1].into()
}

/// A router's end of a link.
#[derive(Clone, Copy)]
pub struct Port {
    pub link: usize,
    pub far: usize,
    pub bit: usize,
    pub next_hop: IpAddr,
}

impl Layout {
    fn bit(&self, link: usize, end: usize) -> usize {
        (self.routers.len() + 1).max(20) + 2 * link + end
    }

    fn bsl(&self) -> usize {
        self.bit(self.links.len(), 0).next_power_of_two().max(256)
    }

    pub fn lacks_li(&self, router: usize) -> bool {
        self.routers[router].contains("['chen']")
    }

    /// In the order of their ifindexes.
    pub fn ports(&self, router: usize) -> impl Iterator<Item = Port> {
        let links = self.links.iter().enumerate();
        links.filter_map(move |(link, ends)| {
            let end = ends.iter().position(|&end| end == router)?;
            Some(Port {
                link,
                far: ends[1 - end],
                bit: self.bit(link, end),
                next_hop: [10, 0, link as u8, 2 - end as u8].into(),
            })
        })
    }

    pub fn router_config(&self, router: usize) -> String {
        let (id, prefix) = (router + 1, bfr_prefix(router));
        let own_sources = self.sources.iter().filter(|(at, _)| *at == router);
        let sources = Vec::from_iter(own_sources.map(|(_, n)| format!("10.{n}.0.0/24")));
        let timeout = u8::from(self.has_echoes);
        let mut config = format!(
            "router = {{ name = 'r{router}', bfr-prefix = '{prefix}', neighbor-timeout = {timeout} }}
            [[interface]]\nname = 'lan'\nreceivers = 'querier'\nfast-leave = true
            [[interface]]\nname = 'studio'\nsources = {sources:?}\n"
        );
        if self.assigned_bsl.is_some() {
            let pces = (0..self.pces.len()).map(|pce| Node::Pce(pce).address());
            let keys = &self.routers[router];
            config.extend(pces.map(|pce| format!("[[pce]]\naddress = '{pce}'\n{keys}\n")));
            return config + "[[interface]]\nname = 'to*'\ndiscover = true\n";
        }
        config += "[bgp]\nas = 65000\n";
        for pce in (0..self.pces.len()).map(|pce| Node::Pce(pce).address()) {
            let keys = &self.routers[router];
            let _ = write!(
                config,
                "[[bgp.neighbors]]\naddress = '{pce}'\nas = 65000\n[[pce]]\naddress = '{pce}'\n{keys}\n"
            );
        }
        config += "[[sub-domain]]\nid = 0\nbift-id = 1000\n";
        if self.bsl() != 256 {
            let _ = writeln!(config, "bsl = {}", self.bsl());
        }
        let _ = write!(
            config,
            "bfr-id = {id}\nadjacencies = [{{ bit = {id}, type = 'decap' }}"
        );
        for port in self.ports(router) {
            let (bit, far) = (port.bit, bfr_prefix(port.far));
            let reach = if self.routed.contains(&port.link) {
                format!("'routed', bift-id = 1000, remote-bfr-id = {}", port.far + 1)
            } else {
                let Port { link, next_hop, .. } = port;
                format!("'connected', interface = 'to{link}', next-hop = '{next_hop}'")
            };
            let _ = write!(
                config,
                ", {{ bit = {bit}, type = {reach}, remote-prefix = '{far}' }}"
            );
        }
        config + "]"
    }

    pub fn pce_config(&self, pce: usize) -> (PceConfig, Domain) {
        let (address, keys) = (Node::Pce(pce).address(), &self.pces[pce]);
        let topology = match self.assigned_bsl {
            Some(bsl) => format!("sub-domain = [{{ id = 0, bsl = {bsl} }}]"),
            None => format!("bgp = {{ as = 65000, listen = ['{address}:179'] }}"),
        };
        let text = format!(
            "{topology}\n[pce]\nlisten = ['{address}:4189']\nallow = ['198.51.100.0/24']\n{keys}"
        );
        let (config, no_file) =
            PceConfig::parse(&text).unwrap_or_else(|error| panic!("{error}\n{text}"));
        if self.has_file {
            return (config, Domain::parse(&self.topology_file()).unwrap());
        }
        (config, no_file)
    }

    fn topology_file(&self) -> String {
        let routers = (0..self.routers.len()).map(|router| {
            let (id, prefix, address) = (router + 1, bfr_prefix(router), Node::Router(router).address());
            format!("[[router]]\nname = 'r{router}'\nbfr-prefix = '{prefix}'\nbfr-id = {id}\ndecap = [{id}]\naddresses = ['{address}']\n")
        });
        let links = self.links.iter().enumerate().map(|(link, [a, b])| {
            let bits = [0, 1].map(|end| self.bit(link, end));
            let routed = self.routed.contains(&link);
            format!("[[link]]\nends = ['r{a}', 'r{b}']\nbits = [{bits:?}]\nrouted = {routed}\n")
        });
        routers.chain(links).collect()
    }
}
