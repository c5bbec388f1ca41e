//! What a request may ask of its tree beside an objective (RFC 5440 sections 7.7, 7.8 and 7.11, and
//! RFC 5521).

use ipnet::IpNet;
use serde::Serialize;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Constraint {
    /// In bits a second.
    Bandwidth(u64),
    /// LSPA's setup priority.
    Priority(u8),
    Metric(Metric),
    Exclude(Vec<Exclusion>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Metric {
    /// One of those that [`Self::measure`] knows.
    #[serde(rename = "type")]
    pub code: u8,
    pub value: u64,
    pub is_bound: bool,
    /// The reply is to give its value.
    pub is_asked: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    /// These two are of the way to any one leaf.
    Cost,
    Hops,
    /// These two are of the whole tree (RFC 8306 section 3.6.2).
    TreeCost,
    TreeHops,
}

impl Metric {
    /// A link has one metric, which stands for both IGP and TE.
    pub fn measure(&self) -> Option<Measure> {
        match self.code {
            1 | 2 => Some(Measure::Cost),
            3 => Some(Measure::Hops),
            8 | 9 => Some(Measure::TreeCost),
            10 => Some(Measure::TreeHops),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Exclusion {
    pub resource: Resource,
    /// It may be used where there is no other way.
    pub is_wish: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Resource {
    Interfaces(IpNet),
    Routers(IpNet),
    /// All that shares a risk group with those interfaces or routers.
    RisksOf(IpNet),
    RiskGroup(u32),
}
