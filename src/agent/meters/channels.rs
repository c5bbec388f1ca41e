//! The rate of each channel that enters here, leaves here, or is sent here with nobody watching.

use std::collections::BTreeMap;
use std::time::Instant;

use super::flows::{FlowMeter, SWEEP_INTERVAL, rate_of};
use super::has_moved;
use crate::agent::dataplane::Dataplane;
use crate::bier::Flow;
use crate::config::agent::AgentConfig;
use crate::model::tables::{DeliveryKey, StreamId};
use crate::pcep::model::{Delivered, DeliveryRate, FlowRate};

#[derive(Default)]
pub struct ChannelMeter {
    pub entering: FlowMeter<Flow>,
    pub leaving: FlowMeter<DeliveryKey>,
    /// As last reported, for the deliveries that have RTP streams.
    lost: BTreeMap<DeliveryKey, u32>,
    /// In kbit/s.
    unwatched: BTreeMap<Flow, u32>,
    /// When they were last taken, on a router that has sources.
    unwatched_at: Option<Instant>,
}

/// What the PCEs should hear of.
pub enum News {
    Entering(FlowRate),
    Leaving(DeliveryRate),
    Unwatched(Vec<(Flow, u32)>),
}

pub fn flow_of(config: &AgentConfig, key: DeliveryKey) -> Flow {
    Flow::new(
        config.rd(key.label),
        key.source.map(Into::into),
        key.group.into(),
    )
}

/// `None` if the delivery has no RTP stream.
pub fn rtp_loss(dataplane: &Dataplane, key: DeliveryKey) -> Option<u64> {
    let streams = dataplane.merges().of(key);
    let rtp = streams.filter(|(stream, _)| matches!(stream.id, StreamId::Rtp { .. }));
    rtp.map(|(_, followed)| followed.counters.lost)
        .reduce(u64::saturating_add)
}

impl ChannelMeter {
    pub fn configure(&mut self, now: Instant, config: &AgentConfig) {
        let has_sources = config.interfaces.iter().any(|lan| !lan.sources.is_empty());
        if has_sources {
            self.unwatched_at.get_or_insert(now);
        }
    }

    /// Returns what to tell the PCEs, if a delivery that they have heard of has gone.
    pub fn follow_delivery(
        &mut self,
        now: Instant,
        config: &AgentConfig,
        key: DeliveryKey,
        has_ports: bool,
    ) -> Option<DeliveryRate> {
        let has_gone = !has_ports && self.leaving.readings().contains_key(&key);
        self.leaving.follow(now, key, has_ports);
        has_gone.then(|| {
            self.lost.remove(&key);
            DeliveryRate {
                flow: flow_of(config, key),
                delivered: None,
            }
        })
    }

    pub fn unwatched(&self) -> &BTreeMap<Flow, u32> {
        &self.unwatched
    }

    pub fn deadline(&self) -> Option<Instant> {
        let unwatched = self.unwatched_at.map(|at| at + SWEEP_INTERVAL);
        [self.entering.deadline(), self.leaving.deadline(), unwatched]
            .into_iter()
            .flatten()
            .min()
    }

    /// With `has_rtp`, the merged streams are read for each sweep.
    pub fn handle_timeout(
        &mut self,
        now: Instant,
        config: &AgentConfig,
        dataplane: &mut Dataplane,
        has_rtp: bool,
    ) -> Vec<News> {
        if has_rtp && self.leaving.is_about_to_sweep(now) {
            dataplane.sample_merges(now);
        }
        let mut news = Vec::from_iter(self.read_unwatched(now, config, dataplane));
        for flow in self
            .entering
            .next_slice(now, |last| dataplane.flows().forwarded_after(last))
        {
            // A flow that has never had a packet has no rate, and so is not taken for silent.
            if let Some(counters) = dataplane.flow_counters(flow)
                && (counters.traffic.packets > 0 || self.entering.readings().contains_key(&flow))
                && let Some((rate, true)) = self.entering.read(now, flow, counters.traffic)
            {
                news.push(News::Entering(FlowRate { flow, rate }));
            }
        }
        for key in self
            .leaving
            .next_slice(now, |last| dataplane.deliveries_after(last))
        {
            let delivered = self.read_delivery(now, dataplane, key);
            news.extend(delivered.map(|_| {
                News::Leaving(DeliveryRate {
                    flow: flow_of(config, key),
                    delivered,
                })
            }));
        }
        news
    }

    fn read_delivery(
        &mut self,
        now: Instant,
        dataplane: &Dataplane,
        key: DeliveryKey,
    ) -> Option<Delivered> {
        let counters = dataplane.forwarder().delivery_counters(&key)?;
        let (rate, is_news) = self.leaving.read(now, key, counters.traffic)?;
        let lost = rtp_loss(dataplane, key).map(|lost| lost as u32);
        let before = match lost {
            Some(lost) => self.lost.insert(key, lost),
            None => self.lost.remove(&key),
        };
        (is_news || lost != before).then_some(Delivered { rate, lost })
    }

    fn read_unwatched(
        &mut self,
        now: Instant,
        config: &AgentConfig,
        dataplane: &mut Dataplane,
    ) -> Option<News> {
        let since = self
            .unwatched_at
            .take_if(|at| *at + SWEEP_INTERVAL <= now)?;
        let taken = dataplane.forwarder_mut().oam()?.take_unwatched();
        self.configure(now, config);
        let rates = taken
            .into_iter()
            .map(|(key, traffic)| (flow_of(config, key), rate_of(traffic, now - since).kbps));
        let rates = BTreeMap::from_iter(
            rates.filter(|(flow, _)| dataplane.flows().key_of(*flow).is_none()),
        );
        let is_alike = |(old, new): ((&Flow, &u32), (&Flow, &u32))| {
            old.0 == new.0 && !has_moved(*old.1, *new.1, 8)
        };
        if rates.len() == self.unwatched.len() && self.unwatched.iter().zip(&rates).all(is_alike) {
            return None;
        }
        self.unwatched = rates.clone();
        Some(News::Unwatched(rates.into_iter().collect()))
    }
}
