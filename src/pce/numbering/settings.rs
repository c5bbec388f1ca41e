//! The parameters of the sub-domain that is numbered.

use crate::bier::{Bsl, Encapsulation, Mode};
use crate::config::domain::{DEFAULT_BIFT_ID, Domain};
use crate::config::pce::{PceConfig, SubDomain};
use crate::pce::knowledge::Knowledge;
use crate::pcep::model::Parameters;

/// The sub-domains of the config and of the topology file, the lowest first.
#[derive(Default)]
pub struct Declared(Vec<SubDomain>);

impl Declared {
    pub fn new(config: &PceConfig, file: &Domain) -> Self {
        let mut all = config.sub_domains.clone();
        for listed in &file.sub_domains {
            let (id, bsl, mode) = (listed.id, listed.bsl, listed.mode);
            if all.iter().all(|other| other.id != id) {
                let (bift_id, encapsulation) = (None, None);
                all.push(SubDomain {
                    id,
                    bsl,
                    mode,
                    bift_id,
                    encapsulation,
                });
            }
            for entry in all.iter_mut().filter(|entry| entry.id == id) {
                entry.bift_id.get_or_insert(listed.bift_id);
                entry.encapsulation.get_or_insert(listed.encapsulation);
            }
        }
        all.sort_by_key(|entry| entry.id);
        Self(all)
    }

    pub fn admits(&self, parameters: &Parameters) -> bool {
        let is_it = |entry: &SubDomain| {
            (entry.id, entry.mode, entry.bsl)
                == (parameters.sub_domain, parameters.mode, parameters.bsl)
                && entry
                    .encapsulation
                    .is_none_or(|own| own == parameters.encapsulation)
        };
        self.0.is_empty() || self.0.iter().any(is_it)
    }

    /// For a new domain: what is declared, else what some router has by hand, else the defaults.
    pub fn parameters(&self, known: &Knowledge, written: Option<Parameters>) -> Parameters {
        let written = written.filter(|written| self.admits(written));
        let is_chosen = |entry: &&SubDomain| written.is_none_or(|own| own.sub_domain == entry.id);
        let declared = self.0.iter().find(is_chosen);
        let (topology, mut routers) = (&known.topology, known.routers.iter());
        let lowest_graph = topology.graphs().next().map(|(id, _)| id);
        // Routers that have BFR-ids of their own, and no adjacency, are in plain BIER.
        let by_hand = routers.find_map(|router| {
            let mut ids = router.bfr.values().filter(|_| !router.discovers);
            ids.find(|bfr| bfr.bfr_id != 0)
        });
        let is_plain = by_hand.is_some() && lowest_graph.is_none();
        let sub_domain = lowest_graph
            .or(by_hand.map(|bfr| bfr.sub_domain))
            .unwrap_or(0);
        let found = written.unwrap_or(Parameters {
            sub_domain,
            mode: if is_plain { Mode::Bier } else { Mode::Te },
            bsl: topology.known_bsl(sub_domain).unwrap_or(Bsl::default()),
            encapsulation: Encapsulation::default(),
            bift_id: DEFAULT_BIFT_ID,
        });
        declared.map_or(found, |entry| Parameters {
            sub_domain: entry.id,
            mode: entry.mode,
            bsl: entry.bsl,
            encapsulation: entry.encapsulation.unwrap_or(found.encapsulation),
            bift_id: entry.bift_id.unwrap_or(found.bift_id),
        })
    }
}
