//! The PCE against scripted routers, and against whole agents, on a simulated clock.

mod domain;
mod faults;
mod flows;
mod identity;
mod limits;
mod scripted;
mod silence;
mod traffic;

use std::net::Ipv4Addr;

use crate::api::{Filter, ManualPath, Request, Table};
use crate::bier::{Flow, Rd};
use crate::simulation::{Layout, Network, Node};

const SOURCE: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 10);
const GROUP: Ipv4Addr = Ipv4Addr::new(232, 1, 1, 1);
const OFFERS: [&str; 3] = ["", "offer = ['chen']", "offer = ['li']"];
/// The two ways round the ring from router 0 to router 2.
const SHORT: [u32; 3] = [3, 20, 22];
const LONG: [u32; 4] = [3, 25, 27, 29];

/// A ring of five, with the source behind these routers.
fn ring_layout(offer: &str, ingresses: &[usize], source_keys: &str, pces: &[&str]) -> Layout {
    let prefixes = Vec::from_iter(
        ingresses
            .iter()
            .map(|router| format!("192.0.2.{}", router + 1)),
    );
    let source =
        format!("[[source]]\nprefix = '10.1.0.0/24'\ningress = {prefixes:?}\n{source_keys}");
    Layout {
        routers: vec![offer.into(); 5],
        links: (0..5).map(|router| [router, (router + 1) % 5]).collect(),
        sources: ingresses.iter().map(|&router| (router, 1)).collect(),
        pces: pces
            .iter()
            .map(|keys| format!("{keys}\n{source}"))
            .collect(),
        ..Layout::default()
    }
}

/// Past the hold that follows a start, and with a member behind router 2.
fn with_member(mut network: Network) -> Network {
    network.run(130.0, |_| ());
    set_member(&mut network, 2, true);
    network
}

fn ring(offer: &str, ingresses: &[usize], source_keys: &str, pces: &[&str]) -> Network {
    with_member(Network::new(ring_layout(
        offer,
        ingresses,
        source_keys,
        pces,
    )))
}

fn set_member(network: &mut Network, router: usize, joined: bool) {
    network.routers[router].set_member(network.now, (GROUP, Some(SOURCE)), joined);
    network.run(0.1, |_| ());
}

fn bits(network: &Network, ingress: usize) -> Vec<u32> {
    network.routers[ingress]
        .flows()
        .into_values()
        .next()
        .unwrap_or_default()
}

/// Lets time pass, and asserts that router 0's tree is this one all the while.
fn hold(network: &mut Network, seconds: f64, tree: &[u32]) {
    network.run(seconds, |network| assert_eq!(bits(network, 0), tree));
}

/// The copies that a router decapsulates, from all ingresses together.
fn copies(network: &Network, group: Ipv4Addr, router: usize) -> usize {
    let ingresses = network.layout.sources.iter();
    ingresses
        .map(|&(at, _)| network.send(at, SOURCE, group)[router].0)
        .sum()
}

fn problems(network: &mut Network) -> String {
    problems_at(network, Node::Pce(0))
}

fn problems_at(network: &mut Network, node: Node) -> String {
    network.ask(node, Request::Status)["problems"].to_string()
}

fn why(network: &mut Network) -> String {
    let why = Request::Why {
        follow: false,
        source: SOURCE.into(),
        group: GROUP.into(),
        rd: Rd::GLOBAL,
    };
    network.ask(Node::Pce(0), why).to_string()
}

fn forget(network: &mut Network, router: &str) -> serde_json::Value {
    let router = router.into();
    network.ask(Node::Pce(0), Request::Forget { router })
}
