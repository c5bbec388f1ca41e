//! `receivers = "bridge"`, when the bridge or its table misbehaves.

use nix::sys::signal::Signal;

use super::*;
use crate::support::wait_for;

const BRIDGE: &str = "switch = 'router'\nreceivers = 'bridge'";

/// Adds or deletes permanent entries for the groups 239.9.0.0 plus each number.
fn edit_table(router: &Node, verb: &str, numbers: std::ops::Range<u32>) {
    let line = |number: u32| {
        format!(
            "mdb {verb} dev lan1 port to-rx grp 239.9.{}.{} permanent\n",
            number / 256,
            number % 256
        )
    };
    std::fs::write(router.file("batch"), String::from_iter(numbers.map(line))).unwrap();
    router.sh(&format!("bridge -batch {:?}", router.file("batch")));
}

#[test]
fn entries_from_before_the_start_and_from_other_programs_are_members() {
    let lab = lab_with(BRIDGE, &["lab.stopped = ['c']"]);
    let c = lab.node("c");
    let receiver = lab.node("rx").join_source(FLOWS[0].0, FLOWS[0].1);
    crate::support::wait_until("the bridge to learn", || {
        c.sh("bridge mdb").contains(FLOWS[0].1)
    });
    c.start();
    c.sh("bridge mdb add dev lan1 port to-rx2 grp 232.2.2.2 src 10.1.0.11 permanent");
    expect_joins(&lab, &["10.1.0.10,232.1.1.1", "10.1.0.11,232.2.2.2"]);
    lab.node("src").sender(FLOWS[0].1).reach(&[&receiver]);
}

/// The longest timer of a group's entries and their sources, in seconds, as iproute2 reads it.
fn longest_timer(router: &Node, group: &str) -> u64 {
    let table: Value = router.sh("bridge -j -d -s mdb show").parse().unwrap();
    let entries = rows(&table[0]["mdb"]).iter();
    let timed = entries
        .filter(|entry| entry["grp"] == group)
        .flat_map(|entry| {
            let sources = entry["source_list"].as_array().into_iter().flatten();
            sources.chain([entry])
        });
    let seconds = |timed: &Value| timed["timer"].as_str().unwrap().trim().parse::<f64>();
    timed
        .map(|timed| seconds(timed).unwrap() as u64)
        .max()
        .unwrap()
}

pub fn expiries_are_the_bridges(lab: &Lab) {
    let [c, rx] = lab.nodes(["c", "rx"]);
    let expires = |group| c.ctl(&format!("show groups --group {group}"))[0]["expires"].as_u64();
    let _receivers = [rx.join("239.1.1.1"), rx.join_source(FLOWS[1].0, FLOWS[1].1)];
    c.wait_ctl("show groups", |table| rows(table).len() == 2);
    for group in ["239.1.1.1", FLOWS[1].1] {
        let read = || (expires(group), longest_timer(&c, group));
        wait_for("the timers to agree", read, |&(ours, its)| {
            its > 0 && ours == Some(its)
        });
    }

    // The kernel does not announce this renewal.
    let report = igmp_frame(
        [10, 2, 0, 77],
        [239, 2, 2, 2],
        &[0x16, 0, 0, 0, 239, 2, 2, 2],
    );
    let old_box = rx.sender_on("eth0");
    c.sh("ip link set lan1 type bridge mcast_igmp_version 2 mcast_membership_interval 100000");
    old_box.inject(&report);
    wait_for(
        "a join",
        || expires("239.2.2.2"),
        |left| matches!(left, Some(900..=1000)),
    );
    c.sh("ip link set lan1 type bridge mcast_membership_interval 200000");
    old_box.inject(&report);
    wait_for(
        "a renewal",
        || expires("239.2.2.2"),
        |left| matches!(left, Some(1900..=2000)),
    );

    c.sh("bridge mdb add dev lan1 port to-rx2 grp 239.2.2.2 permanent");
    assert_eq!(expires("239.2.2.2"), None);
}

#[test]
fn a_members_expiry_is_the_bridges_timer_and_a_permanent_one_has_none() {
    expiries_are_the_bridges(&lab_with(BRIDGE, &[]));
}

#[test]
fn an_igmpv2_bridge_widens_no_source_specific_join_and_the_setting_is_named() {
    let lab = lab_with(BRIDGE, &[]);
    let [c, rx] = lab.nodes(["c", "rx"]);
    c.sh("ip link set lan1 type bridge mcast_igmp_version 2");
    c.wait_problem("mcast_igmp_version 3");
    let _receivers = [rx.join_source(FLOWS[0].0, FLOWS[0].1), rx.join("239.1.1.1")];
    c.wait_ctl("show interfaces", |table| {
        table[0]["ignored"]["any-source-in-ssm"].is_u64()
    });
    expect_joins(&lab, &["*,239.1.1.1"]);
}

