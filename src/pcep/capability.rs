//! What an Open offers, and what two Opens have in common.

use super::model::Setup;
use super::object::{ChenCapability, Extensions, Open, Stateful, setup};
use super::{Dialect, Draft, Fault};
use crate::bier::Bsl;

/// A PCE that asks another for an ingress is the PCC of that session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Pcc,
    Pce,
}

/// What both Opens carry.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Features {
    pub stateful: bool,
    pub update: bool,
    pub initiate: bool,
    pub p2mp: bool,
    pub p2mp_update: bool,
    pub p2mp_initiate: bool,
    pub flowspec: bool,
    pub ietf: bool,
    /// The U flag of ietf's sub-TLV: its paths may be updated.
    pub ietf_update: bool,
    pub chen: bool,
    pub li: bool,
    /// The router reports the FIs that it holds. This is our own extension of li.
    pub fi_reports: bool,
    /// The router reports its links, and takes detours. This too is our own.
    pub links: bool,
    /// The router can mark packets and merge their copies. So is this.
    pub merge: bool,
    /// The router may discover its neighbours, and take its bits from the PCE. So is this.
    pub numbering: bool,
    /// Loads, rates, drains, and the treatment of a flow.
    pub traffic: bool,
    /// Rates at the egress, the names of channels, and inquiries.
    pub insight: bool,
    /// The BSL of chen's sets, as the PCC gave it; `None` for numbers.
    pub chen_sets: Option<Bsl>,
    /// The path setup types in the peer's Open, by number.
    pub peer_setups: Vec<u8>,
    /// Why drafts that the peer does offer are not in use.
    pub mismatch: Option<String>,
}

/// Everything that the dialect's drafts allow. The timers are left to the session.
pub(super) fn offer(dialect: &Dialect) -> Open {
    let (ietf, chen) = (dialect.has(Draft::Ietf), dialect.has(Draft::Chen));
    let setups = [
        (true, Setup::Rsvp),
        (ietf, Setup::Ietf),
        (chen, Setup::Chen),
    ];
    Open {
        stateful: Some(Stateful {
            update: true,
            initiate: true,
            p2mp: true,
            p2mp_update: true,
            p2mp_initiate: true,
            multicast: dialect.has(Draft::Li),
        }),
        setups: setups
            .into_iter()
            .filter_map(|(on, setup)| on.then_some(setup))
            .collect(),
        ietf_updates: ietf.then_some(true),
        chen: chen.then(|| ChenCapability::of(dialect.chen_sets)),
        flowspec: true,
        extensions: Some(Extensions {
            fi_reports: dialect.has(Draft::Li),
            links: true,
            merge: true,
            numbering: true,
            traffic: true,
            insight: true,
        }),
        ..Open::default()
    }
}

fn lacks_sub_tlv(draft: &str, expected: u16, peer: &Open) -> String {
    let others = Vec::from_iter(peer.other_capabilities.iter().take(8));
    let found = match &others[..] {
        [] => String::new(),
        types => format!(" (it has sub-TLVs {types:?}; see `{draft}-capability`)"),
    };
    format!("the peer lists {draft}'s path setup type without capability sub-TLV {expected}{found}")
}

fn mismatch(dialect: &Dialect, peer: &Open, chen_in_use: bool) -> Option<String> {
    let points = &dialect.points;
    if peer.setups.contains(&Setup::Chen) && !chen_in_use {
        return Some(match peer.chen {
            None => lacks_sub_tlv("chen", points.chen_capability, peer),
            Some(ChenCapability {
                si_length,
                bsl_code,
            }) => format!(
                "the peer's chen capability has SILen {si_length} and BitStrLen {bsl_code}, where \
                 both must be 0, or SILen 8 and BitStrLen 1 to 5"
            ),
        });
    }
    let lists = |number| peer.setups.contains(&Setup::Other(number));
    let multicast = peer.stateful.is_some_and(|flags| flags.multicast);
    let (name, _) = [
        ("ietf", lists(points.ietf_pst)),
        ("chen", lists(points.chen_pst)),
        ("li", multicast && !dialect.has(Draft::Li)),
    ]
    .into_iter()
    .find(|(_, left_out)| *left_out)?;
    Some(format!(
        "the peer offers {name}, which `offer` leaves out here"
    ))
}

