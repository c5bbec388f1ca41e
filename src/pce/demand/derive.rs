//! The flows that nobody has asked for, and that the ingress's rule of matching makes necessary.
//!
//! A flow wider than a source prefix, such as (*,G), gets one narrower flow for each prefix in it.
//! Two flows that cross, one narrower in source and the other in group, get one for the packets
//! that they have in common: the ingress would give those to the second alone.

use std::cmp::max_by_key;

use ipnet::IpNet;

use super::channels::{Channel, Channels};
use super::sources::Sources;
use crate::bier::Flow;

pub struct Derivation<'a, F> {
    pub channels: &'a Channels,
    pub sources: &'a Sources,
    /// Whether some router has a path for a flow in its own config.
    pub is_configured: F,
}

impl<F: Fn(Flow) -> bool> Derivation<'_, F> {
    /// Whether the flow stands for one source prefix of a wanted flow, or for a crossing of two.
    pub fn is_derived(&self, flow: Flow) -> bool {
        let wider = || {
            self.channels
                .flows()
                .covering(flow)
                .filter(move |(wide, _)| **wide != flow)
        };
        let same_group = || wider().filter(move |(wide, _)| wide.group == flow.group);
        let same_source = || wider().filter(move |(wide, _)| wide.source == flow.source);
        let is_one_prefix = self.sources.is_prefix(flow.rd, flow.source)
            && same_group().any(|(_, channel)| channel.has_demand());
        is_one_prefix || same_group().any(|a| same_source().any(|b| self.compete([a, b])))
    }

    /// One flow for each source prefix that is narrower than this one's.
    pub fn prefixes(&self, flow: Flow) -> impl Iterator<Item = Flow> {
        let is_wanted = self
            .channels
            .flows()
            .get(&flow)
            .is_some_and(Channel::has_demand);
        let prefixes = self.sources.prefixes_in(flow.rd, flow.source);
        let narrower = prefixes.filter(move |source| is_wanted && *source != flow.source);
        narrower.map(move |source| Flow { source, ..flow })
    }

    /// One flow wherever another crosses this one.
    pub fn crossings(&self, flow: Flow) -> Vec<Flow> {
        let flows = self.channels.flows();
        let Some(channel) = flows.get(&flow) else {
            return Vec::new();
        };
        let rivals = flows
            .crossing(flow)
            .filter(|&other| self.compete([(&flow, channel), other]));
        let common = rivals.map(|(other, _)| Flow {
            rd: flow.rd,
            group: max_by_key(flow.group, other.group, IpNet::prefix_len),
            source: max_by_key(flow.source, other.source, IpNet::prefix_len),
        });
        common.collect()
    }

    /// Whether both have egresses of their own. Two paths in a router's config are its own affair.
    fn compete(&self, flows: [(&Flow, &Channel); 2]) -> bool {
        let has_egresses = |(flow, channel): &(&Flow, &Channel)| {
            channel.has_demand() || (self.is_configured)(**flow)
        };
        flows.iter().any(|(_, channel)| channel.has_demand()) && flows.iter().all(has_egresses)
    }
}
