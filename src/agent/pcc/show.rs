//! `show pce`, `show paths`, `show sources`, and the PCC's part of `status` and the metrics.

use std::time::Instant;

use super::lsp::{Body, Control, Indication, Lsp, Path, Registration, Source, SourceKey};
use super::peer::{Joins, Peer};
use super::{Pcc, bsl_of};
use crate::agent::dataplane::Dataplane;
use crate::api::agent::{
    JoinEncoding, PathEncoding, PathOrigin, PathRow, PathState, PceRow, PceSummary, SourceRow,
    SourceState,
};
use crate::api::{
    Filter, FlowColumns, Page, Sample, SessionState, and_more, entries_after, nested_after,
};
use crate::bier::{Flow, Tree};
use crate::model::tables::FlowCounters;
use crate::pcep::object::Setup;

impl Peer {
    fn state(&self) -> SessionState {
        match (&self.session, &self.work) {
            (None, _) => SessionState::Down,
            (_, None) => SessionState::Opening,
            _ if !self.is_usable() => SessionState::Unusable,
            _ if !self.is_synchronised() => SessionState::Synchronising,
            _ => SessionState::Up,
        }
    }

    /// Why the session is of no use, if that is so.
    pub(super) fn trouble(&self) -> Option<String> {
        let pce = self.address();
        let Some(work) = &self.work else {
            return Some(format!(
                "The PCE {pce} is down ({}). Check that it runs, that it allows this router, and \
                 that both ends have the same key or certificates.",
                self.last_failure.as_deref().unwrap_or("connecting")
            ));
        };
        let reason = work.unusable.as_ref()?;
        Some(format!("The PCE {pce} is up, unusable: {reason}."))
    }
}

impl Pcc {
    pub fn pce_rows(&self, now: Instant) -> Vec<PceRow> {
        self.peers
            .iter()
            .map(|peer| self.pce_row(now, peer))
            .collect()
    }

    fn pce_row(&self, now: Instant, peer: &Peer) -> PceRow {
        let (session, work) = (peer.session.as_ref(), peer.work.as_ref());
        let since = session.and_then(|session| session.up_since());
        PceRow {
            summary: PceSummary {
                pce: peer.address(),
                state: peer.state(),
                delegate: self.delegate == Some(peer.slot),
                reason: work
                    .map_or(&peer.last_failure, |work| &work.unusable)
                    .clone(),
            },
            uptime: since.map(|since| (now - since).as_secs()),
            security: peer.terms.dial.security(),
            features: session.map_or(Vec::new(), |session| session.features().names()),
            paths: work.and_then(|work| match work.paths? {
                Setup::Ietf => Some(PathEncoding::Ietf),
                Setup::Chen => Some(PathEncoding::Chen),
                _ => None,
            }),
            joins: work.and_then(|work| work.joins).map(|joins| match joins {
                Joins::Mri => JoinEncoding::Mri,
                Joins::Srp => JoinEncoding::Srp,
            }),
            sessions: peer.sessions,
            traffic: session
                .map(|session| session.status().clone())
                .unwrap_or_default(),
        }
    }

    fn live_lsps(&self) -> impl Iterator<Item = (u32, &Lsp)> {
        let live = self.lsps.iter().filter(|(_, lsp)| !lsp.gone);
        live.map(|(&id, lsp)| (id, lsp))
    }

    pub fn list_paths(&self, dataplane: &Dataplane, filter: &Filter, page: &mut Page) {
        let is_named = |lsp: &Lsp| {
            filter.name.is_none() || filter.admits_name(&String::from_utf8_lossy(&lsp.name()))
        };
        page.scan(
            |key| nested_after(&self.lsps, |lsp| Some(&lsp.source()?.indications), key),
            |(id, lsp, indication)| match (lsp.path(), lsp.source().zip(indication)) {
                _ if lsp.gone || !is_named(lsp) => Vec::new(),
                (Some(path), _) => self
                    .rows_of_path(dataplane, id, lsp, path, filter)
                    .collect(),
                (_, Some((source, (key, indication)))) if filter.admits(&key.0) => {
                    vec![self.row_of_fi(dataplane, id, lsp, source, key, indication)]
                }
                _ => Vec::new(),
            },
        );
    }

