//! Hand-written bits beside assigned ones.

use std::fs;

use serde_json::Value;

use super::wait_neighbors;
use crate::support::topologies::{FLOWS, LINE, PCE, WAY_ROUND};
use crate::support::{Lab, Node, rows};

const DISCOVER: &str = "interface = [{ name = 'to-*', discover = true }]";

fn bits(pce: &Node) -> Vec<[Value; 4]> {
    let topology = pce.ctl("show topology");
    let adjacencies = rows(&topology["adjacencies"]).iter();
    adjacencies
        .map(|row| ["bit", "from", "to", "state"].map(|key| row[key].clone()))
        .collect()
}

fn take_bits_out(router: &Node) {
    let mut config: toml::Table = fs::read_to_string(router.config_file())
        .unwrap()
        .parse()
        .unwrap();
    config.retain(|key, _| !["sub-domain", "bgp"].contains(&key));
    fs::write(router.config_file(), config.to_string()).unwrap();
    router.configure(DISCOVER);
}

#[test]
fn a_running_domain_moves_to_discovery_one_router_at_a_time_with_its_bits_and_no_loss() {
    for topology in ["lab.topology = 'file'", "lab.topology = 'bgp-ls'"] {
        let lab = Lab::up(&[LINE, PCE, WAY_ROUND, topology]);
        let (routers, pce) = (lab.nodes(["b", "a", "d", "c"]), lab.node("pce"));
        pce.wait_protected(8);
        let (sender, receiver) = lab.channel(FLOWS[0]);
        let (before, stream) = (bits(&pce), sender.stream(500));
        for (router, by_reload) in routers.iter().zip([true, false, false, true]) {
            take_bits_out(router);
            if by_reload {
                router.ctl("reload");
            } else {
                router.stop();
                router.start();
            }
            [router, &pce]
                .into_iter()
                .for_each(|node| node.wait_healthy());
            pce.wait_protected(8);
            receiver.wait_more(100);
            assert_eq!(bits(&pce), before, "after {}", router.name());
        }
        for router in &routers {
            wait_neighbors(router, "up", 2);
            // What was inherited has been assigned, so it needs these addresses no more.
            router.ctl("clear inherited");
            router
                .sh("cd /sys/class/net; for link in to-*; do ip -4 address flush dev $link; done");
        }
        pce.kill();
        pce.start();
        pce.wait_protected(8);
        assert_eq!(bits(&pce), before);
        assert_eq!(routers[3].ctl("status")["bfr-id"], 3);
        receiver.expect(stream.stop());
    }
}

#[test]
fn a_new_router_joins_a_hand_numbered_domain_and_is_given_none_of_its_bits() {
    let newcomer = "lab.stopped = ['e']
        router = [{ name = 'e', bfr-prefix = '192.0.2.5' }]
        link = [{ ends = ['c', 'e'] }]
        lan = [{ name = 'lan2', routers = ['e'], hosts = ['rx2'], receivers = 'querier' }]";
    let lab = Lab::up(&[LINE, PCE, WAY_ROUND, newcomer, "lab.topology = 'bgp-ls'"]);
    let [a, b, c, d, e, pce] = lab.nodes(["a", "b", "c", "d", "e", "pce"]);
    for router in [&a, &b, &d] {
        router.reconfigure("interface = [{ name = 'to-*', discover = false }]");
    }
    let (sender, receiver) = lab.channel(FLOWS[0]);
    let stream = sender.stream(500);
    e.start();
    let second = lab.node("rx2").join_source(FLOWS[0].0, FLOWS[0].1);
    second.wait_more(100);
    receiver.expect(stream.stop());
    let tree = &pce.ctl("show paths")[0];
    assert_eq!(tree["hops"], "a → b → c → e");
    assert_eq!(tree["bits"], serde_json::json!([3, 10, 12, 255, 256]));
    assert_eq!(e.ctl("status")["bfr-id"], 5);
    [&c, &e, &pce]
        .into_iter()
        .for_each(|node| node.wait_healthy());
}
