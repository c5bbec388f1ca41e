//! The names of channels, and how long each may be silent. A PCE gives its routers a copy.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::flow_map::FlowMap;
use crate::bier::Flow;

pub const LONGEST_NAME: usize = 128;
pub const MOST_ENTRIES: usize = 16_384;
pub const USUAL_SILENCE: Duration = Duration::from_secs(10);

/// What one `[[channel]]` says.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Entry {
    pub name: Option<String>,
    pub silence_ms: Option<u32>,
    pub rtp: bool,
}

#[derive(Default)]
pub struct Catalog {
    entries: FlowMap<Entry>,
    has_rtp: bool,
}

impl Catalog {
    /// What is past the limits is left out.
    pub fn extend(&mut self, entries: impl IntoIterator<Item = (Flow, Entry)>) {
        for (flow, entry) in entries {
            let is_short = entry
                .name
                .as_ref()
                .is_none_or(|name| name.len() <= LONGEST_NAME);
            if is_short
                && self.entries.len() < MOST_ENTRIES
                && flow.source.addr().is_ipv4() == flow.group.addr().is_ipv4()
            {
                self.has_rtp |= entry.rtp;
                *self.entries.entry(flow) = entry;
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.len() == 0
    }

    pub fn has_rtp(&self) -> bool {
        self.has_rtp
    }

    pub fn after(&self, last: Option<Flow>) -> impl Iterator<Item = (&Flow, &Entry)> {
        self.entries.after(last)
    }

    pub fn name(&self, flow: Flow) -> Option<&str> {
        self.entries
            .covering(flow)
            .find_map(|(_, entry)| entry.name.as_deref())
    }

    /// The flow, with its name if it has one.
    pub fn title(&self, flow: Flow) -> String {
        self.name(flow)
            .map_or(flow.to_string(), |name| format!("{flow} ({name})"))
    }

    /// `None` if no silence is a fault.
    pub fn silence_time(&self, flow: Flow, usual: Duration) -> Option<Duration> {
        let own = self
            .entries
            .covering(flow)
            .find_map(|(_, entry)| entry.silence_ms);
        Some(own.map_or(usual, |ms| Duration::from_millis(ms.into())))
            .filter(|time| !time.is_zero())
    }

    /// The one source and group that a name stands for: its entry's, or else that of a flow in use.
    pub fn resolve(&self, name: &str, in_use: impl Iterator<Item = Flow>) -> Result<Flow, String> {
        let named = self
            .entries
            .iter()
            .filter(|(_, entry)| entry.name.as_deref() == Some(name));
        let entries = Vec::from_iter(named.map(|(flow, _)| *flow));
        if entries.is_empty() {
            return Err(format!(
                "no channel is called {name:?}; give SOURCE and GROUP, or a name from `bierctl show channels`"
            ));
        }
        let all = entries.into_iter().chain(in_use).filter(Flow::is_exact);
        let mut all = all.filter(|&flow| self.name(flow) == Some(name));
        let first = all.next().ok_or_else(|| {
            format!("{name} has no flow with one known source; give SOURCE and GROUP")
        })?;
        match all.find(|other| *other != first) {
            Some(other) => Err(format!(
                "{name} has several flows, such as {first} and {other}; give SOURCE and GROUP"
            )),
            None => Ok(first),
        }
    }
}
