//! The packets that an inquiry is about, and the way that the PCE expects them to take.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;

use crate::api::probe::Plan;
use crate::bier::{Flow, Tree};
use crate::pce::knowledge::Knowledge;
use crate::pce::topology::{Graph, Node};

/// Routers go by their BFR-prefixes.
pub struct Subject {
    pub packet: Flow,
    pub ingresses: Vec<IpAddr>,
    pub plan: Plan,
    /// Where each planned bit leads from each router. A LAN's may lead to several.
    pub bits: BTreeMap<(IpAddr, u32), Vec<IpAddr>>,
    /// Those that the packets may pass, the nearest to an ingress first.
    pub routers: Vec<IpAddr>,
    pub sub_domain: u8,
    /// Each egress should get two copies.
    pub is_doubled: bool,
}

/// The address of a router's session, if it can be asked.
pub fn session_of(known: &Knowledge, router: IpAddr) -> Option<IpAddr> {
    let router = known.routers.with_prefix(router);
    router
        .filter(|it| it.is_current() && it.features.insight)
        .map(|it| it.address)
}

impl Subject {
    /// `trees` has each ingress with the tree that it holds.
    pub fn new(known: &Knowledge, packet: Flow, trees: &[(IpAddr, &Tree)]) -> Self {
        let mut subject = Self {
            packet,
            ingresses: trees.iter().map(|(ingress, _)| *ingress).collect(),
            plan: Plan::default(),
            bits: BTreeMap::new(),
            routers: Vec::new(),
            sub_domain: trees.first().map_or(0, |(_, tree)| tree.sub_domain),
            is_doubled: trees.len() > 1 || trees.iter().any(|(_, tree)| tree.second().is_some()),
        };
        subject.routers.clone_from(&subject.ingresses);
        for &(ingress, tree) in trees {
            subject.plan.egresses.extend(known.topology.egresses(tree));
            let Some(graph) = known.topology.graph(tree.sub_domain) else {
                // In plain BIER the way is the routers' own choice.
                subject
                    .routers
                    .extend(known.routers.iter().map(|router| router.prefix));
                continue;
            };
            for (_, bits) in graph
                .by_set(tree.bits())
                .chain(graph.by_set(tree.second_bits()))
            {
                subject.follow(graph, ingress, bits);
            }
        }
        subject.routers.extend(&subject.plan.egresses);
        let mut listed = BTreeSet::new();
        subject.routers.retain(|router| listed.insert(*router));
        subject
    }

    /// Walks one set's bits from the ingress, for both ends of a link may have its bit.
    fn follow(&mut self, graph: &Graph, ingress: IpAddr, bits: &[u32]) {
        let mut onward = BTreeMap::<Node, Vec<_>>::new();
        for link in bits
            .iter()
            .flat_map(|&bit| graph.owners(bit))
            .filter(|link| link.from != link.to)
        {
            onward.entry(link.from).or_default().push(link);
        }
        let mut reached = BTreeSet::from([Node::Router(ingress)]);
        // Each with the router and the bit that last sent the packet, which a LAN does not change.
        let mut pending = VecDeque::from([(Node::Router(ingress), (ingress, 0))]);
        while let Some((node, sender)) = pending.pop_front() {
            for link in onward.remove(&node).unwrap_or_default() {
                if !reached.insert(link.to) {
                    continue;
                }
                let sender = node.router().map_or(sender, |router| (router, link.bit));
                if let Some(to) = link.to.router() {
                    self.plan.links.insert([sender.0, to]);
                    let ends = self.bits.entry(sender).or_default();
                    ends.extend((!ends.contains(&to)).then_some(to));
                    self.routers.push(to);
                }
                pending.push_back((link.to, sender));
            }
        }
    }
}
