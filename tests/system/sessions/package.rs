//! The Debian package, built from the programs under test.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::{GROUP, SOURCE, checkout};
use crate::support::topologies::{LINE, PCE};
use crate::support::{Lab, Node, Process, outcome, output, program, wait_for};

/// Stands in for the units' users, which only installing the package creates.
const NOBODY: u32 = 65534;

fn build(folder: &Path) -> PathBuf {
    let mut command = Command::new(checkout("scripts/build-deb"));
    command
        .arg("--binaries")
        .arg(program("bierd").parent().unwrap());
    output(command.arg("--output").arg(folder)).trim().into()
}

/// The package's files, outside the checkout, where any user can read them.
struct Unpacked(TempDir);

impl Unpacked {
    fn new() -> Self {
        let root = tempfile::tempdir_in("/tmp").unwrap();
        let package = build(root.path());
        let mut extract_control = Command::new("dpkg-deb");
        output(
            extract_control
                .arg("-e")
                .arg(&package)
                .arg(root.path().join("DEBIAN")),
        );
        output(
            Command::new("dpkg-deb")
                .arg("-x")
                .arg(package)
                .arg(root.path()),
        );
        fs::set_permissions(&root, Permissions::from_mode(0o755)).unwrap();
        Self(root)
    }

    fn path(&self, installed: &str) -> PathBuf {
        self.0.path().join(installed.trim_start_matches('/'))
    }

    fn unit(&self, name: &str) -> PathBuf {
        self.path(&format!("lib/systemd/system/{name}.service"))
    }

    fn settings(&self, unit: &str, key: &str) -> Vec<String> {
        let text = fs::read_to_string(self.unit(unit)).unwrap();
        let values = text
            .lines()
            .filter_map(|line| line.strip_prefix(key)?.strip_prefix('='));
        values.map(String::from).collect()
    }

    fn setting(&self, unit: &str, key: &str) -> String {
        self.settings(unit, key).remove(0)
    }

    /// As setpriv adds them to a set.
    fn capabilities(&self, unit: &str, key: &str) -> String {
        let names = self.setting(unit, key);
        names.replace("CAP_", ",+").replace(' ', "").to_lowercase()
    }

    /// Runs the commands of `bierd-pins`, with its capabilities, on the node's `pin-dir`.
    fn prepare_pins(&self, node: &Node) {
        let bounding = self.capabilities("bierd-pins", "CapabilityBoundingSet");
        let pin_dir = node.file("../pins.bpf").join(node.name());
        for command in self.settings("bierd-pins", "ExecStart") {
            let command = command.strip_suffix("/sys/fs/bpf/bierd").unwrap();
            let command = command.replace("bierd", &NOBODY.to_string());
            node.sh(&format!(
                "setpriv --bounding-set -all{bounding} {command} {pin_dir:?}"
            ));
        }
    }

    /// Runs the unit's program without root, and with the unit's capabilities alone.
    fn start(&self, unit: &str, node: &Node) -> Process {
        let capabilities = |key| self.capabilities(unit, key);
        let (ambient, bounding) = (
            capabilities("AmbientCapabilities"),
            capabilities("CapabilityBoundingSet"),
        );
        let process = node.spawn(&format!(
            "setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups --no-new-privs \
             --inh-caps -all{ambient} --ambient-caps -all{ambient} --bounding-set -all{bounding} \
             {:?} --config {:?}",
            self.path(&self.setting(unit, "ExecStart")),
            node.config_file()
        ));
        wait_for(
            unit,
            || process.output(),
            |_| node.try_ctl("status").is_ok(),
        );
        process
    }
}

#[test]
fn the_package_is_complete_and_systemd_accepts_its_units() {
    let package = Unpacked::new();
    for (program, section) in [("bierd", 8), ("bier-pce", 8), ("bierctl", 1)] {
        for file in [
            format!("man/man{section}/{program}.{section}.gz"),
            format!("bash-completion/completions/{program}"),
            format!("zsh/vendor-completions/_{program}"),
        ] {
            assert!(package.path("usr/share").join(&file).is_file(), "{file}");
        }
    }
    assert!(package.path("etc/bierd").is_dir());
    assert!(
        package
            .path("usr/share/doc/bierd/docs/examples/alerts.yml")
            .is_file()
    );
    for script in ["postinst", "prerm", "postrm"] {
        let packaged = fs::read(package.path("DEBIAN").join(script)).unwrap();
        let source = fs::read(checkout(&format!("systemd/debian/{script}"))).unwrap();
        assert!(packaged == source, "{script} was changed");
    }
    for daemon in ["bierd", "bier-pce"] {
        let example = package.path(&format!("usr/share/bierd/{daemon}.toml"));
        let mut check = Command::new(package.path("usr/bin").join(daemon));
        output(check.args(["--check", "--config"]).arg(example));
        // With no daemon to ask, a reload fails and names the socket that it tried.
        let reload = format!(
            "mount -t tmpfs tmpfs /run && {} {}{}",
            package.setting(daemon, "Environment"),
            package.0.path().display(),
            package.setting(daemon, "ExecReload")
        );
        let complaint = outcome(Command::new("unshare").args(["--mount", "sh", "-c", &reload]));
        let socket = format!("no daemon is listening at /run/{daemon}/{daemon}.sock");
        assert!(complaint.unwrap_err().contains(&socket));
    }
    let units = ["bierd", "bierd-pins", "bier-pce"].map(|name| package.unit(name));
    for unit in &units {
        let score = ["security", "--offline=true", "--threshold=30"];
        output(Command::new("systemd-analyze").args(score).arg(unit));
    }
    // It looks for the programs where they would be installed, and merely warns of a bad key.
    let verify = format!(
        "mount -t overlay -o lowerdir={}:/usr overlay /usr && systemd-analyze verify \"$@\" 2>&1",
        package.path("usr").display()
    );
    let mut private = Command::new("unshare");
    assert_eq!(
        output(
            private
                .args(["--mount", "sh", "-c", &verify, "-"])
                .args(units)
        ),
        ""
    );
}

