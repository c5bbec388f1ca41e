//! The reply to `ping` and `trace`, made from the routers' answers and, on a PCE, its plan.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::FlowColumns;
use crate::bier::oam::code;
use crate::model::inquiry::{NextHop, Outcome, Probe, Response};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct ProbeReport {
    #[serde(flatten)]
    pub flow: FlowColumns,
    /// Every egress answered.
    pub ok: bool,
    /// A ping lists the egresses. A trace lists each router after the one that it comes from.
    pub hops: Vec<HopRow>,
    pub problems: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct HopRow {
    pub router: String,
    /// These two are for a trace. Each packet that the ingress sends starts again at depth 0.
    pub depth: Option<u8>,
    pub from: Option<String>,
    pub egress: bool,
    /// Absent if it did not answer.
    pub round_trip_us: Option<u32>,
    pub remark: Option<String>,
}

/// What a PCE expects of a tree.
#[derive(Default)]
pub struct Plan {
    pub egresses: BTreeSet<IpAddr>,
    /// From and to. There are none in plain BIER.
    pub links: BTreeSet<[IpAddr; 2]>,
}

pub struct Reporter<'a> {
    pub probe: Probe,
    pub responses: &'a [Response],
    pub outcome: &'a Outcome,
    pub plan: Option<&'a Plan>,
    pub name_of: &'a dyn Fn(IpAddr) -> Option<String>,
}

fn is_egress(response: &Response) -> bool {
    [code::ONLY_BFER, code::ONE_OF_THE_BFERS].contains(&response.code)
}

