//! A LAN as the config and the kernel describe it. Nothing here is learnt from hosts.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::{IpAddrRange, IpNet, Ipv4AddrRange};

use super::output::Membership;
use crate::bier::{Flow, is_link_local_group};
use crate::config::agent::{Interface, ReceiverMode};
use crate::membership::{Family, Host, Policy, Sender, Settings, Version, Want};
use crate::model::network::{Bridge, Link};
use crate::model::tables::MAX_ENTRIES;

#[derive(Debug)]
pub struct LanInterface {
    name: Arc<str>,
    config: Interface,
    sub_domain: u8,
    link: Option<Link>,
}

impl LanInterface {
    pub fn new(config: &Interface, sub_domain: u8, link: Option<&Link>) -> Self {
        Self {
            name: config.name.as_str().into(),
            config: config.clone(),
            sub_domain,
            link: link.cloned(),
        }
    }

    pub fn is(&self, config: &Interface, sub_domain: u8, link: Option<&Link>) -> bool {
        (&self.config, self.sub_domain, self.link()) == (config, sub_domain, link)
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

    fn subnets(&self) -> impl Iterator<Item = &IpNet> {
        self.link.iter().flat_map(|link| &link.addresses)
    }

    /// RFC 3376 section 9.2. A link with no IPv4 address gives nothing to judge by.
    pub fn is_on_link(&self, host: IpAddr) -> bool {
        let has_hosts = |subnet: &&IpNet| subnet.addr().is_ipv4() && subnet.prefix_len() < 32;
        let mut subnets = self.subnets().filter(has_hosts).peekable();
        host.is_ipv6()
            || host.is_unspecified()
            || subnets.peek().is_none()
            || subnets.any(|subnet| subnet.contains(&host))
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
        let mut addresses = link.addresses.iter().map(IpNet::addr);
        let address = addresses.find(|address| match address {
            IpAddr::V4(_) => family == Family::V4,
            IpAddr::V6(address) => family == Family::V6 && address.is_unicast_link_local(),
        });
        let host = Host {
            address: address.unwrap_or(family.unspecified()),
            mac: link.mac?,
        };
        Some(Sender {
            host,
            mtu: link.mtu,
            local_only: self.config.upstream_join && self.sources_are_on_link(family),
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
            sub_domain: self.sub_domain,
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
