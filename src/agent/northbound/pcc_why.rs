//! The report, registration and path steps of `why`.

use std::net::IpAddr;

use super::pcc_show::path_problem;
use super::pcc_status::{peer_problem, unheard_joins};
use crate::agent::dataplane::{Dataplane, Origin};
use crate::agent::pcc::{Pcc, Peer, RegistrationState};
use crate::api::{Stage, Step};
use crate::bier::{Flow, Rd, Tree};

/// Whether a PCE knows that this router wants the packets.
pub fn report_step(pcc: &Pcc, packet: Flow) -> Step {
    let peers = pcc.peers();
    if peers.iter().next().is_none() {
        let finding = "No PCE is configured, so the ingress needs a [[path]] that leads here";
        return Step::ok(Stage::Report, finding);
    }
    for (join, lsp) in pcc
        .db()
        .joins()
        .filter(|(join, _)| join.flow.covers(&packet))
    {
        if let Some(peer) = peers
            .iter()
            .find(|peer| peer.is_usable() && lsp.reported.contains(peer.slot()))
        {
            let finding = format!("The join {} was reported to {}", join.flow, peer.address());
            return Step::ok(Stage::Report, finding);
        }
    }
    let advice = unheard_joins(pcc)
        .or_else(|| peers.iter().find_map(peer_problem))
        .unwrap_or_else(|| "The PCE is slow to read; see `bierctl show pce`.".into());
    Step::broken(Stage::Report, "No PCE has been told of the join", advice)
}

/// Nothing if no PCE takes registrations.
pub fn registration_step(pcc: &Pcc, rd: Rd, address: IpAddr) -> Option<Step> {
    let registrations = pcc.registrations().by_key().iter();
    let covering = registrations.filter(|(key, _)| key.rd == rd && key.prefix.contains(&address));
    let (key, &id) = covering.max_by_key(|(key, _)| key.prefix.prefix_len())?;
    let lsp = pcc.db().live(id)?;
    let (prefix, pce) = (key.prefix, pcc.peers().address_of(lsp.owner)?);
    let finding = match lsp.source()?.state {
        RegistrationState::Refused => {
            let advice = "Compare source-key-file with the PCE's [[source]]; `bierctl show sources` \
                          there has the cause.";
            let finding = format!("The PCE {pce} refused {prefix}");
            return Some(Step::broken(Stage::Registration, finding, advice));
        }
        RegistrationState::Accepted => format!("The PCE {pce} accepted {prefix}"),
        _ => format!("The PCE {pce} has yet to answer for {prefix}"),
    };
    Some(Step::ok(Stage::Registration, finding))
}

/// With the flow that takes the packets, and its trees, unless the step is broken.
pub fn path_step(
    pcc: &Pcc,
    dataplane: &Dataplane,
    packet: Flow,
) -> (Step, Option<(Flow, Vec<Tree>)>) {
    let Some(flow) = dataplane.flows().best_match(packet) else {
        let finding = format!("No path carries {packet}");
        return (
            Step::broken(Stage::Path, finding, how_to_get_a_path(pcc)),
            None,
        );
    };
    let claims = dataplane.flows().claims(flow);
    let live = || claims.iter().filter(|claim| claim.live);
    let trees: Vec<Tree> = live().filter_map(|claim| claim.tree.clone()).collect();
    let best = live().next().or(claims.first());
    let holder = best.and_then(|claim| Some((claim.by, pcc.db().live(claim.by.plsp_id)?)));
    let name = holder.map(|(_, lsp)| lsp.label()).unwrap_or_default();
    if trees.is_empty() {
        let problem = holder.and_then(|(by, lsp)| path_problem(pcc, dataplane, by.plsp_id, lsp));
        let problem = problem
            .as_deref()
            .unwrap_or("the forwarder does not hold it");
        let finding = format!("The path {name} is down: {problem}");
        let advice = "See `bierctl status` here, and `bierctl why` on the PCE.";
        return (Step::broken(Stage::Path, finding, advice), None);
    }
    let what = match holder {
        Some((by, _)) if by.origin == Origin::Fi => "An FI on",
        _ => "The path",
    };
    let bits: Vec<_> = trees.iter().flat_map(Tree::bits).collect();
    let finding = format!("{what} {name} carries {flow} with bits {bits:?}");
    (Step::ok(Stage::Path, finding), Some((flow, trees)))
}

fn how_to_get_a_path(pcc: &Pcc) -> String {
    if pcc.peers().iter().any(Peer::is_usable) {
        return "Run `bierctl why` on the PCE, or add a [[path]] here.".into();
    }
    let problem = pcc.peers().iter().find_map(peer_problem);
    problem.unwrap_or("Add a [[path]], or a [[pce]].".into())
}
