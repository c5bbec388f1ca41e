//! `why`: from the joins to the tree on the ingress.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::MOST_NAMES;
use super::trees::hitch;
use crate::api::{Stage, Step};
use crate::bier::{Flow, Rd};
use crate::pce::Pce;
use crate::pce::install::Install;
use crate::pce::router::{Key, Router};

impl Pce {
    pub(super) fn why(&self, rd: Rd, source: IpAddr, group: IpAddr) -> Vec<Step> {
        let packet = Flow::new(rd, Some(source.into()), group.into());
        let carriers = self.carriers(packet);
        let mut steps = vec![self.explain_demand(packet, !carriers.is_empty())];
        if carriers.is_empty() {
            steps.push(self.explain_no_ingress(packet));
        }
        for (router, key, install) in carriers {
            let ingress = self.topology.router_name(router.prefix);
            steps.push(Step::ok(
                Stage::Ingress,
                format!("{ingress} takes {key} into the domain"),
            ));
            let bits = install.wanted.as_ref().map_or(&[][..], |tree| tree.bits());
            steps.push(match self.unreached_text(install) {
                Some(finding) => Step::broken(Stage::Tree, finding, "Look for it and its links in `bierctl show topology`, and at the source's exclude and max-cost."),
                None => Step::ok(Stage::Tree, format!("Bits {bits:?} reach every egress")),
            });
            steps.push(match hitch(router, key, install) {
                Some(hitch) => Step {
                    ok: hitch.advice.is_none(),
                    advice: hitch.advice.map(Into::into),
                    ..Step::ok(
                        Stage::Path,
                        format!("The tree is {}: {}", hitch.state, hitch.finding),
                    )
                },
                None => Step::ok(
                    Stage::Path,
                    format!("{ingress} holds the tree; `bierctl why` there follows the packets"),
                ),
            });
        }
        Step::up_to_the_break(steps)
    }

    /// The installs of the most specific flow that has any.
    fn carriers(&self, packet: Flow) -> Vec<(&Router, Key, &Install)> {
        let by_flow =
            self.channels.map.covering(packet).map(|(&flow, channel)| {
                let routers = channel.legs.iter().filter_map(|leg| self.routers.get(leg));
                let installs = routers.filter_map(|router| {
                    Some((
                        router,
                        Key::Flow(flow),
                        router.installs.get(&Key::Flow(flow))?,
                    ))
                });
                Vec::from_iter(installs.filter(|(.., install)| {
                    install.wanted.is_some() || !install.unreached.is_empty()
                }))
            });
        by_flow
            .into_iter()
            .find(|installs| !installs.is_empty())
            .unwrap_or_default()
    }

    fn explain_demand(&self, packet: Flow, is_carried: bool) -> Step {
        let routers: BTreeSet<_> = self
            .channels
            .members(packet)
            .map(|member| member.router)
            .collect();
        let mut names: Vec<_> = routers
            .iter()
            .take(MOST_NAMES)
            .map(|&router| self.name_at(router))
            .collect();
        names.extend(
            (routers.len() > MOST_NAMES).then(|| format!("{} more", routers.len() - MOST_NAMES)),
        );
        let mut manual = self
            .channels
            .map
            .covering(packet)
            .filter_map(|(_, channel)| channel.manual.as_ref());
        match manual.next() {
            _ if !names.is_empty() => {
                Step::ok(Stage::Membership, format!("Joined at {}", names.join(", ")))
            }
            Some(path) => Step::ok(
                Stage::Membership,
                format!("The path {} asks for it", path.name),
            ),
            None if is_carried => Step::ok(
                Stage::Membership,
                "Nobody has joined, but a router has a path for it",
            ),
            None => Step::broken(
                Stage::Membership,
                format!("No router has reported a join of {packet}"),
                "Run `bierctl why` on the receiver's router.",
            ),
        }
    }

    fn explain_no_ingress(&self, packet: Flow) -> Step {
        let source = packet.source.addr();
        let refused = self.routers.values().find_map(|router| {
            let mut covering = router
                .registrations()
                .filter(|(_, one)| one.rd() == packet.rd && one.prefix.contains(&source));
            covering.find_map(|(_, one)| Some((router.prefix, one.prefix, one.refusal?)))
        });
        let names: Vec<_> = self
            .local_ingresses(packet)
            .iter()
            .map(|(prefix, _)| self.topology.router_name(*prefix))
            .collect();
        match refused {
            Some((router, prefix, refusal)) => Step::broken(
                Stage::Registration,
                format!(
                    "{} registered {prefix}, and was refused: {refusal}",
                    self.topology.router_name(router)
                ),
                "Compare the [[source]] here with the router's `sources` and source-key-file.",
            ),
            None if names.is_empty() => Step::broken(
                Stage::Ingress,
                format!(
                    "No router has registered {source}, and no [[source]] or other PCE names an ingress for it"
                ),
                "Add it to `sources` on its router; without li, add a [[source]] here too.",
            ),
            None if self.recovery.is_learning() || self.has_backlog() => Step::broken(
                Stage::Ingress,
                "The flow waits to be planned",
                "Ask again in a moment.",
            ),
            None => Step::broken(
                Stage::Ingress,
                format!(
                    "The ingress is {}, which has no usable session, or has not registered with its key",
                    names.join(" or ")
                ),
                "See `bierctl show pce` here, and `bierctl status` there.",
            ),
        }
    }
}
