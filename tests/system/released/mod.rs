//! Holds this build to what version 0.1.0 read and wrote, which is kept in `tests/released`.
//!
//! With `BIERD_RECORD` set, the tests write those files from the programs that they run:
//! `BIERD_RECORD=1 BIERD_PROGRAMS=$(scripts/build-released) scripts/test released::`.

mod schema;
mod survey;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use self::schema::Schema;
use self::survey::Survey;
use crate::support::script::{END_OF_SYNC, EVERYTHING};
use crate::support::{Lab, Listener, Node, Peer, Receiver, output, program, rows, wait_for};

/// The sending host, the receiving host, the source and the group of each channel.
const CHANNELS: [[&str; 4]; 8] = [
    ["src", "rx", "10.1.0.10", "232.1.1.1"],
    ["src", "rx", "2001:db8:1::10", "ff3e::8000:1"],
    ["red-src", "red-rx", "10.5.0.10", "232.1.1.1"],
    // The static path, the delegated one, and the one from `path add`.
    ["src", "rx", "10.1.0.10", "232.2.0.1"],
    ["src", "rx", "10.1.0.10", "232.2.0.2"],
    ["src", "rx", "10.1.0.10", "232.2.0.3"],
    // These two do not enter at a.
    ["src2", "rx", "10.3.0.10", "232.1.1.2"],
    ["src2", "tv", "10.3.0.10", "232.1.1.2"],
];

fn fixture(name: &str) -> PathBuf {
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR"));
    checkout.join("tests/released").join(name)
}

fn read(name: &str) -> String {
    fs::read_to_string(fixture(name)).unwrap()
}

fn is_recording() -> bool {
    std::env::var_os("BIERD_RECORD").is_some()
}

/// Joins each channel, and waits until its traffic arrives.
fn join(lab: &Lab, channels: &[[&str; 4]]) -> Vec<Receiver> {
    let join = |&[sender, receiver, source, group]: &[&str; 4]| {
        let receiver = lab.node(receiver).join_source(source, group);
        lab.node(sender).sender(group).reach(&[&receiver]);
        receiver
    };
    channels.iter().map(join).collect()
}

/// Gives the lab trees of every origin.
fn populate(lab: &Lab) -> Vec<Receiver> {
    lab.node("pce").ctl(
        "path add manual --source 10.1.0.10 --group 232.2.0.3 --egress 192.0.2.3 --sub-domain 0",
    );
    join(lab, &CHANNELS)
}

/// Waits until some row of a table has this column with a value that is `good`.
#[track_caller]
fn wait_cell(node: &Node, table: &str, column: &str, good: impl Fn(&Value) -> bool) {
    node.wait_ctl(&format!("show {table}"), |table| {
        rows(table).iter().any(|row| good(&row[column]))
    });
}

#[test]
fn the_releases_examples_still_load() {
    for daemon in ["bierd", "bier-pce"] {
        let config = fixture(&format!("examples/{daemon}.toml"));
        let mut check = Command::new(program(daemon));
        output(check.args(["--check", "--config"]).arg(config));
    }
    let topology = fixture("examples/figure-1.toml");
    output(Command::new(program("bierctl")).arg("check").arg(topology));
}

