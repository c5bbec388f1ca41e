//! The one face of both forwarders.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::merge::MergeCounters;
use super::oam::Oam;
use super::tables::{
    Backend, DeliveryKey, FlowCounters, FlowKey, ForwardError, Imposition, Port, PortLoad,
    Settings, Stream, Traffic,
};
use crate::bier::Bift;

/// Holds the wanted tables and moves packets by them.
///
/// `None` removes an entry. A change has taken effect when the call returns, and each packet sees
/// the old entry or the new one. A call that fails leaves the old entry. Setting what is already
/// set costs little and changes nothing. Counters last as long as their entry.
pub trait Forwarder {
    fn backend(&self) -> Backend;
    /// What was asked for, and is being done in a slower way or not at all.
    fn problems(&self) -> Vec<String> {
        Vec::new()
    }
    /// What works, but could cost less.
    fn advice(&self) -> Vec<String> {
        Vec::new()
    }
    fn port_load(&self, _ifindex: u32) -> Option<PortLoad> {
        None
    }

    fn set_settings(&mut self, settings: Settings) -> Result<(), ForwardError>;
    fn set_port(&mut self, ifindex: u32, port: Option<Port>) -> Result<(), ForwardError>;
    fn set_bift(&mut self, bift_id: u32, bift: Option<Bift>) -> Result<(), ForwardError>;
    fn set_flow(&mut self, key: FlowKey, tree: Option<Imposition>) -> Result<(), ForwardError>;
    /// An empty list stops a source that the group's any-source entry would deliver.
    fn set_delivery(
        &mut self,
        key: DeliveryKey,
        ports: Option<Vec<u32>>,
    ) -> Result<(), ForwardError>;

    /// Takes over the ports from whatever an earlier agent left, once the tables are filled.
    /// Ports that are set later are taken at once. A port that refuses keeps no other from working:
    /// it is named in the error, and tried again by the next call, or else it is named in
    /// [`Self::problems`] while the forwarder itself keeps trying.
    fn start(&mut self) -> Result<(), ForwardError>;
    /// Whether it was forwarding by an earlier agent's tables when this one opened it.
    fn was_running(&self) -> bool {
        false
    }
    /// Whether an earlier agent left any flow or delivery that this one has not set.
    fn has_inherited(&self) -> bool {
        false
    }
    /// The flows of an earlier agent that this one has not set.
    fn inherited_flows(&self) -> Vec<FlowKey> {
        Vec::new()
    }
    /// The deliveries of an earlier agent that this one has not set.
    fn inherited_deliveries(&self) -> Vec<(DeliveryKey, Vec<u32>)> {
        Vec::new()
    }

    /// Removes the entries of an earlier agent that this one has not set.
    fn sweep(&mut self) -> Result<(), ForwardError>;
    /// Frees what no packet can still be using, and says when to call again.
    fn collect_garbage(&mut self, now: Instant) -> Option<Instant>;

    /// Frees the merged streams that have been idle for so long, and reads the rest.
    fn collect_merges(&mut self, _longest_idle: Duration) -> Vec<(Stream, MergeCounters)> {
        Vec::new()
    }
    /// The BFIR-ids that [`HANDOVER_HOLD`](super::tables::HANDOVER_HOLD) is for.
    fn set_leaving(&mut self, _bfir_ids: &[u16]) {}
    /// Starts or stops counting the packets of one group, from one source or from any, that come
    /// from a source LAN and have no flow. Says whether they are now counted.
    fn set_watch(&mut self, _key: &FlowKey, _is_on: bool) -> bool {
        false
    }
    fn watched_packets(&self, _key: &FlowKey) -> u64 {
        0
    }

    fn oam(&mut self) -> Option<&mut dyn Oam> {
        None
    }

    fn flow_counters(&self, key: &FlowKey) -> Option<FlowCounters>;
    fn delivery_counters(&self, key: &DeliveryKey) -> Option<FlowCounters>;
    /// By [`crate::bier::Target::counter`].
    fn adjacency_counters(&self, counter: u16) -> Traffic;
    /// Packets by stage: "ingress", "received", "sent", "delivered", "slow-path" and "xdp".
    fn totals(&self) -> BTreeMap<&'static str, u64>;
    /// Every cause, those with no drops included.
    fn drops(&self) -> BTreeMap<&'static str, u64>;
    fn clear_counters(&mut self);
}
