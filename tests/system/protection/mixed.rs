//! One router of the ring runs version 0.1.0.

use super::{NO_HELP_FROM_PROBES, wait_link};
use crate::support::Lab;
use crate::support::topologies::{FLOWS, LINE, PCE, SEAMLESS, WAY_ROUND};

fn ring_with_released(router: &str, layer: &str) -> Lab {
    let released =
        std::env::var_os("BIERD_RELEASED").expect("the programs of 0.1.0: run scripts/test");
    let stopped = format!("lab.stopped = ['{router}']");
    let lab = Lab::up(&[LINE, PCE, WAY_ROUND, NO_HELP_FROM_PROBES, &stopped, layer]);
    // That version has XDP only in transit.
    let config = lab.node(router).config_file();
    std::fs::write(
        &config,
        std::fs::read_to_string(&config)
            .unwrap()
            .replace("xdp = true", "xdp = false"),
    )
    .unwrap();
    lab.node(router).start_from(released.as_ref());
    assert_eq!(lab.node(router).ctl("status")["version"], "0.1.0");
    lab
}

#[test]
fn a_released_router_returns_echoes_is_gone_round_and_carries_detours() {
    for released in ["b", "d"] {
        let lab = ring_with_released(released, "");
        let [a, pce] = lab.nodes(["a", "pce"]);
        let (sender, receiver) = lab.channel(FLOWS[0]);
        wait_link(&a, 10, "echo", "up");
        wait_link(&a, 14, "echo", "up");
        wait_link(&a, 10, "detours", if released == "b" { 1 } else { 2 });
        pce.kill();
        let _stream = sender.stream(500);
        lab.node("b").mute("to-a");
        a.mute("to-b");
        receiver.wait_more(300);
        assert_eq!(receiver.tally().duplicated, 0);
    }
}

#[test]
fn a_seamless_channel_crosses_a_released_router_and_is_sent_once_to_a_released_egress() {
    let lab = ring_with_released("d", SEAMLESS);
    let (sender, receiver) = lab.channel(FLOWS[0]);
    let stream = sender.stream(500);
    lab.node("pce").kill();
    lab.node("b").mute("to-c");
    receiver.wait_more(300);
    receiver.expect_in_any_order(stream.stop());

    let lab = ring_with_released("c", SEAMLESS);
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    receiver.expect(sender.send(100));
    lab.node("pce")
        .wait_problem("its copies are not merged, for c needs a [[pce]] and bierd 0.2");
}
