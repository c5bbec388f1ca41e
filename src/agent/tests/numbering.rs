//! Discovery and assignment, by the bytes of `docs/pcep.md` and `docs/discovery.md`.

use super::*;
use crate::bier::{Action, Mac};

const NUMBERING: &str = "T65525[0000000a]";
/// The ifindex of `to-b`.
const PORT: u32 = 3;

fn discovering(pces: &str) -> Bench {
    start(&format!(
        "{pces}
        router = {{ bfr-prefix = '192.0.2.1', name = 'a', neighbor-timeout = 0 }}
        interface = [{{ name = 'to-*', discover = true, bandwidth = '1G' }}, {{ name = 'lan', receivers = 'querier' }}]"
    ))
}

/// Of domain 77: BFR-id 1 with decap bit 1, and this bit towards router 2, at BSL 64 and BIFT-id 1000.
fn assigned(age: u8, bit: u16) -> String {
    format!(
        "00000077 000000{age:02x} 00000001 00000100 000003e8 0001 0000 T10[c0] T11[c080] T14[0001] \
         T15[{} 00000077 00000001 0002 {bit:04x}]",
        cable("to-b", "192.0.2.2", "to-a")
    )
}

fn assignment(age: u8, bit: u16) -> String {
    format!("M252[ O253.5[00000000 {}] ]", assigned(age, bit))
}

/// The objects of this type that a peer has been sent, without their headers.
fn objects(messages: &[Vec<u8>], kind: u8) -> Vec<String> {
    let ours = messages
        .iter()
        .filter(|message| message[1] == 252 && message[5] >> 4 == kind);
    ours.map(|message| words(&message[8..])).collect()
}

/// Router 2 answers our last challenge to it, if there was one, and names the link's age.
fn hear(bench: &mut Bench, sequence: u8, age: u8) {
    let last = bench.machine.hellos.last().map(|(_, frame)| frame.clone());
    let challenge = last.as_ref().and_then(|frame| frame.get(158..166));
    let frame = bytes(&format!(
        "034249455200 020000000b01 88b5 'BIER' 01000001 00*7 09 00*7 {sequence:02x} 000005dc 000007d0 {} \
         'to-a' 00*12 'b' 00*63 {} 00*7 2a {} 00000077 000000{age:02x}",
        mapped("192.0.2.2"),
        mapped("192.0.2.1"),
        hex::encode(challenge.unwrap_or(&[0; 8]))
    ));
    bench.with(|router, now| router.agent.handle_frame(now, PORT, &frame));
    bench.wait(0.1);
}

/// Where the BIFT sends: a MAC address, a BIFT-id and an MTU.
fn next_hops(bench: &Bench) -> Vec<(Mac, u32, u32)> {
    let tables = bench.machine.tables.borrow();
    let branches = tables.bifts.values().flat_map(|bift| &bift.branches);
    let sending = branches.filter_map(|branch| match branch.target.action {
        Action::Send(egress) => Some((egress.hop.destination, egress.bift_id, egress.hop.mtu)),
        _ => None,
    });
    sending.collect()
}

#[test]
fn a_neighbour_is_reported_once_it_answers_and_is_sent_bier_only_while_the_stamps_agree() {
    let mut bench = discovering(ONE_PCE);
    bench.open(1, &format!("{EVERYTHING} {NUMBERING}"));
    let first = bench.take(1);
    assert_eq!(objects(&first, 6), ["00000001"]);
    assert_eq!(first.last(), Some(&bytes(END_OF_SYNC)));
    let nonce = objects(&first, 4)[0][9..17].to_string();
    let report = |state: u8| {
        words(&bytes(&format!(
            "00000002 {nonce} {} T6['a'] T7[{} {state:02x}00000a 000005dc 000000003b9aca00]",
            mapped("192.0.2.1"),
            cable("to-b", "192.0.2.2", "to-a")
        )))
    };
    hear(&mut bench, 1, 0);
    bench.expect(1, "");
    hear(&mut bench, 2, 0);
    assert_eq!(objects(&bench.take(1), 4), [report(1)]);

    bench.send(1, &assignment(1, 9));
    assert_eq!(
        objects(&bench.take(1), 6),
        [words(&bytes(&format!("00000001 {}", assigned(1, 9))))]
    );
    assert_eq!(next_hops(&bench), []);
    hear(&mut bench, 3, 1);
    assert_eq!(objects(&bench.take(1), 4), [report(0)]);
    assert_eq!(next_hops(&bench), [(Mac([2, 0, 0, 0, 11, 1]), 2000, 1500)]);

    hear(&mut bench, 2, 0);
    bench.wait(60.0);
    assert_eq!(
        next_hops(&bench).len(),
        1,
        "an old hello, or none, ends no link"
    );
    hear(&mut bench, 4, 2);
    assert_eq!(next_hops(&bench), []);
}

#[test]
fn assignments_are_taken_from_the_lowest_address_and_never_go_back() {
    let mut bench = discovering(TWO_PCES);
    let bits = |bench: &mut Bench| bench.show(Table::Bift)[1]["bit"].clone();
    bench.open(2, &format!("{EVERYTHING} {NUMBERING}"));
    bench.send(2, &assignment(2, 9));
    bench.open(1, &format!("{EVERYTHING} {NUMBERING}"));
    bench.send(2, &assignment(3, 10));
    bench.send(1, &assignment(1, 11));
    assert_eq!(bits(&mut bench), 9);
    bench.send(1, &assignment(3, 12));
    assert_eq!(bits(&mut bench), 12);
    bench.take(1);
    for faulty in [assignment(4, 0), assignment(4, 1), assignment(0, 13)] {
        bench.exchange(1, &faulty, "PCErr[ ERROR[0000 0a 0b] ]");
    }
    assert_eq!(bits(&mut bench), 12);
}

#[test]
fn a_pce_that_knows_only_the_drafts_is_told_nothing_of_it_and_status_says_so() {
    let mut bench = discovering(ONE_PCE);
    bench.open(1, EVERYTHING);
    bench.expect(1, END_OF_SYNC);
    let problems = bench.ask(crate::api::Request::Status)["problems"].to_string();
    assert!(
        problems.contains("Another vendor's PCE needs them written by hand"),
        "{problems}"
    );
}
