use super::*;
use crate::api::Page;
use crate::api::Stage;
use crate::api::fabric::BiftRow;
use crate::bier::Bift;
use crate::model::tables::Traffic;

const PLAIN: &str = r#"
    [router]
    bfr-prefix = "192.0.2.1"
    [[sub-domain]]
    id = 0
    mode = "bier"
    bift-id = 1000
    bfr-id = 1
    bsl = 64
    bfers = [{ bfr-id = 2, prefix = "192.0.2.2" }, { bfr-id = 3, prefix = "192.0.2.3" }]
    neighbors = [{ interface = "to-b", address = "10.0.1.2" }, { interface = "to-c", address = "fe80::2" }]
"#;

#[test]
fn adjacencies_become_branches_ports_and_taps() {
    let router = Router::running(TE);
    assert_eq!(problems(&router.fabric), [""; 0]);
    assert_eq!(router.actions(1), [Action::Decap].into());
    assert_eq!(router.destinations(10), [Ok(B)]);
    assert_eq!(router.destinations(12), [Ok(B), Ok(C)]);
    let Some(Action::Send(routed)) = router.actions(70).pop_first() else {
        panic!("bit 70 is not sent");
    };
    let (local, remote) = (ip("192.0.2.1"), ip("192.0.2.9"));
    assert_eq!(routed.tunnel, Some(Tunnel { local, remote }));
    assert_eq!((routed.bift_id, routed.hop.destination), (5001, B));
    let settings = router.tables.borrow().settings.clone().unwrap();
    assert!(settings.routed_from.contains(&remote));

    let tables = router.tables.borrow();
    let roles = tables
        .ports
        .values()
        .map(|port| (port.name.as_str(), port.core, port.routed));
    let expected = [
        ("to-b", true, true),
        ("to-c", true, true),
        ("lan0", false, false),
        ("other", false, true),
    ];
    assert_eq!(Vec::from_iter(roles), expected);
    assert_eq!(router.interest.all_multicast, [LAN].into());
    let taps = router
        .taps
        .iter()
        .map(|(index, tap)| (*index, tap.membership, tap.probes));
    assert_eq!(
        Vec::from_iter(taps),
        [(TO_B, false, true), (TO_C, false, true), (LAN, true, false)]
    );
}

#[test]
fn the_node_and_its_sound_links_are_advertised() {
    let mut router = Router::running(TE);
    let adverts: Vec<_> = router.adverts.values().collect();
    let [
        Advert::Node(_, node),
        Advert::Link(to_b, attributes),
        Advert::Link(..),
    ] = adverts[..]
    else {
        panic!("{adverts:#?}");
    };
    let sub_domain = 0;
    assert_eq!(node.decaps, [DecapBit { sub_domain, bit: 1 }]);
    assert_eq!(
        node.routed,
        [RoutedBit {
            sub_domain,
            bit: 70,
            remote_bfr_id: 9
        }]
    );
    assert_eq!((node.ranges[0].first_id, node.ranges[0].max_si), (1000, 1));
    assert_eq!(
        to_b.remote,
        NodeId::Router {
            asn: 65000,
            prefix: ip("192.0.2.2")
        }
    );
    assert_eq!(to_b.interface_address, Some(ip("10.0.1.1")));
    assert_eq!(attributes.metric, Some(7));
    assert_eq!(
        attributes.bits,
        [LinkBit {
            sub_domain,
            bit: 10,
            end_bit: 0
        }]
    );

    router.change_link(TO_B, |link| link.up = false);
    assert_eq!(router.advertised_link_bits(), [11]);
    assert!(
        matches!(router.adverts.values().next(), Some(Advert::Node(_, node)) if node.routed.is_empty())
    );
}

#[test]
fn an_earlier_agents_bifts_stay_until_neighbors_resolve_or_a_second_passes() {
    let mut router = Router::starting(TE);
    assert_eq!(router.advertised_link_bits(), [10, 11]);
    router.hear(NetworkEvent::Route(ip("192.0.2.9"), vec![]));
    router.resolve(hop(TO_B, "10.0.1.2"), B);
    router.hear_that_the_rest_are_pending();
    router.wait(990);
    assert!(!router.fabric.is_programmed() && router.tables.borrow().bifts.is_empty());
    router.wait(10);
    assert!(router.fabric.is_programmed());
    assert_eq!(router.destinations(11), [Err(Unusable::Unresolved)]);
    assert_eq!(router.destinations(70), [Err(Unusable::NoRoute)]);

    assert!(Router::running(TE).fabric.is_programmed());
}

