//! Local repair: the tunnels that stand in for one adjacency, and the branches that they become.
//!
//! A router cannot tell a dead link from a dead neighbour, so it does the neighbour's work. For each
//! of the neighbour's link bits in a packet, it tunnels what the neighbour would have sent to the
//! router at that link's far end. What is left goes to the neighbour itself. A tunnel is a second
//! BIER-TE header, which is taken off where it arrives with no bit set.

use serde::{Deserialize, Serialize};

use super::bift::{ALL_WAYS, Branch, OuterHeader, Scope, Target};
use super::{BitString, Bsl};

/// What a PCE gives a router for one adjacency. Bits are bit numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Detours {
    /// All the neighbour's bits in the adjacency's set, if there are detours.
    pub neighbor_bits: Vec<u32>,
    pub tunnels: Vec<Detour>,
}

impl Detours {
    pub const MOST_TUNNELS: usize = 256;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Detour {
    /// The neighbour's bits that lead to the tunnel's end. With none, it ends at the neighbour.
    pub serves: Vec<u32>,
    /// In order, and all in one set. The first is this router's.
    pub way: Vec<u32>,
    /// The BIFT-id of the first set at the tunnel's end.
    pub bift_id: u32,
}

/// A [`Detour`] whose first hop is resolved. Bits are positions in the diverted adjacency's set.
pub struct Bypass {
    pub serves: Vec<u32>,
    pub first_hop: Target,
    pub header: OuterHeader,
}

/// Takes the packets of one adjacency round it.
pub struct Diversion {
    pub position: u32,
    pub neighbor_bits: Vec<u32>,
    pub bypasses: Vec<Bypass>,
}

impl Diversion {
    /// `branches` are those of [`Bift::te_branches`](super::Bift::te_branches).
    pub fn apply(&self, bsl: Bsl, branches: &mut Vec<Branch>) {
        let bits = |positions: &[u32]| BitString::new(bsl, positions.iter().copied());
        let (position, trigger) = (self.position, bits(&[self.position]));
        let mut direct = Vec::new();
        for branch in branches.iter_mut() {
            if branch.trigger == trigger && branch.scope == Scope::All {
                branch.scope = Scope::Tunnels;
                direct.push(branch.clone());
            }
        }
        let Some(others) = direct.first().map(|branch| branch.keep.clone()) else {
            return;
        };
        let served = self.bypasses.iter().flat_map(|bypass| &bypass.serves);
        let unserved = &others & &BitString::new(bsl, served.copied()).inverted();
        let for_neighbor = &unserved & &bits(&self.neighbor_bits);
        let past_neighbor = &others & &bits(&self.neighbor_bits).inverted();

        for bypass in &self.bypasses {
            let (trigger, keep) = if bypass.serves.is_empty() {
                (for_neighbor.clone(), unserved.clone())
            } else {
                (&others & &bits(&bypass.serves), past_neighbor.clone())
            };
            let tunnel = Some(bypass.header.clone());
            branches.push(Branch {
                trigger,
                keep,
                ways: ALL_WAYS,
                target: bypass.first_hop,
                scope: Scope::Diverted { position, tunnel },
            });
        }
        // With no other way to the neighbour, its link is still tried: it may have failed one way only.
        if self.bypasses.iter().all(|bypass| !bypass.serves.is_empty()) {
            branches.extend(direct.into_iter().map(|branch| Branch {
                trigger: for_neighbor.clone(),
                keep: unserved.clone(),
                scope: Scope::Diverted {
                    position,
                    tunnel: None,
                },
                ..branch
            }));
        }
    }
}