#[test]
fn a_full_table_that_turns_snooping_off_is_an_alarm_and_no_leave() {
    let lab = lab_with(BRIDGE, &[]);
    let (sender, receiver) = lab.channel(FLOWS[0]);
    let (c, stream) = (lab.node("c"), sender.stream(500));
    c.sh("ip link set lan1 type bridge mcast_hash_max 16");
    let _more = Vec::from_iter((0..16).map(|n| lab.node("rx2").join(&format!("239.9.9.{n}"))));
    c.wait_problem("snooping is off");
    receiver.wait_more(1500);
    receiver.expect(stream.stop());
}

#[test]
fn after_thousands_of_changes_overrun_netlink_the_state_is_the_kernels() {
    let lab = lab_with(BRIDGE, &[]);
    let c = lab.node("c");
    c.sh("ip link set lan1 type bridge mcast_hash_max 16384");
    edit_table(&c, "add", 0..100);
    c.wait_ctl("show groups", |table| rows(table).len() == 100);
    c.signal(Signal::SIGSTOP);
    for _ in 0..5 {
        edit_table(&c, "add", 1000..4000);
        edit_table(&c, "del", 1000..4000);
    }
    edit_table(&c, "del", 1..100);
    edit_table(&c, "add", 5000..5001);
    assert!(
        c.sh("awk 'NR > 1 { drops += $9 } END { print drops }' /proc/net/netlink")
            .trim()
            != "0",
        "no socket was overrun"
    );
    c.signal(Signal::SIGCONT);
    expect_joins(&lab, &["*,239.9.0.0", "*,239.9.19.136"]);
}

#[test]
fn an_any_source_join_of_an_ssm_group_costs_a_member_behind_the_same_port_nothing() {
    let lab = lab_with(BRIDGE, &[]);
    let c = lab.node("c");
    let old_box = igmp_frame(
        [10, 2, 0, 77],
        [232, 1, 1, 1],
        &[0x16, 0, 0, 0, 232, 1, 1, 1],
    );
    lab.node("rx").sender_on("eth0").inject(&old_box);
    c.wait_ctl("show interfaces", |table| {
        table[0]["ignored"]["any-source-in-ssm"].is_u64()
    });
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    receiver.expect(sender.send(100));
    expect_joins(&lab, &["10.1.0.10,232.1.1.1"]);
}

#[test]
fn two_bridges_that_swap_names_keep_their_members() {
    let second = "lan = [{ name = 'lan2', routers = ['c'], hosts = ['other'], switch = 'router', receivers = 'bridge' }]";
    let lab = lab_with(BRIDGE, &[second]);
    let c = lab.node("c");
    let expect_member_on = |interface: &str| {
        c.wait_ctl("show groups", |table| {
            rows(table)
                .iter()
                .map(|row| &row["interface"])
                .eq([interface])
        })
    };
    edit_table(&c, "add", 0..1);
    expect_member_on("lan1");
    c.signal(Signal::SIGSTOP);
    c.sh(
        "ip link set lan1 down; ip link set lan2 down; ip link set lan1 name spare
          ip link set lan2 name lan1; ip link set spare name lan2
          ip link set lan1 up; ip link set lan2 up",
    );
    c.signal(Signal::SIGCONT);
    expect_member_on("lan2");
    expect_joins(&lab, &["*,239.9.0.0"]);
}

#[test]
fn members_follow_a_bridge_that_loses_a_port_or_is_renamed_or_recreated() {
    let lab = lab_with(BRIDGE, &[]);
    let c = lab.node("c");
    let settings = "type bridge mcast_igmp_version 3 mcast_querier 1 mcast_query_interval 100 \
                    mcast_startup_query_interval 100 mcast_query_response_interval 50";
    c.sh(&format!("ip link set lan1 {settings}"));
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    let recreate = format!(
        "ip link add lan1 {settings}; ip link set to-rx master lan1
         ip addr add 10.2.0.1/24 dev lan1; ip link set lan1 up"
    );
    for (harm, repair) in [
        (
            "ip link set to-rx nomaster",
            "ip link set to-rx master lan1",
        ),
        (
            "ip link set lan1 down; ip link set lan1 name spare; ip link set spare up",
            "ip link set spare down; ip link set spare name lan1; ip link set lan1 up",
        ),
        ("ip link del lan1", &recreate),
    ] {
        c.sh(harm);
        expect_joins(&lab, &[]);
        c.sh(repair);
        expect_joins(&lab, &["10.1.0.10,232.1.1.1"]);
        sender.reach(&[&receiver]);
        receiver.expect(sender.send(20));
    }
}
