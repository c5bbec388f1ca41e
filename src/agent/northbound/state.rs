//! All that the agent can be asked about.

use std::collections::BTreeMap;
use std::time::Instant;

use crate::agent::dataplane::Dataplane;
use crate::agent::discovery::Discovery;
use crate::agent::fabric::Fabric;
use crate::agent::meters::ChannelMeter;
use crate::agent::numbering::Numbering;
use crate::agent::pcc::Pcc;
use crate::agent::receivers::Receivers;
use crate::bgpls::Speaker;
use crate::config::agent::AgentConfig;
use crate::model::catalog::Catalog;

pub struct State<'a> {
    pub now: Instant,
    pub started: Instant,
    pub config: &'a AgentConfig,
    pub numbering: &'a Numbering,
    pub discovery: &'a Discovery,
    pub fabric: &'a Fabric,
    pub receivers: &'a Receivers,
    pub dataplane: &'a Dataplane,
    pub channel_meter: &'a ChannelMeter,
    pub catalog: &'a Catalog,
    pub pcc: &'a Pcc,
    pub speaker: &'a Speaker,
    /// Problems that only the daemon can see.
    pub alarms: &'a BTreeMap<&'static str, String>,
}
