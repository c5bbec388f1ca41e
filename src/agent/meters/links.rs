//! Each adjacency's capacity, load and delay. A figure is renewed only once it has moved far.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::has_moved;
use crate::agent::fabric::Fabric;
use crate::bier::Treatment;
use crate::model::network::LinkCounters;
use crate::pcep::model::{LinkLoad, LinkReport, LoadReport};

/// Drops stay in the report for so long, or a burst would be gone before anyone had looked.
const DROP_MEMORY: Duration = Duration::from_secs(10);
/// Smaller changes are noise: of echoes' own traffic, and of the scheduler.
const LEAST_KBPS: u32 = 100;
const LEAST_MICROSECONDS: u32 = 500;

#[derive(Default)]
pub struct LinkMeter {
    /// By ifindex.
    ports: BTreeMap<u32, Port>,
    /// By the neighbour's id.
    round_trips: BTreeMap<u32, u32>,
}

struct Port {
    at: Instant,
    counters: LinkCounters,
    load_kbps: u32,
    /// In a second, and when they were seen.
    drops: Option<(u32, Instant)>,
}

impl LinkMeter {
    pub fn take_counters(&mut self, now: Instant, all: &BTreeMap<u32, LinkCounters>) {
        self.ports.retain(|ifindex, _| all.contains_key(ifindex));
        for (&ifindex, &counters) in all {
            let first = Port {
                at: now,
                counters,
                load_kbps: 0,
                drops: None,
            };
            let port = self.ports.entry(ifindex).or_insert(first);
            let seconds = (now - port.at).as_secs_f64();
            if seconds < 1.0 {
                continue;
            }
            let before = std::mem::replace(&mut port.counters, counters);
            let framing = counters.packets.saturating_sub(before.packets)
                * u64::from(Treatment::UNSEEN_FRAMING);
            let bytes = counters.bytes.saturating_sub(before.bytes) + framing;
            let load = (bytes as f64 / 125.0 / seconds) as u32;
            if has_moved(port.load_kbps, load, 20) && port.load_kbps.abs_diff(load) > LEAST_KBPS {
                port.load_kbps = load;
            }
            port.at = now;
            port.drops = match counters.drops.saturating_sub(before.drops) {
                0 => port.drops.filter(|&(_, at)| now < at + DROP_MEMORY),
                drops => Some(((f64::from(drops) / seconds).ceil() as u32, now)),
            };
        }
    }

    pub fn report(&mut self, fabric: &Fabric) -> LoadReport {
        let (config, known) = (fabric.config(), std::mem::take(&mut self.round_trips));
        let all = fabric
            .resolution()
            .adjacencies()
            .filter(|via| via.adjacency.ecmp.is_none());
        let links = all.filter_map(|via| {
            let (adjacency, system) = (&via.adjacency, fabric.system());
            let named = adjacency.interface().and_then(|name| system.link(name));
            let link = named.or_else(|| system.links().get(&via.hops.first()?.ifindex))?;
            let (interface, port) = (config.interface_of(link), self.ports.get(&link.index));
            let heard = fabric.echo(adjacency).and_then(|echo| echo.round_trip);
            let new = heard.map_or(0, |time| time.as_micros() as u32);
            let is_near = |old: &u32| {
                *old > 0 && (old.abs_diff(new) < LEAST_MICROSECONDS || !has_moved(*old, new, 4))
            };
            let round_trip_us = known
                .get(&adjacency.neighbor_id)
                .copied()
                .filter(is_near)
                .unwrap_or(new);
            self.round_trips
                .insert(adjacency.neighbor_id, round_trip_us);
            Some(LinkLoad {
                sub_domain: adjacency.sub_domain,
                bit: adjacency.bit?,
                port: link.index,
                capacity_kbps: config
                    .capacity_of(link)
                    .map_or(0, |rate| (rate / 1000).clamp(1, u32::MAX.into()) as u32),
                load_kbps: port.map_or(0, |port| port.load_kbps),
                drops: port
                    .and_then(|port| port.drops)
                    .map_or(0, |(drops, _)| drops),
                round_trip_us,
                risk_groups: interface
                    .map(|own| own.risk_groups.clone())
                    .unwrap_or_default(),
            })
        });
        LoadReport {
            bfr_prefix: config.router.bfr_prefix,
            links: links.take(LinkReport::MOST_LINKS).collect(),
        }
    }
}
