//! The rule that holds whatever befalls a domain: no packet reaches a router that is not on its tree.
//!
//! A tree is what its bits mean, by the routers' own assignments, when its ingress first uses them.
//! It may deliver only to routers that have joined at some time, and to each of them once.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::Json;
use crate::pcep::model::{Assignment, Grant};
use crate::simulation::layout::bfr_prefix;
use crate::simulation::network::Network;
use crate::simulation::oracle::{GROUPS, source};
use crate::simulation::packets::Imposed;

const RECORD: &str = "assignment/1";

#[derive(Default)]
pub struct StrayWatch {
    /// Each a source's number and a router.
    members: BTreeSet<(u8, usize)>,
    /// The last that each router had, for its kernel goes on by it when its state file is lost.
    grants: BTreeMap<usize, (Json, Grant)>,
    /// By source, its packet and the routers on its tree.
    trees: BTreeMap<u8, (Imposed, BTreeSet<usize>)>,
}

pub fn assignment(network: &Network, router: usize) -> Option<Assignment> {
    Some(network.routers[router].disk.get(RECORD)?.parse().unwrap())
}

impl StrayWatch {
    pub fn note_member(&mut self, prefix: u8, router: usize) {
        self.members.insert((prefix, router));
    }

    pub fn observe(&mut self, network: &Network) {
        for (router, at) in network.routers.iter().enumerate() {
            if let Some(record) = at.disk.get(RECORD)
                && self
                    .grants
                    .get(&router)
                    .is_none_or(|(last, _)| last != record)
            {
                let held: Assignment = record.parse().unwrap();
                self.grants.insert(router, (record.clone(), held.grant));
            }
        }
        for &(ingress, prefix) in &network.layout.sources {
            let Some(packet) = Imposed::at(&network.routers, ingress, source(prefix), GROUPS[0])
            else {
                continue;
            };
            if self
                .trees
                .get(&prefix)
                .is_none_or(|(last, _)| *last != packet)
            {
                let tree = self.tree_of(network, &packet);
                self.trees.insert(prefix, (packet.clone(), tree));
            }
            let (tree, time) = (&self.trees[&prefix].1, network.now - network.start);
            let bits = packet.bits();
            let arrivals = network.wiring().trace(&packet, |router| {
                assert!(
                    tree.contains(&router),
                    "at {time:?}, {bits:?} from {ingress} strays to {router}"
                );
            });
            let mut reached = BTreeSet::new();
            for arrival in arrivals {
                assert!(
                    self.members.contains(&(prefix, arrival.router))
                        && reached.insert(arrival.router),
                    "at {time:?}, {bits:?} from {ingress} is delivered astray or twice: {arrival:?}"
                );
            }
        }
    }

    fn tree_of(&self, network: &Network, packet: &Imposed) -> BTreeSet<usize> {
        let (bits, mut tree) = (packet.bits(), BTreeSet::new());
        for set in bits.chunk_by(|a, b| (a - 1) / 64 == (b - 1) / 64) {
            let (mut seen, mut next) = (BTreeSet::new(), vec![packet.ingress]);
            while let Some(router) = next.pop() {
                let grant = self.grants.get(&router).filter(|_| seen.insert(router));
                for link in grant.iter().flat_map(|(_, grant)| &grant.links) {
                    let mut routers = 0..network.routers.len();
                    let far = routers.find(|&far| bfr_prefix(far) == link.cable.neighbor);
                    next.extend(far.filter(|_| link.bits.iter().any(|bit| set.contains(bit))));
                }
            }
            tree.extend(seen);
        }
        tree.insert(packet.ingress);
        tree
    }
}