    fn rows_of_path(
        &self,
        dataplane: &Dataplane,
        id: u32,
        lsp: &Lsp,
        path: &Path,
        filter: &Filter,
    ) -> impl Iterator<Item = PathRow> {
        let flowless = !path.has_flow() && filter.source.is_none() && filter.group.is_none();
        let flows = path.flows().filter(|flow| filter.admits(flow)).map(Some);
        flows.chain(flowless.then_some(None)).map(move |flow| {
            let live = flow.filter(|&flow| dataplane.flows().is_live(flow, path.claimant(id)));
            PathRow {
                origin: if path.control == Control::Initiated {
                    PathOrigin::Ero
                } else {
                    PathOrigin::Config
                },
                sub_domain: path
                    .tree
                    .as_ref()
                    .map_or(path.sub_domain, |tree| tree.sub_domain),
                state: if path.up {
                    PathState::Up
                } else {
                    PathState::Down
                },
                problem: self.path_problem(dataplane, id, lsp, path),
                ..self.blank_row(dataplane, id, lsp, flow, path.tree.as_ref(), live)
            }
        })
    }

    fn row_of_fi(
        &self,
        dataplane: &Dataplane,
        id: u32,
        lsp: &Lsp,
        source: &Source,
        key: (Flow, u8),
        indication: &Indication,
    ) -> PathRow {
        let live = source
            .key
            .narrow(id, key)
            .filter(|&(flow, by)| dataplane.flows().is_live(flow, by));
        PathRow {
            state: match (live, indication.stale_sets.is_empty()) {
                (None, _) => PathState::Down,
                (_, true) => PathState::Up,
                (_, false) => PathState::Stale,
            },
            receivers: indication.receivers,
            problem: (dataplane.flows().check_tree(&indication.tree, None).err())
                .or_else(|| live.is_none().then(|| "a path takes its flow".into())),
            ..self.blank_row(
                dataplane,
                id,
                lsp,
                Some(key.0),
                Some(&indication.tree),
                live.map(|(flow, _)| flow),
            )
        }
    }

    /// `live` is the flow under which the forwarder counts its packets.
    fn blank_row(
        &self,
        dataplane: &Dataplane,
        id: u32,
        lsp: &Lsp,
        flow: Option<Flow>,
        tree: Option<&Tree>,
        live: Option<Flow>,
    ) -> PathRow {
        let FlowCounters {
            traffic,
            ttl_expired,
            too_big,
        } = live
            .and_then(|flow| dataplane.flow_counters(flow))
            .unwrap_or_default();
        PathRow {
            name: String::from_utf8_lossy(&lsp.name()).into(),
            plsp_id: id,
            origin: PathOrigin::Fi,
            flow: FlowColumns::of(flow),
            sub_domain: tree.map_or(0, |tree| tree.sub_domain),
            bits: tree.map_or(Vec::new(), |tree| tree.bits().to_vec()),
            state: PathState::Down,
            pce: self.address_of(lsp.owner),
            receivers: None,
            packets: traffic.packets,
            bytes: traffic.bytes,
            ttl_expired,
            too_big,
            problem: None,
        }
    }

    pub(super) fn path_problem(
        &self,
        dataplane: &Dataplane,
        id: u32,
        lsp: &Lsp,
        path: &Path,
    ) -> Option<String> {
        if let Some(trouble) = &path.trouble {
            return Some(trouble.to_string());
        }
        let Some(tree) = &path.tree else {
            return Some(match self.address_of(lsp.owner) {
                Some(pce) => format!("the PCE {pce} has given it no tree"),
                None => "it has no tree, and no PCE to ask".into(),
            });
        };
        if !path.has_flow() {
            return Some("the PCE gave it no flow".into());
        }
        if path.up {
            let pce = self.unencodable_for(lsp, path, tree)?.address();
            return Some(format!(
                "its tree does not fit an ERO for the PCE {pce}, so it is reported there with none"
            ));
        }
        let blocked = path
            .flows()
            .find(|&flow| !dataplane.flows().is_live(flow, path.claimant(id)))?;
        Some(dataplane.flows().obstacle(blocked, tree))
    }

    /// A PCE whose session has no room for the tree, whoever made that.
    fn unencodable_for(&self, lsp: &Lsp, path: &Path, tree: &Tree) -> Option<&Peer> {
        let bsl = bsl_of(&self.config, tree.sub_domain);
        let mut reporters = (0..self.peers.len()).filter_map(|index| self.reporter(index));
        let cramped = reporters.find(|to| {
            to.path_setup(lsp, path)
                .is_some_and(|setup| !to.session.fits(tree, bsl, setup))
        });
        self.peer(cramped?.slot)
    }