#[test]
fn no_field_event_or_metric_of_the_release_is_dropped_or_retyped() {
    // One state comes only of a repair over a routed adjacency that echoes would show to be dead.
    let no_echoes = if is_recording() {
        ""
    } else {
        "lab.config.router.echo-interval = 0"
    };
    let lab = Lab::up(&[&read("lab.toml"), no_echoes]);
    let [a, b, c, d, pce, rx] = lab.nodes(["a", "b", "c", "d", "pce", "rx"]);
    let routers = [&a, &b, &c, &d];
    let mut survey = Survey::default();
    for node in [&a, &b, &c, &pce] {
        survey.monitor(node);
    }
    let ask_all = |survey: &mut Survey, nodes: &[&Node]| {
        for node in nodes {
            survey.ask(node);
        }
    };

    // Sessions start again, for the monitors to see.
    a.ctl("clear pce");
    a.ctl("clear bgp");
    a.ctl("reload");
    a.ctl("wait");
    wait_cell(&a, "bgp", "state", |state| state == "established");
    let mut receivers = populate(&lab);
    let _any_source = rx.join("239.1.1.1");
    let _not_allowed = rx.join("239.2.2.2");
    wait_cell(&c, "groups", "mode", |mode| mode == "exclude");
    wait_cell(&c, "interfaces", "ignored", |ignored| *ignored != json!({}));
    wait_cell(&a, "paths", "receivers", Value::is_u64);
    wait_cell(&a, "sources", "state", |state| state == "refused");
    ask_all(&mut survey, &[&a, &b, &c, &d, &pce]);

    // A member leaves, and a link fails.
    receivers.remove(0);
    pce.wait_ctl(
        "show groups --source 10.1.0.10 --group 232.1.1.1",
        |joins| rows(joins).is_empty(),
    );
    b.sh("ip link set to-c down");
    wait_cell(&pce, "paths", "problem", Value::is_string);
    wait_cell(&c, "bift", "state", |state| state != "up");
    ask_all(&mut survey, &[&a, &b, &c, &d, &pce]);
    b.sh("ip link set to-c up");
    pce.wait_ctl("show topology", |topology| {
        let mut adjacencies = rows(&topology["adjacencies"]).iter();
        adjacencies.any(|row| row["bit"] == 12 && row["state"] == "up")
    });

    // An agent stops, and another program on its router sends a PCRpt that has no objects.
    d.stop();
    wait_cell(&pce, "pce", "state", |state| state == "held");
    wait_cell(&pce, "bgp", "state", |state| state == "idle");
    survey.ask(&pce);
    let mut faulty_router = Peer::connect_any(&d, EVERYTHING);
    faulty_router.send(&format!("{END_OF_SYNC} PCRpt[]"));
    wait_cell(&pce, "pce", "last-error", Value::is_string);
    survey.ask(&pce);
    drop(faulty_router);
    d.start();
    d.ctl("wait");

    // A reload is refused, and the PCE stops.
    fs::write(b.config_file(), "broken = [").unwrap();
    b.try_ctl("reload").unwrap_err();
    pce.stop();
    for router in routers {
        wait_cell(router, "pce", "state", |state| state == "down");
        wait_cell(router, "bgp", "last-error", Value::is_string);
    }
    ask_all(&mut survey, &routers);

    // Another PCE takes its place, and sends a PCUpd that has no objects.
    for router in [&b, &c, &d] {
        router.stop();
    }
    let mut faulty_pce = Listener::on(&pce).accept_any(EVERYTHING);
    faulty_pce.send("PCUpd[]");
    wait_cell(&a, "pce", "last-error", Value::is_string);
    survey.ask(&a);

    if is_recording() {
        fs::write(fixture("schema.txt"), survey.schema().to_string()).unwrap();
    }
    let released = Schema::parse(&read("schema.txt"));
    // A monitor may be behind.
    wait_for(
        "all that the release said",
        || released.breaks_in(&survey.schema()),
        Vec::is_empty,
    );
}

/// What a router's tables say of its LSPs, apart from what needs a session.
fn lsps(router: &Node) -> Value {
    let columns = |table: &str, names: &str| {
        let table = router.ctl(&format!("show {table}"));
        let cells = |row: &Value| Value::from_iter(names.split(' ').map(|name| row[name].clone()));
        let mut lines = Vec::from_iter(rows(&table).iter().map(|row| cells(row).to_string()));
        lines.sort();
        lines
    };
    json!({
        "paths": columns("paths", "plsp-id name origin source group rd sub-domain bits"),
        "sources": columns("sources", "plsp-id prefix rd sub-domain flows"),
        "groups": columns("groups", "interface group mode sources"),
        "joins": router.ctl("status")["joins"],
    })
}

/// The records that a state file's lines add up to.
fn records(state: &Path) -> BTreeMap<String, Value> {
    let mut records = BTreeMap::new();
    for line in fs::read_to_string(state).unwrap().lines().skip(1) {
        let (_checksum, changes) = line.split_once(' ').unwrap();
        records.extend(serde_json::from_str::<BTreeMap<String, Value>>(changes).unwrap());
    }
    records.retain(|_, value| !value.is_null());
    records
}

fn record_state() {
    let lab = Lab::up(&[&read("lab.toml")]);
    let a = lab.node("a");
    let _receivers = populate(&lab);
    fs::write(fixture("state/lsps.json"), format!("{:#}\n", lsps(&a))).unwrap();
    a.stop();
    fs::copy(a.config_file(), fixture("state/bierd.toml")).unwrap();
    fs::copy(a.file("state/state"), fixture("state/state")).unwrap();
}

#[test]
fn an_agent_forwards_from_the_releases_state_file_with_no_pce_and_no_pins() {
    if is_recording() {
        record_state();
    }
    let lab = Lab::up(&[&read("lab.toml"), "lab.stopped = ['a', 'pce']"]);
    let a = lab.node("a");
    fs::create_dir_all(a.file("state")).unwrap();
    fs::copy(fixture("state/state"), a.file("state/state")).unwrap();
    fs::copy(fixture("state/bierd.toml"), a.config_file()).unwrap();
    a.start();

    // No host has joined here, so the member is the file's, and lasts until a query goes unanswered.
    let released = read("state/lsps.json");
    let released: Value = released.parse().unwrap();
    wait_for("the release's LSPs", || lsps(&a), |seen| *seen == released);
    let _member = lab.node("tv").join_source("10.3.0.10", "232.1.1.2");
    let _receivers = join(&lab, &CHANNELS[..6]);

    // No table has a join's PLSP-ID, which the PCE would take for a leave and a join if it changed.
    a.stop();
    let kept = records(&a.file("state/state"));
    let mut joins = records(&fixture("state/state"));
    joins.retain(|_, record| record.get("join").is_some());
    assert!(!joins.is_empty());
    for (key, join) in joins {
        assert_eq!(kept.get(&key), Some(&join));
    }
}
