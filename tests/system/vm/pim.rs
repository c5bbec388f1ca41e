//! A BIER domain between two of FRR's PIM routers.

use super::SLOW;
use crate::support::frr::Frr;
use crate::support::topologies::{FLOWS, LINE};
use crate::support::{Lab, rows, wait_for};

/// src - up - a - b - c, and both b and c lead to down - rx. The LANs are 10.1.0.0/24 and so on.
const BETWEEN_PIM: [&str; 2] = [
    "lan = []",
    "lab.stopped = ['up', 'down']
     router = [
       { name = 'up', bfr-prefix = '192.0.2.8', bfr-id = 8, decap = [20] },
       { name = 'down', bfr-prefix = '192.0.2.9', bfr-id = 9, decap = [21] },
     ]
     lan = [
       { name = 'lan0', routers = ['up'], hosts = ['src'] },
       { name = 'lan1', routers = ['down'], hosts = ['rx'] },
       { name = 'above', routers = ['up', 'a'], config = { pim = true, sources = ['10.1.0.0/24'] } },
       { name = 'below', routers = ['down', 'b', 'c'], config.pim = true },
     ]
     pce = [{ name = 'pce', config.source = [] }]",
];

#[test]
#[ignore = "needs scripts/test-vm"]
fn a_channel_goes_from_frr_to_frr_through_restarts_and_two_borders_deliver_it_once() {
    let lab = Lab::up(&[LINE, SLOW, BETWEEN_PIM[0], BETWEEN_PIM[1]]);
    let [up, a, b, c, down] = lab.nodes(["up", "a", "b", "c", "down"]);
    a.sh("ip route replace 10.1.0.0/24 via 10.3.0.1");
    down.sh("ip route replace 10.1.0.0/24 via 10.4.0.2");
    let (above, below) = (
        Frr::pimd(&up, "lan0", "above"),
        Frr::pimd(&down, "lan1", "below"),
    );
    let knows = |frr: &Frr, command: &str, text: &str| {
        wait_for(command, || frr.vtysh(command), |shown| shown.contains(text));
    };
    knows(&above, "show ip pim neighbor", "10.3.0.2");
    knows(&below, "show ip pim neighbor", "10.4.0.2");
    knows(&below, "show ip pim neighbor", "10.4.0.3");

    let (sender, receiver) = lab.channel(FLOWS[0]);
    let stream = sender.stream(100);
    for router in [&a, &b] {
        router.stop();
        router.start();
        router.ctl("wait");
        receiver.wait_more(200);
    }
    receiver.expect(stream.stop());

    // A host joins on the LAN of both borders, where FRR has joined the one that does not serve hosts.
    let mut lan = down.capture("below");
    let stream = lab.node("src").sender(FLOWS[0].1).stream(100);
    c.reconfigure("interface = [{ name = 'below', static-joins = [{ source = '10.1.0.10', group = '232.1.1.1' }] }]");
    let why = || {
        [&b, &c]
            .map(|border| border.try_ctl("why 10.1.0.10 232.1.1.1").unwrap())
            .concat()
    };
    wait_for("the assert", why, |text| {
        text.contains("forwards there is 10.4.0.2")
    });
    receiver.wait_more(500);
    let numbers = stream.stop();
    receiver.expect(numbers.clone());
    assert_eq!(lan.datagrams() as u64, numbers.end);

    c.reconfigure("interface = [{ name = 'below', static-joins = [] }]");
    drop(receiver);
    a.wait_ctl("show paths", |table| rows(table).is_empty());
    wait_for(
        "the prune",
        || above.vtysh("show ip pim join"),
        |shown| !shown.contains(" JOIN "),
    );
}
