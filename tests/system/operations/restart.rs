//! The kernel forwards on while agents die, start and are upgraded.

use std::fs;

use super::*;

const BGP_LS: &str = "lab.topology = 'bgp-ls'";

fn trees(ingress: &Node) -> Vec<Vec<Value>> {
    columns(ingress, "paths", &["name", "plsp-id", "bits"])
}

/// Restarts the routers on the tree. A tree that moved, however briefly, would show on the detour.
fn restart_each_role(lab: &Lab) {
    let channels = [
        Channel::start(lab),
        Channel::of(lab, "2001:db8:1::10", "ff3e::8000:1"),
    ];
    let [a, b, c, d] = lab.nodes(["a", "b", "c", "d"]);
    let before = trees(&a);
    assert_eq!(before.len(), 2);
    let mut detour = d.capture("to-a");
    for router in [&a, &b, &c] {
        router.kill();
        channels[0].flows_for(1);
        router.start();
        router.ctl("wait");
        channels[0].flows_for(2);
        assert_eq!(trees(&a), before, "after {}", router.name());
    }
    assert!(!detour.frames().iter().any(|frame| frame.is_bier()));
    channels.into_iter().for_each(Channel::assert_whole);
}

#[test]
fn ingress_transit_and_egress_restart_with_no_change_of_tree() {
    restart_each_role(&line(&[DETOUR, BGP_LS]));
}

#[test]
fn a_snooping_switch_at_the_source_sends_on_through_restarts() {
    let snooping = "lan = [{ name = 'lan0', switch = 'snooping', config.upstream-join = true }]";
    restart_each_role(&line(&[DETOUR, BGP_LS, snooping]));
}

#[test]
fn ten_kills_leave_one_program_on_each_hook() {
    let lab = line(&[]);
    let channel = Channel::start(&lab);
    let [a, b, c] = lab.nodes(["a", "b", "c"]);
    for _ in 0..10 {
        [&a, &b, &c].into_iter().for_each(crash);
        channel.flows();
    }
    channel.assert_whole();

    // Unpinning may take the program off its hook, so datagrams may be lost, but none repeated.
    let channel = Channel::start(&lab);
    for router in [&a, &b, &c] {
        router.kill();
        fs::remove_dir_all(pin_dir(router)).unwrap();
        router.start();
        router.ctl("wait");
        channel.flows();
    }
    assert_eq!(channel.receiver.tally().duplicated, 0);
    for (router, interface) in [
        (&a, "lan0"),
        (&a, "to-b"),
        (&b, "to-a"),
        (&b, "to-c"),
        (&c, "to-b"),
    ] {
        assert_eq!(
            programs(router, interface),
            1,
            "{interface} of {}",
            router.name()
        );
    }
}

#[test]
fn a_restart_with_cold_neighbor_caches_and_no_pce_loses_nothing() {
    let lab = line(&[]);
    let channel = Channel::start(&lab);
    lab.node("pce").kill();
    for router in lab.nodes(["a", "b", "c"]) {
        router.kill();
        router.sh("ip neigh flush all");
        router.start();
        channel.flows_for(2);
    }
    channel.assert_whole();
}

#[test]
fn sigterm_leaves_forwarding_and_flush_removes_it() {
    let lab = line(&[]);
    let channel = Channel::start(&lab);
    let a = lab.node("a");
    let refusal = bierd(&a, &[], &["--flush"]).unwrap_err();
    assert!(refusal.contains("already running"), "{refusal}");
    a.configure("router.state-dir = 'elsewhere'");
    let refusal = bierd(&a, &["unshare", "--net"], &["--flush"]).unwrap_err();
    assert!(refusal.contains("another agent is using"), "{refusal}");
    a.configure("router.state-dir = 'state'");
    a.stop();
    let log = a.log();
    let last = log.lines().last().unwrap();
    assert!(
        last.contains("goes on forwarding") && last.contains("--flush"),
        "{last}"
    );
    channel.assert_whole();

    let config = fs::read_to_string(a.config_file()).unwrap();
    fs::write(a.config_file(), format!("{config}\n[broken")).unwrap();
    for _twice in 0..2 {
        bierd(&a, &[], &["--flush"]).unwrap();
    }
    fs::write(a.config_file(), config).unwrap();
    assert_eq!([programs(&a, "lan0"), programs(&a, "to-b")], [0, 0]);
    assert_eq!(fs::read_dir(pin_dir(&a)).map_or(0, Iterator::count), 0);
    assert!(!a.file("state/state").exists());
    let mut link = lab.node("b").capture("to-a");
    lab.node("src").sender(GROUP).send(100);
    assert!(!link.frames().iter().any(|frame| frame.is_bier()));

    a.start();
    Channel::start(&lab).assert_whole();
}

