//! Where this router's bits come from: its file, an earlier file, or a PCE's assignment.
//!
//! The other parts see only the results: the *effective* config, whose patterns are expanded and
//! whose sub-domain is filled in, and the [`Discovered`] adjacencies.
//!
//! When a `[[sub-domain]]` is taken out of a file that discovers, the router *inherits* it, and
//! forwards by it as before. Each of its bits is dropped only once the assignment has the same bit
//! on a link that both ends agree on. So a domain can move to discovery one router at a time.

mod effective;
pub mod report;

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::effective::parameters_of;
use super::discovery::Discovery;
use super::fabric::Discovered;
use super::records::SavedTable;
use crate::config::agent::{AgentConfig, BierNeighbor, SubDomain};
use crate::model::network::Links;
use crate::model::{Event, Json, Records};
use crate::pcep::model::{Assignment, GrantedLink};

/// The name of the one record of each kind.
const ONLY: &str = "1";

pub struct Numbering {
    written: Arc<AgentConfig>,
    /// The file's sub-domain, or what is left of the last that a file had.
    hand_written: SavedTable<SubDomain>,
    assignment: SavedTable<Held>,
    has_changed: bool,
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Held {
    /// A router with another is another router.
    bfr_prefix: IpAddr,
    #[serde(flatten)]
    assignment: Assignment,
}

impl Numbering {
    /// Takes its own records out of `saved`.
    pub fn new(written: Arc<AgentConfig>, saved: &mut Records) -> Self {
        let mut numbering = Self {
            written: written.clone(),
            hand_written: SavedTable::restore("sub-domain/", saved),
            assignment: SavedTable::restore("assignment/", saved),
            has_changed: true,
        };
        // The state file has not been through the checks that a config and a message get.
        let adjacencies = numbering
            .hand_written()
            .into_iter()
            .flat_map(|own| &own.adjacencies);
        let granted = numbering
            .assignment()
            .into_iter()
            .flat_map(|held| held.grant.bits());
        if adjacencies
            .filter_map(|one| one.bit)
            .chain(granted)
            .any(|bit| bit == 0)
        {
            numbering.hand_written.retain(|_| false);
            numbering.assignment.retain(|_| false);
        }
        numbering.configure(written);
        numbering
    }

    pub fn configure(&mut self, written: Arc<AgentConfig>) {
        match written.sub_domain(None) {
            Some(only) => _ = self.hand_written.set(ONLY.into(), only.clone()),
            None => _ = self.hand_written.retain(|_| written.discovers()),
        }
        self.written = written;
        let is_valid = self.assignment.get(ONLY).is_some_and(|held| {
            held.bfr_prefix == self.written.router.bfr_prefix && self.can_use(&held.assignment)
        });
        self.assignment.retain(|_| is_valid);
        self.has_changed = true;
    }

    fn can_use(&self, assignment: &Assignment) -> bool {
        let fits = |own| parameters_of(own).fits(&assignment.charter.parameters);
        self.written.discovers() && self.written.sub_domain(None).is_none_or(fits)
    }

    /// Two PCEs that propose different charters of one age cannot both have this router's vote.
    pub fn take(&mut self, assignment: Assignment) {
        let new = &assignment.charter;
        let is_outdated = self.assignment().is_some_and(|Assignment { charter, .. }| {
            charter.stamp.domain == new.stamp.domain
                && charter.stamp.age >= new.stamp.age
                && charter != new
        });
        if is_outdated || !self.can_use(&assignment) {
            return;
        }
        if self.assignment().map(|held| &held.grant) != Some(&assignment.grant) {
            Event::Assigned {
                assignment: new.stamp.to_string(),
                bfr_id: assignment.grant.bfr_id.into(),
                bits: assignment.grant.bits().collect(),
            }
            .emit();
        }
        if self
            .inherited()
            .is_some_and(|own| !parameters_of(own).fits(&new.parameters))
        {
            self.drop_inherited();
        }
        let held = Held {
            bfr_prefix: self.written.router.bfr_prefix,
            assignment,
        };
        self.has_changed |= self.assignment.set(ONLY.into(), held);
    }

    pub fn drop_inherited(&mut self) {
        let is_written = self.inherited().is_none();
        self.has_changed |= self.hand_written.retain(|_| is_written);
    }

    /// Drops the inherited adjacencies, neighbours and BFERs that the assignment has taken over.
    pub fn retire_inherited(&mut self, discovery: &Discovery) {
        let Some((own, Assignment { charter, grant })) = self.inherited().zip(self.assignment())
        else {
            return;
        };
        let found = |link: &GrantedLink| discovery.find(&link.cable);
        let is_agreed = |link: &&GrantedLink| found(link).is_some_and(|at| at.neighbor.agrees());
        let agreed = || grant.links.iter().filter(is_agreed);
        let is_assigned =
            |bit: u32| grant.decaps.contains(&bit) || agreed().any(|link| link.bits.contains(&bit));
        let is_discovered = |neighbor: &BierNeighbor| {
            agreed().filter_map(found).any(|at| {
                at.interface == neighbor.interface
                    && at.sender.addresses.contains(&neighbor.address)
            })
        };
        let mut left = own.clone();
        left.adjacencies
            .retain(|adjacency| !adjacency.bit.is_some_and(is_assigned));
        left.neighbors.retain(|neighbor| !is_discovered(neighbor));
        left.bfers
            .retain(|bfer| charter.bfers.iter().all(|(_, at)| *at != bfer.prefix));
        left.bfr_id = None;
        self.hand_written.set(ONLY.into(), left);
    }

    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    pub fn poll_save(&mut self) -> Option<(String, Option<Json>)> {
        self.assignment
            .poll_save()
            .or_else(|| self.hand_written.poll_save())
    }

    pub fn written(&self) -> &AgentConfig {
        &self.written
    }

    pub fn assignment(&self) -> Option<&Assignment> {
        self.assignment.get(ONLY).map(|held| &held.assignment)
    }

    pub fn granted_links(&self) -> &[GrantedLink] {
        self.assignment().map_or(&[], |held| &held.grant.links)
    }

    /// The file's sub-domain, or the inherited one.
    pub fn hand_written(&self) -> Option<&SubDomain> {
        self.hand_written.get(ONLY)
    }

    pub fn inherited(&self) -> Option<&SubDomain> {
        self.hand_written()
            .filter(|_| self.written.sub_domains.is_empty())
    }

    pub fn effective_config(&self, links: &Links) -> Arc<AgentConfig> {
        effective::config(&self.written, self.hand_written(), self.assignment(), links)
    }

    pub fn discovered(&self, discovery: &Discovery) -> Discovered {
        let grant = self.assignment().map(|held| &held.grant);
        grant.map_or_else(Discovered::default, |grant| {
            effective::discovered(&self.written, grant, discovery)
        })
    }
}
