//! An LSP as one session is told of it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::bsl_of;
use super::lsp::{Body, Control, Lsp, Path, Registration, Source};
use super::peer::{Joins, Slot, Work};
use crate::agent::receivers::Membership;
use crate::bier::Rd;
use crate::config::agent::{AgentConfig, SubDomain};
use crate::pcep::object::{
    self, Assist, BierInfo, EndPoints, Identifiers, LeafType, LspError, Mri, Mrs, Msr, Operational,
    Route, Rp, RsvpIdentifiers, Setup, Srp, SrpFlow, Vpn,
};
use crate::pcep::{Item, Session};

/// Whether a reload has changed what the reports have told, so that sessions must start again.
pub fn identity_changed(old: &AgentConfig, new: &AgentConfig) -> bool {
    let moved = old.sub_domains.iter().any(|was| {
        let differs = |is: &SubDomain| (is.bfr_id, is.bsl) != (was.bfr_id, was.bsl);
        was.bfr_id.is_some() && new.sub_domain(Some(was.id)).is_some_and(differs)
    });
    let mut vpns = old.interfaces.iter().filter_map(|lan| lan.vpn);
    let relabelled = vpns.any(|was| new.label(was.rd).is_some_and(|is| is != was.label));
    moved || relabelled || old.router.bfr_prefix != new.router.bfr_prefix
}

pub struct Reporter<'a> {
    pub config: &'a AgentConfig,
    pub slot: Slot,
    pub session: &'a Session,
    pub work: &'a Work,
}