impl Features {
    /// The peer's Open was read in our dialect, so it names only drafts that we offer.
    pub(super) fn agree(role: Role, dialect: &Dialect, peer: &Open) -> Result<Self, Fault> {
        if peer.setups.contains(&Setup::Ietf) && peer.ietf_updates.is_none() {
            return Err(Fault::fatal(
                dialect.points.capability_missing,
                lacks_sub_tlv("ietf", dialect.points.ietf_capability, peer),
            ));
        }
        let chen_sets = match role {
            Role::Pcc => peer.chen.map(|_| dialect.chen_sets),
            Role::Pce => peer.chen.and_then(ChenCapability::encoding),
        };
        let stateful = peer.stateful.unwrap_or_default();
        let extensions = peer.extensions.unwrap_or_default();
        let li = stateful.multicast && dialect.has(Draft::Li);
        let numbers = peer
            .setups
            .iter()
            .map(|&listed| setup::number(listed, &dialect.points));
        Ok(Self {
            stateful: peer.stateful.is_some(),
            // A PCE makes its paths under ietf wherever it can.
            update: stateful.update && (role == Role::Pcc || peer.ietf_updates != Some(false)),
            initiate: stateful.initiate,
            p2mp: stateful.p2mp,
            p2mp_update: stateful.p2mp_update,
            p2mp_initiate: stateful.p2mp_initiate,
            flowspec: peer.flowspec,
            ietf: peer.ietf_updates.is_some(),
            ietf_update: peer.ietf_updates == Some(true),
            chen: chen_sets.is_some(),
            li,
            fi_reports: li && extensions.fi_reports,
            links: extensions.links,
            merge: extensions.merge,
            numbering: extensions.links && extensions.numbering,
            traffic: extensions.links && extensions.traffic,
            insight: extensions.links && extensions.insight,
            chen_sets: chen_sets.flatten(),
            peer_setups: numbers.collect(),
            mismatch: mismatch(dialect, peer, chen_sets.is_some()),
        })
    }

    pub fn has_setup(&self, setup: Setup) -> bool {
        match setup {
            Setup::Rsvp => true,
            Setup::Ietf => self.ietf,
            Setup::Chen => self.chen,
            Setup::Other(_) => false,
        }
    }

    /// The BIER-TE path setup type that is preferred, if there is any.
    pub fn bier_setup(&self) -> Option<Setup> {
        [Setup::Ietf, Setup::Chen]
            .into_iter()
            .find(|&setup| self.has_setup(setup))
    }

    /// What the peer lacks, if the session is of no use for BIER.
    pub fn unusable(&self) -> Option<String> {
        if !(self.ietf || self.chen || self.li) {
            if self.mismatch.is_some() {
                return self.mismatch.clone();
            }
            let listed = if self.peer_setups.is_empty() {
                &[0]
            } else {
                &self.peer_setups[..]
            };
            return Some(format!(
                "the peer offers no BIER-TE path setup type (it lists {listed:?}) and no \
                 multicast flag; compare its code points with ours"
            ));
        }
        (!self.stateful).then(|| "the peer is not stateful (no STATEFUL-PCE-CAPABILITY)".into())
    }

    /// Adds what may lie behind a complaint that the peer lacks a draft.
    pub fn explain(&self, complaint: String) -> String {
        match &self.mismatch {
            Some(mismatch) => format!("{complaint}: {mismatch}"),
            None => complaint,
        }
    }

    pub fn names(&self) -> Vec<String> {
        [
            (self.ietf, "ietf"),
            (self.chen, "chen"),
            (self.li, "li"),
            (self.stateful, "stateful"),
            (self.update, "update"),
            (self.initiate, "initiate"),
            (self.p2mp, "p2mp"),
            (self.flowspec, "flowspec"),
            (self.fi_reports, "fi-reports"),
            (self.links, "links"),
            (self.merge, "merge"),
            (self.numbering, "numbering"),
            (self.traffic, "traffic"),
            (self.insight, "insight"),
        ]
        .into_iter()
        .filter_map(|(on, name)| on.then_some(name))
        .map(String::from)
        .collect()
    }
}