#[test]
fn the_main_job_runs_from_the_package_with_only_the_units_capabilities() {
    let package = Unpacked::new();
    let lab = Lab::up(&[
        LINE,
        PCE,
        "lab = { topology = 'bgp-ls', stopped = ['a', 'b', 'c', 'pce'] }",
    ]);
    let [src, a, b, c, rx, pce] = lab.nodes(["src", "a", "b", "c", "rx", "pce"]);
    b.configure("router.forwarder = 'userspace'");
    let root = a.file("").ancestors().nth(2).unwrap().to_owned();
    a.sh(&format!("chown -R {NOBODY} {root:?}"));
    // Someone tries the agent as root, in the directories that the units have made.
    a.sh(&format!("install -d -o {NOBODY} {:?}", a.file("state")));
    a.start();
    a.stop();
    package.prepare_pins(&a);
    let _pce = package.start("bier-pce", &pce);
    let [ingress, _transit, _egress] = [&a, &b, &c].map(|node| package.start("bierd", node));

    let receiver = rx.join_source(SOURCE, GROUP);
    let sender = src.sender(GROUP);
    sender.reach(&[&receiver]);
    let stream = sender.stream(500);
    receiver.wait_more(100);
    // Only a kernel forwarder that could pin itself goes on without its agent.
    drop(ingress);
    receiver.wait_more(100);
    let _ingress = package.start("bierd", &a);
    a.ctl("wait");
    receiver.wait_more(100);
    receiver.expect(stream.stop());
    for node in [a, b, c, pce] {
        node.wait_ctl("status", crate::support::is_healthy);
    }
}

/// Runs the package's scripts in turn, and returns what they say and ask of systemd. The agent's config
/// is given this text and these permissions, and the users are stood in for.
fn run_scripts(agents_config: &str, mode: u32, scripts: &[&str]) -> Vec<String> {
    let folder = tempfile::tempdir_in("/tmp").unwrap();
    let write = |name: &str, text: &str, mode| {
        let file = folder.path().join(name);
        fs::write(&file, text).unwrap();
        fs::set_permissions(file, Permissions::from_mode(mode)).unwrap();
    };
    let stand_in = |name, script: &str| write(name, &format!("#!/bin/sh\n{script}"), 0o755);
    fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
    write("bierd.toml", agents_config, mode);
    write(
        "bier-pce.toml",
        include_str!("../../../docs/examples/bier-pce.toml"),
        0o644,
    );
    for daemon in ["bierd", "bier-pce"] {
        fs::copy(
            program(daemon),
            folder.path().join(format!("{daemon}.real")),
        )
        .unwrap();
        stand_in(
            daemon,
            "[ $1 = --flush ] || exec $0.real --config $0.toml $@",
        );
    }
    stand_in("getent", "");
    stand_in(
        "setpriv",
        &format!(
            "shift 5; exec /usr/bin/setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups $@"
        ),
    );
    stand_in(
        "systemctl",
        "case $1 in --quiet) [ ! -e /run/stopped ] ;; stop | disable) echo $@; touch /run/stopped ;; esac",
    );
    stand_in("deb-systemd-invoke", "echo $@");
    let script = format!(
        "mount -t tmpfs tmpfs /run; mkdir -p /run/systemd/system; cd {:?}; export PATH={:?}:/usr/bin:/bin; exec 2>&1; sh {}",
        checkout("systemd/debian"),
        folder.path(),
        scripts.join("; sh ")
    );
    let said = output(Command::new("unshare").args(["--mount", "sh", "-ec", &script]));
    said.lines().map(String::from).collect()
}

const GOOD: &str = include_str!("../../../docs/examples/bierd.toml");

#[test]
fn an_upgrade_restarts_only_the_daemon_whose_config_the_service_can_use() {
    for (config, mode, fault) in [
        ("[broken", 0o644, "bierd.toml:1: not TOML"),
        (GOOD, 0o600, "Permission denied"),
    ] {
        let said = run_scripts(config, mode, &["postinst configure"]);
        let [cause, notice, restart] = &said[..] else {
            panic!("{said:?}");
        };
        assert!(cause.contains(fault), "{cause}");
        assert!(notice.starts_with("The old bierd goes on running"));
        assert_eq!(restart, "try-restart bier-pce.service");
    }
}

#[test]
fn a_package_that_is_removed_and_installed_again_has_its_units_enabled_and_started() {
    let scripts = [
        "prerm remove",
        "postrm remove",
        "postinst configure",
        "postinst configure",
    ];
    assert_eq!(
        run_scripts(GOOD, 0o644, &scripts),
        [
            "stop bierd.service bier-pce.service",
            "start bierd.service",
            "start bier-pce.service"
        ]
    );
}