impl Reporter<'_> {
    /// `None` when this session has no form for the LSP, or nothing new to hear.
    pub fn unsolicited(
        &self,
        id: u32,
        lsp: &Lsp,
        sync: bool,
        members: &dyn Fn(&Membership) -> u32,
    ) -> Option<Item> {
        if !self.work.can_report(lsp) {
            return None;
        }
        let known = lsp.reported.contains(self.slot);
        let mut item = match &lsp.body {
            Body::Path(path) if path.awaits_reply && !known && lsp.owner == Some(self.slot) => {
                return None;
            }
            Body::Path(path) => self.path(id, lsp, path, self.path_setup(lsp, path)?),
            Body::Source(source) => {
                let mut item = self.source(id, lsp, source, self.li_setup());
                item.msr = (!lsp.gone).then(|| self.msr(source));
                item
            }
            Body::Join(membership) => match self.work.joins? {
                Joins::Mri => self.mri(id, lsp, membership, known, members),
                Joins::Srp if known && !lsp.gone => return None,
                Joins::Srp => self.join_or_leave(id, lsp, membership),
            },
        };
        item.lsp.as_mut()?.sync = sync;
        Some(item)
    }

    /// Echoes the SRP-ID and the path setup type (RFC 8408 section 5), and has no li object.
    pub fn answer(&self, id: u32, lsp: &Lsp, asked: &Item, error: Option<LspError>) -> Item {
        let mut item = match &lsp.body {
            Body::Path(path) => self.path(id, lsp, path, asked.setup()),
            Body::Source(source) => self.source(id, lsp, source, asked.setup()),
            Body::Join(membership) => self.frame(
                id,
                lsp,
                membership.sub_domain,
                asked.setup(),
                Operational::Up,
            ),
        };
        if let (Some(srp), Some(lsp)) = (&mut item.srp, &mut item.lsp) {
            (srp.id, srp.remove) = (asked.srp_id(), lsp.remove);
            lsp.error = error;
        }
        item
    }

    pub fn request(&self, id: u32, path: &Path, setup: Setup) -> Item {
        Item {
            rp: Some(Rp {
                id,
                setup,
                p2mp: true,
                ..Rp::default()
            }),
            srp: (setup == Setup::Chen).then(|| Srp {
                flow: path.flow,
                ..Srp::new(0, setup)
            }),
            end_points: self.end_points(path, LeafType::New),
            objective: path.objective,
            ..Item::default()
        }
    }

    /// Its owner's own encoding, and the session's for everyone else.
    pub fn path_setup(&self, lsp: &Lsp, path: &Path) -> Option<Setup> {
        let owns = lsp.owner == Some(self.slot);
        let shared = |&setup: &Setup| owns && self.session.features().has_setup(setup);
        path.setup.filter(shared).or(self.work.paths)
    }

    /// `None` for a tree that does not fit the encoding.
    pub fn route(&self, path: &Path, setup: Setup) -> Option<Route> {
        match &path.tree {
            Some(tree) => self
                .session
                .route(tree, bsl_of(self.config, tree.sub_domain), setup),
            None => Some(Route::Empty),
        }
    }

    pub fn li_setup(&self) -> Setup {
        self.work
            .paths
            .or(self.session.features().bier_setup())
            .unwrap_or_default()
    }

    /// The SRP, LSP and empty ERO that every report starts from.
    fn frame(&self, id: u32, lsp: &Lsp, sub_domain: u8, setup: Setup, state: Operational) -> Item {
        let identifiers = Identifiers {
            tunnel_id: id,
            bfr_prefix: self.config.router.bfr_prefix,
            bfr_id: self.info(sub_domain).bfr_id,
            sub_domain,
        };
        Item {
            srp: Some(Srp::new(0, setup)),
            lsp: Some(object::Lsp {
                plsp_id: id,
                delegate: lsp.is_delegated_to(self.slot),
                remove: lsp.gone,
                administrative: !lsp.gone,
                operational: if lsp.gone { Operational::Down } else { state },
                created: lsp.is_initiated(),
                name: Some(lsp.name()),
                identifiers: setup.is_bier().then_some(identifiers),
                rsvp: (!setup.is_bier()).then_some(RsvpIdentifiers::PointToPoint),
                ..object::Lsp::default()
            }),
            ero: Some(Route::Empty),
            ..Item::default()
        }
    }

    fn path(&self, id: u32, lsp: &Lsp, path: &Path, setup: Setup) -> Item {
        let features = self.session.features();
        let state = if path.up {
            Operational::Up
        } else {
            Operational::Down
        };
        let sub_domain = path
            .tree
            .as_ref()
            .map_or(path.sub_domain, |tree| tree.sub_domain);
        let mut item = self.frame(id, lsp, sub_domain, setup, state);
        let route = self.route(path, setup).unwrap_or_default();
        item.rro = (path.up && route != Route::Empty).then(|| route.clone());
        item.ero = Some(route);
        item.objective = path.objective;

        let mut flow = path.flow;
        match features.flowspec {
            true => item.flowspecs = path.flowspecs.clone(),
            false => flow = flow.or(path.flows().next().map(SrpFlow::bare)),
        }
        item.srp.iter_mut().for_each(|srp| srp.flow = flow);

        // RFC 8623 section 6.1.
        let has_egress = matches!(path.control, Control::Requested | Control::Delegated);
        let p2mp = features.p2mp && (has_egress || path.p2mp);
        if has_egress || p2mp {
            let delegated = lsp.is_delegated_to(self.slot);
            item.end_points = self.end_points(
                path,
                if delegated {
                    LeafType::Movable
                } else {
                    LeafType::Fixed
                },
            );
        }
        if let Some(object) = item.lsp.as_mut().filter(|_| p2mp) {
            object.p2mp = true;
            object.rsvp = Some(RsvpIdentifiers::P2mp {
                sender: self.config.router.bfr_prefix,
            });
            item.leaf_state = Some(object.operational);
        }
        item
    }

    /// One object for each family of leaves, and at least one.
    fn end_points(&self, path: &Path, leaf_type: LeafType) -> Vec<EndPoints> {
        let ours = self.config.router.bfr_prefix;
        let other: IpAddr = if ours.is_ipv6() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let group = |source: IpAddr| {
            let leaves = path
                .leaves
                .iter()
                .filter(|leaf| leaf.is_ipv6() == source.is_ipv6());
            EndPoints {
                leaf_type,
                source,
                leaves: leaves.copied().collect(),
            }
        };
        let needed = |group: &EndPoints| {
            !group.leaves.is_empty() || path.leaves.is_empty() && group.source == ours
        };
        [ours, other]
            .map(group)
            .into_iter()
            .filter(needed)
            .collect()
    }

    /// Active tells a PCE that has restarted that FIs are in use here.
    pub fn source(&self, id: u32, lsp: &Lsp, source: &Source, setup: Setup) -> Item {
        let state = match source.state {
            Registration::Refused | Registration::Revoking => Operational::Down,
            _ if source.indications.is_empty() => Operational::Up,
            _ => Operational::Active,
        };
        self.frame(id, lsp, source.key.sub_domain, setup, state)
    }

    fn msr(&self, source: &Source) -> Msr {
        let revoking = source.state == Registration::Revoking;
        Msr {
            bier: true,
            register: !revoking,
            authenticated: revoking,
            auxiliary: source.auxiliary.clone(),
            source: Some(source.key.prefix),
            info: Some(self.info(source.key.sub_domain)),
            vpn: Vpn {
                rd: source.key.rd,
                label: self.label(source.key.rd),
            },
        }
    }

    /// A join, a count for a session that knows of the join, or a leave (li sections 8.2 and 8.4).
    fn mri(
        &self,
        id: u32,
        lsp: &Lsp,
        membership: &Membership,
        known: bool,
        members: &dyn Fn(&Membership) -> u32,
    ) -> Item {
        let Membership { sub_domain, flow } = *membership;
        let mut item = self.frame(id, lsp, sub_domain, self.li_setup(), Operational::Up);
        item.mri = (lsp.gone || !known).then(|| Mri {
            bier: true,
            subscribe: !lsp.gone,
            flow,
            info: Some(self.info(sub_domain)),
            label: self.label(flow.rd),
        });
        if known {
            let receivers = if lsp.gone {
                0
            } else {
                members(membership).max(1)
            };
            item.mrs.push(Mrs { flow, receivers });
        }
        item
    }

    /// chen section 3.2.
    fn join_or_leave(&self, id: u32, lsp: &Lsp, membership: &Membership) -> Item {
        Item {
            srp: Some(Srp {
                assist: Some(if lsp.gone {
                    Assist::Leave
                } else {
                    Assist::Join
                }),
                flow: Some(SrpFlow::bare(membership.flow)),
                ..Srp::new(0, Setup::Chen)
            }),
            ..self.frame(id, lsp, membership.sub_domain, Setup::Chen, Operational::Up)
        }
    }

    fn info(&self, sub_domain: u8) -> BierInfo {
        let bfr_id = self
            .config
            .sub_domain(Some(sub_domain))
            .and_then(|found| found.bfr_id);
        BierInfo {
            sub_domain,
            bfr_id: bfr_id.unwrap_or(0),
            bsl: bsl_of(self.config, sub_domain),
        }
    }

    pub fn label(&self, rd: Rd) -> Option<u32> {
        self.config.label(rd.vpn()?)
    }
}
