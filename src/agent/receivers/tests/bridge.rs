use super::*;
use crate::model::network::{Bridge, MdbEntry};

const G: &str = "239.1.1.1";

fn rig(keys: &str) -> Rig {
    let mut rig = Rig::new(&format!("{{ name = 'lan1', receivers = 'bridge' {keys} }}"));
    let bridge = Bridge {
        snooping: true,
        querier: true,
        igmp_version: 3,
        mld_version: 2,
        hash_max: 4096,
        ..Bridge::default()
    };
    rig.change_link(1, |link| link.bridge = Some(bridge));
    rig
}

fn entry(port: u32, group: &str, source: Option<&str>) -> MdbEntry {
    MdbEntry {
        bridge: 1,
        port,
        vlan: 0,
        group: ip(group),
        source: source.map(ip),
        include: false,
        blocked: false,
    }
}

impl Rig {
    fn mdb(&mut self, event: MdbEvent) {
        self.receivers.handle_mdb(self.now, event);
        self.drain();
    }

    fn table(&mut self, entries: Vec<MdbEntry>) {
        self.mdb(MdbEvent::Table { bridge: 1, entries });
    }

    fn change_bridge(&mut self, change: impl FnOnce(&mut Bridge)) {
        self.change_link(1, |link| change(link.bridge.as_mut().unwrap()));
    }
}

#[test]
fn ports_filters_are_merged() {
    let mut rig = rig("");
    let mut entries = vec![
        entry(11, G, None),
        entry(11, G, Some("9.0.0.1")),
        entry(12, G, None),
        entry(12, G, Some("9.0.0.1")),
        entry(12, G, Some("9.0.0.2")),
        entry(12, G, Some("9.0.0.3")),
        entry(1, "239.9.9.9", None),
    ];
    entries[0].include = true;
    (entries[3].blocked, entries[4].blocked) = (true, true);
    rig.table(entries.clone());
    assert_eq!(rig.deliveries(), "* [1], 9.0.0.1 [1], 9.0.0.2 []");

    // A port's copies go with its (*,G) entry.
    for index in [2, 5] {
        rig.mdb(MdbEvent::Deleted(entries[index].clone()));
    }
    assert_eq!(rig.joins(), "(9.0.0.1,239.1.1.1)");
    rig.table(Vec::new());
    assert_eq!(rig.joins(), "");
}

#[test]
fn only_the_bridges_own_vlan_is_followed() {
    let mut rig = rig("");
    let in_vlan = |vlan, group| MdbEntry {
        vlan,
        ..entry(11, group, None)
    };
    rig.table(vec![in_vlan(10, "239.0.0.10"), in_vlan(20, "239.0.0.20")]);
    for vlan in [10, 20] {
        rig.change_bridge(|bridge| bridge.vlan = Some(vlan));
        assert_eq!(rig.joins(), format!("(*,239.0.0.{vlan})"));
    }
}

#[test]
fn a_group_beyond_the_limit_gets_the_next_place() {
    let mut rig = rig(", max-groups = 1");
    rig.mdb(MdbEvent::Set(entry(11, G, None)));
    rig.mdb(MdbEvent::Set(entry(11, "239.0.0.1", None)));
    rig.table(vec![entry(11, "239.0.0.1", None), entry(11, G, None)]);
    assert_eq!(rig.joins(), "(*,239.1.1.1)");
    rig.mdb(MdbEvent::Deleted(entry(11, G, None)));
    assert_eq!(rig.joins(), "(*,239.0.0.1)");
}

#[test]
fn members_are_kept_for_as_long_as_snooping_is_off() {
    let mut rig = rig("");
    rig.table(vec![entry(11, G, None), entry(11, "239.0.0.1", None)]);
    rig.change_bridge(|bridge| bridge.snooping = false);
    rig.table(Vec::new());
    rig.wait(3000.0);
    assert!(rig.problems().contains("mcast_hash_max (4096)"));
    assert_eq!(rig.restart().joins, rig.joins);

    rig.change_bridge(|bridge| bridge.snooping = true);
    rig.wait(200.0);
    rig.mdb(MdbEvent::Set(entry(11, G, None)));
    assert_eq!(rig.leaves(), 0);
    rig.wait(60.0);
    assert_eq!((&*rig.joins(), &*rig.problems()), ("(*,239.1.1.1)", ""));
}