#[test]
fn a_second_agent_is_refused_and_disturbs_nothing() {
    let lab = line(&[]);
    let channel = Channel::start(&lab);
    let a = lab.node("a");
    // From another namespace, only the state's lock is in its way.
    for wrapper in [&[][..], &["unshare", "--net"]] {
        let refusal = bierd(&a, wrapper, &[]).unwrap_err();
        assert!(
            refusal.contains("another bierd is already running"),
            "{refusal}"
        );
    }
    assert_eq!(a.ctl("status")["ready"], true);
    channel.assert_whole();
}

pub fn refuse_an_agent_with_paths_of_its_own(router: &Node) {
    let config = fs::read(router.config_file()).unwrap();
    router.configure(
        "router = { state-dir = 'other', control-socket = 'other.sock', pin-dir = '../pins.bpf/other' }",
    );
    for options in [&[][..], &["--flush"]] {
        let refusal = bierd(router, &[], options).unwrap_err();
        assert!(refusal.contains("in this network namespace"), "{refusal}");
    }
    fs::write(router.config_file(), config).unwrap();
}

#[test]
fn a_second_agent_with_paths_of_its_own_is_refused_and_doubles_nothing() {
    for forwarder in ["userspace", "kernel"] {
        let lab = line(&[&format!("lab.config.router.forwarder = '{forwarder}'")]);
        let channel = Channel::start(&lab);
        refuse_an_agent_with_paths_of_its_own(&lab.node("b"));
        channel.assert_whole();
    }
}

#[test]
fn changing_the_forwarder_removes_the_old_one() {
    let lab = Lab::up_as_written(&[LINE, PCE, STEADY]);
    let a = lab.node("a");
    for (forwarder, attached) in [("userspace", 0), ("kernel", 1)] {
        a.configure(&format!("router.forwarder = '{forwarder}'"));
        let refusal = a.try_ctl("reload").unwrap_err();
        assert!(
            refusal.contains("`forwarder`") && refusal.contains("restart"),
            "{refusal}"
        );
        let channel = Channel::start(&lab);
        crash(&a);
        channel.flows_for(1);
        assert_eq!(channel.receiver.tally().duplicated, 0);
        assert_eq!(programs(&a, "lan0"), attached);
    }
}

fn disguise_as_another_version(router: &Node) -> PathBuf {
    let ours = maps_dir(router);
    let mut name = ours.to_str().unwrap().to_owned();
    name.replace_range(name.len() - 4.., "0000");
    fs::rename(ours, &name).unwrap();
    name.into()
}

#[test]
fn an_upgrade_to_another_map_layout_loses_nothing() {
    let lab = line(&[]);
    let channel = Channel::start(&lab);
    for router in lab.nodes(["a", "b", "c"]) {
        router.stop();
        let old = disguise_as_another_version(&router);
        router.start();
        router.ctl("wait");
        wait_until("the old maps to go", || !old.exists());
        channel.flows();
    }
    assert_eq!(programs(&lab.node("a"), "lan0"), 1);
    channel.assert_whole();
}

#[test]
fn a_refused_program_leaves_the_old_one_running_and_auto_does_not_fall_back() {
    let lab = line(&["lab.config.router.forwarder = 'auto'"]);
    let channel = Channel::start(&lab);
    let a = lab.node("a");
    a.stop();
    let without_bpf = ["setpriv", "--bounding-set", "-bpf,-perfmon,-sys_admin"];
    let refusal = bierd(&a, &without_bpf, &[]).unwrap_err();
    assert!(refusal.contains("left running"), "{refusal}");
    assert_eq!(programs(&a, "lan0"), 1);
    a.start();
    a.ctl("wait");
    channel.assert_whole();
}
