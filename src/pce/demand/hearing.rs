//! Which of a flow's cold standby ingresses hear its source, as far as they have been asked.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use crate::bier::Flow;
use crate::pce::change::Change;
use crate::pce::queue::Queue;
use crate::pcep::Session;
use crate::pcep::model::{Hearing, Watch};

/// Routers go by the addresses of their sessions. A question ends with its session.
#[derive(Default)]
pub struct Hearings {
    flows: BTreeMap<Flow, BTreeMap<IpAddr, Hearing>>,
    routers: HashMap<IpAddr, Asked>,
    awake: Queue<IpAddr>,
    changes: Vec<Change>,
}

#[derive(Default)]
struct Asked {
    count: usize,
    /// The flows that it is yet to be told to watch, or not to.
    unsent: BTreeSet<Flow>,
}

impl Hearings {
    /// These routers, and no others, are to watch the flow.
    pub fn ask(&mut self, flow: Flow, watchers: &[IpAddr]) {
        let mut old = self.flows.remove(&flow).unwrap_or_default();
        let mut new =
            BTreeMap::from_iter(old.extract_if(.., |address, _| watchers.contains(address)));
        for address in old.into_keys() {
            self.tell(address, flow).count -= 1;
        }
        for &address in watchers {
            let has_room = self
                .routers
                .get(&address)
                .is_none_or(|asked| asked.count < Watch::MOST);
            if has_room && !new.contains_key(&address) {
                new.insert(address, Hearing::Unsure);
                self.tell(address, flow).count += 1;
            }
        }
        self.flows.extend((!new.is_empty()).then_some((flow, new)));
    }

    fn tell(&mut self, address: IpAddr, flow: Flow) -> &mut Asked {
        self.awake.push(address);
        let asked = self.routers.entry(address).or_default();
        asked.unsent.insert(flow);
        asked
    }

    pub fn take_report(&mut self, address: IpAddr, Watch { flow, hearing }: Watch) {
        if let Some(known) = self
            .flows
            .get_mut(&flow)
            .and_then(|all| all.get_mut(&address))
        {
            *known = hearing.unwrap_or(Hearing::Unsure);
            self.changes.push(Change::Flow(flow));
        }
    }

    pub fn session_lost(&mut self, address: IpAddr) {
        if self.routers.remove(&address).is_some() {
            self.flows.retain(|_, all| {
                all.remove(&address);
                !all.is_empty()
            });
        }
    }

    /// Whether the router hears nothing of a flow that another hears steadily.
    pub fn is_deaf(&self, flow: Flow, address: IpAddr) -> bool {
        self.flows.get(&flow).is_some_and(|all| {
            all.get(&address) == Some(&Hearing::Silent)
                && all.values().any(|one| *one == Hearing::Steady)
        })
    }

    pub fn deaf(&self) -> impl Iterator<Item = (Flow, IpAddr)> {
        let all = self
            .flows
            .iter()
            .flat_map(|(flow, all)| all.keys().map(|address| (*flow, *address)));
        all.filter(|&(flow, address)| self.is_deaf(flow, address))
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    pub fn next_awake(&mut self) -> Option<IpAddr> {
        self.awake.pop()
    }

    pub fn transmit(&mut self, address: IpAddr, session: &mut Session) {
        while session.has_room()
            && let Some(flow) = self
                .routers
                .get_mut(&address)
                .and_then(|asked| asked.unsent.pop_first())
        {
            let hearing = self.flows.get(&flow).and_then(|all| all.get(&address));
            session.send_watch(Watch {
                flow,
                hearing: hearing.map(|_| Hearing::Unsure),
            });
        }
    }
}
