//! The PCE's side of numbering, by the bytes of `docs/pcep.md`.

use crate::support::script::{END_OF_SYNC, EVERYTHING, bytes, cable, mapped, words};
use crate::support::topologies::UNNUMBERED_RING;
use crate::support::{Lab, Node, Peer};

/// Sub-domain 0 in BIER-TE, at BSL 256 over Ethernet, with BIFT-id 1000.
const PARAMETERS: &str = "00000300 000003e8";

fn report(node: &Node, flags: u8, prefix: &str, cable: &str) -> Peer {
    let offer = format!("{EVERYTHING} T65525[0000000a]");
    let (mut peer, prefix) = (Peer::connect(node, &offer), mapped(prefix));
    peer.send(&format!(
        "M252[ O253.4[0000000{flags} 00000077 {prefix} T7[{cable} 0100000a 000005dc 00*8]] \
         O253.6[00000001] ] {END_OF_SYNC}"
    ));
    peer
}

fn expect_and_hold(peer: &mut Peer, message: &[u8], assigned: &str) {
    let expected = bytes(&format!("M252[ O253.5[00000000 {assigned}] ]"));
    assert_eq!(words(message), words(&expected));
    peer.send(&format!("M252[ O253.6[00000001 {assigned}] ]"));
}

#[test]
fn a_link_gets_its_bit_once_both_ends_report_it_and_a_majority_has_reserved_it() {
    let lab = Lab::up(&[UNNUMBERED_RING, "lab.stopped = ['a', 'b', 'c', 'd']"]);
    let cables = [
        cable("to-b", "192.0.2.2", "to-a"),
        cable("to-a", "192.0.2.1", "to-b"),
    ];
    let mut a = report(&lab.node("a"), 1, "192.0.2.1", &cables[0]);
    let first = a.next().unwrap();
    let domain = words(&first[12..16]);
    let assigned = |age: u8, id: u8, rest: &str| {
        // Every router holds the age before, so all older ones are void.
        let floor = 1.max(age - 1);
        format!("{domain} 0000000{age} 0000000{floor} {PARAMETERS} 000{id} 0000 {rest}")
    };
    let next = |peer: &mut Peer, assigned: String| {
        let message = peer.next().unwrap();
        expect_and_hold(peer, &message, &assigned);
    };
    // A router is a member only once it has taken an assignment.
    expect_and_hold(&mut a, &first, &assigned(1, 1, ""));
    next(&mut a, assigned(2, 1, "T10[80]"));

    let mut b = report(&lab.node("b"), 2, "192.0.2.2", &cables[1]);
    let charter = "T10[80] T11[c0]";
    let link = |end: usize| format!("T15[{} {domain} 00000003 000{} 0002]", cables[end], 2 - end);
    next(&mut a, assigned(3, 1, charter));
    next(&mut a, assigned(3, 1, &format!("{charter} {}", link(0))));
    let of_b = format!("{charter} T14[0001] {}", link(1));
    next(&mut b, assigned(3, 2, &of_b));
}
