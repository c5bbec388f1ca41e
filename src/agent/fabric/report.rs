//! `show bift`, metrics, and the adjacency steps of `why`.

use std::collections::BTreeMap;

use super::Fabric;
use super::legs::{Leg, Reach};
use super::plan::{Entry, State, are_alternatives};
use crate::api::fabric::BiftRow;
use crate::api::{AdjacencyKind, Filter, Page, Sample, Stage, Step};
use crate::bier::{Mode, Tree};
use crate::model::tables::Forwarder;

impl Fabric {
    pub fn list_bift(&self, filter: &Filter, forwarder: &dyn Forwarder, page: &mut Page) {
        page.scan(
            |key| self.bits_after(key),
            |ways| {
                let rows = ways.iter().filter_map(|entry| self.row(entry, forwarder));
                rows.filter(|row| {
                    filter.admits_interface(row.interface.as_deref().unwrap_or_default())
                })
            },
        );
    }

    /// The entries of each bit that follows this sub-domain and bit.
    fn bits_after(&self, key: Option<(u8, u32)>) -> impl Iterator<Item = ((u8, u32), &[Entry])> {
        let sub_domain_of = |entry: &Entry| self.legs[entry.leg].sub_domain;
        // The plan has its sub-domains in the config's order, which a reload may change.
        let mut sub_domains = BTreeMap::new();
        let mut rest = self.plan.entries.as_slice();
        while let Some(id) = rest.first().map(sub_domain_of) {
            let entries;
            (entries, rest) =
                rest.split_at(rest.partition_point(|entry| sub_domain_of(entry) == id));
            sub_domains.insert(id, entries);
        }
        sub_domains.into_iter().flat_map(move |(id, entries)| {
            let (_, later) =
                entries.split_at(entries.partition_point(|entry| Some((id, entry.bit)) <= key));
            let bits = later.chunk_by(|a, b| a.bit == b.bit);
            bits.filter_map(move |ways| Some(((id, ways.first()?.bit), ways)))
        })
    }

    fn row(&self, entry: &Entry, forwarder: &dyn Forwarder) -> Option<BiftRow> {
        let (leg, course) = (&self.legs[entry.leg], &self.plan.courses[entry.leg]);
        let sub_domain = self.config.sub_domain(Some(leg.sub_domain))?;
        let traffic = forwarder.adjacency_counters(leg.counter);
        let (interface, next_hop) = match &leg.reach {
            Reach::Connected { interface, address } => (Some(interface.clone()), Some(*address)),
            _ => (course.next_hop)
                .map(|hop| (self.link_name(hop.ifindex), hop.address))
                .unzip(),
        };
        Some(BiftRow {
            sub_domain: leg.sub_domain,
            bift_id: sub_domain.bift_id + sub_domain.bsl.locate(entry.bit).0,
            bit: entry.bit,
            kind: kind(leg),
            interface,
            next_hop,
            mac: course.hops.first().map(|hop| hop.destination.to_string()),
            remote_prefix: entry.bfer.or(leg.remote_prefix),
            dnc: leg.dnc,
            state: course.state,
            packets: traffic.packets,
            bytes: traffic.bytes,
        })
    }

    pub fn samples(&self, forwarder: &dyn Forwarder) -> Vec<Sample> {
        let mut samples = Vec::new();
        for (leg, course) in self.legs.iter().zip(&self.plan.courses) {
            if leg.reach == Reach::Nowhere {
                continue;
            }
            let traffic = forwarder.adjacency_counters(leg.counter);
            let up = u64::from(course.state == State::Up);
            let values = [
                Sample::gauge(
                    "bierd_adjacency_up",
                    "Whether the adjacency can carry traffic",
                    up,
                ),
                Sample::counter(
                    "bierd_adjacency_packets",
                    "Copies made for the adjacency",
                    traffic.packets,
                ),
                Sample::counter(
                    "bierd_adjacency_bytes",
                    "Bytes in the copies made for the adjacency",
                    traffic.bytes,
                ),
            ];
            samples.extend(values.map(|sample| {
                sample
                    .label("sub_domain", leg.sub_domain)
                    .label(
                        "bit",
                        leg.bit.map(|bit| bit.to_string()).unwrap_or_default(),
                    )
                    .label("to", leg.destination())
            }));
        }
        samples
    }

