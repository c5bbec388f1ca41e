use std::cell::RefCell;
use std::net::IpAddr;
use std::time::Duration;

use super::*;
use crate::agent::northbound::fabric::{explain_tree, list_bift, problems};
use crate::api::Filter;
use crate::bgpls::advert::{DecapBit, LinkBit, NodeId, RoutedBit};
use crate::bier::{Action, BitString, Bsl, Mac, Tree, Tunnel, Unusable};
use crate::model::network::{Bridge, Neighbor};
use crate::simulation::{Holder, Tables};

mod probes;
mod tables;

const TE: &str = r#"
    [router]
    bfr-prefix = "192.0.2.1"
    [bgp]
    as = 65000
    [[sub-domain]]
    id = 0
    bift-id = 1000
    bfr-id = 1
    bsl = 64
    max-si = 1
    adjacencies = [
      { bit = 1, type = "decap" },
      { bit = 10, type = "connected", interface = "to-b", next-hop = "10.0.1.2", remote-prefix = "192.0.2.2", metric = 7 },
      { bit = 11, type = "connected", interface = "to-c", next-hop = "fe80::2", remote-prefix = "192.0.2.3" },
      { bit = 12, type = "ecmp", members = [
          { type = "connected", interface = "to-b", next-hop = "10.0.1.2" },
          { type = "connected", interface = "to-c", next-hop = "fe80::2" } ] },
      { bit = 70, type = "routed", remote-prefix = "192.0.2.9", remote-bfr-id = 9, bift-id = 5000 },
    ]
    [[interface]]
    name = "lan0"
    receivers = "querier"
    sources = ["10.1.0.0/24"]
"#;

const TO_B: u32 = 2;
const TO_C: u32 = 3;
const LAN: u32 = 4;
const B: Mac = Mac([2, 0, 0, 0, 0, 0xb]);
const C: Mac = Mac([2, 0, 0, 0, 0, 0xc]);

fn record<T>(table: &mut BTreeMap<u32, T>, key: u32, value: Option<T>) {
    table.remove(&key);
    table.extend(value.map(|value| (key, value)));
}

/// A fabric, and the sum of its outputs.
struct Router {
    now: Instant,
    fabric: Fabric,
    forwarder: Holder,
    tables: Rc<RefCell<Tables>>,
    interest: Interest,
    taps: BTreeMap<u32, Tap>,
    frames: Vec<(u32, Vec<u8>)>,
    adverts: BTreeMap<AdvertId, Advert>,
    withdrawals: usize,
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn hop(ifindex: u32, address: &str) -> NextHop {
    let address = ip(address);
    NextHop { ifindex, address }
}

fn link(index: u32) -> Link {
    let (name, address, mtu) = match index {
        TO_B => ("to-b", "10.0.1.1/24", 9000),
        TO_C => ("to-c", "fe80::1/64", 9000),
        LAN => ("lan0", "10.1.0.1/24", 1500),
        _ => ("other", "10.9.0.1/24", 1500),
    };
    Link {
        index,
        name: name.into(),
        mac: Some(Mac([2, 0, 0, 0, 0, index as u8])),
        mtu,
        up: true,
        addresses: vec![address.parse().unwrap()],
        ..Link::default()
    }
}

fn parse(config: &str) -> Arc<AgentConfig> {
    Arc::new(AgentConfig::parse(config).unwrap())
}

impl Router {
    /// It has heard of its links, and of nothing else.
    fn starting(config: &str) -> Self {
        let (now, tables) = (Instant::now(), Rc::default());
        let mut router = Self {
            now,
            fabric: Fabric::new(parse(config), &Default::default(), &mut Default::default()),
            forwarder: Holder::adopt(&tables),
            tables,
            interest: Interest::default(),
            taps: BTreeMap::new(),
            frames: Vec::new(),
            adverts: BTreeMap::new(),
            withdrawals: 0,
        };
        for index in 2..=5 {
            router.change_link(index, |_| {});
        }
        router.hear(NetworkEvent::Settled);
        router
    }

    fn running(config: &str) -> Self {
        let mut router = Self::starting(config);
        router.resolve(hop(TO_B, "10.0.1.2"), B);
        router.resolve(hop(TO_C, "fe80::2"), C);
        for address in router.interest.routes.clone() {
            router.hear(NetworkEvent::Route(address, vec![hop(TO_B, "10.0.1.2")]));
        }
        for end in router.interest.tunnel_ends.clone() {
            router.hear(NetworkEvent::Tunnel(end, Default::default()));
        }
        router
    }

    fn resolve(&mut self, hop: NextHop, mac: Mac) {
        self.hear(NetworkEvent::Neighbor(hop, Neighbor::Known(mac)));
    }

    fn hear_that_the_rest_are_pending(&mut self) {
        for hop in self.interest.neighbors.clone() {
            self.hear(NetworkEvent::Neighbor(hop, Neighbor::Pending));
        }
    }

    fn change_link(&mut self, index: u32, change: impl FnOnce(&mut Link)) {
        let mut link = link(index);
        change(&mut link);
        self.hear(NetworkEvent::Link(link));
    }

    fn hear(&mut self, event: NetworkEvent) {
        self.fabric.handle_network(&event);
        self.drain();
    }

    fn reload(&mut self, config: &str) {
        self.fabric.configure(parse(config), &Default::default());
        self.drain();
    }

    fn wait(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        while let Some(deadline) = self.fabric.deadline().filter(|at| *at <= end) {
            self.now = self.now.max(deadline);
            self.fabric.handle_timeout(self.now);
            self.drain();
        }
        self.now = end;
    }

    fn drain(&mut self) {
        self.fabric.apply(self.now, &mut self.forwarder);
        while let Some(output) = self.fabric.poll() {
            match output {
                Output::Resolved => {}
                Output::Interest(interest) => self.interest = interest,
                Output::Tap(index, tap) => record(&mut self.taps, index, tap),
                Output::Frame(index, frame) => self.frames.push((index, frame)),
                Output::Advertise(advert) => _ = self.adverts.insert(advert.id(), advert),
                Output::Echoes(_) | Output::Links(_) => {}
                Output::Withdraw(id) => {
                    self.adverts.remove(&id).unwrap();
                    self.withdrawals += 1;
                }
            }
        }
    }

    /// What may become of a packet that has only this bit.
    fn actions(&self, bit: u32) -> BTreeSet<Action> {
        let (si, position) = Bsl::from_code(1).unwrap().locate(bit);
        self.tables.borrow().bifts[&(1000 + si)]
            .branches
            .iter()
            .filter(|branch| branch.trigger.positions().any(|ours| ours == position))
            .map(|branch| branch.target.action)
            .collect()
    }

    fn destinations(&self, bit: u32) -> Vec<Result<Mac, Unusable>> {
        let destination = |action| match action {
            Action::Send(egress) => Ok(egress.hop.destination),
            Action::Drop(why) => Err(why),
            Action::Decap => panic!("bit {bit} delivers here"),
        };
        self.actions(bit).into_iter().map(destination).collect()
    }

    fn advertised_link_bits(&self) -> Vec<u16> {
        let bits = self.adverts.values().flat_map(|advert| match advert {
            Advert::Link(_, link) => &link.bits[..],
            Advert::Node(..) => &[],
        });
        bits.map(|link| link.bit).collect()
    }

    #[track_caller]
    fn assert_problem(&self, text: &str) {
        let problems = problems(&self.fabric);
        assert!(
            problems.iter().any(|problem| problem.contains(text)),
            "{problems:#?}"
        );
    }
}
