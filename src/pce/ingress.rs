//! Which routers could take a flow into the domain.

use std::cmp::Reverse;
use std::net::IpAddr;

use super::Pce;
use super::router::{Key, Presence};
use crate::bier::Flow;
use crate::config::pce::Standby;

#[derive(Clone, Copy)]
pub struct Candidate {
    /// Of its session.
    pub address: IpAddr,

    /// Its registration that covers the source.
    pub registration: Option<u32>,
    /// It could have registered the source and has not, so it may not have the source at all.
    pub doubtful: bool,
    /// Its place in the order of preference.
    pub place: u32,
}

#[derive(Default)]
pub struct Choice {
    /// Best first.
    pub candidates: Vec<Candidate>,
    pub hot: bool,
    /// A router that would be preferred may yet come back after our start.
    pub provisional: bool,
    /// Nothing here knows the source, so other PCEs are to be asked.
    pub foreign: bool,
}

impl Pce {
    /// Each router that the config or a registration names for a source, with its place.
    pub(super) fn local_ingresses(&self, flow: Flow) -> Vec<(IpAddr, u32)> {
        let entry = self.sources.entry(flow.rd, flow.source);
        if let Some(entry) = entry.filter(|entry| !entry.config.ingress.is_empty()) {
            return entry.config.ingress.iter().copied().zip(0..).collect();
        }
        let registered =
            (self.sources.registrations(flow.rd, flow.source)).filter_map(|(address, plsp_id)| {
                let router = self.routers.get(&address)?;
                let registration = router.registration(plsp_id)?;
                let admitted =
                    self.sources
                        .admit(flow.rd, flow.source, router.prefix, &registration.key);
                admitted
                    .ok()
                    .map(|()| (registration.prefix.prefix_len(), router.prefix))
            });
        let registered: Vec<(u8, IpAddr)> = registered.collect();
        // Like a route, the most specific registration wins.
        let mut best: Vec<(IpAddr, u32)> = (registered.iter())
            .filter(|(length, _)| *length == registered[0].0)
            .map(|(_, prefix)| (*prefix, 0))
            .collect();
        best.sort_unstable();
        best.dedup();
        best
    }

    pub(super) fn choose(&self, flow: Flow) -> Choice {
        let channel = self.channels.map.get(&flow);
        let entry = self.sources.entry(flow.rd, flow.source);
        let ordered = channel.and_then(|channel| channel.manual.as_ref()?.ingress);
        let mut named = ordered.map_or_else(|| self.local_ingresses(flow), |at| vec![(at, 0)]);
        if named.is_empty() && channel.is_some_and(|channel| !channel.has_demand()) {
            // Where two paths cross, nothing but they may know the ingress.
            let mut wider = self.channels.map.covering(flow);
            let ingress = wider.find_map(|(_, wide)| wide.manual.as_ref()?.ingress);
            named.extend(ingress.map(|at| (at, 0)));
        }
        let foreign = named.is_empty() && entry.is_none() && !flow.is_any_source();
        if foreign {
            named = self.asker.ingresses(flow.rd, flow.source);
            if named.is_empty() && self.asker.may_yet_answer(flow.rd, flow.source) {
                let legs = channel.iter().flat_map(|channel| &channel.legs);
                let legs = legs.filter_map(|leg| self.routers.get(leg));
                named = legs.map(|router| (router.prefix, 0)).collect();
            }
        }
        let keyed = ordered.is_none() && entry.is_some_and(|entry| entry.config.key_file.is_some());
        let mut candidates: Vec<Candidate> = (named.iter())
            .filter_map(|&(prefix, place)| self.candidate(flow, prefix, place))
            .filter(|candidate| !(keyed && candidate.doubtful))
            .collect();
        candidates.sort_by_key(|candidate| self.rank(flow, candidate));
        let awaited = |(prefix, _): &(IpAddr, u32)| {
            !self.router_at(*prefix).is_some_and(|(_, r)| r.has_synced)
        };
        let listed = entry.is_some_and(|entry| !entry.config.ingress.is_empty());
        Choice {
            candidates,
            hot: entry.is_some_and(|entry| entry.config.standby == Standby::Hot),
            provisional: self.recovery.is_holding() && (!listed || named.iter().any(awaited)),
            foreign,
        }
    }

    fn candidate(&self, flow: Flow, prefix: IpAddr, place: u32) -> Option<Candidate> {
        let (address, router) = self.router_at(prefix)?;
        let admitted = |plsp_id: &u32| {
            let admit = |key| {
                self.sources
                    .admit(flow.rd, flow.source, prefix, key)
                    .is_ok()
            };
            router.registration(*plsp_id).is_some_and(|r| admit(&r.key))
        };
        let registration = (self.sources.registrations(flow.rd, flow.source))
            .filter_map(|(at, plsp_id)| (at == address).then_some(plsp_id))
            .find(admitted);
        (router.has_synced && router.features.unusable().is_none()).then_some(Candidate {
            address,
            registration,
            doubtful: router.features.li && registration.is_none(),
            place,
        })
    }

    /// Lowest is best. A change of ingress costs packets, so the one in use beats preference.
    fn rank(&self, flow: Flow, candidate: &Candidate) -> impl Ord + use<> {
        let router = &self.routers[&candidate.address];
        let install = router.installs.get(&Key::Flow(flow));
        let in_use = install.is_some_and(|install| install.wanted.is_some());
        let firm = install.is_some_and(|install| install.is_installed() && !install.provisional);
        (
            candidate.doubtful,
            Reverse((firm, firm && in_use)),
            router.presence == Presence::Lost && !in_use,
            candidate.place,
            !in_use,
        )
    }
}
