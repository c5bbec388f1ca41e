use super::thread::{Shared, Thread};
use std::net::IpAddr;

use super::*;
use crate::bier::{Action, Adjacency, BitString, Bsl, Egress, Encapsulation, Target};
use crate::forward::tests::Rig;
use crate::sys::packet::Offload;

#[test]
fn once_its_buffers_have_grown_a_thread_allocates_nothing() {
    Rig::run(|rig| {
        let (shared, bsl) = (Arc::new(Shared::new()), Bsl::default());
        let group: IpAddr = [232, 1, 1, 1].into();
        let send = Action::Send(Egress {
            bift_id: 1,
            hop: rig.hop(1),
            tunnel: None,
        });
        let adjacencies = [(1, send), (2, Action::Decap)].map(|(position, action)| Adjacency {
            position,
            targets: vec![(Target { counter: 0, action }, false)],
        });
        let (mut tables, any) = (shared.write(), "0.0.0.0/0".parse().unwrap());
        tables.ports.insert(
            rig.ifindexes[0],
            Port {
                sources: vec![any],
                ..rig.port(0)
            },
        );
        tables.ports.insert(rig.ifindexes[2], rig.port(2));
        tables.bifts.insert(
            1,
            Bift {
                bsl,
                encapsulation: Encapsulation::Ethernet,
                nibble: 0,
                seed: 0,
                branches: Bift::te_branches(bsl, &adjacencies),
            },
        );
        let tree = Imposition {
            marking: Default::default(),
            treatment: Default::default(),
            bfir_id: 1,
            ttl: 64,
            sets: vec![(1, BitString::new(bsl, [1, 2]))],
        };
        tables
            .set_flow(
                FlowKey {
                    label: 0,
                    group: group.into(),
                    source: any,
                },
                Some(tree),
            )
            .unwrap();
        tables
            .deliveries
            .set(
                DeliveryKey {
                    label: 0,
                    group,
                    source: None,
                },
                Some(vec![rig.ifindexes[2]]),
            )
            .unwrap();
        drop(tables);

        let mut frame = Vec::new();
        let headers = etherparse::PacketBuilder::ethernet2([2; 6], [1; 6]).ipv4(
            [10, 1, 0, 10],
            [232, 1, 1, 1],
            255,
        );
        headers.udp(1, 1).write(&mut frame, &[0; 100]).unwrap();
        let (mut thread, mut batch) = (Thread::new(shared), vec![frame; 64]);
        let mut forward = || {
            thread.forward(
                rig.ifindexes[0],
                batch
                    .iter_mut()
                    .map(|frame| (&mut frame[..], Offload::default())),
            )
        };
        forward();
        assert_eq!(
            allocation_counter::measure(|| (0..10).for_each(|_| forward())).count_total,
            0
        );
        assert_eq!(rig.collect(11 * 128).len(), 11 * 128);
    });
}
