//! Metrics and the example alert rules, as promtool sees them.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use nix::sys::signal::Signal;

use super::{GROUP, SOURCE, checkout, connect, exchange, stopped_pair};
use crate::support::topologies::{LINE, PCE};
use crate::support::{Lab, Node, output, rows, wait_for};

const ADDRESS: &str = "127.0.0.1:9189";

fn get(node: &Node, path: &str) -> String {
    let request = format!("GET {path} HTTP/1.1\r\nHost: router\r\n\r\n");
    String::from_utf8(exchange(&mut connect(node, ADDRESS), request.as_bytes())).unwrap()
}

fn scrape(node: &Node) -> String {
    let response = get(node, "/metrics");
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(
        head.starts_with("HTTP/1.1 200") && head.contains("Connection: close"),
        "{head}"
    );
    body.into()
}

fn names(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    words.filter(|word| word.starts_with("bier_") || word.starts_with("bierd_"))
}

#[test]
fn both_daemons_pass_promtool_and_export_what_the_rules_and_the_manual_name() {
    let every_kind = "lan = [{ name = 'lan0', switch = 'router', receivers = 'bridge', config = { upstream-join = true, pim = true } }]";
    let named = "pce = [{ name = 'pce', config.channel = [{ name = 'tv', group = '232.1.1.1', rtp = true }] }]";
    let lab = Lab::up(&[LINE, PCE, every_kind, named, "lab.topology = 'bgp-ls'"]);
    let [src, a, c, rx, pce] = lab.nodes(["src", "a", "c", "rx", "pce"]);
    let receiver = rx.join_source(SOURCE, GROUP);
    let sender = src.sender(GROUP);
    sender.reach(&[&receiver]);
    let rtp = [0x80, 33, 0, 1, 0, 0, 0, 0, 7, 7, 7, 7];
    pce.wait_ctl("show channels", |table| {
        sender.socket.send(&rtp).unwrap();
        table[0]["egress"][0]["lost"].is_u64()
    });
    let mut exported = String::new();
    for node in [&a, &c, &pce] {
        node.reconfigure(&format!("metrics.listen = '{ADDRESS}'"));
        let _silent = connect(node, ADDRESS);
        let text = scrape(node);
        fs::write(node.file("metrics"), &text).unwrap();
        node.sh(&format!(
            "promtool check metrics <{:?}",
            node.file("metrics")
        ));
        assert!(
            !text.contains(GROUP),
            "a flow in a label is unbounded: {text}"
        );
        exported += &text;
    }
    assert!(get(&a, "/").starts_with("HTTP/1.1 404"));

    let rules = checkout("docs/examples/alerts.yml");
    output(Command::new("promtool").args(["check", "rules", &rules]));
    let manual = fs::read_to_string(checkout("docs/monitoring.md")).unwrap();
    for name in names(&(fs::read_to_string(rules).unwrap() + &manual)) {
        assert!(
            names(&exported).any(|it| it == name),
            "{name} is not exported"
        );
    }
    for name in names(&exported) {
        assert!(
            names(&manual).any(|it| it == name),
            "{name} is not in the manual"
        );
    }

    let up = |value| format!("bier_bgp_up{{neighbor=\"198.51.100.1\"}} {value}\n");
    assert!(scrape(&a).contains(&up(1)));
    pce.stop();
    wait_for(
        "the session to show as down",
        || scrape(&a),
        |text| text.contains(&up(0)),
    );
}

#[test]
fn a_refused_reload_is_counted_among_the_problems() {
    let (_lab, _, pce) = stopped_pair();
    pce.configure(&format!("metrics.listen = '{ADDRESS}'"));
    pce.start();
    let listed = || rows(&pce.ctl("status")["problems"]).len();
    let before = listed();
    fs::write(pce.config_file(), "broken = [").unwrap();
    pce.signal(Signal::SIGHUP);
    pce.wait_problem("The last reload was refused");
    assert_eq!(listed(), before + 1);
    let text = scrape(&pce);
    let wanted = format!("\nbier_problems {}\n", before + 1);
    assert!(text.contains(&wanted), "{text}");
}

#[test]
fn a_reload_widens_and_narrows_the_addresses_of_a_port_or_leaves_them() {
    let (_lab, router, pce) = stopped_pair();
    pce.configure(&format!("metrics.listen = '{ADDRESS}'"));
    pce.start();
    let listen = |metrics: &str, pcep: &str| {
        pce.configure(&format!(
            "metrics.listen = '{metrics}:9189'\npce.listen = ['{pcep}:4189']"
        ));
        let reloaded = pce.try_ctl("reload").is_ok();
        assert!(scrape(&pce).contains("bier_ready"));
        let is_open = |port| router.enter(|| TcpStream::connect(("198.51.100.1", port)).is_ok());
        (reloaded, [9189, 4189].map(is_open))
    };
    let (all, own, foreign) = ("0.0.0.0", "127.0.0.1", "192.0.2.77");
    assert_eq!(listen(all, all), (true, [true; 2]));
    assert_eq!(listen(foreign, own), (false, [true; 2]));
    assert_eq!(listen(own, foreign), (false, [true; 2]));
    assert_eq!(listen(own, own), (true, [false; 2]));
}
