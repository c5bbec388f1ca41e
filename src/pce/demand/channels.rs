//! The flows that are wanted or installed, and who wants each.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use crate::api::ManualPath;
use crate::bier::{Flow, Rd, is_link_local_group};
use crate::model::{FlowMap, widen};
use crate::pce::change::Change;
use crate::pce::shares::{Account, Shares};

/// No more flows are derived from others once there are this many in all.
const MAX_FLOWS: usize = 1 << 20;

#[derive(Default)]
pub struct Channel {
    pub members: Vec<Member>,
    pub manual: Option<Box<ManualPath>>,
    /// Whose joins it was derived for.
    sponsor: Option<Account>,
}

/// One join.
#[derive(Clone, Copy)]
pub struct Member {
    /// By the address of its session.
    pub router: IpAddr,
    pub plsp_id: u32,
    pub sub_domain: Option<u8>,
    pub receivers: u32,
}

pub struct Channels {
    flows: FlowMap<Channel>,
    /// The same flows, [`turned`].
    by_source: BTreeSet<Flow>,
    manual_names: BTreeMap<String, Flow>,
    limit: usize,
    shares: Shares,
    /// Those that need a derived flow for which there was no room.
    crowded_out: BTreeSet<Flow>,
    changes: Vec<Change>,
}

impl Default for Channels {
    fn default() -> Self {
        Self {
            flows: FlowMap::default(),
            by_source: BTreeSet::new(),
            manual_names: BTreeMap::new(),
            limit: MAX_FLOWS,
            shares: Shares::default(),
            crowded_out: BTreeSet::new(),
            changes: Vec::new(),
        }
    }
}

impl Channel {
    pub fn receivers(&self) -> u32 {
        let counts = self.members.iter().map(|member| member.receivers);
        counts.fold(0, u32::saturating_add)
    }

    pub fn has_demand(&self) -> bool {
        !self.members.is_empty() || self.manual.is_some()
    }
}

/// Why no tree can carry a flow, if none can.
pub fn flaw(flow: &Flow) -> Option<&'static str> {
    let group = flow.group.addr();
    if !group.is_multicast() || is_link_local_group(group) {
        return Some("the group is not a routable multicast address");
    }
    let is_mixed = flow.source.addr().is_ipv4() != group.is_ipv4();
    is_mixed.then_some("the source and the group are of different families")
}

/// With its source and its group exchanged, so that it sorts by source.
fn turned(Flow { rd, group, source }: Flow) -> Flow {
    Flow {
        rd,
        group: source,
        source: group,
    }
}