#[test]
fn a_slow_answer_at_the_start_leaves_the_next_question_its_whole_second() {
    let mut router = Router::starting(TE);
    router.wait(900);
    let next_hop = hop(TO_B, "10.0.1.3");
    router.hear(NetworkEvent::Route(ip("192.0.2.9"), vec![next_hop]));
    router.hear_that_the_rest_are_pending();
    router.wait(990);
    assert!(!router.fabric.is_programmed());
    router.wait(10);
    assert!(router.fabric.is_programmed());
}

#[test]
fn an_earlier_agents_bifts_outlast_a_stall_of_ours_and_a_kernel_that_is_slow_but_not_for_ever() {
    let mut stalled = Router::starting(TE);
    stalled.hear(NetworkEvent::Route(ip("192.0.2.9"), vec![]));
    stalled.hear_that_the_rest_are_pending();
    stalled.now += std::time::Duration::from_secs(30);
    stalled.wait(990);
    assert!(!stalled.fabric.is_programmed());
    stalled.wait(10);
    assert!(stalled.fabric.is_programmed());

    let mut unanswered = Router::starting(TE);
    unanswered.wait(10_990);
    assert!(!unanswered.fabric.is_programmed());
    unanswered.wait(10);
    assert!(unanswered.fabric.is_programmed());
}

#[test]
fn a_link_that_goes_down_costs_only_its_own_branch() {
    let mut router = Router::running(TE);
    router.change_link(TO_C, |link| link.up = false);
    assert_eq!(router.destinations(10), [Ok(B)]);
    assert_eq!(router.destinations(11), [Err(Unusable::LinkDown)]);
    assert_eq!(router.destinations(12), [Ok(B)]);
    router.assert_problem("The link to-c is down");

    let verdict = |bits: &[u32]| {
        explain_tree(&router.fabric, &Tree::new(0, bits.to_vec()))
            .pop()
            .unwrap()
    };
    assert!(verdict(&[10, 12, 40]).ok);
    assert_eq!(verdict(&[10, 11]).finding, "The link to-c is down (bit 11)");
    assert_eq!(
        (verdict(&[40]).step, verdict(&[40]).ok),
        (Stage::Adjacency, false)
    );
}

#[test]
fn a_flushed_neighbor_keeps_its_mac_until_it_has_another() {
    let mut router = Router::running(TE);
    let changes = router.tables.borrow().changes;
    router.hear(NetworkEvent::Neighbor(
        hop(TO_B, "10.0.1.2"),
        Neighbor::Pending,
    ));
    router.hear(NetworkEvent::Neighbor(
        hop(TO_B, "10.0.1.2"),
        Neighbor::Failed,
    ));
    assert_eq!(
        (router.tables.borrow().changes, router.withdrawals),
        (changes, 0)
    );
    router.resolve(hop(TO_B, "10.0.1.2"), C);
    assert_eq!(router.destinations(10), [Ok(C)]);
}

#[test]
fn a_new_next_hop_is_resolved_before_it_replaces_the_old() {
    let mut router = Router::running(TE);
    let new = hop(TO_C, "fe80::7");
    router.hear(NetworkEvent::Route(ip("192.0.2.9"), vec![new]));
    assert!(router.interest.neighbors.contains(&new));
    assert_eq!(router.destinations(70), [Ok(B)]);
    router.resolve(new, C);
    assert_eq!(router.destinations(70), [Ok(C)]);
}

#[test]
fn whatever_happens_to_links_ends_as_a_new_start_would() {
    let mut router = Router::running(TE);
    router.change_link(TO_B, |link| link.name = "to-c".into());
    router.change_link(TO_C, |link| link.name = "to-b".into());
    router.hear(NetworkEvent::LinkGone(LAN));
    router.assert_problem("lan0 does not exist");
    assert!(!router.tables.borrow().ports.contains_key(&LAN) && !router.taps.contains_key(&LAN));
    router.change_link(9, |link| link.name = "lan0".into());
    assert_eq!(router.interest.all_multicast, [9].into());
    router.hear(NetworkEvent::LinkGone(9));
    for index in [TO_B, TO_C, LAN] {
        router.change_link(index, |link| link.addresses.clear());
        router.change_link(index, |_| {});
    }
    router.resolve(hop(TO_B, "10.0.1.2"), B);
    router.resolve(hop(TO_C, "fe80::2"), C);

    let fresh = Router::running(TE);
    assert_eq!(router.tables.borrow().bifts, fresh.tables.borrow().bifts);
    assert_eq!(router.tables.borrow().ports, fresh.tables.borrow().ports);
    assert_eq!(
        (router.interest, router.taps, router.adverts),
        (fresh.interest, fresh.taps, fresh.adverts)
    );
}

