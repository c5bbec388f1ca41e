//! An LSP as one session is told of it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::agreement::Agreement;
use super::fi_table::FiTable;
use super::lsp::{Body, Lsp};
use super::path::{Control, Path};
use super::slot::Slot;
use super::source::{RegistrationState, Source};
use crate::agent::receivers::Membership;
use crate::bier::Rd;
use crate::config::agent::{AgentConfig, SubDomain};
use crate::pcep::model::{
    BfrInfo, Count, EndPoints, Ero, Join, JoinEncoding, LeafType, LspReport, LspStatus,
    Operational, PathAttributes, Query, Registration, Report, Setup, SourcePrefix, SrpFlow,
    TreeQuery,
};

/// Counts the hosts of a membership.
pub type MemberCount<'a> = &'a dyn Fn(&Membership) -> u32;

/// Whether a reload has changed what the reports have told, so that sessions must start again.
pub fn identity_changed(old: &AgentConfig, new: &AgentConfig) -> bool {
    let renumbered = old.sub_domains.iter().any(|was| {
        let differs = |is: &SubDomain| (is.bfr_id, is.bsl) != (was.bfr_id, was.bsl);
        was.bfr_id.is_some() && new.sub_domain(Some(was.id)).is_some_and(differs)
    });
    let mut vpns = old.interfaces.iter().filter_map(|lan| lan.vpn);
    let relabelled = vpns.any(|was| new.label(was.rd).is_some_and(|is| is != was.label));
    let has_left = old.discovers() && !new.discovers();
    renumbered || relabelled || has_left || old.router.bfr_prefix != new.router.bfr_prefix
}

pub struct Reporter<'a> {
    config: &'a AgentConfig,
    slot: Slot,
    agreement: &'a Agreement,
    fis: &'a FiTable,
}

impl<'a> Reporter<'a> {
    pub fn new(
        config: &'a AgentConfig,
        slot: Slot,
        agreement: &'a Agreement,
        fis: &'a FiTable,
    ) -> Self {
        Self {
            config,
            slot,
            agreement,
            fis,
        }
    }

    /// `None` when this session has no form for the LSP, or nothing new to hear.
    pub fn unsolicited(&self, id: u32, lsp: &Lsp, members: MemberCount) -> Option<LspReport> {
        if !self.agreement.can_report(lsp) {
            return None;
        }
        let is_known = lsp.reported.contains(self.slot);
        let li_setup = self.agreement.li_setup();
        let (setup, report) = match &lsp.body {
            Body::Path(path) if path.awaits_reply && !is_known && lsp.owner == Some(self.slot) => {
                return None;
            }
            Body::Path(path) => (
                self.agreement.path_setup(self.slot, lsp)?,
                self.path(lsp, path),
            ),
            Body::Source(_) if lsp.removed => (li_setup, Report::Status),
            Body::Source(source) => (li_setup, self.registration(source)),
            Body::Join(membership) => {
                let encoding = self.agreement.joins?;
                let setup = match encoding {
                    JoinEncoding::Mri => li_setup,
                    JoinEncoding::Srp => Setup::Chen,
                };
                (setup, self.join(lsp, membership, encoding, members)?)
            }
        };
        let lsp = self.status(id, lsp, setup);
        Some(LspReport { lsp, report })
    }

    /// Echoes the update's path setup type (RFC 8408 section 5), and has no li object.
    pub fn answer(&self, id: u32, lsp: &Lsp, setup: Setup) -> LspReport {
        LspReport {
            lsp: self.status(id, lsp, setup),
            report: lsp
                .path()
                .map_or(Report::Status, |path| self.path(lsp, path)),
        }
    }

    pub fn query(&self, path: &Path) -> Query {
        Query::Tree(TreeQuery {
            end_points: self.end_points(path, LeafType::New),
            flow: path.flow.map(|in_srp| in_srp.flow),
            objective: path.objective,
            ..TreeQuery::default()
        })
    }

    pub fn status(&self, id: u32, lsp: &Lsp, setup: Setup) -> LspStatus {
        LspStatus {
            plsp_id: id,
            setup,
            name: Some(lsp.name()),
            delegated: lsp.is_delegated_to(self.slot),
            created: lsp.is_initiated(),
            removed: lsp.removed,
            operational: self.operational(id, lsp),
            bfr_prefix: Some(self.config.router.bfr_prefix),
            bfr: Some(self.bfr(lsp.sub_domain())),
            ..LspStatus::default()
        }
    }

