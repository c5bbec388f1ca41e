//! `bierctl` against running daemons, and the daemons' `--check`.

use std::fs;
use std::process::Command;

use crate::support::topologies::{FLOWS, LINE, PCE};
use crate::support::{Lab, outcome, program, rows};

#[test]
fn every_table_prints_as_text_and_as_json_and_status_fits_a_screen() {
    let lab = Lab::up(&[LINE, PCE, "lab.topology = 'bgp-ls'"]);
    let _channel = lab.channel(FLOWS[0]);
    for (name, table, text) in [
        ("a", "pce", "ietf,chen,li"),
        ("a", "bift", "connected"),
        ("a", "paths", "3,10,12"),
        ("a", "sources", "accepted"),
        ("a", "counters", "no-flow"),
        ("a", "bgp", "established"),
        ("a", "config", "bfr-prefix = \"192.0.2.1\""),
        ("c", "groups", "IGMPv3"),
        ("c", "interfaces", "10.2.0.1 (self)"),
        ("pce", "pce", "198.51.100.13"),
        ("pce", "paths", "3,10,12"),
        ("pce", "groups", "232.1.1.1"),
        ("pce", "sources", "registration"),
        ("pce", "topology", "bgp-ls"),
    ] {
        let (node, show) = (lab.node(name), format!("show {table}"));
        let shown = node.try_ctl(&show).unwrap();
        assert!(
            shown.contains(text) && !node.ctl(&show).is_null(),
            "{table} on {name}: {shown}"
        );
    }
    assert!(
        lab.node("a")
            .try_ctl("show topology")
            .unwrap_err()
            .contains("that is for bier-pce")
    );
    for node in lab.nodes(["a", "pce"]) {
        node.ctl("wait --until healthy");
    }
    lab.node("pce").stop();
    lab.node("a").wait_problem("is down");
    let status = lab.node("a").try_ctl("status").unwrap();
    assert!(
        status.starts_with("PROBLEM: ") && status.lines().count() <= 24,
        "{status}"
    );
    assert!(lab.node("a").try_ctl("wait --timeout 0").is_err());
}

#[test]
fn filters_narrow_a_large_table_a_closed_pipe_is_quiet_and_monitor_and_clear_work() {
    let many = "lan = [{ name = 'lan1', config.static-joins = [{ source = '10.1.0.10', group = '232.2.0.0/20' }] }]";
    let lab = Lab::up(&[LINE, PCE, many]);
    let [a, c] = lab.nodes(["a", "c"]);
    a.wait_ctl("status", |status| status["flows"] == 4096);
    for (filter, count) in [
        ("--group 232.2.1.0/24", 256),
        ("--source 10.9.0.0/16", 0),
        ("--limit 3", 3),
        ("--name 232.2.15.255", 1),
    ] {
        assert_eq!(
            rows(&a.ctl(&format!("show paths {filter}"))).len(),
            count,
            "{filter}"
        );
    }
    let piped = outcome(a.command("bash").args([
        "-o",
        "pipefail",
        "-c",
        "bierctl show paths 2>&1 | head -n 1",
    ]));
    assert!(piped.unwrap().starts_with("NAME"));

    let monitor = c.spawn("bierctl monitor");
    monitor.wait_for_output("\n");
    let _receiver = lab.node("rx").join("239.7.7.7");
    monitor.wait_for_output("(*,239.7.7.7)");
    c.ctl("clear pce");
    c.wait_ctl("show pce", |table| {
        table[0]["sessions"] == 2 && table[0]["state"] == "up"
    });
    monitor.wait_for_output("an operator cleared it");
}

#[test]
fn check_needs_no_privilege_and_gives_the_file_line_and_cause() {
    let folder = tempfile::tempdir_in("/tmp").unwrap();
    fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    for (daemon, good, complaint) in [
        ("bierd", "[router]\nbfr-prefix = '192.0.2.1'\n", "forwarder"),
        (
            "bier-pce",
            "[pce]\nlisten = ['127.0.0.1:4189']\nallow = ['127.0.0.1']\n",
            "unknown",
        ),
    ] {
        let (copy, file) = (
            folder.path().join(daemon),
            folder.path().join("config.toml"),
        );
        crate::support::output(Command::new("cp").arg(program(daemon)).arg(&copy));
        let check = |text: &str| {
            fs::write(&file, text).unwrap();
            outcome(
                Command::new("setpriv")
                    .args(["--reuid", "65534"])
                    .arg(&copy)
                    .args(["--check", "--config"])
                    .arg(&file),
            )
        };
        check(good).unwrap();
        let refusal = check(&format!("{good}forwader = 'kernel'\n")).unwrap_err();
        let line = good.lines().count() + 1;
        assert!(
            refusal.contains(&format!("config.toml:{line}")) && refusal.contains(complaint),
            "{refusal}"
        );
    }
}
