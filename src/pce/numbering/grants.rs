//! The routers' grants while they are being changed: their BFR-ids, and the links between them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::census::{is_alive, state_at};
use super::members::Member;
use crate::bier::hello::Stamp;
use crate::pcep::model::{
    Cable, Grant, GrantedLink, Neighborhood, SightingState, WrittenBit, WrittenKind,
};

/// A link, by its end with the lower BFR-prefix.
pub type LinkKey = (IpAddr, Cable);

pub fn key_of(prefix: IpAddr, cable: &Cable) -> LinkKey {
    if prefix < cable.neighbor {
        (prefix, cable.clone())
    } else {
        (cable.neighbor, cable.reversed(prefix))
    }
}

/// The link as each of its ends names it.
pub fn ends_of((prefix, cable): &LinkKey) -> [LinkKey; 2] {
    [
        (*prefix, cable.clone()),
        (cable.neighbor, cable.reversed(*prefix)),
    ]
}

/// By BFR-prefix.
pub struct Grants<'a>(pub BTreeMap<IpAddr, (&'a Member, Grant)>);

impl<'a> Grants<'a> {
    pub fn member(&self, prefix: IpAddr) -> Option<&'a Member> {
        self.0.get(&prefix).map(|(member, _)| *member)
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut Grant> {
        self.0.values_mut().map(|(_, grant)| grant)
    }

    pub fn bits(&self) -> impl Iterator<Item = u32> {
        self.0.values().flat_map(|(_, grant)| grant.bits())
    }

    pub fn keys(&self) -> BTreeSet<LinkKey> {
        let all = self.0.iter().flat_map(|(&prefix, (_, grant))| {
            grant
                .links
                .iter()
                .map(move |link| key_of(prefix, &link.cable))
        });
        all.collect()
    }

    pub fn link(&self, (prefix, cable): &LinkKey) -> Option<&GrantedLink> {
        self.0.get(prefix)?.1.link(cable)
    }

    /// What the ends that we know report.
    pub fn states(&self, key: &LinkKey) -> [Option<SightingState>; 2] {
        ends_of(key).map(|(prefix, cable)| state_at(self.member(prefix)?, &cable))
    }

    /// The hand-written bits of one end.
    pub fn written_on(&self, (prefix, cable): &LinkKey) -> impl Iterator<Item = &'a WrittenBit> {
        let written = self
            .member(*prefix)
            .and_then(|one| one.neighborhood.written.as_ref());
        written
            .into_iter()
            .flat_map(|own| &own.adjacencies)
            .filter(|one| one.is_on(cable))
    }

    pub fn remove(&mut self, key: &LinkKey) {
        for (prefix, cable) in ends_of(key) {
            if let Some((_, grant)) = self.0.get_mut(&prefix) {
                grant.links.retain(|link| link.cable != cable);
            }
        }
    }

    /// Gives one end a bit, if we know that end and it has room.
    pub fn add_bit(&mut self, (prefix, cable): &LinkKey, bit: u32) {
        if let Some((_, grant)) = self.0.get_mut(prefix)
            && grant.link_bits().count() < Grant::MOST_LINK_BITS
            && grant.bits().all(|other| other != bit)
            && let Some(link) = grant.links.iter_mut().find(|link| link.cable == *cable)
        {
            link.bits.push(bit);
            link.bits.sort_unstable();
        }
    }

    /// Gives both ends a record of each link that one has, or that both report. Only the second kind
    /// gets this stamp.
    pub fn link_up(&mut self, stamp: Stamp, is_leaving: impl Fn(&LinkKey) -> bool) {
        let sighted = self.0.iter().flat_map(|(&prefix, (member, _))| {
            let others = member.neighborhood.neighbors.iter();
            let others = others.filter(move |seen| prefix < seen.cable.neighbor);
            others.map(move |seen| key_of(prefix, &seen.cable))
        });
        let mutual =
            BTreeSet::from_iter(sighted.filter(|key| self.states(key).into_iter().all(is_alive)));
        let held = self
            .keys()
            .into_iter()
            .filter(|key| !mutual.contains(key) && !is_leaving(key));
        for key in Vec::from_iter(held).iter().chain(&mutual) {
            let ends = ends_of(key);
            let stamps = ends.iter().filter_map(|end| Some(self.link(end)?.stamp));
            let stamp = stamps.max_by_key(|stamp| stamp.age).unwrap_or(stamp);
            for (prefix, cable) in ends {
                self.record(prefix, cable, stamp, mutual.contains(key));
            }
        }
    }

    /// An interface has one link to each neighbour. One that both ends hear replaces another, for
    /// the cable has been moved.
    fn record(&mut self, prefix: IpAddr, cable: Cable, stamp: Stamp, is_heard: bool) {
        let far_bfr_id = self.0.get(&cable.neighbor).map(|(_, far)| far.bfr_id);
        let Some((_, grant)) = self.0.get(&prefix) else {
            return;
        };
        let mut others = grant
            .links
            .iter()
            .map(|link| &link.cable)
            .filter(|other| **other != cable);
        match others
            .find(|other| (&other.interface, other.neighbor) == (&cable.interface, cable.neighbor))
        {
            Some(moved) if is_heard => self.remove(&key_of(prefix, moved)),
            Some(_) => return,
            None => {}
        }
        let Some((_, Grant { links, .. })) = self.0.get_mut(&prefix) else {
            return;
        };
        if let Some(link) = links.iter_mut().find(|link| link.cable == cable) {
            (link.stamp, link.far_bfr_id) = (stamp, far_bfr_id.unwrap_or(link.far_bfr_id));
        } else if let Some(far_bfr_id) = far_bfr_id.filter(|_| links.len() < Neighborhood::MOST) {
            let bits = Vec::new();
            links.push(GrantedLink {
                cable,
                far_bfr_id,
                stamp,
                bits,
            });
            links.sort_by(|a, b| a.cable.cmp(&b.cable));
        }
    }

    /// Takes inherited bits into the grants, unless they mean something else to another router.
    /// `claimants` has the routers that have each bit by hand.
    pub fn adopt(&mut self, claimants: &BTreeMap<u32, BTreeSet<IpAddr>>) {
        let mut claimants = claimants.clone();
        for (&prefix, (_, grant)) in &self.0 {
            for bit in grant.bits() {
                claimants
                    .entry(bit)
                    .and_modify(|all| _ = all.insert(prefix));
            }
        }
        let is_only_of = |bit: u32, ends: [IpAddr; 2]| {
            let mut others = claimants.get(&bit).into_iter().flatten();
            bit <= 0xffff && others.all(|other| ends.contains(other))
        };
        for (&prefix, (member, grant)) in &mut self.0 {
            let inherited = member
                .neighborhood
                .written
                .iter()
                .filter(|own| own.is_inherited);
            for one in inherited.flat_map(|own| &own.adjacencies) {
                if grant.bits().any(|bit| bit == one.bit) {
                    continue;
                }
                let link = grant.links.iter_mut().find(|link| one.is_on(&link.cable));
                let (bits, far) = match link {
                    Some(link) => (&mut link.bits, link.cable.neighbor),
                    None if one.kind == WrittenKind::Decap => (&mut grant.decaps, prefix),
                    None => continue,
                };
                bits.extend(is_only_of(one.bit, [prefix, far]).then_some(one.bit));
                bits.sort_unstable();
            }
        }
    }
}
