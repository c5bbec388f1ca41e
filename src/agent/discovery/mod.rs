//! Finds the routers on each `discover` interface, and says which of them may be sent BIER.
//!
//! Hellos are Ethernet frames of their own, so they need no address and cannot come from off the
//! link. Each names, for every neighbour, the stamp of the assignment that made their link. Only a
//! neighbour whose stamp is ours is sent anything: one that has been away, or belongs to another
//! domain, may give our bits other meanings.
//!
//! What assigned neighbours last said is saved. It is believed after a restart, for the kernel has
//! been forwarding by it all along, and not after a reboot.

mod carrier;
mod nonces;
mod segment;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::nonces::Nonces;
pub use self::segment::{Cause, MOST_NEIGHBORS, Neighbor};
use self::segment::{LastWord, Reaction, Segment};
use crate::agent::records::SavedTable;
use crate::bier::hello::{Hello, Sender};
use crate::config::agent::AgentConfig;
use crate::model::network::{Link, LinkKind, Links};
use crate::model::{Deadlines, Json, Records};
use crate::pcep::model::{Cable, GrantedLink, Neighborhood};

const INTERVAL: Duration = Duration::from_secs(1);
/// Between two hellos on a link, however many call for an answer.
const LEAST_GAP: Duration = Duration::from_millis(10);

pub struct Discovery {
    config: Arc<AgentConfig>,
    bift_id: u32,
    /// By name: those that discover, whether or not they exist now.
    ports: BTreeMap<String, Port>,
    nonces: Nonces,
    instance: u64,
    sequence: u64,
    /// When each port next sends.
    timers: Deadlines<String>,
    saved: SavedTable<LastWord>,
    believes_saved: bool,
    has_changed: bool,
}

#[derive(Default)]
struct Port {
    link: Option<Link>,
    segment: Segment,
    last_sent: Option<Instant>,
}

/// A neighbour that has answered, and where it is.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub interface: &'a str,
    pub link: Option<&'a Link>,
    pub neighbor: &'a Neighbor,
    pub sender: &'a Sender,
}

impl Found<'_> {
    pub fn cable(&self) -> Cable {
        Cable {
            interface: self.interface.into(),
            neighbor: self.sender.bfr_prefix,
            far_interface: self.sender.interface.clone(),
        }
    }

    pub fn mtu(&self) -> u32 {
        self.link.map_or(0, |link| link.mtu).min(self.sender.mtu)
    }

    /// One of its addresses that is in a subnet of ours.
    pub fn address(&self) -> Option<IpAddr> {
        let link = self.link?;
        let is_ours = |at: &IpAddr| link.addresses.iter().any(|net| net.addr() == *at);
        let mut theirs = self.sender.addresses.iter().copied();
        theirs.find(|at| link.subnets().any(|net| net.contains(at)) && !is_ours(at))
    }
}

fn record_name(interface: &str, neighbor: IpAddr) -> String {
    format!("{interface} {neighbor}")
}

impl Discovery {
    /// Takes its own records out of `saved`. `was_running` is the forwarder's.
    pub fn new(
        config: Arc<AgentConfig>,
        saved: &mut Records,
        was_running: bool,
        seed: u64,
    ) -> Self {
        let mut nonces = Nonces::new(seed);
        Self {
            config,
            bift_id: 0,
            ports: BTreeMap::new(),
            instance: nonces.draw(),
            nonces,
            sequence: 0,
            timers: Deadlines::default(),
            saved: SavedTable::restore("neighbor/", saved),
            believes_saved: was_running,
            has_changed: false,
        }
    }

    /// For the start, and any change of the config, the links or the assignment.
    pub fn configure(
        &mut self,
        now: Instant,
        config: Arc<AgentConfig>,
        links: &Links,
        granted: &[GrantedLink],
    ) {
        let bift_id = config.sub_domain(None).map_or(0, |only| only.bift_id);
        let is_alike = (bift_id, &config.router) == (self.bift_id, &self.config.router);
        let discovers = |link: &&Link| {
            link.mac.is_some() && config.interface_of(link).is_some_and(|own| own.discover)
        };
        let present = links.values().filter(discovers);
        let mut wanted = BTreeMap::from_iter(present.map(|link| (&link.name, Some(link))));
        for name in granted.iter().map(|link| &link.cable.interface) {
            if config.interface(name).is_some_and(|own| own.discover) {
                wanted.entry(name).or_default();
            }
        }
        (self.config, self.bift_id) = (config.clone(), bift_id);
        self.ports.retain(|name, _| wanted.contains_key(name));
        for (name, link) in wanted {
            let port = self.ports.entry(name.clone()).or_default();
            let own = Vec::from_iter(granted.iter().filter(|one| one.cable.interface == *name));
            let recall = |link: &GrantedLink| {
                let mut word = self
                    .saved
                    .get(&record_name(name, link.cable.neighbor))?
                    .clone();
                word.stamp.take_if(|_| !self.believes_saved);
                Some(word)
            };
            let greets_anew = port
                .segment
                .set_granted(now, &mut self.nonces, &own, recall);
            if greets_anew || !is_alike || port.link.as_ref() != link {
                port.link = link.cloned();
                self.send_soon(now, name);
            }
        }
        self.note_change();
    }

    fn send_soon(&mut self, now: Instant, name: &str) {
        let last = self.ports.get(name).and_then(|port| port.last_sent);
        let due = last.map_or(now, |last| now.max(last + LEAST_GAP));
        self.timers.set(name.into(), due);
    }