#[test]
fn after_a_restart_the_bridge_overrules_the_records() {
    let mut rig = rig("");
    rig.table(vec![entry(11, G, None), entry(11, "239.0.0.1", None)]);
    let mut again = rig.restart();
    assert_eq!(again.joins, rig.joins);
    again.table(vec![entry(11, G, None)]);
    assert_eq!(again.joins(), "(*,239.1.1.1)");
    assert_eq!(Vec::from_iter(again.saved.keys()), ["group/lan1/239.1.1.1"]);
}

#[test]
fn an_old_host_takes_nothing_from_a_source_specific_one_behind_the_same_port() {
    let map = ", ssm-map = [{ group = '239.0.0.0/8', source = '9.0.0.3' }]";
    for (keys, group, expected) in [
        ("", "232.1.1.1", "9.0.0.1 [1]"),
        (map, G, "9.0.0.1 [1], 9.0.0.3 [1]"),
    ] {
        let mut rig = rig(keys);
        let mut entries = [None, Some("9.0.0.1"), Some("9.0.0.2")].map(|s| entry(11, group, s));
        entries[2].blocked = true;
        rig.table(entries.into());
        assert_eq!(rig.deliveries(), expected);
    }
}

#[test]
fn a_copied_entry_that_becomes_the_ports_own_unannounced_is_a_member() {
    let mut rig = rig("");
    let (mut any, copy) = (entry(11, G, None), entry(11, G, Some("9.0.0.1")));
    let original = entry(12, G, Some("9.0.0.1"));
    rig.table(vec![any.clone(), copy, original.clone()]);
    any.include = true;
    rig.mdb(MdbEvent::Set(any));
    rig.mdb(MdbEvent::Deleted(original));
    assert_eq!(rig.joins(), "(9.0.0.1,239.1.1.1)");
}

#[test]
fn a_querier_that_loses_on_its_own_bridge_asks_for_mcast_router() {
    let mut rig = rig("");
    rig.reload("{ name = 'lan1', receivers = 'querier' }");
    assert_eq!(rig.problems(), "");
    rig.query("10.1.0.4");
    assert!(rig.problems().contains("mcast_router 2"));
    rig.change_bridge(|bridge| bridge.permanent_router = true);
    assert_eq!(rig.problems(), "");
}

#[test]
fn overheard_reports_name_the_reporter_and_make_no_member() {
    let mut rig = rig("");
    rig.old_report("10.1.0.10", G);
    assert_eq!(rig.joins(), "");
    rig.mdb(MdbEvent::Set(entry(11, G, None)));
    assert_eq!(rig.reported(), "IGMPv2 10.1.0.10 null");
    for version in ["IGMPv2", "IGMPv3"] {
        rig.wait(130.0);
        rig.report("10.1.0.11", RecordKind::IsExclude, G, &[]);
        assert_eq!(rig.reported(), format!("{version} 10.1.0.11 null"));
    }

    // Reports that the bridge made nothing of are dropped, and a member's are not.
    for n in 0..4200 {
        rig.old_report("10.1.0.12", &format!("239.2.{}.{}", n / 256, n % 256));
    }
    assert_eq!(rig.reported(), "IGMPv3 10.1.0.11 null");
    rig.mdb(MdbEvent::Deleted(entry(11, G, None)));
    for group in ["239.2.0.0", G] {
        rig.table(vec![entry(11, group, None)]);
        assert_eq!(rig.reported(), "null null null");
    }
}

#[test]
fn a_reload_between_any_two_modes_keeps_the_members() {
    let mut rig = rig("");
    rig.table(vec![entry(11, G, None)]);
    for mode in ["querier", "listen", "bridge", "listen", "querier", "bridge"] {
        rig.frames.clear();
        rig.reload(&format!("{{ name = 'lan1', receivers = '{mode}' }}"));
        rig.wait(5.0);
        assert_eq!(rig.frames.is_empty(), mode != "querier", "{mode}");
        match mode {
            "bridge" => rig.table(vec![entry(11, G, None)]),
            _ => rig.report("10.1.0.10", RecordKind::IsExclude, G, &[]),
        }
        rig.wait(100.0);
        assert_eq!((&*rig.deliveries(), rig.leaves()), ("* [1]", 0), "{mode}");
    }
    rig.mdb(MdbEvent::Deleted(entry(11, G, None)));
    assert_eq!(rig.joins(), "", "nothing is left of the earlier modes");
}
