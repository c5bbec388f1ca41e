//! Tables that are longer than a socket's buffer, from both daemons.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::topologies::{LINE, PCE};
use crate::support::{Lab, Node, PATIENCE, outcome, program, rows};

const TREES: usize = 4096;
const SHOW_PATHS: &[u8] = b"{\"command\":\"show\",\"table\":\"paths\"}\n";

/// A lab with that many trees, and the two daemons that list them.
fn lab_with_trees() -> (Lab, [Node; 2]) {
    let joins = "lan = [{ name = 'lan1', config.static-joins = [{ source = '10.1.0.10', group = '232.2.0.0/20' }] }]";
    let lab = Lab::up(&[LINE, PCE, joins]);
    let daemons = lab.nodes(["a", "pce"]);
    daemons[0].wait_ctl("status", |status| status["flows"] == TREES);
    (lab, daemons)
}

/// A client that has asked for the paths, and has stopped reading once they began to come.
fn stalled_client(daemon: &Node) -> BufReader<UnixStream> {
    let mut stream = UnixStream::connect(daemon.file("control.sock")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(SHOW_PATHS).unwrap();
    let mut client = BufReader::new(stream);
    assert!(!client.fill_buf().unwrap().is_empty());
    client
}

fn read_reply(client: &mut BufReader<UnixStream>) -> Value {
    let mut line = String::new();
    client.read_line(&mut line).unwrap();
    line.parse::<Value>().unwrap()["ok"].take()
}

/// Asserts that no group has two rows.
fn groups_of(table: &Value) -> BTreeSet<&str> {
    let groups = rows(table).iter().map(|row| row["group"].as_str().unwrap());
    let groups = BTreeSet::from_iter(groups);
    assert_eq!(groups.len(), rows(table).len());
    groups
}

fn bierctl(daemon: &Node, words: &[&str]) -> Command {
    let mut command = Command::new(program("bierctl"));
    command.arg("--socket").arg(daemon.file("control.sock"));
    command.args(words);
    command
}

#[test]
fn a_table_is_made_only_as_fast_as_it_is_read_and_a_stalled_client_delays_nothing() {
    let (lab, daemons) = lab_with_trees();
    let stalled = daemons.each_ref().map(stalled_client);
    // This tree sorts last, and is made after the listings began.
    let _channel = lab.channel(("10.1.0.10", "232.9.9.9"));
    for mut client in stalled {
        let table = read_reply(&mut client);
        let groups = groups_of(&table);
        assert!(groups.contains("232.9.9.9"));
        assert_eq!(groups.len(), TREES + 1);

        client
            .get_mut()
            .write_all(b"{\"command\":\"status\"}\n")
            .unwrap();
        assert_eq!(read_reply(&mut client)["ready"], true);
    }
    // More clients hang up in the middle than the socket has places.
    for daemon in &daemons {
        (0..130).for_each(|_| drop(stalled_client(daemon)));
        assert_eq!(rows(&daemon.ctl("show paths --limit 300")).len(), 300);
    }
}

#[test]
fn bierctl_prints_a_long_table_whole_or_says_that_it_could_not() {
    let (lab, daemons) = lab_with_trees();
    let egress = lab.node("c");
    assert_eq!(groups_of(&egress.ctl("show groups")).len(), TREES);
    assert_eq!(groups_of(&daemons[1].ctl("show groups")).len(), TREES);
    for daemon in &daemons {
        assert_eq!(groups_of(&daemon.ctl("show paths")).len(), TREES);
        let last = daemon.ctl("show paths --group 232.2.15.255");
        assert_eq!(groups_of(&last), ["232.2.15.255"].into());

        let drawn = daemon.try_ctl("show paths").unwrap();
        let (header, body) = drawn.split_once('\n').unwrap();
        let column = header.find("GROUP").unwrap();
        assert!(
            body.lines()
                .all(|line| line[column..].starts_with("232.2."))
        );
        assert_eq!(body.lines().count(), TREES);
    }

    let pce = &daemons[1];
    let homeless = outcome(bierctl(pce, &["show", "paths"]).env("TMPDIR", pce.file("absent")));
    assert!(homeless.unwrap_err().contains("set TMPDIR, or use --json"));

    let begin = |words: &[&str]| {
        let mut command = bierctl(pce, words);
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        child
    };
    for words in [&["show", "paths"][..], &["--json", "show", "paths"]] {
        let mut into_head = begin(words);
        drop(into_head.stdout.take());
        assert!(into_head.wait().unwrap().success());
    }
    let cut_short = begin(&["--json", "show", "paths"]);
    pce.stop();
    let output = cut_short.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("closed the connection"));
}
