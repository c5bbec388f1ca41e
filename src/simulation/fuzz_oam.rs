//! The fuzz target for `ping` and `trace`: requests for the responder, and replies for a running trace.

use super::router::LAN;
use super::{Router, Scripted};
use crate::api::{Request, Service};
use crate::bier::oam::Message;
use crate::bier::{Flow, Mac, Rd};
use crate::model::inquiry::Probe;
use crate::model::oam::Arrival;
use crate::pcep::script::bytes;

const CONFIG: &str = "
router = { bfr-prefix = '192.0.2.1', name = 'a', neighbor-timeout = 0, ping-port = 50000 }
sub-domain = [{ id = 0, bsl = 64, bift-id = 1000, bfr-id = 1, adjacencies = [{ bit = 1, type = 'decap' },
  { bit = 10, type = 'connected', interface = 'core', next-hop = '10.0.1.2', remote-bfr-id = 2, remote-prefix = '192.0.2.2' }] }]
path = [{ name = 'own', group = '232.1.1.1', bits = [10, 2, 12, 3] }]";
/// A BIER header for that router, with bits 1 and 10.
const HEADER: &str = "003e8101 00100000 00050002 00*6 0201";
const HANDLE: usize = 12;

pub fn run(data: &[u8]) {
    let mut bench = Scripted::new(|now| Router::new(now, CONFIG, &["core"]));
    bench.wait(2.0);
    let flow = Flow::exact(Rd::GLOBAL, [10, 1, 0, 10].into(), [232, 1, 1, 1].into());
    let probe = Request::Probe(Probe {
        flow,
        is_trace: true,
        size: None,
    });
    bench.with(|router, now| drop(router.agent.answer(now, &probe)));
    let mut as_answer = data.to_vec();
    bench.with(|router, now| {
        let mut tables = router.tables.borrow_mut();
        let request = &tables.oam_departures.first().expect("a request").payload;
        if let Some(handle) = as_answer.get_mut(HANDLE..HANDLE + 4) {
            handle.copy_from_slice(&request[HANDLE..HANDLE + 4]);
        }
        for packet in [
            data.to_vec(),
            [&bytes(HEADER), data].concat(),
            [bytes(HEADER), as_answer.clone()].concat(),
        ] {
            tables.oam_arrivals.push(Arrival {
                ifindex: LAN,
                sender: Mac([2; 6]),
                tunnel: None,
                packet,
                is_passing: false,
            });
        }
        drop(tables);
        router.agent.handle_oam(now);
        for sent in &router.tables.borrow().oam_departures {
            assert!(Message::parse(&sent.payload).is_ok(), "{sent:?}");
        }
    });
    bench.wait(30.0);
    bench.with(|router, _| {
        assert!(
            router.agent.poll_answer().is_some(),
            "the trace has not ended"
        )
    });
}

pub fn seeds() -> Vec<Vec<u8>> {
    let bits = "000c 00001000 00*6 0201";
    [
        format!("10100000 00000034 20030000 00000007 00000000 00*16 0001 {bits}"),
        format!("10100000 0000006a 20030000 00000007 00000000 00*16 0001 {bits} 0002 {bits} 0004 001e 0000 0200 224.0.0.2 00000000 0010 0002 {bits} fbfc 0000"),
        format!("10200000 00000066 22030400 00000007 00000000 00*16 0003 {bits} 0007 0008 00000001 10.0.1.2 0005 0004 00000002 0006 0008 00000001 192.0.2.2 0004 000e 05dc 0100 192.0.2.3 10.0.2.2 0000"),
        "10200000 00000034 22030500 00000007 00000000 00*16 fbfd 000c 7b2262697473223a5b325d7d".into(),
    ]
    .map(|script| bytes(&script))
    .into()
}
