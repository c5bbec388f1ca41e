//! Whether each router's neighbours would accept what it sends them.

use super::files::{Files, Router};
use super::findings::{Findings, written};
use crate::bier::Mode;
use crate::config::agent::{Adjacency, AdjacencyKind, SubDomain};

pub fn check(files: &Files, findings: &mut Findings) {
    for router in &files.routers {
        for sub_domain in &router.config.sub_domains {
            for adjacency in &sub_domain.adjacencies {
                let bit = adjacency.bit.unwrap_or_default();
                let members = adjacency.members_or_self().iter();
                for adjacency in members.filter(|it| it.kind != AdjacencyKind::Decap) {
                    let link = OutgoingLink {
                        router,
                        sub_domain,
                        bit,
                        adjacency,
                    };
                    link.check(files, findings);
                }
            }
            if sub_domain.mode == Mode::Bier {
                plain(files, router, sub_domain, findings);
            }
        }
    }
}

/// A connected or routed adjacency, which may be a member of an ECMP one.
struct OutgoingLink<'a> {
    router: &'a Router,
    sub_domain: &'a SubDomain,
    bit: u32,
    adjacency: &'a Adjacency,
}

impl OutgoingLink<'_> {
    fn check(&self, files: &Files, findings: &mut Findings) {
        let Self {
            router,
            sub_domain: ours,
            bit,
            adjacency,
        } = *self;
        let from = format!("{router}: bit {bit}");
        let Some(prefix) = adjacency.remote_prefix else {
            return findings.warn(format!(
                "{from} has no remote-prefix, so its far end was not checked"
            ));
        };
        let Some(far) = files.router(prefix) else {
            return findings.warn(format!(
                "{from} leads to {prefix}, the bfr-prefix of none of these files"
            ));
        };
        if far.is_assigned() {
            return findings.warn(format!(
                "{from} leads to {far}, which has no [[sub-domain]]; that works only while it keeps the bits that it had"
            ));
        }
        let mut refuse =
            |why: String| findings.error(format!("{from} leads to {far}, which {why}"));
        let Some(theirs) = far.sub_domain(ours.id) else {
            return refuse(format!("has no sub-domain {}", ours.id));
        };
        let sent = adjacency.bift_id.unwrap_or(ours.bift_id);
        if sent != theirs.bift_id {
            refuse(format!(
                "has bift-id {} and would not accept the {sent} that is sent",
                theirs.bift_id
            ));
        }
        let si = ours.bsl.locate(bit).0;
        if si > theirs.max_si.into() {
            refuse(format!(
                "has max-si {} and would not accept set {si}",
                theirs.max_si
            ));
        }
        if let Some(id) = adjacency
            .remote_bfr_id
            .filter(|&id| Some(id) != theirs.bfr_id)
        {
            refuse(format!(
                "has bfr-id {}, not the remote-bfr-id {id}",
                written(theirs.bfr_id)
            ));
        }
        match adjacency.kind {
            AdjacencyKind::Routed if !self.is_admitted(far) => refuse(format!(
                "would not accept routed copies from {}; add that to its routed-from",
                router.prefix()
            )),
            AdjacencyKind::Routed => {}
            _ => {
                if ours.encapsulation != theirs.encapsulation {
                    let [ours, theirs] = [ours, theirs].map(|entry| written(entry.encapsulation));
                    refuse(format!(
                        "has encapsulation {theirs} and would not accept {ours}"
                    ));
                }
                self.check_way_back(far, theirs, findings);
            }
        }
    }

    fn is_admitted(&self, far: &Router) -> bool {
        let prefix = self.router.prefix();
        far.config.sub_domains.iter().any(|theirs| {
            theirs.routed_from.contains(&prefix)
                || theirs
                    .flat_adjacencies()
                    .any(|it| it.remote_prefix == Some(prefix))
        })
    }

    fn check_way_back(&self, far: &Router, theirs: &SubDomain, findings: &mut Findings) {
        let Self { router, bit, .. } = *self;
        // An adjacency with no remote-prefix may be the way back, and has had its warning.
        let may_lead_back = |adjacency: &Adjacency| {
            let remote = adjacency.remote_prefix;
            adjacency.kind == AdjacencyKind::Connected
                && remote.is_none_or(|it| it == router.prefix())
        };
        if theirs.flat_adjacencies().any(may_lead_back) {
            return;
        }
        let one_sided = format!(
            "{router}: the link of bit {bit} is one-sided, for {far} has no adjacency back"
        );
        if far.config.interfaces.iter().any(|interface| interface.core) {
            findings.warn(format!(
                "{one_sided}; a PCE that learns from BGP-LS will not use it"
            ));
        } else {
            findings.error(format!(
                "{one_sided} and no interface with core = true, so it would not accept the frames"
            ));
        }
    }
}

fn plain(files: &Files, router: &Router, ours: &SubDomain, findings: &mut Findings) {
    let id = ours.id;
    let others = || {
        files
            .members(id)
            .filter(|(other, _)| other.prefix() != router.prefix())
    };
    for (other, theirs) in others() {
        let listed = ours.bfers.iter().find(|bfer| bfer.prefix == other.prefix());
        match (listed.map(|bfer| bfer.bfr_id), theirs.bfr_id) {
            (Some(listed), own) if Some(listed) != own => findings.error(format!(
                "{router} lists {} with bfr-id {listed} in sub-domain {id}, but {other} has {}",
                other.prefix(),
                written(own)
            )),
            (None, Some(own)) => findings.warn(format!(
                "{router} cannot forward to {other}, for its bfers in sub-domain {id} lack bfr-id {own}"
            )),
            _ => {}
        }
    }
    // A neighbour's address does not say which router it is, so any that would accept will do.
    for neighbor in ours.neighbors.iter().filter(|_| others().next().is_some()) {
        let sent = neighbor.bift_id.unwrap_or(ours.bift_id);
        if !others()
            .any(|(_, theirs)| (theirs.bift_id, theirs.encapsulation) == (sent, ours.encapsulation))
        {
            findings.error(format!(
                "{router}: neighbor {} is sent bift-id {sent} as {}, which no other router of sub-domain {id} would accept",
                neighbor.address,
                written(ours.encapsulation)
            ));
        }
    }
}
