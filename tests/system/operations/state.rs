//! Trouble with the state file and its disk.

use std::fs;

use nix::mount::{MntFlags, MsFlags, mount, umount2};

use super::*;

#[test]
fn a_damaged_or_newer_state_file_is_set_aside_and_costs_no_traffic() {
    let lab = line(&[]);
    let channel = Channel::start(&lab);
    for (name, damage, complaint) in [
        ("a", ("{", "["), "is damaged"),
        ("c", ("state 1", "state 99"), "from a newer bierd"),
    ] {
        let router = lab.node(name);
        router.stop();
        let file = router.file("state/state");
        let spoilt = fs::read_to_string(&file)
            .unwrap()
            .replacen(damage.0, damage.1, 1);
        fs::write(&file, &spoilt).unwrap();
        router.start();
        router.wait_problem(complaint);
        router.ctl("wait");
        channel.flows_for(2);
        assert_eq!(
            fs::read_to_string(router.file("state/state.aside-1")).unwrap(),
            spoilt
        );
    }
    channel.assert_whole();
}

#[test]
fn a_lost_state_file_costs_no_traffic_through_a_second_restart_with_no_pce() {
    let lab = line(&[]);
    let channel = Channel::start(&lab);
    let a = lab.node("a");
    lab.node("pce").kill();
    a.kill();
    fs::remove_file(a.file("state/state")).unwrap();
    a.start();
    a.stop();
    a.start();
    // An agent that trusted its file would sweep after 10 s.
    channel.flows_for(12);
    channel.assert_whole();
}

struct SmallDisk(PathBuf);

impl SmallDisk {
    fn mount(at: PathBuf) -> Self {
        mount(
            Some("tmpfs"),
            &at,
            Some("tmpfs"),
            MsFlags::empty(),
            Some("size=256k"),
        )
        .unwrap();
        Self(at)
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = umount2(&self.0, MntFlags::MNT_DETACH);
    }
}

#[test]
fn a_full_disk_is_an_alarm_and_the_file_catches_up_afterwards() {
    let lab = line(&[]);
    let a = lab.node("a");
    a.stop();
    let disk = SmallDisk::mount(a.file("state"));
    let ballast = disk.0.join("ballast");
    fs::write(&ballast, vec![0; 1 << 20]).unwrap_err();
    a.start();
    let channel = Channel::start(&lab);
    a.wait_problem("No space left");

    fs::remove_file(ballast).unwrap();
    a.wait_ctl("status", |status| {
        !status["problems"].to_string().contains("No space left")
    });
    lab.node("pce").kill();
    a.kill();
    a.start();
    assert_eq!(columns(&a, "paths", &["group"]), [[GROUP]]);
    channel.assert_whole();
}

#[test]
fn a_slow_disk_delays_no_keepalive_and_no_new_channel() {
    let lab = line(&["lab.config.pce = { keepalive = 1, dead-timer = 5 }"]);
    let a = lab.node("a");
    let file = a.file("state/state");
    wait_until("the state file", || file.exists());
    // Whichever thread writes or syncs the file waits for a minute.
    let tracer = a.spawn(&format!(
        "strace -f -p {} -P {} -e inject=write,fsync,fdatasync:delay_enter=60s",
        a.pid(),
        file.display()
    ));
    tracer.wait_for_output("attached");
    let mut management = lab.node("pce").capture("mgmt");

    let channel = Channel::start(&lab);
    tracer.wait_for_output("write(");
    channel.flows_for(7);
    assert!(
        !fs::read_to_string(&file).unwrap().contains(GROUP),
        "the disk was not slow"
    );
    assert_eq!(reload::connections(&mut management), 0);
    assert_eq!(a.ctl("status")["ready"], true);
    channel.assert_whole();
}
