//! `why`, `ping` and `trace`.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Error, Result, anyhow, ensure};
use serde::Deserialize;

use super::arguments::{Channel, ProbeOptions};
use super::client::Client;
use super::output::Output;
use super::render;
use crate::api::probe::ProbeReport;
use crate::api::{Request, Stage, Step, check_packet};
use crate::bier::Flow;
use crate::model::inquiry::Probe;

/// How long `why` watches a flow on a router.
const WATCH: Duration = Duration::from_secs(1);

fn packet(client: &Client, Channel { source, group, rd }: Channel) -> Result<Flow> {
    let address = source.parse::<IpAddr>();
    let Some(group) = group else {
        ensure!(address.is_err(), "give the group after the source {source}");
        return Ok(Flow::deserialize(
            client.ask(&Request::Resolve { name: source })?,
        )?);
    };
    let source = address
        .map_err(|_| anyhow!("{source:?} is not an address; a channel's name stands by itself"))?;
    check_packet(source, group).map_err(Error::msg)?;
    Ok(Flow::exact(rd.unwrap_or_default(), source, group))
}

pub fn why(client: &Client, channel: Channel, output: Output) -> Result<()> {
    let Flow { rd, source, group } = packet(client, channel)?;
    let request = |follow| Request::Why {
        source: source.addr(),
        group: group.addr(),
        rd,
        follow,
    };
    // A router's second answer says what its counters did since the first, and so whether it passes the flow on.
    let first = Vec::<Step>::deserialize(client.ask(&request(false))?).unwrap_or_default();
    let needs_time = |step: &Step| match step.step {
        Stage::Packets | Stage::Drops => true,
        Stage::Membership | Stage::Source => !step.ok,
        _ => false,
    };
    if first.iter().any(needs_time) {
        std::thread::sleep(WATCH);
    }
    output.print(&client.ask(&request(true))?, render::steps)
}

pub fn probe(client: &Client, options: ProbeOptions, is_trace: bool, output: Output) -> Result<()> {
    let (flow, size) = (packet(client, options.channel)?, options.size);
    let reply = client.ask(&Request::Probe(Probe {
        flow,
        is_trace,
        size,
    }))?;
    let report = ProbeReport::deserialize(&reply)?;
    output.print(&reply, |_| render::probe(&report))?;
    ensure!(report.ok, "not every egress has answered");
    Ok(())
}
