//! What the topology is told of a router that discovers.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use super::members::{Member, Members, Standing};
use crate::pce::topology::{DescribedLink, Description};
use crate::pcep::model::{Assignment, Cable, SightingState, WrittenKind};

/// `None` while it has no bits of any kind. It may only have lost its state file, so what was known
/// of it stands.
pub fn describe(members: &Members, member: &Member) -> Option<Description> {
    let (router, held) = (&*member.neighborhood, member.held.as_ref());
    let written = router.written.as_ref();
    let parameters = written
        .map(|own| own.parameters)
        .or(held.map(|held| held.charter.parameters))?;
    let charter = members.charter();
    // Another PCE may have moved on while this one could not hear the router.
    let is_outdated = !member.is_live && held.is_some_and(|held| Some(&held.charter) != charter);
    let is_still_member = |Assignment {
                               charter: own,
                               grant,
                           }: &Assignment| {
        charter.is_some_and(|ours| {
            ours.stamp.domain == own.stamp.domain && ours.members.contains(grant.bfr_id.into())
        })
    };
    let standing = members.standing(held);
    let grant =
        held.filter(|held| standing == Standing::Native || is_outdated && is_still_member(held));
    let grant = grant.map(|held| &held.grant);
    let is_switched = charter.is_some_and(|charter| charter.is_switched);
    let is_joining = grant.is_some_and(|grant| grant.is_joining);
    let counts = |bit: &&u32| {
        !((is_switched || is_joining) && charter.is_some_and(|ours| ours.supersedes(**bit)))
    };

    let mut description = Description {
        name: router.name.clone(),
        sub_domain: parameters.sub_domain,
        is_outdated,
        is_joining: standing == Standing::Foreign || is_joining && !is_switched,
        decaps: grant
            .iter()
            .flat_map(|grant| &grant.decaps)
            .filter(counts)
            .copied()
            .collect(),
        ..Description::default()
    };
    let mut links = BTreeMap::new();
    for link in grant.iter().flat_map(|grant| &grant.links) {
        let bits = Vec::from_iter(link.bits.iter().filter(counts).copied());
        description.bits.extend(&bits);
        let cable = &link.cable;
        if let Some(sighting) = router
            .sighting(cable)
            .filter(|one| one.state == SightingState::Up)
        {
            let link = DescribedLink {
                far: cable.neighbor,
                cable: Some(identity(router.bfr_prefix, cable)),
                addresses: [None; 2],
                metric: sighting.metric,
                bits,
            };
            links.insert((&cable.interface, cable.neighbor), link);
        }
    }
    for one in written.iter().flat_map(|written| &written.adjacencies) {
        description.bits.insert(one.bit);
        match (one.kind, one.remote_prefix) {
            (WrittenKind::Decap, _) => description.decaps.push(one.bit),
            (_, None) => description.unplaced.push(one.bit),
            (WrittenKind::Routed, Some(far)) if one.is_sound => {
                description.routed.push((one.bit, far, one.metric));
            }
            (WrittenKind::Connected, Some(far)) if one.is_sound => {
                let sighting = router.neighbors.iter().find(|seen| one.is_on(&seen.cable));
                let link = links.entry((&one.interface, far)).or_insert(DescribedLink {
                    far,
                    cable: sighting.map(|seen| identity(router.bfr_prefix, &seen.cable)),
                    addresses: one.addresses,
                    metric: one.metric,
                    bits: Vec::new(),
                });
                link.bits.push(one.bit);
            }
            _ => {}
        }
    }
    description.links = links.into_values().collect();
    Some(description)
}

/// The same at both ends.
fn identity(own_prefix: IpAddr, cable: &Cable) -> u64 {
    let mut ends = [
        (own_prefix, &cable.interface),
        (cable.neighbor, &cable.far_interface),
    ];
    ends.sort_unstable();
    let mut hasher = DefaultHasher::new();
    ends.hash(&mut hasher);
    hasher.finish()
}
