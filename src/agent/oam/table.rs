//! What one of this router's BIFTs does with an OAM packet.

use std::net::IpAddr;
use std::time::{Instant, SystemTime};

use crate::agent::fabric::{Fabric, Kind, Resolved};
use crate::bier::header::Header;
use crate::bier::oam::{Details, Downstream, Interface, SetBits, code};
use crate::bier::{Action, Bift, BitString, Branch, Egress, Mode};
use crate::config::agent::SubDomain;
use crate::model::oam::{Departure, Oam};

#[derive(Clone, Copy)]
pub struct Table<'a> {
    pub fabric: &'a Fabric,
    pub bift: &'a Bift,
    pub sub_domain: &'a SubDomain,
    pub set: u8,
}

/// Ties the agent's clock to the time of day, which timestamps need.
#[derive(Clone, Copy)]
pub struct Clock(pub Instant, pub SystemTime);

impl Clock {
    /// RFC 5905 section 6.
    pub fn ntp(self, now: Instant) -> u64 {
        const FROM_1900_TO_1970: u64 = 2_208_988_800;
        let time = self.1 + now.saturating_duration_since(self.0);
        let time = time
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let fraction = (u64::from(time.subsec_nanos()) << 32) / 1_000_000_000;
        ((time.as_secs() + FROM_1900_TO_1970) << 32) | fraction
    }
}

impl<'a> Table<'a> {
    pub fn of(fabric: &'a Fabric, bift_id: u32) -> Option<Self> {
        let bift = fabric.bift(bift_id)?;
        fabric.config().sub_domains.iter().find_map(|sub_domain| {
            let set = u8::try_from(bift_id.checked_sub(sub_domain.bift_id)?).ok()?;
            (set <= sub_domain.max_si).then_some(Self {
                fabric,
                bift,
                sub_domain,
                set,
            })
        })
    }

    pub fn is_te(&self) -> bool {
        self.sub_domain.mode == Mode::Te
    }

    pub fn set_bits(&self, bits: BitString) -> SetBits {
        SetBits {
            set: self.set,
            sub_domain: self.sub_domain.id,
            bits,
        }
    }

    fn via(&self, branch: &Branch) -> Option<&'a Resolved> {
        let mut all = self.fabric.resolution().in_sub_domain(self.sub_domain.id);
        all.find(|via| via.adjacency.counter == branch.target.counter)
            .map(|via| &**via)
    }

    /// The return code of section 4.4, for a request that is in order.
    pub fn verdict(&self, header: &Header, bits: &BitString) -> u8 {
        let actions = Vec::from_iter(
            self.bift
                .taken(header, bits.as_bytes())
                .map(|it| it.target.action),
        );
        match (
            actions.contains(&Action::Decap),
            actions.iter().any(|it| matches!(it, Action::Send(_))),
        ) {
            (true, _) if actions.len() == 1 => code::ONLY_BFER,
            (true, _) => code::ONE_OF_THE_BFERS,
            (false, true) => code::FORWARDED,
            (false, false) => code::NO_ENTRY,
        }
    }

    /// One for each copy, but for those that go into a detour.
    pub fn downstream(&self, header: &Header, bits: &BitString) -> Vec<Downstream> {
        let mapping = |branch: &Branch| {
            let (Action::Send(to), None) = (branch.target.action, branch.scope.tunnel()) else {
                return None;
            };
            let via = self.via(branch)?;
            let (address, neighbor) = (via.adjacency.next_hop(), far_end(via)?);
            let is_usable = |address: &IpAddr| match address {
                IpAddr::V4(_) => neighbor.is_ipv4(),
                IpAddr::V6(address) => neighbor.is_ipv6() && !address.is_unicast_link_local(),
            };
            Some(Downstream {
                mtu: to
                    .hop
                    .mtu
                    .saturating_sub(via.tunnel_bytes())
                    .try_into()
                    .unwrap_or(u16::MAX),
                neighbor,
                interface: address
                    .filter(is_usable)
                    .map_or(Interface::Index(to.hop.ifindex), Interface::Address),
                bits: Some(self.set_bits(bits & &branch.keep)),
                has_multipath: false,
            })
        };
        self.bift
            .taken(header, bits.as_bytes())
            .filter_map(mapping)
            .collect()
    }

    pub fn details(&self, header: &Header, bits: &BitString) -> Details {
        let taken = Vec::from_iter(self.bift.taken(header, bits.as_bytes()));
        let blocked = taken
            .iter()
            .filter(|it| matches!(it.target.action, Action::Drop(_)));
        let describe =
            |via: &Resolved| format!("{}, which is {}", via.adjacency.destination(), via.state);
        let is_own = |bit: &u32| {
            let key = (self.sub_domain.id, *bit);
            self.is_te()
                && self
                    .fabric
                    .resolution()
                    .entries()
                    .iter()
                    .any(|entry| entry.key() == key)
        };
        Details {
            name: self.fabric.config().router.name.clone(),
            bits: self
                .set_bits(bits.clone())
                .numbers()
                .filter(is_own)
                .collect(),
            blocked: blocked
                .filter_map(|branch| self.via(branch))
                .map(describe)
                .collect(),
            is_diverting: taken.iter().any(|branch| branch.scope.tunnel().is_some()),
        }
    }

    pub fn departure(
        &self,
        to: Egress,
        header: Header,
        bits: BitString,
        payload: &[u8],
    ) -> Departure {
        Departure {
            to,
            encapsulation: self.bift.encapsulation,
            nibble: self.bift.nibble,
            outer: None,
            dscp: header.dscp,
            header: Header {
                bsl_code: self.bift.bsl.code(),
                ..header
            },
            bits,
            payload: payload.into(),
        }
    }

    /// Sends a packet of this router's own, as the forwarder would. Says whether any copy left.
    pub fn send(
        &self,
        port: &mut dyn Oam,
        header: Header,
        bits: &BitString,
        payload: &[u8],
    ) -> bool {
        let mut has_sent = false;
        for branch in self.bift.taken(&header, bits.as_bytes()) {
            if let Action::Send(to) = branch.target.action {
                port.send(&Departure {
                    outer: branch.scope.tunnel().cloned(),
                    ..self.departure(to, header, bits & &branch.keep, payload)
                });
                has_sent = true;
            }
        }
        has_sent
    }

    /// The BFR-prefix that has a BFR-id, if this router knows it.
    pub fn prefix_of(&self, bfr_id: u16) -> Option<IpAddr> {
        let (resolution, id) = (self.fabric.resolution(), self.sub_domain.id);
        let entry = resolution
            .entries()
            .iter()
            .find(|entry| entry.key() == (id, bfr_id.into()));
        let neighbor = || {
            resolution
                .in_sub_domain(id)
                .find(|via| via.adjacency.remote_bfr_id == Some(bfr_id))
        };
        entry
            .and_then(|entry| entry.bfer)
            .or_else(|| neighbor()?.adjacency.remote_prefix)
    }
}

/// The neighbour's BFR-prefix, or failing that its address.
pub fn far_end(via: &Resolved) -> Option<IpAddr> {
    match via.adjacency.kind {
        Kind::Connected { address, .. } | Kind::Routed(address) => {
            via.adjacency.remote_prefix.or(Some(address))
        }
        Kind::Decap | Kind::Discard => None,
    }
}
