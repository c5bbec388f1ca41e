//! `show paths`: each tree, and how far it has got on its way to its ingress.

use crate::api::pce::{SentAs, TreeRow, TreeState};
use crate::api::{Filter, FlowColumns, Page, nested_after};
use crate::bier::Tree;
use crate::pce::install::{Install, Obstacle};
use crate::pce::router::{Key, Presence, Router};
use crate::pce::{Pce, tree};

/// Why a tree is not on its ingress, and what to do about it.
pub struct Hitch {
    pub state: TreeState,
    pub finding: String,
    /// `None` if it will pass, or is as the operator wants it.
    pub advice: Option<&'static str>,
}

pub fn hitch(router: &Router, key: Key, install: &Install) -> Option<Hitch> {
    let hitch = |state, finding: &str, advice| {
        Some(Hitch {
            state,
            finding: finding.into(),
            advice,
        })
    };
    let path = router.path(key).map(|(_, path)| path);
    if let Some(cause) = install
        .setback
        .as_ref()
        .and_then(|setback| setback.cause.as_ref())
    {
        let advice = "See the ingress's log, and compare its config with the topology.";
        return hitch(
            TreeState::Refused,
            &format!("the ingress refused it: {cause}"),
            Some(advice),
        );
    }
    match install.obstacle {
        _ if router.presence == Presence::Lost => hitch(
            TreeState::Held,
            "the session with the ingress is lost",
            None,
        ),
        Some(Obstacle::Standby | Obstacle::NotDelegated) => hitch(
            TreeState::Standby,
            "the ingress has not delegated it to this PCE",
            None,
        ),
        Some(Obstacle::Configured) => hitch(
            TreeState::Configured,
            "a [[path]] in the ingress's config has the flow, and does not serve every join",
            Some("Add the missing bits to that path, or remove it."),
        ),
        Some(Obstacle::Unencodable) => hitch(
            TreeState::Unencodable,
            "it fits no encoding that the session has",
            Some("Offer ietf or li at both ends, or use a shorter BSL."),
        ),
        Some(Obstacle::NoUpdates) => hitch(
            TreeState::Unencodable,
            "the ingress did not offer to take updates",
            Some("Have it set the U flag in its capabilities."),
        ),
        Some(Obstacle::Unregistered) => hitch(
            TreeState::Unencodable,
            "it can go only as an FI, and the ingress has registered no source for it",
            Some("Add the source to `sources` on the ingress."),
        ),
        Some(Obstacle::Recovering) => hitch(
            TreeState::Pending,
            "FIs wait for the routers to return after a restart",
            None,
        ),
        None if install.request.is_some() || !install.is_installed() => {
            hitch(TreeState::Pending, "the ingress has yet to answer", None)
        }
        None if install.fis.is_none() && path.is_some_and(|path| !path.up) => hitch(
            TreeState::Down,
            "the ingress reports it down",
            Some("Run `bierctl why` on the ingress."),
        ),
        None => None,
    }
}

impl Pce {
    pub(super) fn installs(&self) -> impl Iterator<Item = (&Router, Key, &Install)> {
        self.routers.values().flat_map(|router| {
            router
                .installs
                .iter()
                .map(move |(&key, install)| (router, key, install))
        })
    }

    pub(super) fn installs_in<'a>(
        &'a self,
        filter: &'a Filter,
    ) -> impl Iterator<Item = (&'a Router, Key, &'a Install)> {
        self.installs()
            .filter(|&(router, key, _)| self.admits_tree(filter, router, key))
    }

    fn admits_tree(&self, filter: &Filter, router: &Router, key: Key) -> bool {
        let name = || self.tree_name(router, key).unwrap_or_default();
        let admits_flow = match key.flow() {
            Some(flow) => filter.admits(&flow),
            None => filter.source.or(filter.group).is_none(),
        };
        admits_flow && (filter.name.is_none() || filter.admits_name(&name()))
    }

    fn tree_name(&self, router: &Router, key: Key) -> Option<String> {
        let manual = key
            .flow()
            .and_then(|flow| self.channels.map.get(&flow)?.manual.as_ref());
        manual
            .map(|path| path.name.clone())
            .or_else(|| Some(router.path(key)?.1.name.clone()))
    }

    pub(super) fn unreached_text(&self, install: &Install) -> Option<String> {
        let (egress, reason) = install.unreached.first()?;
        let first = format!(
            "{} is not reached: {reason}",
            self.topology.router_name(*egress)
        );
        Some(match install.unreached.len() - 1 {
            0 => first,
            more => format!("{first}; nor are {more} more"),
        })
    }

    pub(super) fn list_trees(&self, filter: &Filter, page: &mut Page) {
        page.scan(
            |key| nested_after(&self.routers, |router| Some(&router.installs), key),
            |(_, router, install)| {
                let (key, install) = install?;
                self.admits_tree(filter, router, key)
                    .then(|| self.tree_row(router, key, install))
            },
        );
    }

    fn tree_row(&self, router: &Router, key: Key, install: &Install) -> TreeRow {
        let wanted = install.wanted.as_ref();
        let hitch = wanted.and_then(|_| hitch(router, key, install));
        let egresses = wanted.map_or(Vec::new(), |tree| self.egresses_of(tree));
        let cost = |tree: &Tree| {
            Some(tree::cost(
                self.topology.graph(tree.sub_domain)?,
                tree.bits(),
            ))
        };
        TreeRow {
            name: self.tree_name(router, key),
            flow: FlowColumns::of(key.flow()),
            ingress: self.topology.router_name(router.prefix),
            egress: egresses
                .into_iter()
                .map(|egress| self.topology.router_name(egress))
                .collect(),
            sub_domain: wanted.map(|tree| tree.sub_domain),
            bits: wanted.map_or(Vec::new(), |tree| tree.bits().to_vec()),
            cost: wanted.and_then(cost),
            objective: install.objective,
            sent_as: install
                .fis
                .as_ref()
                .map(|_| SentAs::Fi)
                .or(install.plsp_id.map(|_| SentAs::Ero)),
            state: hitch
                .as_ref()
                .map_or(wanted.map_or(TreeState::Down, |_| TreeState::Up), |hitch| {
                    hitch.state
                }),
            receivers: key.flow().map_or(0, |flow| self.channels.receivers(flow)),
            problem: self
                .unreached_text(install)
                .or(hitch.map(|hitch| hitch.finding))
                .or_else(|| {
                    let shared = install.shared_links;
                    (shared > 0)
                        .then(|| format!("it shares {shared} of its links with the other hot tree"))
                }),
        }
    }
}
