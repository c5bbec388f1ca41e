//! Our own extension of li: the router reports the FIs that it holds.

use super::*;

const FI_REPORTS: &str = "T65525[00000001]";

fn capable() -> String {
    format!("{ONLY_LI} {FI_REPORTS}")
}

/// PCE 1 is the delegate, and has started the flow in sets 0 and 1. PCE 2 has no session yet.
fn forwarding() -> Bench {
    let mut bench = start(&config(TWO_PCES, SOURCES));
    bench.open(1, &capable());
    bench.expect(1, &(registration(0, "01b", "", &msr(6)) + END_OF_SYNC));
    bench.exchange(
        1,
        &on_registration(1, &(msr(7) + &both_sets())),
        &registration(1, "029", "", ""),
    );
    bench
}

fn both_sets() -> String {
    fi(0, &[2, 10]) + &fi(1, &[10])
}

/// As `forwarding`, with PCE 2 synchronised.
fn with_standby() -> Bench {
    let mut bench = forwarding();
    bench.open(2, &capable());
    bench.expect(
        2,
        &(registration(0, "02a", "", &msr(6))
            + &registration(0, "02a", "", &both_sets())
            + END_OF_SYNC),
    );
    bench
}

/// An FI in set 0 for the Nth of many groups.
fn numbered_fi(number: u32, positions: &[usize]) -> String {
    fi(0, positions).replace("232.1.1.1", &format!("e802{number:04x}"))
}

/// Starts or stops each of these flows, by updates from PCE 1.
fn send_fis(bench: &mut Bench, numbers: std::ops::Range<u32>, positions: &[usize]) {
    for piece in Vec::from_iter(numbers).chunks(500) {
        let fis = String::from_iter(piece.iter().map(|&number| numbered_fi(number, positions)));
        bench.send(1, &on_registration(2, &fis));
    }
}

/// The FI objects of these messages, in order.
fn fi_objects(messages: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let mut objects = Vec::new();
    for message in messages {
        // An object has its length where a message has.
        let mut body = message[4..].to_vec();
        objects.extend(std::iter::from_fn(|| take_message(&mut body)));
    }
    objects.retain(|object| object[0] == 250);
    objects
}

#[test]
fn the_standby_hears_each_change_and_the_pce_that_made_it_does_not() {
    let mut bench = with_standby();
    for (srp, sent, heard) in [
        (2, fi(0, &[3, 10]) + &fi(1, &[10]), fi(0, &[3, 10])),
        (3, fi(1, &[]), fi(1, &[])),
    ] {
        let acknowledgement = registration(srp, "029", "", "");
        bench.exchange(1, &on_registration(srp, &sent), &acknowledgement);
        bench.expect(2, &registration(0, "028", "", &heard));
    }
    let refusal = on_registration(4, &msr(6));
    bench.exchange(1, &refusal, &registration(4, "009", "", ""));
    bench.expect(2, &registration(0, "008", "", &fi(0, &[])));
}

#[test]
fn a_peer_that_does_not_offer_the_extension_or_li_hears_of_no_fi() {
    for offered in [
        ONLY_LI.into(),
        format!("{ONLY_LI} T65525[fffffffe]"),
        format!("{ONLY_LI} T65525[01]"),
        format!("{ONLY_IETF} {FI_REPORTS}"),
    ] {
        let mut bench = forwarding();
        bench.open(2, &offered);
        bench.send(1, &on_registration(2, &fi(0, &[3, 10])));
        let heard = bench.take(2);
        assert_eq!(heard.last(), Some(&bytes(END_OF_SYNC)), "{offered}");
        assert!(fi_objects(&heard).is_empty(), "{offered}");
    }
}

#[test]
fn stale_fis_are_reported_in_a_new_synchronisation_and_do_not_time_out() {
    let mut bench = with_standby();
    bench.hang_up(1);
    bench.open(1, &capable());
    bench.expect(
        1,
        &(registration(0, "02b", "", &msr(6))
            + &registration(0, "02b", "", &both_sets())
            + END_OF_SYNC),
    );
    bench.exchange(
        1,
        &on_registration(1, &fi(0, &[2, 10])),
        &registration(1, "029", "", ""),
    );
    bench.wait(100.0);
    bench.expect(1, "");
    bench.expect(2, "");
}

#[test]
fn a_slow_standby_hears_only_what_differs_and_hears_it_before_it_is_the_delegate() {
    let mut bench = with_standby();
    bench.set_reading(2, false);
    // These fill the socket and the session's batch, so that no further report is built.
    send_fis(&mut bench, 0..3000, &[10]);
    send_fis(&mut bench, 3000..6000, &[10]);
    send_fis(&mut bench, 3000..6000, &[]);
    for positions in [&[3, 10], &[4, 10]] {
        let other = numbered_fi(6000, positions);
        bench.send(1, &on_registration(3, &(fi(0, positions) + &other)));
    }
    bench.send(1, &on_registration(4, &fi(0, &[2, 10])));
    bench.send(1, "PCUpd[ SRP[00*7 05] LSP[00001008] ERO[] ]");
    bench.set_reading(2, true);
    let mut heard = bench.take(2);
    assert_eq!(
        heard.pop(),
        Some(bytes(&registration(0, "029", "", &msr(6))))
    );
    let undelegated = bytes("00001028");
    assert!(heard.iter().all(|report| report[20..24] == undelegated));
    let expected = (0..3000).map(|number| numbered_fi(number, &[10]));
    let expected = expected.chain([numbered_fi(6000, &[4, 10])]);
    assert!(fi_objects(&heard) == Vec::from_iter(expected.map(|fi| bytes(&fi))));
}

#[test]
fn changes_during_a_slow_synchronisation_are_neither_lost_nor_sent_twice() {
    let mut bench = forwarding();
    send_fis(&mut bench, 0..3000, &[10]);
    bench.connect(2);
    bench.set_reading(2, false);
    bench.send(2, &(open(&capable()) + "Keepalive[]"));
    // The replay has passed the first of these, and has not come to the others.
    let changes = [(0, &[][..]), (2998, &[]), (2999, &[3, 10])];
    let [first, gone, last] = changes.map(|(number, positions)| numbered_fi(number, positions));
    bench.send(1, &on_registration(3, &format!("{first} {gone} {last}")));
    bench.set_reading(2, true);
    let mut heard = bench.take(2);
    assert_eq!(
        heard.pop(),
        Some(bytes(&registration(0, "028", "", &first)))
    );
    assert_eq!(heard.pop(), Some(bytes(END_OF_SYNC)));
    let unchanged = String::from_iter((0..2998).map(|number| numbered_fi(number, &[10])));
    assert!(fi_objects(&heard).concat() == bytes(&(both_sets() + &unchanged + &last)));
}
