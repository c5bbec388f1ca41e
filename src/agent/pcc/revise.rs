//! What a PCE's message makes of a path, and why it may be refused. Nothing here changes state.

use std::collections::BTreeSet;

use super::path::{Control, Path};
use crate::agent::dataplane::{Flows, Origin};
use crate::bier::{Flow, Tree};
use crate::model::tables::ForwardError;
use crate::pcep::model::{EndPoints, Ero, Flowspec, LeafType, PathAttributes, Setup};
use crate::pcep::{ErrorCode, Fault};

// Together these keep every report within one message.
pub const MAX_NAME: usize = 255;
const MAX_FLOWSPECS: usize = 64;
const MAX_SPEAKER_ID: usize = 64;
const MAX_LEAVES: usize = 1024;

/// Becomes LSP-ERROR-CODE 4 when it answers a PCUpd.
pub fn unacceptable(cause: impl Into<String>) -> Fault {
    Fault::new(ErrorCode::UNACCEPTABLE, cause)
}

pub fn internal(error: ForwardError) -> Fault {
    Fault::new(
        ErrorCode::INTERNAL,
        format!("the forwarder refused: {error}"),
    )
}

/// We offer type 0 only to carry li's objects (RFC 8408 section 5).
pub fn require_bier_setup(setup: Setup) -> Result<(), Fault> {
    if setup.is_bier() {
        return Ok(());
    }
    let cause = "a path came under RSVP-TE's path setup type";
    Err(Fault::fatal(ErrorCode::UNSUPPORTED_SETUP, cause))
}

/// The ERO's tree, if this router can be the root of it.
pub fn checked_tree(flows: &Flows, ero: &Ero) -> Result<Option<Tree>, String> {
    let tree = ero.tree()?;
    if let (Some(tree), Ero::Tree { bsl, .. }) = (tree, ero) {
        flows.check_tree(tree, *bsl)?;
    }
    Ok(tree.cloned())
}

/// The path as the PCE would have it. What `sent` leaves out stays. A new path has no `id` yet.
pub fn revise(
    flows: &Flows,
    id: Option<u32>,
    mut path: Path,
    setup: Setup,
    sent: &PathAttributes,
) -> Result<Path, Fault> {
    path.tree = checked_tree(flows, &sent.ero).map_err(unacceptable)?;
    if setup.is_bier() {
        path.setup = Some(setup);
    }
    path.trouble = None;
    path.awaits_reply = false;
    if path.control != Control::Initiated {
        if !sent.flows().all(|flow| path.claims(flow)) {
            return Err(unacceptable("the config gives this path another flow"));
        }
        return Ok(path);
    }
    path.sub_domain = path.effective_sub_domain();
    path.objective = sent.objective.or(path.objective);
    path.p2mp = sent.p2mp;
    if path.p2mp {
        revise_leaves(&mut path, &sent.end_points)?;
    }
    let was_placeholder = path.placeholder;
    let has_flow = path.has_flow() || sent.flows().next().is_some();
    path.placeholder = (id.is_none() || was_placeholder)
        && path.tree.is_none()
        && has_flow
        && !path.leaves.is_empty();
    revise_flows(flows, id, &mut path, sent)?;
    if was_placeholder {
        // Other paths were free to take its flows meanwhile.
        for flow in path.claimed_flows() {
            check_unclaimed(flows, id, flow, ErrorCode::UNACCEPTABLE)?;
        }
    }
    Ok(path)
}

fn revise_flows(
    flows: &Flows,
    id: Option<u32>,
    path: &mut Path,
    sent: &PathAttributes,
) -> Result<(), Fault> {
    let is_placeholder = path.placeholder;
    let check = |flow, conflict| {
        flows.check_flow(flow).map_err(unacceptable)?;
        if is_placeholder {
            return Ok(());
        }
        check_unclaimed(flows, id, flow, conflict)
    };
    if let Some(in_srp) = sent.flow {
        check(in_srp.flow, ErrorCode::UNACCEPTABLE)?;
        path.flow = Some(in_srp);
    }
    for flowspec in &sent.flowspecs {
        if let Some(flow) = flowspec.flow {
            check(flow, ErrorCode::FLOWSPEC_CONFLICT)?;
        }
        revise_flowspecs(&mut path.flowspecs, flowspec)?;
    }
    Ok(())
}

/// A path may take a flow from an FI, and keep one that it has, but not take another path's.
fn check_unclaimed(
    flows: &Flows,
    id: Option<u32>,
    flow: Flow,
    conflict: ErrorCode,
) -> Result<(), Fault> {
    let claimants = || flows.claims(flow).iter().map(|claim| claim.by);
    if claimants().any(|by| Some(by.plsp_id) == id) {
        return Ok(());
    }
    match claimants().find(|by| by.origin != Origin::Fi) {
        Some(by) => Err(Fault::new(
            conflict,
            format!("LSP {} carries {flow}", by.plsp_id),
        )),
        None => Ok(()),
    }
}

/// RFC 8306 section 3.10. Where old leaves are listed, they are all of them.
fn revise_leaves(path: &mut Path, groups: &[EndPoints]) -> Result<(), Fault> {
    let is_old = |group: &EndPoints| matches!(group.leaf_type, LeafType::Movable | LeafType::Fixed);
    let mut leaves = BTreeSet::new();
    if !groups.iter().any(is_old) {
        leaves.extend(&path.leaves);
    }
    for group in groups {
        for &leaf in &group.leaves {
            match group.leaf_type {
                LeafType::Removed => leaves.remove(&leaf),
                _ => leaves.insert(leaf),
            };
        }
    }
    if leaves.len() > MAX_LEAVES {
        let cause = format!("END-POINTS has more than {MAX_LEAVES} leaves");
        return Err(unacceptable(cause));
    }
    path.leaves = leaves.into_iter().collect();
    Ok(())
}

/// RFC 9168 sections 8.3 to 8.5.
fn revise_flowspecs(all: &mut Vec<Flowspec>, new: &Flowspec) -> Result<(), Fault> {
    let is_same = |old: &Flowspec| (old.id, &old.speaker) == (new.id, &new.speaker);
    let has_room = all.len() < MAX_FLOWSPECS && new.speaker.len() <= MAX_SPEAKER_ID;
    match (all.iter_mut().find(|old| is_same(old)), new.flow) {
        (Some(old), Some(_)) => *old = new.clone(),
        (Some(_), None) => all.retain(|old| !is_same(old)),
        (None, Some(_)) if has_room => all.push(new.clone()),
        (None, Some(_)) => {
            return Err(unacceptable(format!(
                "the limits are {MAX_FLOWSPECS} FLOWSPECs on a path, and {MAX_SPEAKER_ID} octets of speaker id"
            )));
        }
        (None, None) => {
            let cause = format!("there is no FS-ID {}", new.id);
            return Err(Fault::new(ErrorCode::FLOWSPEC_UNKNOWN, cause));
        }
    }
    Ok(())
}