    fn note_change(&mut self) {
        self.has_changed = true;
        let mut kept = BTreeSet::new();
        for (name, port) in &self.ports {
            for (&prefix, neighbor) in port.segment.neighbors() {
                if let Some(word) = neighbor.own_stamp().and(neighbor.word.clone()) {
                    kept.insert(record_name(name, prefix));
                    self.saved.set(record_name(name, prefix), word);
                }
            }
        }
        self.saved.retain(|name| kept.contains(name));
    }

    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    pub fn handle_frame(&mut self, now: Instant, ifindex: u32, frame: &[u8]) {
        let mut links = self.ports.values().filter_map(|port| port.link.as_ref());
        let link = links.find(|link| link.index == ifindex);
        let Some(received) = link.and_then(|link| Hello::parse(carrier::unwrap(link, frame)?))
        else {
            return;
        };
        let known: usize = self.ports.values().map(|port| port.segment.count()).sum();
        let mut ports = self.ports.iter_mut();
        let Some((name, Port { segment, .. })) =
            ports.find(|(_, port)| port.link.as_ref().is_some_and(|link| link.index == ifindex))
        else {
            return;
        };
        let own_prefix = self.config.router.bfr_prefix;
        let is_authentic = received.is_signed_with(key_of(&self.config));
        let hello = received.hello;
        let Reaction {
            has_changed,
            needs_answer,
        } = if !is_authentic {
            segment.refuse(now, Cause::WrongKey, hello.sender)
        } else if hello.sender.bfr_prefix != own_prefix {
            let has_room = known < Neighborhood::MOST;
            segment.hear(now, &mut self.nonces, hello, (own_prefix, has_room))
        } else if hello.instance == self.instance {
            segment.refuse(now, Cause::Looped, hello.sender)
        } else {
            segment.refuse(now, Cause::DuplicatePrefix, hello.sender)
        };
        if let Some(name) = needs_answer.then(|| name.clone()) {
            self.send_soon(now, &name);
        }
        if has_changed {
            self.note_change();
        }
    }

    /// Notes which neighbours' adjacencies carry nothing, by interface and BFR-prefix.
    pub fn set_failed(&mut self, now: Instant, has_failed: impl Fn(&str, IpAddr) -> bool) {
        for (name, port) in &mut self.ports {
            port.segment
                .set_failed(now, |prefix| has_failed(name, prefix));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn handle_timeout(&mut self, now: Instant, mut send: impl FnMut(u32, Vec<u8>)) {
        let mut has_changed = false;
        while let Some(name) = self.timers.pop_due(now) {
            let Some(port) = self.ports.get_mut(&name) else {
                continue;
            };
            has_changed |= port.segment.expire(now, &mut self.nonces);
            self.timers.set(name, now + INTERVAL);
            let link = port.link.as_ref().filter(|link| link.up);
            let Some((link, mac)) = link.and_then(|link| Some((link, link.mac?))) else {
                continue;
            };
            self.sequence += 1;
            let addresses = match link.kind {
                LinkKind::Bare => Vec::from_iter(link.given_addresses()),
                _ => Vec::from_iter(link.addresses.iter().map(|net| net.addr())),
            };
            let hello = Hello {
                sender: Sender {
                    bfr_prefix: self.config.router.bfr_prefix,
                    name: self.config.router.name.clone(),
                    interface: link.name.clone(),
                    mac: mac.0,
                    mtu: link.mtu,
                    bift_id: self.bift_id,
                    addresses: addresses.into_iter().take(Hello::MOST_ADDRESSES).collect(),
                },
                instance: self.instance,
                sequence: self.sequence,
                greetings: port.segment.greetings(),
            };
            let frame = hello.frame(key_of(&self.config));
            send(
                link.index,
                carrier::wrap(link, hello.sender.bfr_prefix, frame),
            );
            port.last_sent = Some(now);
        }
        if has_changed {
            self.note_change();
        }
    }

    pub fn poll_save(&mut self) -> Option<(String, Option<Json>)> {
        self.saved.poll_save()
    }

    /// Differs from one start of the agent to the next.
    pub fn nonce(&self) -> u32 {
        self.instance as u32
    }

    /// The interface, if it exists and discovers.
    pub fn link(&self, name: &str) -> Option<&Link> {
        self.ports.get(name)?.link.as_ref()
    }

    pub fn found(&self) -> impl Iterator<Item = Found<'_>> {
        self.ports.iter().flat_map(|(interface, port)| {
            let neighbors = port.segment.neighbors().values();
            neighbors.filter_map(move |neighbor| port.found(interface, neighbor))
        })
    }

    pub fn find(&self, cable: &Cable) -> Option<Found<'_>> {
        let (interface, port) = self.ports.get_key_value(&cable.interface)?;
        let found = port.found(interface, port.segment.neighbors().get(&cable.neighbor)?);
        found.filter(|found| found.sender.interface == cable.far_interface)
    }

    /// Each with its interface.
    pub fn refusals(&self) -> impl Iterator<Item = (&str, Cause, &Sender)> {
        self.ports.iter().flat_map(|(name, port)| {
            let refusals = port.segment.refusals();
            refusals.map(move |(cause, sender)| (&**name, cause, sender))
        })
    }
}

impl Port {
    fn found<'a>(&'a self, interface: &'a str, neighbor: &'a Neighbor) -> Option<Found<'a>> {
        Some(Found {
            interface,
            link: self.link.as_ref(),
            neighbor,
            sender: &neighbor.word.as_ref()?.sender,
        })
    }
}

fn key_of(config: &AgentConfig) -> Option<&[u8]> {
    let file = config.router.discovery_key_file.as_ref();
    file.map(|file| file.content.expose())
}
