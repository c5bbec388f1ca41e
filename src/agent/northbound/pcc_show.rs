//! `show pce`, `show paths` and `show sources`.

use std::time::Instant;

use crate::agent::dataplane::Dataplane;
use crate::agent::pcc::{
    Control, FiKey, Indication, Lsp, Path, Pcc, Peer, RegistrationState, Source, SourceKey,
};
use crate::api::agent::{
    JoinEncoding, PathEncoding, PathOrigin, PathRow, PathState, PceRow, PceSummary, SourceRow,
    SourceState,
};
use crate::api::{Filter, FlowColumns, Page, SessionState, entries_after};
use crate::bier::{Flow, Tree};
use crate::pcep::model::{self, Setup};

pub fn session_state(pcc: &Pcc, peer: &Peer) -> SessionState {
    match (peer.session(), peer.agreement()) {
        (None, _) => SessionState::Down,
        (_, None) => SessionState::Opening,
        _ if !peer.is_usable() => SessionState::Unusable,
        _ if !pcc.db().is_synchronised(peer.slot()) => SessionState::Synchronising,
        _ => SessionState::Up,
    }
}

pub fn pce_rows(pcc: &Pcc, now: Instant) -> Vec<PceRow> {
    pcc.peers()
        .iter()
        .map(|peer| pce_row(pcc, now, peer))
        .collect()
}

fn pce_row(pcc: &Pcc, now: Instant, peer: &Peer) -> PceRow {
    let (session, agreement) = (peer.session(), peer.agreement());
    let reason = agreement.map_or(peer.last_failure(), |agreed| agreed.unusable.as_deref());
    let up_since = session.and_then(|session| session.up_since());
    PceRow {
        summary: PceSummary {
            pce: peer.address(),
            state: session_state(pcc, peer),
            delegate: pcc.delegate() == Some(peer.slot()),
            reason: reason.map(String::from),
        },
        uptime: up_since.map(|since| (now - since).as_secs()),
        security: peer.security(),
        features: session.map_or(Vec::new(), |session| session.features().names()),
        paths: match agreement.and_then(|agreed| agreed.paths) {
            Some(Setup::Ietf) => Some(PathEncoding::Ietf),
            Some(Setup::Chen) => Some(PathEncoding::Chen),
            _ => None,
        },
        joins: agreement
            .and_then(|agreed| agreed.joins)
            .map(|joins| match joins {
                model::JoinEncoding::Mri => JoinEncoding::Mri,
                model::JoinEncoding::Srp => JoinEncoding::Srp,
            }),
        sessions: peer.sessions(),
        traffic: session
            .map(|session| session.status().clone())
            .unwrap_or_default(),
    }
}

/// A place in `show paths`: an LSP itself, or one flow of a registration.
type PathKey = (u32, Option<FiKey>);

pub fn list_paths(pcc: &Pcc, dataplane: &Dataplane, filter: &Filter, page: &mut Page) {
    page.scan(
        |last| path_entries(pcc, last),
        |(plsp_id, lsp, fi)| {
            if filter.name.is_some() && !filter.admits_name(&lsp.label()) {
                return Vec::new();
            }
            let rows = LspRows {
                pcc,
                dataplane,
                plsp_id,
                lsp,
            };
            match (lsp.path(), lsp.source().zip(fi)) {
                (Some(path), _) => rows.of_path(path, filter),
                (_, Some((source, (&key, held)))) if filter.admits(&key.0) => {
                    vec![rows.fi_row(source, key, held)]
                }
                _ => Vec::new(),
            }
        },
    );
}

type PathEntry<'a> = (u32, &'a Lsp, Option<(&'a FiKey, &'a Indication)>);

/// What follows `last`: each LSP, and after a registration each flow that its FIs have started.
fn path_entries(
    pcc: &Pcc,
    last: Option<PathKey>,
) -> impl Iterator<Item = (PathKey, PathEntry<'_>)> {
    let first_id = last.map_or(0, |(id, _)| id);
    pcc.db().iter_from(first_id).flat_map(move |(id, lsp)| {
        let resumed = last.filter(|&(last_id, _)| last_id == id);
        let itself = resumed.is_none().then_some(((id, None), (id, lsp, None)));
        let fis = entries_after(
            pcc.registrations().fis().of(id),
            resumed.and_then(|(_, key)| key),
        );
        let fis = fis.map(move |(key, fi)| ((id, Some(key)), (id, lsp, Some(fi))));
        itself.into_iter().chain(fis)
    })
}

/// The rows of one LSP.
#[derive(Clone, Copy)]
struct LspRows<'a> {
    pcc: &'a Pcc,
    dataplane: &'a Dataplane,
    plsp_id: u32,
    lsp: &'a Lsp,
}

