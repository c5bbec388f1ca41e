//! Large tables, slow readers, and what happens past each limit.

use super::*;
use crate::model::stream::StreamEvent;

/// Sends the message once for each number, with that in the place of the three octets ffeedd.
fn send_numbered(bench: &mut Bench, script: &str, numbers: std::ops::Range<u32>) {
    let template = bytes(script);
    let places = Vec::from_iter(
        (0..template.len() - 2).filter(|&at| template[at..at + 3] == [0xff, 0xee, 0xdd]),
    );
    let mut stream = Vec::new();
    for number in numbers {
        let mut message = template.clone();
        places
            .iter()
            .for_each(|&at| message[at..at + 3].copy_from_slice(&number.to_be_bytes()[1..]));
        stream.extend(message);
    }
    for piece in stream.chunks(1 << 16) {
        bench.event(1, StreamEvent::Received(piece.to_vec().into()));
    }
}

#[test]
fn one_session_holds_131072_paths_and_refuses_the_next() {
    let mut bench = synchronised(ONLY_CHEN, "");
    let create = format!(
        "PCInitiate[ SRP[00*7 01 {CHEN} T257[0000 20 20 10.1.0.10 e8ffeedd]] LSP[00000009 T17[ffeedd]] ERO[3f08 0000 000a 0000] ]"
    );
    send_numbered(&mut bench, &create, 0..114_687);
    assert_eq!(bench.problems(), "[]");
    send_numbered(&mut bench, &create, 114_687..114_688);
    let near = "holds 114688 paths, of a limit of 131072, and will soon refuse more";
    assert!(bench.problems().contains(near));
    send_numbered(&mut bench, &create, 114_688..131_072);
    assert!(bench.take(1).iter().all(|message| message[1] == 10));
    send_numbered(&mut bench, &create, 131_072..131_073);
    bench.expect(1, &error(1, CHEN, 19, 6));
    assert_eq!(bench.machine.tables.borrow().flows.len(), 131_072);
    assert!(
        bench
            .problems()
            .contains("131072 paths, of a limit of 131072, and has refused")
    );
}

#[test]
fn fis_start_131072_flows_and_no_more() {
    let mut bench = synchronised(ONLY_LI, SOURCES);
    let start = format!(
        "PCUpd[ SRP[00*7 01] LSP[00001009] ERO[] {} ]",
        fi(0, &[10]).replace("232.1.1.1", "e8ffeedd")
    );
    send_numbered(&mut bench, &start, 0..131_072);
    assert_eq!(bench.take(1).len(), 131_072);
    send_numbered(&mut bench, &start, 131_072..131_073);
    bench.expect(
        1,
        &format!("PCRpt[ SRP[00*7 01] LSP[00001029 {SOURCE_NAME} {NO_RSVP} T20[00000002]] ERO[] ]"),
    );
    assert_eq!(bench.machine.tables.borrow().flows.len(), 131_072);

    // The refusal is a problem for two minutes, however few flows are left.
    bench.send(1, &on_registration(2, &msr(6)));
    bench.wait(119.0);
    let refusal = "holds 0 flows started by FIs, of a limit of 131072, and has refused";
    assert!(bench.problems().contains(refusal));
    bench.wait(1.0);
    assert!(!bench.problems().contains("limit"));
}

#[test]
fn one_session_reports_65536_memberships() {
    let mut bench = start(&config(
        ONE_PCE,
        "static-joins = [{ source = '10.1.0.10', group = '232.1.0.0/16' }]",
    ));
    bench.open(1, ONLY_LI);
    assert_eq!(bench.take(1).len(), 65_536 + 1);
}

#[test]
fn for_a_slow_reader_channel_changes_coalesce_but_no_answer_or_removal_is_dropped() {
    let mut bench = synchronised(EVERYTHING, "");
    let ero = create_tv(&mut bench);
    bench.set_member(true);
    bench.set_reading(1, false);
    // These answers fill the session's batch, so that no unsolicited report is built.
    (0..1000).for_each(|srp| bench.send(1, &update(srp + 2, "00001009", &ero)));
    for group in 0..10_000 {
        for joined in [true, false] {
            bench.with(|router, now| {
                router.set_member(
                    now,
                    (Ipv4Addr::from(0xe802_0000 + group), CHANNEL.1),
                    joined,
                )
            });
        }
    }
    bench.set_member(false);
    bench.set_reading(1, true);
    assert_eq!(bench.take(1).len(), 1 + 1000 + 1);
}

#[test]
fn a_peer_that_asks_without_reading_loses_its_session_and_its_paths_stay() {
    let mut bench = synchronised(ONLY_IETF, "");
    let name = "n".repeat(255);
    bench.send(1, &initiate(1, &name, FLOW, &ietf_set(0, &[10])));
    bench.set_reading(1, false);
    send_numbered(
        &mut bench,
        &format!("PCInitiate[ SRP[00*5 ffeedd {IETF}] LSP[00001009] ]"),
        0..90_000,
    );
    assert!(bench.problems().contains("left 32 MiB unread"));
    assert_eq!(bench.bits(), [10]);
}

#[test]
fn a_paths_name_flowspecs_speaker_id_and_leaves_have_limits() {
    let create = |[name, flowspecs, speaker, leaves]: [usize; 4]| {
        let (name, speaker) = ("n".repeat(name), "s".repeat(speaker));
        let leaves = String::from_iter((0..leaves).map(|n| format!("0a63{n:04x} ")));
        let flowspecs = String::from_iter((1..=flowspecs).map(|n| {
            let flow = FLOW.replace("232.1.1.1", &format!("232.1.1.{n}"));
            format!("FLOWSPEC[{n:08x} 0001 0000 T24['{speaker}'] T52[{flow}]]")
        }));
        format!(
            "PCInitiate[ SRP[00*7 01 {IETF}] LSP[00000109 T17['{name}']] ENDPOINTS.3[00000001 192.0.2.1 {leaves}] ERO[{}] {flowspecs} ]",
            ietf_set(0, &[10])
        )
    };
    let (mut bench, limits) = (synchronised(EVERYTHING, ""), [255, 64, 64, 1024]);
    for exceeded in 0..limits.len() {
        let mut sizes = limits;
        sizes[exceeded] += 1;
        bench.exchange(1, &create(sizes), &error(1, IETF, 24, 1));
        assert!(bench.machine.flows().is_empty());
    }
    bench.send(1, &create(limits));
    assert_eq!((bench.take(1)[0][1], bench.machine.flows().len()), (10, 64));
}

#[test]
fn a_pce_that_has_too_many_of_our_lsps_loses_the_session_and_its_paths_stay() {
    let mut bench = synchronised(ONLY_IETF, "");
    create_tv(&mut bench);
    bench.exchange(1, "PCNtf[ NOTIFICATION[0000 04 01] ]", &close(1));
    assert!(bench.problems().contains("its limit on LSPs"));
    assert_eq!(bench.bits(), [2, 10]);
}
