//! BFR-ids, and in plain BIER the list of them that every router is given.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::census::Census;
use super::grants::Grants;
use crate::bier::Mode;
use crate::pce::knowledge::Knowledge;
use crate::pce::topology::Node;
use crate::pcep::model::Charter;

/// Gives an id to each grant that has 0, or another's. Drops and returns those that get none.
pub fn assign(
    known: &Knowledge,
    census: &Census,
    charter: &Charter,
    grants: &mut Grants,
) -> Vec<IpAddr> {
    let parameters = charter.parameters;
    let is_plain = parameters.mode == Mode::Bier;
    let mut taken = census.missing_ids.clone();
    // The natives choose first, so that a domain which joins changes none of their ids.
    let (natives, others): (Vec<_>, Vec<_>) = grants
        .0
        .iter_mut()
        .partition(|(prefix, _)| census.natives.contains_key(prefix));
    let mut lacking = Vec::new();
    for (&prefix, (member, grant)) in natives.into_iter().chain(others) {
        let written = member
            .neighborhood
            .written
            .as_ref()
            .and_then(|own| own.bfr_id);
        let remembered = census.far_ids.get(&prefix).copied();
        let mut wishes = [
            Some(grant.bfr_id).filter(|id| *id != 0),
            written,
            remembered,
        ]
        .into_iter()
        .flatten();
        match wishes.find(|&id| id != 0 && taken.insert(id)) {
            Some(id) => grant.bfr_id = id,
            None => lacking.push(prefix),
        }
    }
    let written = grants
        .0
        .values()
        .filter_map(|(member, _)| member.neighborhood.written.as_ref());
    taken.extend(
        written
            .flat_map(|own| own.bfer_ids.iter())
            .map(|id| id as u16),
    );
    taken.extend(
        known
            .topology
            .ids()
            .all(parameters.sub_domain)
            .map(|(id, _)| id),
    );
    let last = if is_plain {
        parameters.most_sets() * parameters.bsl.bits()
    } else {
        0xffff
    };
    let is_resting =
        |id: u32| charter.members.contains(id) || is_plain && charter.ledger.contains(id);
    let free = (1..=last).filter(|&id| !is_resting(id) && !taken.contains(&(id as u16)));
    let numbered = grants.0.len() - lacking.len();
    let mut free = free.take(if is_plain {
        Charter::MOST_BFERS.saturating_sub(numbered)
    } else {
        usize::MAX
    });
    lacking.retain(|prefix| match free.next().zip(grants.0.get_mut(prefix)) {
        Some((id, (_, grant))) => {
            grant.bfr_id = id as u16;
            false
        }
        None => grants.0.remove(prefix).is_some(),
    });
    lacking
}

/// The routers that may be delivered to: ours that have receivers, those that are away, and those
/// that are numbered by hand.
pub fn bfers(
    known: &Knowledge,
    census: &Census,
    charter: &Charter,
    grants: &Grants,
) -> Vec<(u16, IpAddr)> {
    let away = charter
        .bfers
        .iter()
        .filter(|(id, _)| census.missing_ids.contains(id));
    let reported = known.topology.ids().all(charter.parameters.sub_domain);
    let by_hand = reported.filter(|(_, prefix)| {
        let site = known.topology.site(Node::Router(*prefix));
        !site.is_some_and(|site| site.in_pcep) && !grants.0.contains_key(prefix)
    });
    let was_listed = BTreeSet::from_iter(charter.bfers.iter().map(|(_, prefix)| *prefix));
    let ours = grants.0.iter().filter(|(prefix, (member, _))| {
        member.neighborhood.is_egress || was_listed.contains(prefix)
    });
    let ours = ours.map(|(&prefix, (_, grant))| (grant.bfr_id, prefix));
    let all = BTreeMap::from_iter(by_hand.chain(away.copied()).chain(ours));
    all.into_iter().take(Charter::MOST_BFERS).collect()
}
