//! The config and the adjacencies that follow from the file, the links and the assignment.

use std::sync::Arc;

use crate::agent::discovery::Discovery;
use crate::agent::fabric::{Discovered, DiscoveredLink, Peering};
use crate::bier::Mac;
use crate::config::agent::{AgentConfig, Bfer, Interface, SubDomain};
use crate::model::network::{Link, Links};
use crate::pcep::model::{Assignment, Grant, GrantedLink, Parameters};

/// The speed whose metric is 1, as OSPF's reference bandwidth is commonly set.
const REFERENCE_SPEED: u64 = 100_000_000_000;
/// Of a link that does not tell its own.
const USUAL_SPEED: u64 = 10_000_000_000;

pub fn parameters_of(sub_domain: &SubDomain) -> Parameters {
    Parameters {
        sub_domain: sub_domain.id,
        mode: sub_domain.mode,
        bsl: sub_domain.bsl,
        encapsulation: sub_domain.encapsulation,
        bift_id: sub_domain.bift_id,
    }
}

pub fn metric(interface: Option<&Interface>, link: Option<&Link>) -> u32 {
    let speed = link.and_then(|link| link.speed).unwrap_or(USUAL_SPEED);
    let by_speed = (REFERENCE_SPEED / speed.max(1)).clamp(1, 0xff_ffff) as u32;
    interface.and_then(|own| own.metric).unwrap_or(by_speed)
}

/// Each LAN that a pattern names gets an entry of its own, ahead of the patterns. So does each link with
/// XDP, for its row in `show interfaces`.
pub fn config(
    written: &Arc<AgentConfig>,
    hand_written: Option<&SubDomain>,
    assignment: Option<&Assignment>,
    links: &Links,
) -> Arc<AgentConfig> {
    let is_expanded =
        |entry: &&Interface| entry.is_pattern() && (entry.is_lan() || entry.xdp || entry.spread);
    if !written.discovers() && !written.interfaces.iter().any(|one| is_expanded(&one)) {
        return written.clone();
    }
    let mut config = AgentConfig::clone(written);
    for link in links.values().filter(|link| link.mac.is_some()) {
        let pattern = written.interface_of(link).filter(is_expanded);
        if let Some(pattern) = pattern.filter(|pattern| pattern.name != link.name) {
            let name = link.name.clone();
            config.interfaces.push(Interface {
                name,
                ..pattern.clone()
            });
        }
    }
    config.interfaces.sort_by_key(Interface::is_pattern);
    if written.discovers() {
        let assigned = assignment.map(|assignment| sub_domain(hand_written, assignment));
        config.sub_domains = Vec::from_iter(assigned.or_else(|| hand_written.cloned()));
    }
    config.into()
}

/// What is hand-written stands, and the assignment fills in the rest.
fn sub_domain(hand_written: Option<&SubDomain>, assignment: &Assignment) -> SubDomain {
    let Assignment { charter, grant } = assignment;
    let parameters = charter.parameters;
    let mut own = hand_written.cloned().unwrap_or(SubDomain {
        id: parameters.sub_domain,
        bift_id: parameters.bift_id,
        mode: parameters.mode,
        bsl: parameters.bsl,
        encapsulation: parameters.encapsulation,
        ..SubDomain::default()
    });
    own.bfr_id.get_or_insert(grant.bfr_id);
    own.max_si = own.max_si.max(charter.max_si());
    let written = own.bfers.len();
    for &(bfr_id, prefix) in &charter.bfers {
        let mut others = own.bfers[..written].iter();
        if !others.any(|other| other.bfr_id == bfr_id || other.prefix == prefix) {
            own.bfers.push(Bfer { bfr_id, prefix });
        }
    }
    own
}

/// A link whose interface no longer discovers is left out, so that the port takes no BIER.
pub fn discovered(config: &AgentConfig, grant: &Grant, discovery: &Discovery) -> Discovered {
    let link = |granted: &GrantedLink| {
        let cable = &granted.cable;
        let interface = config
            .interface(&cable.interface)
            .filter(|own| own.discover)?;
        let found = discovery.find(cable);
        let agreed = found.filter(|found| found.neighbor.agrees());
        Some(DiscoveredLink {
            interface: cable.interface.clone(),
            neighbor: cable.neighbor,
            bits: granted.bits.clone(),
            bift_id: found.map_or(0, |found| found.sender.bift_id),
            metric: metric(Some(interface), discovery.link(&cable.interface)),
            peering: Peering {
                mac: agreed.map(|found| Mac(found.sender.mac)),
                mtu: found.map_or(0, |found| found.sender.mtu),
                address: found.and_then(|found| found.address()),
            },
        })
    };
    Discovered {
        decaps: grant.decaps.clone(),
        links: grant.links.iter().filter_map(link).collect(),
    }
}