    fn operational(&self, id: u32, lsp: &Lsp) -> Operational {
        match &lsp.body {
            _ if lsp.removed => Operational::Down,
            Body::Path(path) if !path.up => Operational::Down,
            Body::Source(source) if !source.may_forward() => Operational::Down,
            // This tells a PCE that has restarted, and takes no FI reports, that FIs are in use.
            Body::Source(_) if !self.fis.of(id).is_empty() => Operational::Active,
            _ => Operational::Up,
        }
    }

    fn path(&self, lsp: &Lsp, path: &Path) -> Report {
        let features = &self.agreement.features;
        let mut attributes = PathAttributes {
            flow: path.flow,
            objective: path.objective,
            ..PathAttributes::default()
        };
        if let Some(tree) = &path.tree {
            attributes.ero = Ero::new(tree.clone(), self.config.bsl_of(tree.sub_domain));
        }
        if features.flowspec {
            attributes.flowspecs = path.flowspecs.clone();
        } else {
            attributes.flow = path.flow.or(path.flows().next().map(SrpFlow::bare));
        }
        // RFC 8623 section 6.1. Where the leaves are all that a path asks for, they go without the
        // N flag too.
        let needs_leaves =
            path.placeholder || matches!(path.control, Control::Requested | Control::Delegated);
        attributes.p2mp = features.p2mp && (needs_leaves || path.p2mp);
        if needs_leaves || attributes.p2mp {
            let leaf_type = if lsp.is_delegated_to(self.slot) {
                LeafType::Movable
            } else {
                LeafType::Fixed
            };
            attributes.end_points = self.end_points(path, leaf_type);
        }
        Report::Path(attributes)
    }

    /// One group for each family of leaves, and at least one.
    fn end_points(&self, path: &Path, leaf_type: LeafType) -> Vec<EndPoints> {
        let ours = self.config.router.bfr_prefix;
        let other_family: IpAddr = match ours {
            IpAddr::V4(_) => Ipv6Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv4Addr::UNSPECIFIED.into(),
        };
        let mut groups = Vec::new();
        for source in [ours, other_family] {
            let mut leaves = path.leaves.clone();
            leaves.retain(|leaf| leaf.is_ipv6() == source.is_ipv6());
            if !leaves.is_empty() || path.leaves.is_empty() && source == ours {
                groups.push(EndPoints {
                    leaf_type,
                    source,
                    leaves,
                });
            }
        }
        groups
    }

    fn registration(&self, source: &Source) -> Report {
        Report::Registration(Registration {
            source: SourcePrefix {
                prefix: source.key.prefix,
                rd: source.key.rd,
                label: self.vpn_label(source.key.rd),
                bfr: Some(self.bfr(source.key.sub_domain)),
            },
            key: source.auxiliary.clone(),
            revoked: source.state == RegistrationState::Revoking,
        })
    }

    /// A join, a leave, or for a session that knows of the join, a count (li sections 8.2 and 8.4).
    fn join(
        &self,
        lsp: &Lsp,
        membership: &Membership,
        encoding: JoinEncoding,
        members: MemberCount,
    ) -> Option<Report> {
        let (flow, is_known) = (membership.flow, lsp.reported.contains(self.slot));
        if is_known && !lsp.removed {
            let count = || Count {
                flow,
                receivers: members(membership).max(1),
            };
            return (encoding == JoinEncoding::Mri)
                .then(count)
                .map(Report::Count);
        }
        Some(Report::Join(Join {
            flow,
            joined: !lsp.removed,
            label: self.vpn_label(flow.rd),
            receivers: is_known.then_some(0),
            encoding,
        }))
    }

    fn bfr(&self, sub_domain: u8) -> BfrInfo {
        let configured = self.config.sub_domain(Some(sub_domain));
        BfrInfo {
            sub_domain,
            bfr_id: configured.and_then(|found| found.bfr_id).unwrap_or(0),
            bsl: Some(self.config.bsl_of(sub_domain)),
        }
    }

    fn vpn_label(&self, rd: Rd) -> Option<u32> {
        self.config.label(rd.vpn()?)
    }
}