    pub fn list_sources(&self, filter: &Filter, page: &mut Page) {
        let row = |(key, &id): (&SourceKey, &u32)| {
            let lsp = self.live(id).filter(|_| filter.admits_source(key.prefix))?;
            let source = lsp.source()?;
            Some(SourceRow {
                prefix: key.prefix.to_string(),
                rd: key.rd.vpn(),
                sub_domain: key.sub_domain,
                plsp_id: id,
                state: match source.state {
                    Registration::Pending if lsp.owner.is_none() => SourceState::Unregistered,
                    Registration::Pending => SourceState::Pending,
                    Registration::Accepted => SourceState::Accepted,
                    Registration::Refused => SourceState::Refused,
                    Registration::Revoking => SourceState::Revoking,
                },
                pce: self.address_of(lsp.owner),
                flows: source.indications.len(),
            })
        };
        page.scan(|key| entries_after(&self.sources, key), row);
    }

    pub fn join_count(&self) -> usize {
        self.joins
            .values()
            .filter(|&&id| self.live(id).is_some())
            .count()
    }

    /// Why no PCE hears of joins, although one is usable.
    pub(super) fn unheard_joins(&self) -> Option<String> {
        let mut usable = self.peers.iter().filter(|peer| peer.is_usable()).peekable();
        let first = *usable.peek()?;
        let (pce, features) = (first.address(), first.session.as_ref()?.features());
        usable.all(|peer| peer.work.as_ref().is_some_and(|work| work.joins.is_none())).then(|| {
            features.explain(format!("The PCE {pce} is not told of joins, for the session has neither li's multicast flag nor chen's path setup type")) + "."
        })
    }

    pub fn problems(&self, dataplane: &Dataplane) -> Vec<String> {
        let mut problems: Vec<_> = self.peers.iter().filter_map(Peer::trouble).collect();
        problems.extend(self.unheard_joins().filter(|_| self.join_count() > 0));
        let refused = self.live_lsps().filter_map(|(_, lsp)| lsp.source());
        let refused = refused.filter(|source| source.state == Registration::Refused);
        problems.extend(and_more(refused, "sources", |source| {
            format!(
                "The PCE refused the source {}. Compare source-key-file with its [[source]].",
                source.key.prefix
            )
        }));
        // A PCE may stop a path that it made, and the config may override it.
        let may_rest = |path: &Path| {
            let rests = path.tree.is_none() || path.has_flow() && !path.up;
            rests && path.control == Control::Initiated && path.trouble.is_none()
        };
        let troubled = self.live_lsps().filter_map(|(id, lsp)| match &lsp.body {
            Body::Path(path) if !may_rest(path) => {
                Some((path, self.path_problem(dataplane, id, lsp, path)?))
            }
            _ => None,
        });
        problems.extend(and_more(troubled, "paths", |(path, problem)| {
            format!("The path {}: {problem}.", path.label())
        }));
        problems
    }

    pub fn samples(&self, dataplane: &Dataplane) -> Vec<Sample> {
        let paths = || self.live_lsps().filter_map(|(_, lsp)| lsp.path());
        let sources = self.live_lsps().filter_map(|(_, lsp)| lsp.source());
        let refused = sources.filter(|source| source.state == Registration::Refused);
        let gauge = |name, help, value: usize| Sample::gauge(name, help, value as u64);
        let mut samples = vec![
            gauge(
                "bierd_paths",
                "Paths from the config and from EROs.",
                paths().count(),
            ),
            gauge(
                "bierd_paths_down",
                "Paths that the forwarder does not hold.",
                paths().filter(|path| !path.up).count(),
            ),
            gauge(
                "bierd_flows",
                "Flows that enter the domain here.",
                dataplane.flows().forwarded(),
            ),
            gauge(
                "bierd_joins",
                "Joins that are reported to the PCEs.",
                self.join_count(),
            ),
            gauge(
                "bierd_sources_refused",
                "Registrations that the PCE refused.",
                refused.count(),
            ),
        ];
        for peer in &self.peers {
            let status = peer
                .session
                .as_ref()
                .map(|session| session.status().clone())
                .unwrap_or_default();
            let own = [
                gauge(
                    "bierd_pce_up",
                    "1 if the session is usable and synchronised.",
                    (peer.state() == SessionState::Up).into(),
                ),
                gauge(
                    "bierd_pce_delegate",
                    "1 for the delegate.",
                    (self.delegate == Some(peer.slot)).into(),
                ),
                Sample::counter(
                    "bierd_pce_sessions",
                    "Sessions that came up.",
                    peer.sessions,
                ),
                Sample::counter(
                    "bierd_pce_errors",
                    "PCErrs sent and received in this session.",
                    status.errors_in + status.errors_out,
                ),
            ];
            samples.extend(own.map(|sample| sample.label("pce", peer.address())));
        }
        samples
    }
}
