//! The control socket.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use serde_json::Value;

use super::{PAIR, stopped_pair};
use crate::support::{Lab, Node, PATIENCE, outcome, program};

struct Client(BufReader<UnixStream>);

impl Client {
    fn new(node: &Node) -> Self {
        let stream = UnixStream::connect(node.file("control.sock")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    fn ask(&mut self, request: &str) -> Value {
        // A daemon that refuses a long request stops reading it.
        let _ = writeln!(self.0.get_mut(), "{request}");
        self.next()
    }

    fn next(&mut self) -> Value {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        line.parse().unwrap()
    }
}

#[test]
fn another_user_cannot_use_the_socket_whatever_the_umask() {
    let (_lab, router, pce) = stopped_pair();
    let open = tempfile::tempdir_in("/tmp").unwrap();
    fs::set_permissions(&open, Permissions::from_mode(0o755)).unwrap();
    let bierctl = open.path().join("bierctl");
    fs::copy(program("bierctl"), &bierctl).unwrap();
    for (node, daemon, section) in [(router, "bierd", "router"), (pce, "bier-pce", "pce")] {
        let socket = open.path().join(daemon);
        node.configure(&format!("{section}.control-socket = {socket:?}"));
        let config = node.config_file();
        let _daemon = node.spawn(&format!(
            "sh -c 'umask 0; exec {daemon} --config {config:?}'"
        ));
        let status = |user: u32| {
            let line = format!(
                "setpriv --reuid {user} --regid {user} --clear-groups {bierctl:?} --socket {socket:?} status"
            );
            outcome(node.command("sh").args(["-c", &line]))
        };
        crate::support::wait_for("the daemon", || status(0), Result::is_ok).unwrap();
        let refusal = status(65534).unwrap_err();
        assert!(refusal.contains("closed to this user"), "{refusal}");
    }
}

#[test]
fn bad_requests_get_an_error_and_stuck_clients_delay_nobody() {
    let (_lab, _, pce) = stopped_pair();
    pce.start();
    let mut unfinished = Client::new(&pce);
    unfinished.0.get_mut().write_all(b"{\"command\":").unwrap();
    let mut deaf = Client::new(&pce);
    let requests = "{\"command\":\"show\",\"table\":\"config\"}\n".repeat(2000);
    deaf.0.get_mut().write_all(requests.as_bytes()).unwrap();

    let mut client = Client::new(&pce);
    for (request, complaint) in [
        ("status", "not understood"),
        ("{\"command\":\"dance\"}", "dance"),
    ] {
        assert!(
            client.ask(request)["error"]
                .as_str()
                .unwrap()
                .contains(complaint)
        );
    }
    assert_eq!(
        client.ask("{\"command\":\"status\"}")["ok"]["program"],
        "bier-pce"
    );
    let refusal = client.ask(&" ".repeat(300_000));
    assert_eq!(refusal["error"], "a request has at most 262144 bytes");
    assert_eq!(unfinished.ask("\"status\"}")["ok"]["program"], "bier-pce");
}

#[test]
fn a_live_socket_or_a_file_is_left_alone_and_a_stale_socket_is_replaced() {
    let (_lab, _, pce) = stopped_pair();
    let second = || {
        outcome(
            pce.command("bier-pce")
                .arg("--config")
                .arg(pce.config_file()),
        )
    };
    fs::write(pce.file("control.sock"), "precious").unwrap();
    assert!(second().unwrap_err().contains("not a socket"));
    fs::remove_file(pce.file("control.sock")).unwrap();
    pce.start();
    assert!(second().unwrap_err().contains("already running"));
    pce.ctl("status");
    pce.kill();
    assert!(pce.file("control.sock").exists());
    pce.start();
    pce.stop();
    assert!(!pce.file("control.sock").exists());
}

#[test]
fn a_monitor_sees_events_as_they_happen_and_a_stop_sends_a_cease() {
    let lab = Lab::up(&[PAIR, "lab.topology = 'bgp-ls'"]);
    let [router, pce] = lab.nodes(["a", "pce"]);
    pce.wait_ctl("show bgp", |table| table[0]["state"] == "established");
    let mut monitor = Client::new(&pce);
    assert_eq!(
        monitor.ask("{\"command\":\"monitor\"}")["ok"]["event"],
        "monitoring"
    );
    router.stop();
    let mut events = std::iter::repeat_with(|| monitor.next()["ok"].take());
    let down = events
        .find(|event| event.to_string().contains("BGP session down"))
        .unwrap();
    assert_eq!(
        down["event"],
        "BGP session down: received NOTIFICATION 6/2: shut down"
    );
    assert_eq!(down["neighbor"], "198.51.100.11");
}
