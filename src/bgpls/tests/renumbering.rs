//! A reload that changes a router's BFR-prefix, and with it the default router-id.

use super::*;

const NEW_ROUTER_ID: std::net::Ipv4Addr = std::net::Ipv4Addr::new(192, 0, 2, 7);

fn renumbered(text: &str) -> String {
    text.replace("c0000201", "c0000207")
}

/// Replaces the router's adverts, as its agent does.
fn renumber_adverts(speaker: &mut Speaker) {
    for mut advert in [node(), link()] {
        speaker.withdraw(&advert.id());
        let (Advert::Node(own, _) | Advert::Link(LinkId { local: own, .. }, _)) = &mut advert;
        *own = router("192.0.2.7");
        speaker.advertise(advert);
    }
}

/// A router with an established session, after enough failures to have the longest back-off.
fn router_after_an_outage() -> Bench {
    let mut bench = Bench::router(LOCAL, 65000);
    let mut back_off = 0.0;
    for _ in 0..8 {
        bench.event(StreamEvent::Closed("reset".into()));
        bench.output();
        back_off = bench.wait();
        bench.answer_dial();
    }
    assert_eq!(back_off, 16.0);
    bench.establish(PEER_OPEN);
    bench.speaker.advertise(node());
    bench.speaker.advertise(link());
    bench.output();
    bench
}

/// Reloads with the new prefix, and answers the dial that must follow in the same instant.
fn reload_with_a_new_router_id(bench: &mut Bench) {
    let local = Local {
        router_id: NEW_ROUTER_ID,
        ..LOCAL
    };
    bench
        .speaker
        .configure(bench.now, settings(local, &[("10.0.0.9", 65000)]));
    renumber_adverts(&mut bench.speaker);
    let cease = StreamAction::Close(messages(&["03 06 06"]).into());
    assert_eq!(
        bench.speaker.poll_stream(bench.now),
        Some((bench.id, cease))
    );
    bench.answer_dial();
}

#[track_caller]
fn expect_a_session_with_the_new_adverts(bench: &mut Bench) {
    let (open, _) = bench.output();
    assert!(hex::encode(open).contains("04fde8005ac0000207"));
    bench.receive(&[PEER_OPEN, KEEPALIVE]);
    bench.expect(&[
        KEEPALIVE,
        &update(&renumbered(NODE), IBGP_PATH, NODE_TLVS),
        &update(&renumbered(LINK), IBGP_PATH, LINK_TLVS),
        END_OF_RIB,
    ]);
}

#[test]
fn with_a_router_id_of_its_own_the_session_stays_and_carries_the_change() {
    let mut bench = router_after_an_outage();
    bench
        .speaker
        .configure(bench.now, settings(LOCAL, &[("10.0.0.9", 65000)]));
    renumber_adverts(&mut bench.speaker);
    bench.expect(&[
        &withdrawal(NODE),
        &update(&renumbered(NODE), IBGP_PATH, NODE_TLVS),
        &withdrawal(LINK),
        &update(&renumbered(LINK), IBGP_PATH, LINK_TLVS),
    ]);
}

#[test]
fn a_new_router_id_dials_at_once_whatever_the_back_off() {
    let mut bench = router_after_an_outage();
    reload_with_a_new_router_id(&mut bench);
    expect_a_session_with_the_new_adverts(&mut bench);
}

#[test]
fn an_open_that_overtakes_the_cease_costs_only_the_first_back_off() {
    let mut router = router_after_an_outage();
    reload_with_a_new_router_id(&mut router);
    router.output();

    // The controller still has the old session, so it takes the new one for another router's.
    let mut controller = Bench::collector();
    let old_stream = controller.id;
    let new_open = PEER_OPEN.replace("c0000209", "c0000207");
    controller.accept();
    controller.output();
    controller.receive(&[&new_open]);
    let (refusal, closed) = controller.output();
    assert_eq!(closed, [controller.id]);
    let cease = StreamEvent::Received(messages(&["03 06 06"]).into());
    controller
        .speaker
        .handle_stream(controller.now, old_stream, cease);
    controller.accept();
    controller.establish(&new_open);
    assert_eq!(
        controller.learned(),
        [Learned::SessionDown, Learned::SessionUp]
    );

    router.event(StreamEvent::Received(refusal.into()));
    router.output();
    assert_eq!(router.wait(), 0.25);
    router.answer_dial();
    expect_a_session_with_the_new_adverts(&mut router);
}
