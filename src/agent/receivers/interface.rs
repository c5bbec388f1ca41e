//! A LAN as the config and the kernel describe it. Nothing here is learnt from hosts.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use ipnet::{IpAddrRange, IpNet, Ipv4AddrRange};

use super::output::Membership;
use crate::bier::{Flow, is_link_local_group};
use crate::config::agent::{AgentConfig, Interface, ReceiverMode};
use crate::membership::{Family, Host, Packet, Policy, Sender, Settings, Version, Want};
use crate::model::network::{Bridge, Link, LinkKind};
use crate::model::tables::MAX_ENTRIES;

/// What a LAN takes from the rest of the config.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Domain {
    sub_domain: u8,
    /// As in [`Packet`]; 0 with no PCE.
    region: u16,
}

impl Domain {
    pub fn of(config: &AgentConfig, interface: &Interface) -> Self {
        let sub_domain = config
            .sub_domain(interface.sub_domain)
            .map_or(0, |sub| sub.id);
        let first_pce = config.pces.iter().map(|pce| pce.address).min();
        let hash = |pce| crc32fast::hash(format!("{pce} {sub_domain}").as_bytes()) as u16 | 0x8000;
        Self {
            sub_domain,
            region: first_pce.map_or(0, hash),
        }
    }
}

#[derive(Debug)]
pub struct LanInterface {
    name: Arc<str>,
    config: Interface,
    domain: Domain,
    link: Option<Link>,
}

impl LanInterface {
    pub fn new(config: &Interface, domain: Domain, link: Option<&Link>) -> Self {
        Self {
            name: config.name.as_str().into(),
            config: config.clone(),
            domain,
            link: link.cloned(),
        }
    }

    pub fn is(&self, config: &Interface, domain: Domain, link: Option<&Link>) -> bool {
        (&self.config, self.domain, self.link()) == (config, domain, link)
    }

    pub fn name(&self) -> &Arc<str> {
        &self.name
    }

    pub fn config(&self) -> &Interface {
        &self.config
    }

    pub fn link(&self) -> Option<&Link> {
        self.link.as_ref()
    }

    /// The ifindex, while frames can pass.
    pub fn ifindex(&self) -> Option<u32> {
        let usable = self.link().filter(|link| link.up && link.mac.is_some());
        usable.map(|link| link.index)
    }

    pub fn bridge(&self) -> Option<&Bridge> {
        self.link()?.bridge.as_ref()
    }

    pub fn has_mode(&self, mode: ReceiverMode) -> bool {
        self.config.receivers == Some(mode)
    }

    /// Whether members come from the bridge's table, rather than from reports on the wire.
    pub fn follows_bridge(&self) -> bool {
        self.has_mode(ReceiverMode::Bridge) && self.bridge().is_some_and(|bridge| bridge.snooping)
    }

    /// The VLAN of the bridge's table that is followed: 0 without VLAN filtering.
    pub fn followed_vlan(&self) -> Option<u16> {
        let bridge = self.bridge().filter(|_| self.follows_bridge())?;
        Some(bridge.vlan.unwrap_or(0))
    }

    pub fn has_stopped_snooping(&self) -> bool {
        self.has_mode(ReceiverMode::Bridge) && self.bridge().is_some_and(|bridge| !bridge.snooping)
    }

    pub fn bridge_queries(&self) -> bool {
        self.bridge()
            .is_some_and(|bridge| bridge.snooping && bridge.querier)
    }

    pub fn is_loopback(&self) -> bool {
        self.link()
            .is_some_and(|link| link.kind == LinkKind::Loopback)
    }

    pub fn subnets(&self) -> impl Iterator<Item = &IpNet> {
        self.link.iter().flat_map(Link::subnets)
    }

    /// Whether the report is an ingress's `upstream-join` that needs nothing of this domain.
    pub fn is_from_an_ingress(&self, packet: &Packet) -> bool {
        packet.local_only || packet.region == self.domain.region && packet.region != 0
    }

    /// RFC 3376 section 9.2. A link with no IPv4 subnet gives nothing to judge by.
    pub fn is_on_link(&self, host: IpAddr) -> bool {
        let has_hosts = |subnet: &IpNet| subnet.addr().is_ipv4() && subnet.prefix_len() < 32;
        host.is_ipv6()
            || host.is_unspecified()
            || !self.subnets().any(has_hosts)
            || self.subnets().any(|subnet| subnet.contains(&host))
    }