impl Reporter<'_> {
    pub fn report(&self) -> ProbeReport {
        let mut problems = Vec::from_iter(self.responses.iter().flat_map(|it| self.faults(it)));
        let missing = self.missing_egresses();
        let hops = if self.probe.is_trace {
            self.trace(&mut problems)
        } else {
            self.ping(&missing)
        };
        let mut has_unknown_gap = false;
        if self.plan.is_none() {
            let unowned = self
                .outcome
                .unanswered
                .iter()
                .filter(|(_, bfer)| bfer.is_none());
            let bits = Vec::from_iter(unowned.map(|(bit, _)| bit));
            has_unknown_gap = !bits.is_empty();
            problems.extend(
                has_unknown_gap.then(|| format!("No router has answered for the bits {bits:?}.")),
            );
        }
        let unreached = missing.iter().map(|&at| self.address_name(at));
        problems.extend(unreached.map(|name| format!("The egress {name} does not answer.")));
        let mut said = BTreeSet::new();
        problems.retain(|problem| said.insert(problem.clone()));
        ProbeReport {
            flow: FlowColumns::of(Some(self.probe.flow)),
            ok: missing.is_empty() && !has_unknown_gap,
            hops,
            problems,
        }
    }

    fn address_name(&self, address: IpAddr) -> String {
        (self.name_of)(address).unwrap_or(address.to_string())
    }

    fn name(&self, response: &Response) -> String {
        let own = Some(response.details.name.clone()).filter(|name| !name.is_empty());
        let known = response.prefix.and_then(self.name_of).or(own);
        let address = response
            .prefix
            .or(response.interface)
            .map(|it| it.to_string());
        known
            .or(address)
            .unwrap_or(format!("BFR-id {}", response.bfr_id.unwrap_or(0)))
    }

    fn missing_egresses(&self) -> BTreeSet<IpAddr> {
        let Some(plan) = self.plan else {
            return self
                .outcome
                .unanswered
                .iter()
                .filter_map(|(_, bfer)| *bfer)
                .collect();
        };
        let answered = self.responses.iter().filter(|it| is_egress(it));
        &plan.egresses - &answered.filter_map(|it| it.prefix).collect()
    }

    fn faults(&self, response: &Response) -> Vec<String> {
        let name = self.name(response);
        let complaint = match response.code {
            code::ONLY_BFER | code::ONE_OF_THE_BFERS | code::FORWARDED => None,
            code::NO_ENTRY if !response.details.blocked.is_empty() => None,
            code::NO_ENTRY => Some("has no entry for any of the packet's bits".into()),
            code::SET_MISMATCH => {
                Some("takes the packet's BIFT-id for another set or sub-domain".into())
            }
            other => Some(format!("refuses the request with return code {other}")),
        };
        let blocked = response
            .details
            .blocked
            .iter()
            .map(|why| format!("cannot send to {why}"));
        let narrow = response.next.iter().filter(|next| self.is_too_narrow(next));
        let narrow = narrow.map(|next| {
            let (to, mtu, bytes) = (self.address_name(next.neighbor), next.mtu, self.outcome.bytes);
            format!("has an MTU of {mtu} towards {to}, and the packet has {bytes} bytes with its BIER header")
        });
        let all = complaint.into_iter().chain(blocked).chain(narrow);
        all.map(|fault| format!("{name} {fault}.")).collect()
    }

    fn is_too_narrow(&self, next: &NextHop) -> bool {
        next.mtu != 0 && u32::from(next.mtu) < self.outcome.bytes
    }

    fn row(&self, response: &Response) -> HopRow {
        HopRow {
            router: self.name(response),
            egress: is_egress(response),
            round_trip_us: Some(response.round_trip_us),
            ..HopRow::default()
        }
    }

    fn silent_row(&self, router: IpAddr) -> HopRow {
        HopRow {
            router: self.address_name(router),
            egress: self
                .plan
                .is_some_and(|plan| plan.egresses.contains(&router)),
            remark: Some("no answer".into()),
            ..HopRow::default()
        }
    }

    fn ping(&self, missing: &BTreeSet<IpAddr>) -> Vec<HopRow> {
        let answered = self.responses.iter().filter(|it| is_egress(it));
        let mut rows = Vec::from_iter(answered.map(|it| self.row(it)));
        rows.sort_by_key(|row| (row.router.clone(), row.round_trip_us));
        rows.dedup_by_key(|row| row.router.clone());
        rows.extend(missing.iter().map(|&at| HopRow {
            egress: true,
            ..self.silent_row(at)
        }));
        rows
    }

    /// The router that sent a response's request on, and whether it is known to have done so directly.
    fn parent(&self, child: &Response) -> Option<(usize, bool)> {
        let all = self.responses.iter().enumerate().rev();
        let mut above = all.filter(|(_, it)| it.packet == child.packet && it.depth < child.depth);
        let direct = above
            .clone()
            .find(|(_, it)| it.next.iter().any(|next| next.leads_to(child)));
        let detour = || above.clone().find(|(_, it)| it.details.is_diverting);
        let found = direct
            .or_else(detour)
            .or_else(|| above.find(|(_, it)| !it.next.is_empty()));
        found.map(|(place, _)| (place, direct.is_some()))
    }

    fn trace(&self, problems: &mut Vec<String>) -> Vec<HopRow> {
        let mut children = BTreeMap::<Option<usize>, Vec<(usize, bool)>>::new();
        for (place, response) in self.responses.iter().enumerate() {
            let (parent, is_direct) = self.parent(response).unzip();
            children
                .entry(parent)
                .or_default()
                .push((place, is_direct != Some(false)));
        }
        let mut rows = Vec::new();
        let roots = children.remove(&None).unwrap_or_default();
        let mut pending = Vec::from_iter(
            roots
                .into_iter()
                .rev()
                .map(|root| (root, None::<&Response>, 0u8)),
        );
        while let Some(((place, is_direct), parent, depth)) = pending.pop() {
            let (response, below) = (
                &self.responses[place],
                children.remove(&Some(place)).unwrap_or_default(),
            );
            let departure = parent.and_then(|parent| self.departure(parent, response, is_direct));
            problems.extend(
                departure
                    .iter()
                    .map(|how| format!("{} is reached {how}.", self.name(response))),
            );
            rows.push(HopRow {
                depth: Some(depth),
                from: parent.map(|parent| self.name(parent)),
                remark: departure,
                ..self.row(response)
            });
            let below_depth = depth.saturating_add(1);
            for silent in self.silent_neighbors(response) {
                let (name, from) = (self.address_name(silent), self.name(response));
                problems.push(format!("The trace stops between {from} and {name}."));
                rows.push(HopRow {
                    depth: Some(below_depth),
                    from: Some(from),
                    ..self.silent_row(silent)
                });
            }
            pending.extend(
                below
                    .into_iter()
                    .rev()
                    .map(|child| (child, Some(response), below_depth)),
            );
        }
        rows
    }

    /// Those that a router sends to, or should, and that have not answered.
    fn silent_neighbors(&self, response: &Response) -> BTreeSet<IpAddr> {
        let has_answered = |next: &NextHop| {
            self.responses
                .iter()
                .any(|it| it.packet == response.packet && next.leads_to(it))
        };
        let sent_to = response.next.iter().filter(|next| !has_answered(next));
        let Some(plan) = self.plan.filter(|plan| !plan.links.is_empty()) else {
            return sent_to.map(|next| next.neighbor).collect();
        };
        let planned = plan
            .links
            .iter()
            .filter(|[from, _]| Some(*from) == response.prefix);
        let is_silent = |to: &IpAddr| self.responses.iter().all(|it| it.prefix != Some(*to));
        let planned = BTreeSet::from_iter(planned.map(|[_, to]| *to).filter(is_silent));
        if planned.is_empty() {
            sent_to.map(|next| next.neighbor).collect()
        } else {
            planned
        }
    }

    /// How a hop differs from the plan.
    fn departure(&self, parent: &Response, child: &Response, is_direct: bool) -> Option<String> {
        if !is_direct && parent.details.is_diverting {
            return Some(format!("by a detour from {}", self.name(parent)));
        }
        let links = &self.plan.filter(|plan| !plan.links.is_empty())?.links;
        let (from, to) = parent.prefix.zip(child.prefix)?;
        let plan = match links.iter().find(|[_, end]| *end == to) {
            _ if links.contains(&[from, to]) => return None,
            Some([planned, _]) => format!("which has it behind {}", self.address_name(*planned)),
            None => "which does not pass it".into(),
        };
        Some(format!("off the plan, {plan}"))
    }
}
