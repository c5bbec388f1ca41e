use super::*;

const ARP_REQUEST: &str = "02000000000b 020000000002 0806 0001 0800 06 04 0001
    020000000002 0a000101 000000000000 0a000102";
const ARP_REPLY: &str = "020000000002 02000000000b 0806 0001 0800 06 04 0002
    02000000000b 0a000102 020000000002 0a000101";
const SOLICITATION: &str = "3333ff000002 020000000003 86dd 60000000 0020 3a ff
    fe800000000000000000000000000001 ff0200000000000000000001ff000002
    87 00 7a95 00000000 fe800000000000000000000000000002 0101 020000000003";
const ADVERTISEMENT: &str = "020000000003 02000000000c 86dd 60000000 0018 3a ff
    fe800000000000000000000000000002 fe800000000000000000000000000001
    88 00 3c25 40000000 fe800000000000000000000000000002";

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(String::from_iter(text.split_whitespace())).unwrap()
}

impl Router {
    fn receive(&mut self, ifindex: u32, frame: &[u8]) {
        self.fabric.handle_frame(ifindex, frame);
        self.drain();
    }

    fn answer_for(&mut self, millis: u64, ifindex: u32, answer: &[u8]) {
        for _ in 0..millis / 250 {
            self.wait(250);
            self.receive(ifindex, answer);
        }
    }
}

#[test]
fn probes_go_to_the_neighbor_and_after_a_loss_to_everyone() {
    let mut router = Router::running(TE);
    router.wait(250);
    let frames: Vec<_> = router.frames.iter().map(|(_, frame)| frame).collect();
    assert_eq!(*frames[0], bytes(ARP_REQUEST));
    assert_eq!(frames[1][..6], C.0);
    assert_eq!(frames[2][..6], [0xff; 6]);
    assert_eq!(*frames[3], bytes(SOLICITATION));
}

#[test]
fn a_silent_link_is_withdrawn_but_still_forwarded_on() {
    let mut router = Router::running(TE);
    router.answer_for(750, TO_B, &bytes(ARP_REPLY));
    assert_eq!(router.advertised_link_bits(), [10, 11]);
    router.answer_for(5000, TO_B, &bytes(ARP_REPLY));
    assert_eq!(router.advertised_link_bits(), [10]);
    assert_eq!(router.destinations(11), [Ok(C)]);
    assert_eq!(router.destinations(12), [Ok(B)]);
    router.assert_problem("fe80::2 on to-c is silent");

    router.change_link(TO_C, |link| link.up = false);
    router.change_link(TO_C, |_| {});
    assert_eq!(router.advertised_link_bits(), [10]);
    router.receive(TO_C, &bytes(ADVERTISEMENT));
    assert_eq!(router.advertised_link_bits(), [10, 11]);
}

#[test]
fn our_own_stall_is_not_a_neighbors_silence() {
    let mut router = Router::running(TE);
    router.wait(0);
    router.now += Duration::from_secs(60);
    router.wait(0);
    assert_eq!(router.withdrawals, 0);
}

#[test]
fn only_a_whole_answer_from_the_right_neighbor_counts() {
    let mut router = Router::running(TE);
    router.wait(1000);
    for (ifindex, answer, enough) in [(TO_B, ARP_REPLY, 32), (TO_C, ADVERTISEMENT, 78)] {
        for length in 0..enough {
            router.receive(ifindex, &bytes(answer)[..length]);
        }
        router.receive(LAN, &bytes(answer));
        router.receive(
            ifindex,
            &bytes(&answer.replace("02000000000", "04000000000")),
        );
    }
    router.receive(TO_C, &bytes(&ADVERTISEMENT.replace("3a ff", "3a fe")));
    assert_eq!(router.advertised_link_bits(), [0u16; 0]);
}

#[test]
fn with_no_address_arp_asks_from_zero_and_nd_does_not_ask() {
    let mut router = Router::running(TE);
    for index in [TO_B, TO_C] {
        router.change_link(index, |link| link.addresses.clear());
    }
    router.wait(0);
    let request = bytes(&ARP_REQUEST.replace("0a000101", "00000000"));
    assert_eq!(router.frames, [(TO_B, request)]);
}

#[test]
fn without_probes_the_kernels_verdict_counts() {
    let mut router = Router::running(&TE.replace("[bgp]", "neighbor-timeout = 0\n[bgp]"));
    router.wait(60_000);
    assert_eq!((router.frames.len(), router.withdrawals), (0, 0));
    assert_eq!(Vec::from_iter(router.taps.keys()), [&LAN]);
    router.hear(NetworkEvent::Neighbor(
        hop(TO_B, "10.0.1.2"),
        Neighbor::Failed,
    ));
    assert_eq!(router.advertised_link_bits(), [11]);
}
