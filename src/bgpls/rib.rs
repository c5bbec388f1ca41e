//! What one session has been told: enough to turn NLRI into changes, and to hold it to its limits.

use std::collections::BTreeMap;

use super::advert::{Advert, AdvertId, Learned, NodeId};
use super::codec::read::{Attributes, Nlri, Update};
use super::codec::{Cease, Notification};

/// Nodes and links from one neighbour.
pub const MAX_ADVERTS: usize = 100_000;
/// Bits and label ranges in all of a session's routes, since one route can carry thousands.
const MAX_ITEMS: usize = 2_000_000;

#[derive(Default)]
pub struct Rib {
    /// The number of items in each route.
    routes: BTreeMap<Nlri, usize>,
    items: usize,
}

impl Rib {
    pub fn len(&self) -> usize {
        self.routes.len()
    }

    pub fn apply(
        &mut self,
        update: Update,
        mut learn: impl FnMut(Learned),
    ) -> Result<(), Notification> {
        for nlri in update.withdrawn {
            self.withdraw(nlri, &mut learn);
        }
        for nlri in update.reachable {
            let (advert, items) = join(&nlri.id, &update.attributes);
            // An IGP's copy of a link, with no bits, must not replace the router's own.
            if !nlri.configured && items == 0 && !touches_lan(&nlri.id) {
                self.withdraw(nlri, &mut learn);
                continue;
            }
            self.items += items;
            self.items -= self.routes.insert(nlri, items).unwrap_or(0);
            // The one too many is passed on, so that the owner can tell why the session ended.
            learn(Learned::Advert(advert));
            if self.routes.len() > MAX_ADVERTS || self.items > MAX_ITEMS {
                return Err(Cease::TooManyRoutes.into());
            }
        }
        if update.end_of_rib {
            learn(Learned::EndOfRib);
        }
        Ok(())
    }

    fn withdraw(&mut self, nlri: Nlri, learn: &mut impl FnMut(Learned)) {
        let held = self.routes.remove(&nlri);
        self.items -= held.unwrap_or(0);
        let before = self.routes.range(..&nlri).next_back();
        let mut beside = before.into_iter().chain(self.routes.range(&nlri..).next());
        // A route that this session never had may be remembered from an earlier one.
        if (held.is_some() || nlri.configured) && !beside.any(|(other, _)| other.id == nlri.id) {
            learn(Learned::Withdrawn(nlri.id));
        }
    }
}

fn join(id: &AdvertId, Attributes { node, link }: &Attributes) -> (Advert, usize) {
    match id.clone() {
        AdvertId::Node(id) => {
            let items = node.decaps.len() + node.routed.len() + node.ranges.len();
            (Advert::Node(id, node.clone()), items)
        }
        AdvertId::Link(id) => (Advert::Link(id, link.clone()), link.bits.len()),
    }
}

fn touches_lan(id: &AdvertId) -> bool {
    let is_lan = |node: &NodeId| matches!(node, NodeId::Pseudonode { .. });
    match id {
        AdvertId::Node(node) => is_lan(node),
        AdvertId::Link(link) => is_lan(&link.local) || is_lan(&link.remote),
    }
}
