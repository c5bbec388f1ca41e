//! Membership in the state file, so that a restart reports no leave and stops no delivery.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tracing::warn;

use super::lan::Lan;
use super::{Output, Receivers};
use crate::membership::{Family, Querier, Role, Want};
use crate::model::Json;
use crate::model::tables::DeliveryKey;

/// Each with the interface's name, for its ifindex may not last.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Election(Arc<str>, Family),
    Group(Arc<str>, IpAddr),
}

impl Key {
    fn parse(text: &str) -> Option<Self> {
        let (name, what) = text.strip_prefix("group/")?.rsplit_once('/')?;
        match Family::BOTH.into_iter().find(|f| f.protocol() == what) {
            Some(family) => Some(Self::Election(name.into(), family)),
            None => {
                let group = what.parse().ok().filter(IpAddr::is_multicast)?;
                Some(Self::Group(name.into(), group))
            }
        }
    }

    fn interface(&self) -> &str {
        let (Self::Election(name, _) | Self::Group(name, _)) = self;
        name
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Election(name, family) => write!(f, "group/{name}/{}", family.protocol()),
            Self::Group(name, group) => write!(f, "group/{name}/{group}"),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Election {
    elected: bool,
    /// Seconds that a member lasts under another router's queries.
    lifetime: Option<u32>,
}

impl Election {
    pub fn of(querier: &Querier) -> Self {
        let follows = querier.role() == Role::Listener && querier.address().is_some();
        let lifetime = querier.timing().membership_interval().as_secs() as u32;
        Self {
            elected: querier.role() == Role::Elected,
            lifetime: follows.then_some(lifetime),
        }
    }
}

impl Lan {
    fn record(&self, key: &Key) -> Option<Json> {
        match *key {
            Key::Election(_, family) => {
                let election = self.families[family as usize].election;
                Json::of(&Some(election).filter(|e| *e != Election::default())?)
            }
            Key::Group(_, group) => Json::of(&Some(self.learnt(group)).filter(|w| !w.is_empty())?),
        }
    }

    fn restore(&mut self, now: Instant, key: &Key, value: &Json) -> serde_json::Result<()> {
        match *key {
            Key::Election(_, family) => {
                let election: Election = value.parse()?;
                let lifetime = Duration::from_secs(election.lifetime.unwrap_or(0).into());
                self.router.resume(now, family, election.elected, lifetime);
            }
            Key::Group(_, group) => {
                let Want { named, all_but } = value.parse()?;
                self.presume(now, group, Want::new(named, all_but));
            }
        }
        Ok(())
    }

    fn presume(&mut self, now: Instant, group: IpAddr, want: Want) {
        let bridge_knows = self.follows_bridge() && self.snooped.is_known();
        if self.config.receivers.is_some() && !bridge_knows {
            self.router.presume(now, group, want);
        }
    }
}

impl Receivers {
    /// Takes back one record of an earlier run, after the first `configure`.
    pub fn restore(&mut self, now: Instant, text: &str, value: Json) {
        let Some(key) = Key::parse(text) else {
            return self
                .pending
                .outputs
                .push_back(Output::Save(text.into(), None));
        };
        let mut record = None;
        if let Some(lan) = self.lans.get_mut(key.interface()) {
            if let Err(error) = lan.restore(now, &key, &value) {
                warn!(record = text, %error, "dropping a saved record that cannot be read");
            }
            lan.flush(now, &mut self.pending);
            record = lan.record(&key);
        }
        match record == Some(value) {
            true => self.pending.records.remove(&key),
            false => self.pending.records.insert(key),
        };
    }

    /// Takes what a forwarder still delivers for the membership of an earlier run.
    pub fn presume_from(&mut self, now: Instant, mut deliveries: Vec<(DeliveryKey, Vec<u32>)>) {
        deliveries.sort_unstable();
        for lan in self.lans.values_mut() {
            let Some(ifindex) = lan.ifindex() else {
                continue;
            };
            for entries in
                deliveries.chunk_by(|(a, _), (b, _)| (a.label, a.group) == (b.label, b.group))
            {
                let sources = |wanted: bool| {
                    let chosen = entries
                        .iter()
                        .filter(move |(_, ports)| ports.contains(&ifindex) == wanted);
                    chosen.map(|(key, _)| key.source)
                };
                let want = match sources(true).any(|source| source.is_none()) {
                    true => Want::new(Vec::new(), Some(sources(false).flatten().collect())),
                    false => Want::new(sources(true).flatten().collect(), None),
                };
                let DeliveryKey { label, group, .. } = entries[0].0;
                if label == lan.config.label() && !want.is_empty() {
                    lan.presume(now, group, want);
                }
            }
            lan.flush(now, &mut self.pending);
        }
    }

    pub(super) fn poll_save(&mut self) -> Option<Output> {
        let key = self.pending.records.pop_first()?;
        let lan = self.lans.get(key.interface());
        let record = lan.and_then(|lan| lan.record(&key));
        Some(Output::Save(key.to_string(), record))
    }
}