    /// Such a source reaches the link's hosts by itself, and to deliver it there would loop.
    pub fn is_local(&self, source: IpAddr) -> bool {
        let sources = self.config.sources.iter().map(|prefix| &prefix.0);
        self.subnets()
            .chain(sources)
            .any(|net| net.contains(&source))
    }

    /// IGMP can do with 0.0.0.0, and an MLD report with `::`; an MLD query cannot.
    pub fn sender(&self, family: Family) -> Option<Sender> {
        let link = self.link().filter(|link| link.up)?;
        if self.is_loopback() {
            return self.inward_sender(family);
        }
        let address = link.speaking_address(family == Family::V4);
        let host = Host {
            address: address.unwrap_or(family.unspecified()),
            mac: link.mac?,
        };
        Some(Sender {
            host,
            mtu: link.mtu,
            local_only: self.config.upstream_join && self.sources_are_on_link(family),
            region: self.domain.region,
        })
    }

    /// For queries to the router's own stack, which drops IPv4 from an address of its own, and needs
    /// any link-local one in MLD.
    pub fn inward_sender(&self, family: Family) -> Option<Sender> {
        let link = self.link().filter(|link| link.up)?;
        let address = match family {
            Family::V4 => family.unspecified(),
            Family::V6 => Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0xab37).into(),
        };
        Some(Sender {
            host: Host {
                address,
                mac: link.mac?,
            },
            mtu: link.mtu,
            local_only: false,
            region: 0,
        })
    }

    fn sources_are_on_link(&self, family: Family) -> bool {
        let sources = self.config.sources.iter().map(|prefix| prefix.0);
        let mut of_family = sources.filter(|prefix| Family::of(prefix.addr()) == family);
        of_family.all(|prefix| self.subnets().any(|subnet| subnet.contains(&prefix)))
    }

    pub fn version(&self, family: Family) -> Version {
        let number = match family {
            Family::V4 => self.config.igmp_version,
            Family::V6 => self.config.mld_version,
        };
        Version::numbered(family, number)
    }

    pub fn querier_settings(&self) -> [Settings; 2] {
        Family::BOTH.map(|family| {
            let sender = self
                .sender(family)
                .filter(|_| self.has_mode(ReceiverMode::Querier));
            let address = sender.map(|sender| sender.host.address);
            Settings {
                address: address.filter(|address| address.is_ipv4() || !address.is_unspecified()),
                version: self.version(family),
                interval: self.config.query_interval.0,
            }
        })
    }

    pub fn policy(&self) -> Policy {
        let allow = self.config.allow_groups.as_ref();
        let ssm_map = self.config.ssm_map.iter();
        Policy {
            allow: allow.map(|prefixes| prefixes.iter().map(|prefix| prefix.0).collect()),
            ssm_map: ssm_map.map(|map| (map.group.0, map.source)).collect(),
            max_groups: self.config.max_groups,
            fast_leave: self.config.fast_leave,
        }
    }

    /// `ssm-map` applies to static joins, and `allow-groups` does not.
    pub fn static_wants(&self) -> BTreeMap<IpAddr, Want> {
        let policy = Policy {
            allow: None,
            ..self.policy()
        };
        let joins = self.config.static_joins.iter();
        let joins =
            joins.flat_map(|join| addresses(join.group.0).map(|group| (group, join.source)));
        let mut wants = BTreeMap::new();
        for (group, source) in joins.take(MAX_ENTRIES) {
            let (want, _) = policy.screen(group, Want::of(source));
            if !want.is_empty() && !is_link_local_group(group) {
                let others = wants.remove(&group).unwrap_or_default();
                wants.insert(group, want.union(&others));
            }
        }
        wants
    }

    pub fn membership(&self, group: IpAddr, source: Option<IpAddr>) -> Membership {
        Membership {
            sub_domain: self.domain.sub_domain,
            flow: Flow::new(self.config.rd(), source.map(IpNet::from), group.into()),
        }
    }
}

/// The addresses in a prefix, in order.
pub fn addresses(prefix: IpNet) -> IpAddrRange {
    match prefix {
        IpNet::V4(net) => Ipv4AddrRange::new(net.network(), net.broadcast()).into(),
        IpNet::V6(net) => net.hosts().into(),
    }
}
