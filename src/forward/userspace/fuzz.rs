//! The `bier` target of `scripts/fuzz`. No link has the ifindex that copies are sent to.

use std::cell::RefCell;
use std::net::IpAddr;

use super::thread::{Shared, Thread};
use super::*;
use crate::bier::{
    Action, Adjacency, BitString, Bsl, Egress, Encapsulation, Hop, Mac, Target, Tunnel,
};
use crate::sys::packet::Offload;

const PORT: u32 = i32::MAX as u32;

fn router() -> Thread {
    let (shared, bsl) = (Arc::new(Shared::new()), Bsl::from_code(1).unwrap());
    let ip = |text: &str| text.parse::<IpAddr>().unwrap();
    let hop = Hop {
        ifindex: PORT,
        mtu: 160,
        source: Mac::default(),
        destination: Mac::default(),
    };
    let tunnels = [
        None,
        Some(["192.0.2.1", "192.0.2.9"]),
        Some(["2001:db8::1", "2001:db8::9"]),
    ];
    let sends = tunnels.map(|ends| {
        Action::Send(Egress {
            bift_id: 1,
            hop,
            tunnel: ends.map(|[local, remote]| Tunnel {
                local: ip(local),
                remote: ip(remote),
            }),
        })
    });
    let adjacency = |(position, action)| Adjacency {
        position,
        targets: vec![(Target { counter: 0, action }, false)],
    };
    let branches = Bift::te_branches(
        bsl,
        &Vec::from_iter(
            (1..)
                .zip(sends.into_iter().chain([Action::Decap]))
                .map(adjacency),
        ),
    );
    let (mut tables, sources) = (
        shared.write(),
        ["10.0.0.0/8", "2001:db8::/32"].map(|net| net.parse().unwrap()),
    );
    tables.settings = Some(Settings {
        bfr_prefix: ip("192.0.2.1"),
        ingress_hold: Default::default(),
        routed_from: vec![ip("192.0.2.9")],
    });
    tables.ports.insert(
        PORT,
        Port {
            core: true,
            routed: true,
            sources: sources.into(),
            addresses: sources.into(),
            ..Port::default()
        },
    );
    tables.ports.insert(
        PORT - 1,
        Port {
            mtu: 100,
            ..Port::default()
        },
    );
    tables.bifts.insert(
        1000,
        Bift {
            bsl,
            encapsulation: Encapsulation::Ethernet,
            nibble: 0,
            seed: 0,
            branches,
        },
    );
    for (source, group) in sources.into_iter().zip([ip("232.1.1.1"), ip("ff3e::1")]) {
        let tree = Imposition {
            marking: Default::default(),
            treatment: Default::default(),
            bfir_id: 1,
            ttl: 64,
            sets: vec![(1000, BitString::new(bsl, 1..=4))],
        };
        tables
            .set_flow(
                FlowKey {
                    label: 0,
                    group: group.into(),
                    source,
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
                Some(vec![PORT - 1]),
            )
            .unwrap();
    }
    drop(tables);
    Thread::new(shared)
}

/// The input is where an unfinished checksum starts, the size of GSO segments, and a frame.
pub fn fuzz(data: &[u8]) {
    thread_local!(static ROUTER: RefCell<Thread> = RefCell::new(router()));
    let [checksum, segment_size, ref frame @ ..] = *data else {
        return;
    };
    let _ = crate::bier::header::Packet::parse(frame.get(14..).unwrap_or_default());
    let offload = Offload {
        checksum: (checksum > 0).then(|| (checksum.into(), usize::from(checksum) + 6)),
        segment_size: segment_size.into(),
        is_uncut: segment_size == u8::MAX,
        is_outgoing: false,
    };
    ROUTER.with_borrow_mut(|router| {
        router.forward(PORT, [(&mut frame.to_vec()[..], offload)].into_iter())
    });
}
