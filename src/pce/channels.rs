//! For each flow: who wants it, which ingresses have it, and whether it needs planning again.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use super::flow_map::{FlowMap, widen};
use super::queue::Queue;
use super::router::Key;
use crate::api::ManualPath;
use crate::bier::{Flow, Rd, is_link_local_group};

/// No more flows are derived from others once there are this many in all.
const MAX_FLOWS: usize = 1 << 20;

#[derive(Default)]
pub struct Channel {
    pub members: Vec<Member>,
    pub manual: Option<Box<ManualPath>>,
    /// The routers, by session address, that have an install for this flow.
    pub legs: Vec<IpAddr>,
}

/// One join.
#[derive(Clone, Copy)]
pub struct Member {
    /// By session address.
    pub router: IpAddr,
    pub plsp_id: u32,
    pub sub_domain: Option<u8>,
    pub receivers: u32,
}

/// What is planned at one go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Task {
    Flow(Flow),
    /// A router's path that has no one flow.
    Lsp(IpAddr, u32),
}

impl Task {
    pub fn of(router: IpAddr, key: Key) -> Self {
        match key {
            Key::Flow(flow) => Self::Flow(flow),
            Key::Lsp(plsp_id) => Self::Lsp(router, plsp_id),
        }
    }
}

pub struct Channels {
    pub map: FlowMap<Channel>,
    /// The same flows, as (RD, source, group).
    by_source: BTreeSet<(Rd, IpNet, IpNet)>,
    pub manual_names: BTreeMap<String, Flow>,
    pub dirty: Queue<Task>,
    /// Planned with an egress unreached, or with bits kept on trust.
    pub incomplete: BTreeSet<Task>,
    /// Wanted, but with no ingress.
    pub sourceless: BTreeSet<Flow>,
    /// Those that need a derived flow for which there was no room.
    pub crowded_out: BTreeSet<Flow>,
    pub max_flows: usize,
}

impl Default for Channels {
    fn default() -> Self {
        Self {
            map: FlowMap::default(),
            by_source: BTreeSet::new(),
            manual_names: BTreeMap::new(),
            dirty: Queue::default(),
            incomplete: BTreeSet::new(),
            sourceless: BTreeSet::new(),
            crowded_out: BTreeSet::new(),
            max_flows: MAX_FLOWS,
        }
    }
}

impl Channel {
    pub fn receivers(&self) -> u32 {
        self.members
            .iter()
            .fold(0, |sum, member| sum.saturating_add(member.receivers))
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
    (flow.source.addr().is_ipv4() != group.is_ipv4())
        .then_some("the source and the group are of different families")
}

impl Channels {
    pub fn entry(&mut self, flow: Flow) -> &mut Channel {
        self.by_source.insert((flow.rd, flow.source, flow.group));
        self.map.entry(flow)
    }

    pub fn remove(&mut self, flow: Flow) {
        self.by_source.remove(&(flow.rd, flow.source, flow.group));
        self.map.remove(&flow);
        (self.dirty).extend(self.crowded_out.pop_first().map(Task::Flow));
    }

    /// Adds a flow that `parent` needs, if there is room. True if it is new.
    pub fn derive(&mut self, flow: Flow, parent: Flow) -> bool {
        if self.map.get(&flow).is_some() {
            return false;
        }
        if self.map.len() >= self.max_flows {
            self.crowded_out.insert(parent);
            return false;
        }
        self.entry(flow);
        self.dirty.push(Task::Flow(flow));
        true
    }

    /// True if the router was not a member in this sub-domain.
    pub fn join(&mut self, flow: Flow, member: Member) -> bool {
        let members = &mut self.entry(flow).members;
        let same = |old: &&mut Member| (old.router, old.plsp_id) == (member.router, member.plsp_id);
        let news = match members.iter_mut().find(same) {
            Some(old) => std::mem::replace(old, member).sub_domain != member.sub_domain,
            None => {
                members.push(member);
                true
            }
        };
        if news {
            self.touch(flow);
        }
        news
    }

    pub fn leave(&mut self, flow: Flow, router: IpAddr, plsp_id: u32) {
        let members = &mut self.entry(flow).members;
        members.retain(|member| (member.router, member.plsp_id) != (router, plsp_id));
        self.touch(flow);
    }

    pub fn set_manual(&mut self, path: ManualPath) {
        let flow = path.flow;
        self.manual_names.insert(path.name.clone(), flow);
        self.entry(flow).manual = Some(Box::new(path));
        self.touch(flow);
    }

    /// The members of a flow and of every wider one, which all receive its packets.
    pub fn members(&self, flow: Flow) -> impl Iterator<Item = &Member> {
        (self.map.covering(flow)).flat_map(|(_, channel)| &channel.members)
    }

    pub fn receivers(&self, flow: Flow) -> u32 {
        (self.map.covering(flow)).fold(0, |sum, (_, channel)| {
            sum.saturating_add(channel.receivers())
        })
    }

    /// The egresses of a flow have changed, and with them those of every narrower one.
    pub fn touch(&mut self, flow: Flow) {
        let within = self.map.within(flow);
        self.dirty.extend(within.map(|(flow, _)| Task::Flow(*flow)));
    }

    /// The flows whose source lies in `prefix`.
    pub fn sourced_in(&self, rd: Rd, prefix: IpNet) -> impl Iterator<Item = Flow> {
        self.starting_at(rd, prefix)
            .take_while(move |flow| prefix.contains(&flow.source))
    }

    /// The ingresses for `prefix` have changed.
    pub fn touch_source(&mut self, rd: Rd, prefix: IpNet) {
        let wider = (0..prefix.prefix_len()).filter_map(|length| widen(prefix, length));
        let wider = wider.flat_map(|source| {
            (self.starting_at(rd, source)).take_while(move |flow| flow.source == source)
        });
        let flows: Vec<Flow> = self.sourced_in(rd, prefix).chain(wider).collect();
        self.dirty.extend(flows.into_iter().map(Task::Flow));
    }

    pub fn touch_incomplete(&mut self) {
        self.dirty.extend(self.incomplete.iter().copied());
    }

    fn starting_at(&self, rd: Rd, source: IpNet) -> impl Iterator<Item = Flow> {
        (self.by_source.range((rd, source, IpNet::default())..))
            .map(|&(rd, source, group)| Flow { rd, group, source })
            .take_while(move |flow| flow.rd == rd)
    }
}
