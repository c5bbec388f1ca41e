//! The metrics of every part.

use super::pcc_status;
use super::state::State;
use super::{channels, fabric, merges, receivers, status};
use crate::api::{self, Sample};
use crate::model::Forwarder;

pub fn samples(state: &State) -> Vec<Sample> {
    let forwarder = state.dataplane.forwarder();
    let health = Sample::health(status::is_ready(state), status::problems(state).len());
    let mut samples = Vec::from(health);
    samples.extend(forwarder_samples(forwarder));
    samples.extend(pcc_status::samples(state.pcc, state.dataplane));
    samples.extend(fabric::samples(state.fabric, forwarder));
    samples.extend(channels::samples(state));
    samples.extend(merges::samples(state));
    samples.extend(receivers::samples(state.receivers));
    samples.extend(api::bgp::samples(state.speaker));
    samples
}

fn forwarder_samples(forwarder: &dyn Forwarder) -> Vec<Sample> {
    let info = Sample::gauge("bierd_forwarder_info", "The forwarder that runs.", 1);
    let mut samples = vec![info.label("forwarder", forwarder.backend().name)];
    for (stage, packets) in forwarder.totals() {
        let help = "Packets by stage of forwarding.";
        samples.push(Sample::counter("bierd_packets", help, packets).label("stage", stage));
    }
    for (cause, packets) in forwarder.drops() {
        let help = "Packets and copies that were dropped.";
        samples.push(Sample::counter("bierd_drops", help, packets).label("cause", cause));
    }
    samples
}
