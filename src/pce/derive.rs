//! The flows that nobody has asked for, and that the ingress's rule of matching makes necessary.
//!
//! A flow wider than a source prefix, such as (*,G), gets one narrower flow for each prefix in it.
//! Two flows that cross, one narrower in source and the other in group, get one for the packets
//! that they have in common: the ingress would give those to the second alone.

use std::cmp::max_by_key;

use ipnet::IpNet;

use super::Pce;
use super::channels::Channel;
use super::router::Key;
use crate::bier::Flow;

impl Pce {
    /// Whether the flow stands for one source prefix of a wanted flow, or for a crossing of two.
    pub(super) fn is_derived(&self, flow: Flow) -> bool {
        let wider = || {
            self.channels
                .map
                .covering(flow)
                .filter(move |(wide, _)| **wide != flow)
        };
        let same_group = || wider().filter(move |(wide, _)| wide.group == flow.group);
        let same_source = || wider().filter(move |(wide, _)| wide.source == flow.source);
        self.sources.is_prefix(flow.rd, flow.source)
            && same_group().any(|(_, channel)| channel.has_demand())
            || same_group().any(|a| same_source().any(|b| self.compete([a, b])))
    }

    /// Makes sure of a flow for each source prefix inside this one's. False if there is none.
    pub(super) fn derive_prefixes(&mut self, flow: Flow) -> bool {
        let mut any = false;
        for source in self.sources.prefixes_in(flow.rd, flow.source) {
            any |= source != flow.source;
            self.channels.derive(Flow { source, ..flow }, flow);
        }
        any
    }

    /// Makes sure of a flow wherever another crosses this one. True if any is new.
    pub(super) fn derive_crossings(&mut self, flow: Flow) -> bool {
        let Some(channel) = self.channels.map.get(&flow) else {
            return false;
        };
        let rivals = (self.channels.map.crossing(flow))
            .filter(|&other| self.compete([(&flow, channel), other]));
        let common = rivals.map(|(other, _)| Flow {
            rd: flow.rd,
            group: max_by_key(flow.group, other.group, IpNet::prefix_len),
            source: max_by_key(flow.source, other.source, IpNet::prefix_len),
        });
        let mut any = false;
        for narrow in Vec::from_iter(common) {
            any |= self.channels.derive(narrow, flow);
        }
        any
    }

    /// Whether both have egresses of their own. Two paths in a router's config are its own affair.
    fn compete(&self, flows: [(&Flow, &Channel); 2]) -> bool {
        let is_configured = |flow: Flow, channel: &Channel| {
            let mut routers = channel.legs.iter().filter_map(|leg| self.routers.get(leg));
            routers.any(|router| router.own_path(Key::Flow(flow)).is_some())
        };
        flows.iter().any(|(_, channel)| channel.has_demand())
            && (flows.iter())
                .all(|(flow, channel)| channel.has_demand() || is_configured(**flow, channel))
    }
}