impl Channels {
    pub fn flows(&self) -> &FlowMap<Channel> {
        &self.flows
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    #[cfg(test)]
    pub fn set_limit(&mut self, limit: usize) {
        self.limit = limit;
    }

    pub fn crowded_out(&self) -> impl Iterator<Item = Flow> {
        self.crowded_out.iter().copied()
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    fn entry(&mut self, flow: Flow) -> &mut Channel {
        if self.flows.get(&flow).is_none() {
            self.by_source.insert(turned(flow));
        }
        self.flows.entry(flow)
    }

    /// An ingress has a tree for the flow, whether or not anyone is known to want it.
    pub fn note_installed(&mut self, flow: Flow) {
        self.entry(flow);
    }

    pub fn remove(&mut self, flow: Flow) {
        self.by_source.remove(&turned(flow));
        if let Some(sponsor) = self.flows.remove(&flow).and_then(|channel| channel.sponsor) {
            self.shares.release(sponsor);
        }
        self.crowded_out.remove(&flow);
        self.changes
            .extend(self.crowded_out.first().copied().map(Change::Flow));
    }

    /// Adds the flows that `parent` needs, as far as there is room. Returns those that are new.
    pub fn derive(&mut self, parent: Flow, mut needed: Vec<Flow>) -> Vec<Flow> {
        self.crowded_out.remove(&parent);
        needed.retain(|&flow| self.flows.get(&flow).is_none() && self.add_derived(flow, parent));
        self.changes
            .extend(needed.iter().copied().map(Change::Flow));
        needed
    }

    fn add_derived(&mut self, flow: Flow, parent: Flow) -> bool {
        let free = self.limit.saturating_sub(self.flows.len());
        let sponsor = self.shares.least_charged(self.accounts(flow));
        if free == 0 || sponsor.is_some_and(|sponsor| !self.shares.admits(sponsor, free)) {
            self.crowded_out.insert(parent);
            return false;
        }
        self.entry(flow).sponsor = sponsor;
        if let Some(sponsor) = sponsor {
            self.shares.charge(sponsor);
        }
        true
    }

    /// What a report leaves out stays as it was. True if the join is new, or in a new sub-domain.
    pub fn join(
        &mut self,
        flow: Flow,
        lsp: (IpAddr, u32),
        sub_domain: Option<u8>,
        receivers: Option<u32>,
    ) -> bool {
        let members = &mut self.entry(flow).members;
        let is_news = match members
            .iter_mut()
            .find(|old| (old.router, old.plsp_id) == lsp)
        {
            Some(member) => {
                member.receivers = receivers.unwrap_or(member.receivers);
                sub_domain.is_some()
                    && std::mem::replace(&mut member.sub_domain, sub_domain) != sub_domain
            }
            None => {
                members.push(Member {
                    router: lsp.0,
                    plsp_id: lsp.1,
                    sub_domain,
                    receivers: receivers.unwrap_or(1),
                });
                true
            }
        };
        self.changes
            .extend(is_news.then_some(Change::Egresses(flow)));
        is_news
    }

    pub fn leave(&mut self, flow: Flow, lsp: (IpAddr, u32)) {
        let members = &mut self.entry(flow).members;
        members.retain(|member| (member.router, member.plsp_id) != lsp);
        self.changes.push(Change::Egresses(flow));
    }

    pub fn manual(&self, flow: Flow) -> Option<&ManualPath> {
        self.flows.get(&flow)?.manual.as_deref()
    }

    pub fn manual_flow(&self, name: &str) -> Option<Flow> {
        self.manual_names.get(name).copied()
    }

    pub fn manual_flows(&self) -> impl Iterator<Item = Flow> {
        self.manual_names.values().copied()
    }

    /// Replaces the path that has its name, and the one that has its flow.
    pub fn set_manual(&mut self, path: ManualPath) {
        let flow = path.flow;
        for replaced in self.manual_flow(&path.name).into_iter().chain([flow]) {
            self.remove_manual(replaced);
        }
        self.manual_names.insert(path.name.clone(), flow);
        self.entry(flow).manual = Some(Box::new(path));
        self.changes.push(Change::Egresses(flow));
    }

    pub fn remove_manual(&mut self, flow: Flow) {
        if let Some(path) = self
            .flows
            .get_mut(&flow)
            .and_then(|channel| channel.manual.take())
        {
            self.manual_names.remove(&path.name);
            self.changes.push(Change::Egresses(flow));
        }
    }

    /// The members of a flow and of every wider one, which all receive its packets.
    pub fn members(&self, flow: Flow) -> impl Iterator<Item = &Member> {
        let covering = self.flows.covering(flow);
        covering.flat_map(|(_, channel)| &channel.members)
    }

    /// Those that a tree of this flow could be charged to.
    pub fn accounts(&self, flow: Flow) -> impl Iterator<Item = Account> {
        self.flows.covering(flow).flat_map(|(joined, channel)| {
            channel.members.iter().map(|member| Account {
                router: member.router,
                any_source: joined.is_any_source(),
            })
        })
    }

    pub fn receivers(&self, flow: Flow) -> u32 {
        let counts = self
            .flows
            .covering(flow)
            .map(|(_, channel)| channel.receivers());
        counts.fold(0, u32::saturating_add)
    }

    /// The flows whose source lies in `prefix`.
    pub fn sourced_in(&self, rd: Rd, prefix: IpNet) -> impl Iterator<Item = Flow> {
        self.starting_at(rd, prefix)
            .take_while(move |flow| prefix.contains(&flow.source))
    }

    /// The flows that have any source in common with `prefix`.
    pub fn touching(&self, rd: Rd, prefix: IpNet) -> impl Iterator<Item = Flow> {
        let wider_sources =
            (0..prefix.prefix_len()).filter_map(move |length| widen(prefix, length));
        let wider = wider_sources.flat_map(move |source| {
            self.starting_at(rd, source)
                .take_while(move |flow| flow.source == source)
        });
        self.sourced_in(rd, prefix).chain(wider)
    }

    fn starting_at(&self, rd: Rd, source: IpNet) -> impl Iterator<Item = Flow> {
        let group = IpNet::default();
        let flows = self
            .by_source
            .range(turned(Flow { rd, group, source })..)
            .copied()
            .map(turned);
        flows.take_while(move |flow| flow.rd == rd)
    }
}
