//! Sixty routers at BSL 64, with no bit written.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::topologies::{FLOWS, core_and_edges};
use crate::support::{Lab, Node, Receiver, is_healthy, rows, wait_until};

const ROUTERS: usize = 60;
const AT_FIRST: usize = 12;

fn sets_with_egresses(status: &Value) -> usize {
    rows(&status["sets"])
        .iter()
        .filter(|set| set["egresses"] != 0)
        .count()
}

/// Every bit that was on its way out has been freed.
fn is_settled(status: &Value) -> bool {
    let is_tidy = |set: &Value| set["egresses"] != 0 && set["reserved"] == 0;
    is_healthy(status) && rows(&status["sets"]).iter().all(is_tidy)
}

/// A link of each set of the tree, as the router that it leaves and the one that it leads to.
fn a_link_of_each_set(pce: &Node) -> Vec<[String; 2]> {
    let hops = pce.ctl("show paths")[0]["hops"]
        .as_str()
        .unwrap()
        .to_string();
    let last_link = |set: &str| {
        let (before, after) = set.rsplit_once(" → ").unwrap();
        let name = |text: &str| text.trim_matches(['{', '}', ',']).to_string();
        [before.rsplit(' ').next(), after.split(' ').next()].map(|word| name(word.unwrap()))
    };
    hops.split("; ").map(last_link).collect()
}

#[test]
fn sixty_routers_come_and_go_under_traffic_and_every_set_is_repaired_with_no_pce() {
    let later = Vec::from_iter((AT_FIRST..ROUTERS).map(|router| format!("r{router}")));
    let lab = Lab::up(&[
        &core_and_edges(8, ROUTERS),
        "sub-domain = [{ id = 0, bsl = 64 }]\nlab.config.router.echo-interval = 0.25",
        &format!("lab.stopped = {later:?}"),
    ]);
    let (pce, sender) = (lab.node("pce"), lab.node("src").sender(FLOWS[0].1));
    let join = |router: usize| {
        lab.node(&format!("h{router}"))
            .join_source(FLOWS[0].0, FLOWS[0].1)
    };
    let steady = [3, 9, 11].map(join);
    sender.reach(&steady.each_ref());
    assert_eq!(sets_with_egresses(&pce.ctl("status")), 1);

    let stream = sender.stream(100);
    for (count, router) in later.iter().enumerate() {
        lab.node(router).start();
        if count == later.len() / 2 {
            pce.kill();
            pce.start();
        }
    }
    pce.wait_ctl("status", |status| {
        status["routers"] == ROUTERS && is_settled(status)
    });
    let sent = stream.stop();
    steady
        .iter()
        .for_each(|receiver| drop(receiver.expect_in_any_order(sent.clone())));

    let chosen =
        BTreeSet::from_iter((1..20).map(|step| AT_FIRST + step * 29 % (ROUTERS - AT_FIRST)));
    let members = Vec::from_iter(chosen.into_iter().map(join));
    let everyone: Vec<&Receiver> = members.iter().chain(&steady).collect();
    let mut sender = lab.node("src").sender(FLOWS[0].1);
    let mut check = || {
        sender.reach(&everyone);
        let sent = sender.send(20);
        everyone
            .iter()
            .for_each(|receiver| drop(receiver.expect_in_any_order(sent.clone())));
    };
    check();
    let idle = lab.node("r1").ctl("show counters");
    assert_eq!(
        [&idle["packets"]["delivered"], &idle["drops"]["no-receiver"]],
        [0, 0]
    );

    pce.wait_ctl("show links", |table| {
        rows(table).iter().all(|row| row["protection"] == "node")
    });
    let links = a_link_of_each_set(&pce);
    assert!(links.len() >= 3, "{links:?}");
    pce.kill();
    for [near, far] in links {
        let near = lab.node(&near);
        near.sh(&format!("ip link set to-{far} down"));
        near.wait_problem("its packets take a detour");
        check();
        near.sh(&format!("ip link set to-{far} up"));
        for end in [near, lab.node(&far)] {
            end.wait_ctl("show links", |table| {
                rows(table).iter().all(|row| row["state"] == "up")
            });
        }
    }

    pce.start();
    pce.wait_ctl("show pce", |table| rows(table).len() == ROUTERS);
    pce.wait_healthy();
    drop(members);
    let stream = sender.stream(100);
    for router in &later {
        lab.node(router).stop();
        wait_until("its session's end", || {
            pce.try_ctl(&format!("forget {router}")).is_ok()
        });
    }
    pce.wait_ctl("status", |status| {
        status["routers"] == AT_FIRST && is_settled(status)
    });
    let sent = stream.stop();
    steady
        .iter()
        .for_each(|receiver| drop(receiver.expect_in_any_order(sent.clone())));
}