#[test]
fn a_reload_changes_only_the_difference_and_moves_no_counter() {
    let mut router = Router::running(TE);
    for counter in 0..Bift::COUNTERS as u16 {
        let traffic = Traffic {
            packets: counter.into(),
            bytes: 0,
        };
        router.tables.borrow_mut().sent.insert(counter, traffic);
    }
    let rows = |router: &Router| -> Vec<BiftRow> {
        Page::collect(|page| list_bift(&router.fabric, &Filter::default(), &router.forwarder, page))
    };
    let (before, changes) = (rows(&router), router.tables.borrow().changes);
    router.reload(TE);
    assert_eq!(router.tables.borrow().changes, changes);
    router.reload(&TE.replace(r#"{ bit = 1, type = "decap" },"#, ""));
    assert_eq!(
        (router.tables.borrow().changes, router.withdrawals),
        (changes + 1, 0)
    );
    assert_eq!(rows(&router), before[1..]);
    assert_eq!(
        BTreeSet::from_iter(before.iter().map(|row| row.packets)).len(),
        before.len()
    );
}

#[test]
fn what_the_forwarder_refuses_is_a_problem_until_a_retry_works() {
    let mut router = Router::running(TE);
    router.tables.borrow_mut().refuses_bifts = true;
    router.resolve(hop(TO_C, "fe80::2"), B);
    router.assert_problem("refused BIFT 1000");
    router.tables.borrow_mut().refuses_bifts = false;
    router.wait(1000);
    assert_eq!(router.destinations(11), [Ok(B)]);
    assert!(!problems(&router.fabric).concat().contains("refused"));
}

#[test]
fn plain_bier_follows_the_routes() {
    let mut router = Router::running(PLAIN);
    let both = BitString::new(Bsl::from_code(1).unwrap(), [2, 3]);
    assert!(
        router.tables.borrow().bifts[&1000]
            .branches
            .iter()
            .any(|branch| branch.keep == both)
    );
    assert_eq!(router.actions(1), [Action::Decap].into());
    assert_eq!(router.destinations(4), [Err(Unusable::NoRoute)]);

    let route = |hops: &[NextHop]| NetworkEvent::Route(ip("192.0.2.3"), hops.to_vec());
    router.hear(route(&[hop(TO_B, "10.0.1.2"), hop(TO_C, "fe80::2")]));
    assert_eq!(router.destinations(2), [Ok(B)]);
    assert_eq!(router.destinations(3), [Ok(B), Ok(C)]);
    router.hear(route(&[]));
    assert_eq!(router.destinations(3), [Err(Unusable::NoRoute)]);
    router.assert_problem("no route to 192.0.2.3");

    // The IGP knows B by its link-local address.
    router.hear(route(&[hop(TO_B, "fe80::b")]));
    router.resolve(hop(TO_B, "fe80::b"), B);
    assert_eq!(router.destinations(3), [Ok(B)]);
    router.resolve(hop(TO_B, "fe80::b"), C);
    router.assert_problem("fe80::b on to-b, which is not a BIER neighbour");
}

#[test]
fn mistakes_in_the_setup_are_named() {
    let mut router = Router::running(TE);
    // 1500 + 12 + 8, and for the routed adjacency 28 more.
    router.change_link(TO_C, |link| link.mtu = 1520);
    router.change_link(TO_B, |link| link.mtu = 1548);
    assert_eq!(problems(&router.fabric), [""; 0]);
    router.change_link(TO_B, |link| link.mtu = 1547);
    router.assert_problem("The MTU of to-b is too small for 1500-byte packets from lan0");
    router.assert_problem("to 1548");

    let snooping = true;
    router.change_link(LAN, |link| {
        link.bridge = Some(Bridge {
            snooping,
            ..Bridge::default()
        })
    });
    router.assert_problem("mcast_router 2");
    router.change_link(LAN, |link| link.mac = None);
    router.assert_problem("lan0 is neither an Ethernet link nor a tunnel");
    router.reload(&TE.replace(r#", remote-prefix = "192.0.2.3""#, ""));
    router.assert_problem("fe80::2 on to-c is not advertised");
}
