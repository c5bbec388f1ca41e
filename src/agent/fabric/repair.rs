//! Local repair: which adjacencies are diverted now, and by which of their detours.

use std::collections::BTreeMap;

use super::instructions::Instructions;
use super::resolution::{Resolution, Resolved};
use crate::bier::{Action, BitString, Bsl, Bypass, Detour, Diversion, OuterHeader, Target};
use crate::config::agent::AgentConfig;
use crate::model::network::AdjacencyState as State;

/// BIFT-ids have 20 bits.
const BIFT_IDS: u32 = 1 << 20;

/// By sub-domain and bit.
pub type Diversions = BTreeMap<(u8, u32), Diversion>;

pub fn diversions(
    config: &AgentConfig,
    resolution: &Resolution,
    instructions: &Instructions,
) -> Diversions {
    let divert = |via: &Resolved| {
        let (adjacency, bit) = (&via.adjacency, via.adjacency.bit?);
        let detours = instructions.detours(adjacency)?;
        let repair = Repair {
            resolution,
            via,
            bsl: config.bsl_of(adjacency.sub_domain),
        };
        let (set, position) = repair.bsl.locate(bit);
        let bypasses = detours
            .tunnels
            .iter()
            .filter_map(|detour| repair.bypass(set, detour));
        let diversion = Diversion {
            position,
            neighbor_bits: positions(repair.bsl, set, &detours.neighbor_bits)?,
            bypasses: bypasses.collect(),
        };
        (!diversion.bypasses.is_empty()).then_some(((adjacency.sub_domain, bit), diversion))
    };
    let troubled = resolution
        .adjacencies()
        .filter(|via| via.state != State::Up);
    troubled.filter_map(|via| divert(via)).collect()
}

/// Of one adjacency.
struct Repair<'a> {
    resolution: &'a Resolution,
    via: &'a Resolved,
    bsl: Bsl,
}

impl Repair<'_> {
    /// `None` if its first hop is no better than the adjacency itself, or it does not fit the config.
    fn bypass(&self, set: u32, detour: &Detour) -> Option<Bypass> {
        let (&first_bit, rest) = detour.way.split_first()?;
        let mut own = self.resolution.in_sub_domain(self.via.adjacency.sub_domain);
        let first = own.find(|via| via.adjacency.bit == Some(first_bit))?;
        let way_set = self.bsl.locate(first_bit).0;
        let egress = first.egress(first.hops.first()?, way_set);
        let is_better = first.state.is_sound() && first.state < self.via.state;
        let inner_bift_id = detour
            .bift_id
            .checked_add(set)
            .filter(|id| *id < BIFT_IDS)?;
        let bypass = Bypass {
            serves: positions(self.bsl, set, &detour.serves)?,
            first_hop: Target {
                counter: first.adjacency.counter,
                action: Action::Send(egress),
            },
            header: OuterHeader {
                bits: BitString::new(self.bsl, positions(self.bsl, way_set, rest)?),
                inner_bift_id,
            },
        };
        is_better.then_some(bypass)
    }
}

/// `None` unless all the bits are in this set.
fn positions(bsl: Bsl, set: u32, bits: &[u32]) -> Option<Vec<u32>> {
    let position = |&bit: &u32| {
        let (its_set, position) = (bit > 0).then(|| bsl.locate(bit))?;
        (its_set == set).then_some(position)
    };
    bits.iter().map(position).collect()
}
