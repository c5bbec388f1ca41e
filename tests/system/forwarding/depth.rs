//! Trees that are deeper than the default BIER TTL.

use super::*;

const HOPS: u32 = 70;

/// A chain of 70 hops from `a` to `c`, with its bits. A label names a sub-domain, so `a` and `b` can
/// stand for many routers: hop n is made in sub-domain n, and goes to the other's sub-domain n + 1.
fn chain() -> (String, Vec<u32>) {
    let label = |hop: u32| 1000 + 100 * hop;
    let bit = |hop: u32| 100 + hop;
    let mut sub_domains = [Vec::new(), Vec::new()];
    for hop in 0..HOPS {
        let (interface, next_hop, next_label) = match hop {
            _ if hop == HOPS - 1 => ("to-c", "10.0.2.2", label(0)),
            _ if hop % 2 == 0 => ("to-b", "10.0.1.2", label(hop + 1)),
            _ => ("to-a", "10.0.1.1", label(hop + 1)),
        };
        sub_domains[hop as usize % 2].push(format!(
            "{{ id = {hop}, bift-id = {}, encapsulation = 'mpls', adjacencies = [{{ bit = {}, \
             type = 'connected', interface = '{interface}', next-hop = '{next_hop}', \
             bift-id = {next_label} }}] }}",
            label(hop),
            bit(hop)
        ));
    }
    let [a, b] = sub_domains.map(|list| list.join(", "));
    let layer = format!(
        "router = [{{ name = 'a', config.sub-domain = [{a}] }}, {{ name = 'b', config.sub-domain = [{b}] }}]"
    );
    (layer, (0..HOPS).map(bit).chain([3]).collect())
}

#[test]
fn a_tree_of_70_hops_is_served() {
    let (chain, bits) = chain();
    let path = format!(
        "router = [{{ name = 'a', config.path = [{{ name = 'deep', sub-domain = 0, group = '{}', bits = {bits:?} }}] }}]",
        FLOWS[0].1
    );
    let lans = "lan = [{ name = 'lan0', config.sub-domain = 0 }]";
    with_each_forwarder(&[LINE, MPLS, lans, &chain, &path], |lab, _| {
        let (mut sender, receiver) = lab.channel(FLOWS[0]);
        let mut last_link = lab.node("c").capture("to-b");
        receiver.expect(sender.send(20));
        let frames = last_link.wait_frames(1, |frame| frame.number(200).is_some());
        // The tree has 71 bits, and 69 routers have each taken one off the TTL.
        assert_eq!(frames[0].bytes[17], 2);
    });
}

#[test]
fn in_plain_bier_the_router_where_the_ttl_ends_says_so_and_the_ingress_can_raise_it() {
    let plain = "sub-domain = [{ id = 0, mode = 'bier' }]";
    let short = "router = [{ name = 'a', config.sub-domain = [{ id = 0, ttl = 1 }] }]";
    with_each_forwarder(&[LINE, plain, short, &paths("[3]")], |lab, _| {
        let [src, a, b] = lab.nodes(["src", "a", "b"]);
        a.wait_healthy();
        b.wait_healthy();
        src.sender(FLOWS[0].1).send(10);
        b.wait_problem("10 copies as bier-ttl-expired");
        a.reconfigure("sub-domain = [{ id = 0, ttl = 2 }]");
        both_flows_arrive(lab);
        b.ctl("clear counters");
        b.wait_healthy();
    });
}
