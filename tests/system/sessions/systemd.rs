//! The installed package under a real systemd: `scripts/test-vm --systemd sessions::systemd::`.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::{GROUP, SOURCE};
use crate::support::topologies::{LINE, PCE};
use crate::support::{Lab, Node, outcome, output, wait_for};

/// The ingress and the PCE are left to systemd.
const LAB: &str = "lab = { topology = 'bgp-ls', stopped = ['a', 'pce'] }";

#[track_caller]
fn sh(script: &str) -> String {
    output(Command::new("sh").args(["-ec", script]))
        .trim()
        .into()
}

fn property(name: &str) -> String {
    sh(&format!("systemctl show --value -p {name} bierd"))
}

/// Gives the unit the node's config, less its paths, and the node's namespace.
fn adopt(node: &Node, unit: &str) {
    let config = fs::read_to_string(node.config_file()).unwrap();
    let is_path = |line: &&str| {
        ["control-socket", "state-dir", "pin-dir"]
            .iter()
            .any(|key| line.starts_with(key))
    };
    let kept = Vec::from_iter(config.lines().filter(|line| !is_path(line)));
    fs::write(format!("/etc/bierd/{unit}.toml"), kept.join("\n")).unwrap();
    let folder = format!("/run/systemd/system/{unit}.service.d");
    fs::create_dir_all(&folder).unwrap();
    let namespace = node.namespace();
    let text =
        format!("[Service]\nNetworkNamespacePath=/run/netns/{namespace}\nTimeoutStartSec=600\n");
    fs::write(format!("{folder}/lab.conf"), text).unwrap();
}

struct JournalOnFailure;

impl Drop for JournalOnFailure {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let journal = outcome(Command::new("journalctl").args(["-n", "400", "-u", "bier*"]));
            eprintln!("{}", journal.unwrap_or_else(|complaint| complaint));
        }
    }
}

#[test]
#[ignore = "needs scripts/test-vm --systemd"]
fn a_restart_a_watchdog_kill_and_an_upgrade_lose_nothing_and_removal_flushes() {
    assert!(
        std::env::var_os("BIERD_VM").is_some() && Path::new("/run/systemd/system").exists(),
        "this test installs a package, so it runs only in the guest of scripts/test-vm --systemd"
    );
    let _journal = JournalOnFailure;
    // The script has built these, for the guest cannot.
    let [old, new] = ["/job/released.deb", "/job/new.deb"];
    let lab = Lab::up(&[LINE, PCE, LAB]);
    let [src, a, rx, pce] = lab.nodes(["src", "a", "rx", "pce"]);
    sh(&format!("dpkg -i {old:?}"));
    adopt(&a, "bierd");
    adopt(&pce, "bier-pce");
    sh("systemctl daemon-reload; systemctl enable --now bier-pce bierd");
    assert_eq!(
        sh(&format!("ps -o user= -p {}", property("MainPID"))),
        "bierd"
    );

    let receiver = rx.join_source(SOURCE, GROUP);
    let sender = src.sender(GROUP);
    sender.reach(&[&receiver]);
    let stream = sender.stream(50);
    let survives = |script: &str| {
        let before = property("MainPID");
        sh(script);
        let look = || (property("MainPID"), property("SubState"));
        wait_for(script, look, |(pid, state)| {
            *pid != before && state == "running"
        });
        sh("/usr/bin/bierctl wait");
        receiver.wait_more(100);
        let counters = sh("/usr/bin/bierctl --json show counters");
        assert_eq!(receiver.tally().lost, 0, "{script}: {counters}");
    };
    let version = || sh("/usr/bin/bierctl --json status | jq -r .version");
    assert_eq!(version(), "0.1.0");
    survives(&format!("dpkg -i {new:?}"));
    assert_eq!(version(), env!("CARGO_PKG_VERSION"));
    survives("systemctl restart bierd");
    // As a run as root would leave them.
    survives("systemctl stop bierd; chown -R root /sys/fs/bpf/bierd/*; systemctl start bierd");
    // A stopped process misses its watchdog.
    survives("systemctl kill --signal STOP bierd");
    assert!(sh("journalctl -u bierd").contains("Watchdog timeout"));
    survives(&format!("dpkg -i {new:?}"));

    sh("systemctl reload bierd bier-pce; cp /etc/bierd/bierd.toml /tmp/good.toml");
    sh("echo '[broken' >>/etc/bierd/bierd.toml; if systemctl reload bierd; then exit 1; fi");
    let before = property("MainPID");
    let complaint = sh(&format!("dpkg -i {new:?} 2>&1"));
    assert!(complaint.contains("goes on running"), "{complaint}");
    assert_eq!(property("MainPID"), before);
    // This file is valid, and only the daemon knows that it cannot be applied.
    let unbindable = r#"printf '\n[metrics]\nlisten = "192.0.2.77:9189"\n'"#;
    sh(&format!(
        "{unbindable} | cat /tmp/good.toml - >/etc/bierd/bierd.toml"
    ));
    sh("/usr/bin/bierd --check; if systemctl reload bierd; then exit 1; fi");
    sh("cp /tmp/good.toml /etc/bierd/bierd.toml; systemctl reload bierd");
    receiver.wait_more(100);
    receiver.expect(stream.stop());
    let status: serde_json::Value = sh("/usr/bin/bierctl --json status").parse().unwrap();
    assert!(crate::support::is_healthy(&status), "{status}");
    assert!(sh("journalctl -u bier-pce -p warning..warning -o cat").contains("BGP session down"));

    let hooks = || a.sh("tc filter show dev lan0 ingress; tc filter show dev to-b ingress");
    assert_ne!(hooks(), "");
    sh("echo '[broken' >>/etc/bierd/bierd.toml");
    // The flush must run where the interfaces are.
    sh(&format!(
        "nsenter --net=/run/netns/{} dpkg --purge bierd",
        a.namespace()
    ));
    assert_eq!(hooks(), "");
    assert_eq!(
        sh("find /sys/fs/bpf -path '*/bierd/*'; find /var/lib -maxdepth 1 -name bierd"),
        ""
    );
}
