//! The first link of `why`: who wants a flow here, or why a join came to nothing.

use std::net::IpAddr;
use std::time::Instant;

use super::Receivers;
use super::lan::Lan;
use super::refusals::describe;
use crate::api::{Stage, Step};
use crate::bier::{Rd, is_link_local_group};
use crate::membership::{Family, Ignored};

fn step(finding: String, advice: Option<&str>) -> Step {
    Step {
        step: Stage::Membership,
        ok: advice.is_none(),
        finding,
        advice: advice.map(String::from),
    }
}

impl Lan {
    /// `None` if nobody here has asked for the group.
    fn explain(&self, now: Instant, source: IpAddr, group: IpAddr) -> Option<Step> {
        let (name, family) = (&*self.name, Family::of(group));
        let asked = self.asked(group);
        let broken = |finding, advice| Some(step(finding, Some(advice)));
        if !asked.admits(source) {
            return self.explain_refusal(now, group).or_else(|| match asked.is_empty() {
                true => None,
                false => broken(
                    format!("the members of {group} on {name} do not want source {source}"),
                    "compare the hosts' source filters, and ssm-map, with `bierctl show groups`",
                ),
            });
        }
        if self.ifindex().is_none() {
            let finding = format!("{name} has a member, but its state is {}", self.state());
            return broken(finding, "bring the interface up");
        }
        if self.is_local(source) {
            return broken(
                format!(
                    "{source} is in the subnets or `sources` of {name}, so it is never delivered there"
                ),
                "hosts there get it from the source itself; otherwise narrow `sources`",
            );
        }
        if !self.delivers(family) {
            let querier = self.router.querier(family).address();
            let querier = querier.map_or("nobody".into(), |address| address.to_string());
            return broken(
                format!(
                    "{name} has a member, but forward = \"if-querier\" and the querier is {querier}"
                ),
                "ask that router",
            );
        }
        let heard = self.router.table.groups().get(&group);
        let who = match heard.map(|state| state.last_reporter) {
            Some(Some(host)) => format!("last reported by {host}"),
            Some(None) => "kept until hosts answer".into(),
            None if self.snooped.wants().contains_key(&group) => "in the bridge's table".into(),
            None => "a static join".into(),
        };
        Some(step(format!("wanted on {name} ({who})"), None))
    }

    fn explain_refusal(&self, now: Instant, group: IpAddr) -> Option<Step> {
        let name = &*self.name;
        let policy = self.router.table.policy();
        let (_, screened) = policy.screen(group, self.snooped.asked(group));
        let waiting = self
            .snooped
            .is_waiting(group)
            .then_some(Ignored::GroupLimit);
        let (cause, which) = match screened.or(waiting) {
            Some(cause) => (cause, format!("the join in the table of {name} is ignored")),
            None => {
                let refusal = self.refusals.latest_for(group)?;
                let (host, age) = (refusal.host?, now.duration_since(refusal.at));
                let timing = self.router.querier(Family::of(group)).timing();
                if age > timing.membership_interval() {
                    return None;
                }
                let age = age.as_secs();
                let which = format!("the join from {host} on {name} was ignored {age} s ago");
                (refusal.cause, which)
            }
        };
        let (why, advice) = describe(cause);
        Some(step(format!("{which}: {why}"), Some(advice)))
    }

    fn forbids(&self, group: IpAddr) -> bool {
        self.config.receivers.is_some() && !self.router.table.policy().allows(group)
    }
}

impl Receivers {
    /// A good step for each interface that gets the flow. If none does, one broken step; but none
    /// at all if no interface of the VPN can have members.
    pub fn explain(&self, now: Instant, rd: Rd, source: IpAddr, group: IpAddr) -> Vec<Step> {
        let lans = Vec::from_iter(self.lans.values().filter(|lan| {
            lan.config.rd() == rd && (lan.config.receivers.is_some() || !lan.statics.is_empty())
        }));
        let steps = lans
            .iter()
            .filter_map(|lan| lan.explain(now, source, group));
        let (good, mut broken): (Vec<_>, Vec<_>) = steps.partition(|step| step.ok);
        if !good.is_empty() || lans.is_empty() {
            return good;
        }
        if is_link_local_group(group) {
            let finding = format!("{group} is link-local, and never routed");
            return vec![step(finding, Some("use a group of wider scope"))];
        }
        if broken.is_empty() {
            let names = Vec::from_iter(lans.iter().map(|lan| &*lan.name)).join(", ");
            let down = lans.iter().find(|lan| lan.ifindex().is_none());
            let forbidding = lans.iter().find(|lan| lan.forbids(group));
            let advice = (down.map(|lan| format!("{} is {}: bring it up", lan.name, lan.state())))
                .or_else(|| forbidding.map(|lan| format!("add it to allow-groups on {}", lan.name)))
                .or_else(|| lans.iter().flat_map(|lan| lan.problems(now)).next());
            let otherwise = "see that a host has joined, and look for ignored reports in `bierctl show interfaces`";
            let finding = format!("no host on {names} has joined {group}");
            broken.push(step(finding, Some(advice.as_deref().unwrap_or(otherwise))));
        }
        broken.truncate(1);
        broken
    }
}
