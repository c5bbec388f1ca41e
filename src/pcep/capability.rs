//! What an Open offers, and what two Opens have in common.

use super::object::{ChenCapability, Open, Setup, Stateful};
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
    pub chen: bool,
    pub li: bool,
    /// The BSL of chen's sets, as the PCC gave it; `None` for numbers.
    pub chen_sets: Option<Bsl>,
    /// The path setup types in the peer's Open, by number.
    pub peer_setups: Vec<u8>,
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
        ..Open::default()
    }
}

impl Features {
    /// The peer's Open was read in our dialect, so it names only drafts that we offer.
    pub(super) fn agree(role: Role, dialect: &Dialect, peer: &Open) -> Result<Self, Fault> {
        if peer.setups.contains(&Setup::Ietf) && peer.ietf_updates.is_none() {
            return Err(Fault::fatal(
                dialect.points.capability_missing,
                "the Open lists ietf's path setup type without BIER-TE-PCE-CAPABILITY",
            ));
        }
        let chen_sets = match role {
            Role::Pcc => peer.chen.map(|_| dialect.chen_sets),
            Role::Pce => peer.chen.and_then(ChenCapability::encoding),
        };
        let stateful = peer.stateful.unwrap_or_default();
        let numbers = peer
            .setups
            .iter()
            .map(|setup| setup.number(&dialect.points));
        Ok(Self {
            stateful: peer.stateful.is_some(),
            update: stateful.update,
            initiate: stateful.initiate,
            p2mp: stateful.p2mp,
            p2mp_update: stateful.p2mp_update,
            p2mp_initiate: stateful.p2mp_initiate,
            flowspec: peer.flowspec,
            ietf: peer.ietf_updates.is_some(),
            chen: chen_sets.is_some(),
            li: stateful.multicast && dialect.has(Draft::Li),
            chen_sets: chen_sets.flatten(),
            peer_setups: numbers.collect(),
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

    pub fn names(&self) -> Vec<&'static str> {
        [
            (self.ietf, "ietf"),
            (self.chen, "chen"),
            (self.li, "li"),
            (self.stateful, "stateful"),
            (self.update, "update"),
            (self.initiate, "initiate"),
            (self.p2mp, "p2mp"),
            (self.flowspec, "flowspec"),
        ]
        .into_iter()
        .filter_map(|(on, name)| on.then_some(name))
        .collect()
    }
}
