//! What `status` has to say about membership.

use std::net::IpAddr;
use std::time::Instant;

use super::Receivers;
use super::lan::{Lan, version};
use super::refusals::describe;
use super::upstream::WIDEST_PREFIX_BITS;
use crate::config::agent::{ForwardWhen, ReceiverMode};
use crate::membership::{Family, Ignored, Role, Version};
use crate::model::network::Bridge;

impl Lan {
    pub fn problems(&self, now: Instant) -> Vec<String> {
        let (name, mut out) = (&*self.name, Vec::new());
        if let Some(flow) = self.upstream.unjoined.first() {
            out.push(format!(
                "{name}: upstream-join skips {} flow(s), such as {flow}, for having too many groups; \
                 use prefixes of at most {} groups, or make this a router port of the switch",
                self.upstream.unjoined.len(),
                1 << WIDEST_PREFIX_BITS
            ));
        }
        // A link that is missing or down is reported with the other links.
        let (Some(mode), Some(_)) = (self.config.receivers, self.ifindex()) else {
            return out;
        };
        match self.bridge() {
            Some(bridge) => self.bridge_problems(mode, bridge, &mut out),
            None if mode == ReceiverMode::Bridge => out.push(format!(
                "{name} is not a bridge, so it is only listened to; \
                 set receivers to \"querier\" or \"listen\""
            )),
            None => {}
        }
        let lacking = Family::BOTH.into_iter().filter(|&f| self.lacks_querier(f));
        let lacking = Vec::from_iter(lacking.map(Family::protocol)).join(" or ");
        if !lacking.is_empty() {
            let bridge = self
                .bridge()
                .map_or("", |_| ", or mcast_querier 1 on the bridge");
            out.push(format!(
                "{name}: no {lacking} querier is heard, so groups will age out; \
                 set receivers = \"querier\"{bridge}"
            ));
        }
        for family in Family::BOTH {
            self.querier_problems(now, family, &mut out);
        }
        let lifetime = self
            .router
            .querier(Family::V4)
            .timing()
            .membership_interval();
        for cause in [Ignored::GroupLimit, Ignored::SourceLimit] {
            let recent = self
                .refusals
                .latest(cause)
                .is_some_and(|at| now < at + lifetime);
            if recent || cause == Ignored::GroupLimit && self.snooped.waiting() > 0 {
                let (why, advice) = describe(cause);
                out.push(format!("{name}: joins are refused because {why}; {advice}"));
            }
        }
        out
    }

    fn bridge_problems(&self, mode: ReceiverMode, bridge: &Bridge, out: &mut Vec<String>) {
        let name = &*self.name;
        let set = format!("`ip link set {name} type bridge");
        let lost = Family::BOTH
            .iter()
            .any(|&f| self.other_querier(f).is_some());
        match (mode, bridge.snooping) {
            (ReceiverMode::Bridge, false) => out.push(format!(
                "{name}: snooping is off, as happens when the bridge's table outgrows \
                 mcast_hash_max ({}); members are kept, and every port is flooded; \
                 run {set} mcast_hash_max {} mcast_snooping 1`",
                bridge.hash_max,
                u64::from(bridge.hash_max) * 4
            )),
            (ReceiverMode::Bridge, true) => {
                let settings = [
                    (Family::V4, "igmp", bridge.igmp_version),
                    (Family::V6, "mld", bridge.mld_version),
                ];
                for (family, key, number) in settings {
                    let snoops = Version::numbered(family, number);
                    if snoops < Version::V3 && version(&self.config, family) == Version::V3 {
                        out.push(format!(
                            "{name}: the bridge runs {}, so its table has no sources: a join of \
                             one source is ignored in the SSM range, and gets every source \
                             elsewhere; run {set} mcast_{key}_version {}`, or accept it with \
                             {key}-version = {number}",
                            snoops.name(family),
                            Version::V3.number(family)
                        ));
                    }
                }
            }
            // The bridge takes us for a router only while our queries win.
            (_, true) if !bridge.permanent_router && (mode == ReceiverMode::Listen || lost) => out
                .push(format!(
                    "{name}: we are not the querier, so the bridge may keep IGMPv1, IGMPv2 and \
                     MLDv1 reports from us; run {set} mcast_router 2`"
                )),
            _ => {}
        }
    }

    /// The querier, if that is another router.
    fn other_querier(&self, family: Family) -> Option<IpAddr> {
        let querier = self.router.querier(family);
        querier
            .address()
            .filter(|_| querier.role() == Role::Listener)
    }

    fn querier_problems(&self, now: Instant, family: Family, out: &mut Vec<String>) {
        let (name, protocol) = (&*self.name, family.protocol());
        let querier = self.router.querier(family);
        if self.config.receivers != Some(ReceiverMode::Querier) {
            return;
        }
        if let Some((address, heard)) = querier.mismatch(now) {
            out.push(format!(
                "{name}: {address} sends {} queries and we are set to {}; all queriers on a link \
                 must use one version, so change it there, or set {}-version = {}",
                heard.name(family),
                querier.settings().version.name(family),
                protocol.to_lowercase(),
                heard.number(family)
            ));
        }
        if let Some(other) = self.other_querier(family)
            && !self.delivers(family)
            && !self.is_on_link(other)
        {
            out.push(format!(
                "{name}: the {protocol} querier is {other}, which is in none of its subnets, and \
                 with forward = \"if-querier\" we deliver nothing; stop its queries, unless it \
                 delivers"
            ));
        }
        match querier.settings().address {
            None if self.families[family as usize].in_use => out.push(format!(
                "{name} has no link-local address to send MLD queries from; enable IPv6 on it"
            )),
            Some(own) if own.is_unspecified() && self.config.forward == ForwardWhen::IfQuerier => {
                out.push(format!(
                    "{name} has no IPv4 address, so no election can settle which router \
                     forwards; give it one"
                ));
            }
            _ => {}
        }
    }
}

impl Receivers {
    pub fn problems(&self, now: Instant) -> Vec<String> {
        let lans = self.lans.values();
        lans.flat_map(|lan| lan.problems(now)).collect()
    }
}
