//! Membership across a restart, so that the restart reports no leave and stops no delivery.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::membership::{Family, Want};
use crate::model::tables::DeliveryKey;

const PREFIX: &str = "group/";
const PIM: &str = "PIM";

/// Names a record of the state file. It has the interface's name, for an ifindex may not last.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Election(Arc<str>, Family),
    Group(Arc<str>, IpAddr),
    PimNeighbors(Arc<str>),
}

/// What is saved of one group. Version 0.1.0 had only the first part.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct SavedGroup {
    #[serde(flatten)]
    pub want: Want,
    /// Some member is on the router itself.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub inward: bool,
    /// The sources that PIM neighbours have joined, and those that another router forwards.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pim: Vec<IpAddr>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub withheld: Vec<IpAddr>,
}

/// Whether the state file's record of this name is one of ours.
pub fn is_record(name: &str) -> bool {
    name.starts_with(PREFIX)
}

impl Key {
    pub fn parse(text: &str) -> Option<Self> {
        let (name, what) = text.strip_prefix(PREFIX)?.rsplit_once('/')?;
        if let Some(family) = Family::BOTH
            .into_iter()
            .find(|family| family.protocol() == what)
        {
            return Some(Self::Election(name.into(), family));
        }
        if what == PIM {
            return Some(Self::PimNeighbors(name.into()));
        }
        let group = what.parse().ok().filter(IpAddr::is_multicast)?;
        Some(Self::Group(name.into(), group))
    }

    pub fn interface(&self) -> &str {
        let (Self::Election(name, _) | Self::Group(name, _) | Self::PimNeighbors(name)) = self;
        name
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Election(name, family) => write!(f, "{PREFIX}{name}/{}", family.protocol()),
            Self::Group(name, group) => write!(f, "{PREFIX}{name}/{group}"),
            Self::PimNeighbors(name) => write!(f, "{PREFIX}{name}/{PIM}"),
        }
    }
}

/// What a link must have wanted of each group, for these sorted deliveries to have been made.
pub fn wants_behind(
    deliveries: &[(DeliveryKey, Vec<u32>)],
    label: u32,
    ifindex: u32,
) -> impl Iterator<Item = (IpAddr, Want)> {
    let groups = deliveries.chunk_by(|(a, _), (b, _)| (a.label, a.group) == (b.label, b.group));
    groups.filter_map(move |entries| {
        let (first, _) = entries.first().filter(|(key, _)| key.label == label)?;
        let (mut takes_any, mut taken, mut not_taken) = (false, Vec::new(), Vec::new());
        for (key, ports) in entries {
            let is_taken = ports.contains(&ifindex);
            match key.source {
                None => takes_any = is_taken,
                Some(source) if is_taken => taken.push(source),
                Some(source) => not_taken.push(source),
            }
        }
        let want = if takes_any {
            Want::new(Vec::new(), Some(not_taken))
        } else {
            Want::new(taken, None)
        };
        (!want.is_empty()).then_some((first.group, want))
    })
}
