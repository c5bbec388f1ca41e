//! No LAN can use up what the others need.

use std::net::{IpAddr, Ipv4Addr};

use super::*;
use crate::membership::RecordKind::{Allow, Block, IsInclude};
use crate::model::network::{Bridge, MdbEntry};

const TWO_LANS: &str = "{ name = 'lan1', receivers = 'querier', fast-leave = true, leave-delay = 5 }, { name = 'lan2', receivers = 'querier' }";
/// Three quarters of 114,688.
const MOST_FOR_ONE_LAN: usize = 86_016;

/// So many (source, group) pairs from 232.`block`.0.0 on, with 256 sources in each group.
fn channels(block: u8, count: usize) -> impl Iterator<Item = (IpAddr, IpAddr)> {
    (0..count as u32).map(move |number| {
        let group = Ipv4Addr::from(u32::from_be_bytes([232, block, 0, 0]) + number / 256);
        (IpAddr::from([9, 0, 0, number as u8]), group.into())
    })
}

fn report(rig: &mut Rig, lan: u8, kind: RecordKind, block: u8, count: usize) {
    let channels = Vec::from_iter(channels(block, count));
    let records = channels.chunks(256).map(|chunk| Record {
        kind,
        group: chunk[0].1,
        sources: chunk.iter().map(|(source, _)| *source).collect(),
    });
    let host = format!("10.{lan}.0.10");
    rig.hear(&host, Message::Report(Version::V3, records.collect()));
    rig.log.clear();
}

fn delivered_on(rig: &Rig, ifindex: u32) -> usize {
    let deliveries = rig.deliveries.values();
    deliveries.filter(|ports| ports.contains(&ifindex)).count()
}

#[test]
fn a_lan_that_joins_131072_channels_leaves_room_for_another_and_loses_no_member() {
    let mut rig = Rig::new(TWO_LANS);
    report(&mut rig, 1, Allow, 1, 131_072);
    assert_eq!(
        (rig.joins.len(), rig.deliveries.len()),
        (MOST_FOR_ONE_LAN, MOST_FOR_ONE_LAN)
    );
    assert_eq!(rig.ignored(), r#"{"share-limit": 176}"#);
    let problems = rig.problems();
    assert!(
        problems.starts_with("lan1: joins are refused") && problems.contains("114688"),
        "{problems}"
    );
    assert!(rig.why("9.0.0.1", "232.1.1.255").contains("has its share"));

    report(&mut rig, 2, Allow, 2, 30_000);
    assert_eq!(
        (delivered_on(&rig, 1), delivered_on(&rig, 2)),
        (MOST_FOR_ONE_LAN, 21_504)
    );

    // The first LAN is now far above its threshold, and its members are still renewed.
    rig.wait(40.0);
    report(&mut rig, 1, IsInclude, 1, 131_072);
    rig.wait(240.0);
    assert_eq!(
        (delivered_on(&rig, 1), delivered_on(&rig, 2)),
        (MOST_FOR_ONE_LAN, 0)
    );
}

#[test]
fn one_lan_may_have_65536_groups() {
    let mut rig = Rig::new(TWO_LANS);
    let records = (0..65_536).map(|number| Record {
        kind: RecordKind::ToExclude,
        group: Ipv4Addr::from(0xef01_0000_u32 + number).into(),
        sources: Vec::new(),
    });
    rig.hear("10.1.0.10", Message::Report(Version::V3, records.collect()));
    assert_eq!((rig.joins.len(), &*rig.problems()), (65_536, ""));
}

#[test]
fn joins_that_linger_give_way_to_members() {
    let mut rig = Rig::new(TWO_LANS);
    report(&mut rig, 1, Allow, 1, 40_000);
    report(&mut rig, 1, Block, 1, 40_000);
    assert_eq!((rig.joins.len(), rig.deliveries.len()), (40_000, 0));
    report(&mut rig, 1, Allow, 2, MOST_FOR_ONE_LAN);
    assert_eq!(
        (rig.joins.len(), rig.deliveries.len()),
        (114_688, MOST_FOR_ONE_LAN)
    );
}

#[test]
fn a_bridges_table_has_a_share_which_a_restart_keeps_and_leaves_elsewhere_raise() {
    let mut rig = Rig::new(
        "{ name = 'lan1', receivers = 'bridge' }, { name = 'lan2', receivers = 'querier', fast-leave = true }",
    );
    let bridge = Bridge {
        snooping: true,
        querier: true,
        igmp_version: 3,
        mld_version: 2,
        ..Bridge::default()
    };
    rig.change_link(1, |link| link.bridge = Some(bridge));
    let read_table = |rig: &mut Rig, count| {
        let entries = channels(1, count).map(|(source, group)| MdbEntry {
            bridge: 1,
            port: 11,
            vlan: 0,
            group,
            source: Some(source),
            include: true,
            blocked: false,
        });
        let table = MdbEvent::Table {
            bridge: 1,
            entries: entries.collect(),
        };
        rig.receivers.handle_mdb(rig.now, table);
        rig.drain();
    };
    read_table(&mut rig, 80_000);
    report(&mut rig, 2, Allow, 2, 10_000);
    // That has put the bridge's threshold at 78,516, below what it holds.
    read_table(&mut rig, 81_000);
    assert_eq!(
        (delivered_on(&rig, 1), delivered_on(&rig, 2)),
        (80_000, 10_000)
    );
    assert!(rig.problems().contains("lan1: joins are refused"));
    assert!(rig.why("9.0.0.1", "232.1.1.60").contains("has its share"));

    let before = rig.deliveries.clone();
    let mut rig = rig.restart();
    read_table(&mut rig, 81_000);
    assert!(rig.deliveries == before);

    rig.reload("{ name = 'lan1', receivers = 'bridge' }");
    assert_eq!(delivered_on(&rig, 1), 81_000);
}