impl LspRows<'_> {
    fn of_path(self, path: &Path, filter: &Filter) -> Vec<PathRow> {
        let is_flowless = !path.has_flow() && filter.source.is_none() && filter.group.is_none();
        let flows = path.flows().filter(|flow| filter.admits(flow)).map(Some);
        let flows = flows.chain(is_flowless.then_some(None));
        flows.map(|flow| self.path_row(path, flow)).collect()
    }

    fn path_row(self, path: &Path, flow: Option<Flow>) -> PathRow {
        let by = path.claimant(self.plsp_id);
        let live = flow.filter(|&flow| self.dataplane.flows().is_live(flow, by));
        PathRow {
            origin: match path.control {
                Control::Initiated => PathOrigin::Ero,
                _ => PathOrigin::Config,
            },
            sub_domain: path.effective_sub_domain(),
            state: if path.up {
                PathState::Up
            } else {
                PathState::Down
            },
            problem: path_problem(self.pcc, self.dataplane, self.plsp_id, self.lsp),
            ..self.common_row(flow, path.tree.as_ref(), live)
        }
    }

    fn fi_row(self, source: &Source, key: FiKey, held: &Indication) -> PathRow {
        let flows = self.dataplane.flows();
        let claim = source.key.narrow(self.plsp_id, key);
        let live = claim
            .filter(|&(flow, by)| flows.is_live(flow, by))
            .map(|(flow, _)| flow);
        let spoiled = flows.check_tree(&held.tree, None).err();
        PathRow {
            state: match live {
                None => PathState::Down,
                Some(_) if held.stale_sets.is_empty() => PathState::Up,
                Some(_) => PathState::Stale,
            },
            receivers: held.receivers,
            problem: spoiled.or_else(|| live.is_none().then(|| "a path takes its flow".into())),
            ..self.common_row(Some(key.0), Some(&held.tree), live)
        }
    }

    /// `live` is the flow under which the forwarder counts its packets.
    fn common_row(self, flow: Option<Flow>, tree: Option<&Tree>, live: Option<Flow>) -> PathRow {
        let counters = live
            .and_then(|flow| self.dataplane.flow_counters(flow))
            .unwrap_or_default();
        PathRow {
            name: self.lsp.label(),
            plsp_id: self.plsp_id,
            origin: PathOrigin::Fi,
            flow: FlowColumns::of(flow),
            sub_domain: tree.map_or(0, |tree| tree.sub_domain),
            bits: tree.map_or(Vec::new(), |tree| tree.bits().to_vec()),
            state: PathState::Down,
            pce: self.pcc.peers().address_of(self.lsp.owner),
            receivers: None,
            packets: counters.traffic.packets,
            bytes: counters.traffic.bytes,
            ttl_expired: counters.ttl_expired,
            too_big: counters.too_big,
            problem: None,
        }
    }
}

/// What is wrong with the LSP, if it is a path.
pub fn path_problem(pcc: &Pcc, dataplane: &Dataplane, id: u32, lsp: &Lsp) -> Option<String> {
    let path = lsp.path()?;
    if let Some(trouble) = &path.trouble {
        return Some(trouble.to_string());
    }
    let Some(tree) = &path.tree else {
        return match pcc.peers().address_of(lsp.owner) {
            _ if path.placeholder => None,
            Some(pce) => Some(format!("the PCE {pce} has given it no tree")),
            None => Some("it has no tree, and no PCE to ask".into()),
        };
    };
    if !path.has_flow() {
        return Some("the PCE gave it no flow".into());
    }
    if path.up {
        let pce = unencodable_for(pcc, lsp, tree)?.address();
        return Some(format!(
            "its tree does not fit an ERO for the PCE {pce}, so it is reported there with none"
        ));
    }
    let flows = dataplane.flows();
    let blocked = path
        .flows()
        .find(|&flow| !flows.is_live(flow, path.claimant(id)))?;
    Some(flows.obstacle(blocked, tree))
}

/// A PCE whose session has no room for the tree, whoever made that.
fn unencodable_for<'a>(pcc: &'a Pcc, lsp: &Lsp, tree: &Tree) -> Option<&'a Peer> {
    let bsl = pcc.config().bsl_of(tree.sub_domain);
    pcc.peers().iter().find(|peer| {
        let encoding = peer.session().zip(peer.path_setup(lsp));
        encoding.is_some_and(|(session, setup)| !session.fits(tree, bsl, setup))
    })
}

pub fn list_sources(pcc: &Pcc, filter: &Filter, page: &mut Page) {
    let registrations = pcc.registrations();
    let row = |(key, &id): (&SourceKey, &u32)| {
        let lsp = pcc
            .db()
            .live(id)
            .filter(|_| filter.admits_source(key.prefix))?;
        Some(SourceRow {
            prefix: key.prefix.to_string(),
            rd: key.rd.vpn(),
            sub_domain: key.sub_domain,
            plsp_id: id,
            state: match lsp.source()?.state {
                RegistrationState::Pending if lsp.owner.is_none() => SourceState::Unregistered,
                RegistrationState::Pending => SourceState::Pending,
                RegistrationState::Accepted => SourceState::Accepted,
                RegistrationState::Refused => SourceState::Refused,
                RegistrationState::Revoking => SourceState::Revoking,
            },
            pce: pcc.peers().address_of(lsp.owner),
            flows: registrations.fis().of(id).len(),
        })
    };
    page.scan(|last| entries_after(registrations.by_key(), last), row);
}
