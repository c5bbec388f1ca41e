//! The report, registration and path steps of `why`.

use std::net::IpAddr;

use super::Pcc;
use super::lsp::{Lsp, Registration};
use super::peer::Peer;
use crate::agent::dataplane::{Dataplane, Origin};
use crate::api::{Stage, Step};
use crate::bier::{Flow, Rd, Tree};

const ASK_THE_PCE: &str = "Run `bierctl why` on the PCE, or add a [[path]] here.";

impl Pcc {
    /// Whether a PCE knows that this router wants the packets.
    pub fn explain_report(&self, packet: Flow) -> Step {
        if self.peers.is_empty() {
            return Step::ok(
                Stage::Report,
                "No PCE is configured, so the ingress needs a [[path]] that leads here",
            );
        }
        let mut joins = self
            .joins
            .iter()
            .filter(|(join, _)| join.flow.covers(&packet));
        let told = joins.find_map(|(join, &id)| {
            let lsp = self.live(id)?;
            let peer = self
                .peers
                .iter()
                .find(|peer| lsp.reported.contains(peer.slot))?;
            Some(format!(
                "The join {} was reported to {}",
                join.flow,
                peer.address()
            ))
        });
        told.map(|finding| Step::ok(Stage::Report, finding))
            .unwrap_or_else(|| {
                let advice = self
                    .unheard_joins()
                    .or_else(|| self.peers.iter().find_map(Peer::trouble));
                let otherwise = || "The PCE is slow to read; see `bierctl show pce`.".into();
                Step::broken(
                    Stage::Report,
                    "No PCE has been told of the join",
                    advice.unwrap_or_else(otherwise),
                )
            })
    }

    /// Nothing if no PCE takes registrations.
    pub fn explain_registration(&self, rd: Rd, address: IpAddr) -> Option<Step> {
        let covering = self
            .sources
            .iter()
            .filter(|(key, _)| key.rd == rd && key.prefix.contains(&address));
        let (key, &id) = covering.max_by_key(|(key, _)| key.prefix.prefix_len())?;
        let lsp = self.live(id)?;
        let (prefix, pce) = (key.prefix, self.address_of(lsp.owner)?);
        Some(match lsp.source()?.state {
            Registration::Refused => Step::broken(
                Stage::Registration,
                format!("The PCE {pce} refused {prefix}"),
                "Compare source-key-file with the PCE's [[source]]; `bierctl show sources` there has the cause.",
            ),
            Registration::Accepted => Step::ok(
                Stage::Registration,
                format!("The PCE {pce} accepted {prefix}"),
            ),
            _ => Step::ok(
                Stage::Registration,
                format!("The PCE {pce} has yet to answer for {prefix}"),
            ),
        })
    }

    /// With the flow that takes the packets, and its trees, unless the step is broken.
    pub fn explain_path(
        &self,
        dataplane: &Dataplane,
        packet: Flow,
    ) -> (Step, Option<(Flow, Vec<Tree>)>) {
        let Some(flow) = dataplane.flows().best_match(packet) else {
            let advice = match self.peers.iter().any(Peer::is_usable) {
                true => ASK_THE_PCE.into(),
                false => self
                    .peers
                    .iter()
                    .find_map(Peer::trouble)
                    .unwrap_or("Add a [[path]], or a [[pce]].".into()),
            };
            return (
                Step::broken(Stage::Path, format!("No path carries {packet}"), advice),
                None,
            );
        };
        let claims = dataplane.flows().claims(flow);
        let trees: Vec<Tree> = claims
            .iter()
            .filter(|claim| claim.live)
            .filter_map(|claim| claim.tree.clone())
            .collect();
        let best = claims.iter().find(|claim| claim.live).or(claims.first());
        let lsp = best.and_then(|claim| Some((claim.by, self.live(claim.by.plsp_id)?)));
        let name = lsp.map(|(_, lsp)| Lsp::name(lsp)).unwrap_or_default();
        let name = String::from_utf8_lossy(&name);
        if trees.is_empty() {
            let problem = lsp
                .and_then(|(by, lsp)| self.path_problem(dataplane, by.plsp_id, lsp, lsp.path()?));
            let problem = problem.unwrap_or("the forwarder does not hold it".into());
            let advice = "See `bierctl status` here, and `bierctl why` on the PCE.";
            return (
                Step::broken(
                    Stage::Path,
                    format!("The path {name} is down: {problem}"),
                    advice,
                ),
                None,
            );
        }
        let what = if lsp.is_some_and(|(by, _)| by.origin == Origin::Fi) {
            "An FI on"
        } else {
            "The path"
        };
        let bits: Vec<_> = trees.iter().flat_map(Tree::bits).collect();
        let finding = format!("{what} {name} carries {flow} with bits {bits:?}");
        (Step::ok(Stage::Path, finding), Some((flow, trees)))
    }
}
