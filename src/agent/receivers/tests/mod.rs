//! `Receivers` with a model of what its outputs have built.

mod bridge;
mod lans;
mod share;

use super::*;
use crate::agent::northbound::receivers::{explain, list_groups, list_interfaces, problems};
use crate::api::Filter;
use crate::api::membership::{GroupRow, InterfaceRow};
use crate::api::{Page, Query, Table};
use crate::bier::{Mac, Rd, prefix_text};
use crate::membership::tests::{general_query, host, ip, secs};
use crate::membership::{self, Message, Record, RecordKind, Sender, Version};
use crate::model::network::Link;

/// Links `lan1` and `lan2`, where we are 10.N.0.5.
struct Rig {
    receivers: Receivers,
    config: Arc<AgentConfig>,
    links: Links,
    now: Instant,
    deliveries: BTreeMap<DeliveryKey, Vec<u32>>,
    joins: BTreeSet<Membership>,
    saved: BTreeMap<String, Json>,
    frames: Vec<(u32, Message)>,
    /// Every output but frames.
    log: Vec<Output>,
}

fn config(interfaces: &str) -> Arc<AgentConfig> {
    let text = format!(
        "router.bfr-prefix = '192.0.2.1'\nsub-domain = [{{ id = 0, bift-id = 16, bfr-id = 1 }}]\n\
         interface = [{interfaces}]"
    );
    Arc::new(AgentConfig::parse(&text).unwrap())
}

impl Rig {
    fn new(interfaces: &str) -> Self {
        let link = |index: u32| Link {
            index,
            name: format!("lan{index}"),
            mac: Some(Mac([2, 1, 0, 0, 0, index as u8])),
            mtu: 1500,
            up: true,
            addresses: vec![format!("10.{index}.0.5/24").parse().unwrap()],
            ..Link::default()
        };
        let links = Links::from([1, 2].map(|index| (index, link(index))));
        Self::start(config(interfaces), links, BTreeMap::new())
    }

    fn start(config: Arc<AgentConfig>, links: Links, saved: BTreeMap<String, Json>) -> Self {
        let mut rig = Self {
            receivers: Receivers::new(1),
            config,
            links,
            now: Instant::now(),
            deliveries: BTreeMap::new(),
            joins: BTreeSet::new(),
            saved,
            frames: Vec::new(),
            log: Vec::new(),
        };
        rig.receivers.configure(rig.now, &rig.config, &rig.links);
        for (key, value) in &rig.saved {
            rig.receivers.restore(rig.now, key, value.clone());
        }
        rig.drain();
        rig
    }

    fn restart(&self) -> Self {
        Self::start(self.config.clone(), self.links.clone(), self.saved.clone())
    }

    fn reload(&mut self, interfaces: &str) {
        self.config = config(interfaces);
        self.change_link(1, |_| {});
    }

    fn change_link(&mut self, index: u32, change: impl FnOnce(&mut Link)) {
        let mut link = self.links.remove(&index).unwrap();
        change(&mut link);
        self.links.insert(link.index, link);
        self.receivers
            .configure(self.now, &self.config, &self.links);
        self.drain();
    }

    fn drain(&mut self) {
        while let Some(output) = self.receivers.poll(self.now) {
            match output.clone() {
                Output::Frame(index, frame) => {
                    let packet = membership::decode(&frame).unwrap().unwrap();
                    self.frames.push((index, packet.message));
                    continue;
                }
                Output::Delivery(key, Some(ports)) => _ = self.deliveries.insert(key, ports),
                Output::Delivery(key, None) => assert!(self.deliveries.remove(&key).is_some()),
                Output::Join(membership) => assert!(self.joins.insert(membership)),
                Output::Leave(membership) => assert!(self.joins.remove(&membership)),
                Output::Save(key, Some(value)) => _ = self.saved.insert(key, value),
                Output::Save(key, None) => _ = self.saved.remove(&key),
            }
            self.log.push(output);
        }
    }

    fn wait(&mut self, seconds: f64) {
        let end = self.now + secs(seconds);
        while let Some(due) = self.receivers.deadline().filter(|due| *due <= end) {
            self.now = self.now.max(due);
            self.receivers.handle_timeout(self.now);
            self.drain();
        }
        self.now = end;
    }

    /// The link is the one that the sender's address is on, or else `lan1`.
    fn hear(&mut self, from: &str, message: Message) {
        let sender = Sender {
            host: host(ip(from)),
            mtu: 1500,
            local_only: false,
            region: 0,
        };
        let index = if from.starts_with("10.2.") { 2 } else { 1 };
        for frame in sender.frames(message) {
            self.receivers.handle_frame(self.now, index, &frame);
        }
        self.drain();
    }

    fn query(&mut self, from: &str) {
        self.hear(from, Message::Query(general_query(Version::V3)));
    }

    fn report(&mut self, from: &str, kind: RecordKind, group: &str, sources: &[&str]) {
        let record = Record {
            kind,
            group: ip(group),
            sources: sources.iter().copied().map(ip).collect(),
        };
        self.hear(from, Message::Report(Version::V3, vec![record]));
    }

    fn joins(&self) -> String {
        Vec::from_iter(self.joins.iter().map(|join| join.flow.to_string())).join(" ")
    }

    /// Such as "* [1, 2], 9.0.0.1 [2]".
    fn deliveries(&self) -> String {
        let text = |(key, ports): (&DeliveryKey, _)| {
            let source = key.source.map_or("*".into(), |s| prefix_text(s.into()));
            format!("{source} {ports:?}")
        };
        Vec::from_iter(self.deliveries.iter().map(text)).join(", ")
    }

    fn problems(&self) -> String {
        problems(&self.receivers, self.now).join("\n")
    }

    fn why(&self, source: &str, group: &str) -> String {
        let steps = explain(&self.receivers, self.now, Rd::GLOBAL, ip(source), ip(group));
        format!("{} {}", steps[0].ok, steps[0].finding)
    }

    /// The first row of `show groups`: its version, last reporter and expiry.
    fn reported(&self) -> String {
        let query = Query::new(Table::Groups, &Filter::default());
        let rows: Vec<GroupRow> = Page::collect(|page| {
            list_groups(
                &self.receivers,
                self.now,
                &query,
                |_| true,
                |_| Default::default(),
                page,
            );
        });
        let row = serde_json::to_value(&rows[0]).unwrap();
        let cells = ["version", "last-reporter", "expires"].map(|key| row[key].to_string());
        cells.join(" ").replace('"', "")
    }

    fn old_report(&mut self, from: &str, group: &str) {
        let record = Record {
            kind: RecordKind::IsExclude,
            group: ip(group),
            sources: Vec::new(),
        };
        self.hear(from, Message::Report(Version::V2, vec![record]));
    }

    fn leaves(&self) -> usize {
        self.log
            .iter()
            .filter(|o| matches!(o, Output::Leave(_)))
            .count()
    }

    fn ignored(&self) -> String {
        let rows: Vec<InterfaceRow> = Page::collect(|page| {
            list_interfaces(&self.receivers, |_| None, &Filter::default(), page)
        });
        format!("{:?}", rows[0].ignored)
    }
}