    /// Whether this router can send the tree's packets on their way.
    pub fn explain(&self, tree: &Tree) -> Vec<Step> {
        let ours: Vec<_> = (self.plan.entries.iter().copied())
            .filter(|entry| self.legs[entry.leg].sub_domain == tree.sub_domain)
            .filter(|entry| tree.bits().binary_search(&entry.bit).is_ok())
            .collect();
        if let Some((finding, advice)) = self.unknown_bits(tree, &ours) {
            return vec![Step::broken(Stage::Adjacency, finding, advice)];
        }
        let mut bits: Vec<_> = ours.iter().map(|entry| entry.bit.to_string()).collect();
        bits.dedup();
        let finding = format!("This router forwards on bits {}", bits.join(", "));
        vec![
            Step::ok(Stage::Adjacency, finding),
            self.neighbor_step(&ours),
        ]
    }

    /// The same for every adjacency, where the tree is not known.
    pub fn explain_all(&self) -> Step {
        self.neighbor_step(&self.plan.entries)
    }

    /// What keeps every packet from being delivered here, if anything does.
    pub fn explain_arrival(&self) -> Option<Step> {
        if !self.legs.iter().any(|leg| leg.reach == Reach::Decap) {
            let advice = "Add an adjacency of type decap, or in plain BIER a bfr-id.";
            return Some(Step::broken(
                Stage::Adjacency,
                "This router has no bit that delivers to it",
                advice,
            ));
        }
        // A tree can come round one dead link, so only the loss of all of them is certain.
        let is_link = |entry: &&Entry| self.legs[entry.leg].reach != Reach::Decap;
        let links: Vec<Entry> = self.plan.entries.iter().filter(is_link).copied().collect();
        let isolated = links.iter().all(|entry| self.fault(entry).is_some());
        Some(self.neighbor_step(&links)).filter(|step| isolated && !step.ok)
    }

    fn unknown_bits(&self, tree: &Tree, ours: &[Entry]) -> Option<(String, &'static str)> {
        let id = tree.sub_domain;
        let Some(sub_domain) = self.config.sub_domain(Some(id)) else {
            let finding = format!("This router has no sub-domain {id}");
            return Some((finding, "Add it to the config."));
        };
        let is_ours = |bit| ours.binary_search_by_key(&bit, |entry| entry.bit).is_ok();
        match sub_domain.mode {
            Mode::Te => ours.is_empty().then(|| {
                let finding = "None of the tree's bits is an adjacency of this router".into();
                let advice =
                    "Compare `bierctl show bift` with the path's bits, or with the PCE's topology.";
                (finding, advice)
            }),
            Mode::Bier => tree.bits().iter().find(|&&bit| !is_ours(bit)).map(|bit| {
                let finding = format!("BFR-id {bit} is not known in sub-domain {id}");
                (finding, "Add it to `bfers`.")
            }),
        }
    }

    fn neighbor_step(&self, entries: &[Entry]) -> Step {
        let broken = entries
            .chunk_by(|a, b| are_alternatives(&self.legs, a, b))
            .filter_map(|ways| (ways.iter()).min_by_key(|way| self.plan.courses[way.leg].state))
            .find_map(|best| Some((best.bit, self.fault(best)?)));
        match broken {
            Some((bit, fault)) => {
                let finding = format!("{} (bit {bit})", fault.finding);
                Step::broken(Stage::Neighbor, finding, fault.advice)
            }
            None => Step::ok(Stage::Neighbor, "Every next hop is up and resolved"),
        }
    }
}

fn kind(leg: &Leg) -> AdjacencyKind {
    match (&leg.reach, leg.bit, leg.ecmp) {
        (.., Some(_)) => AdjacencyKind::Ecmp,
        (_, None, _) => AdjacencyKind::Bfer,
        (Reach::Decap, ..) => AdjacencyKind::Decap,
        (Reach::Routed(_), ..) => AdjacencyKind::Routed,
        _ => AdjacencyKind::Connected,
    }
}
