//! Each channel's name, rates and loss, and what is said of one that stops.

use std::process::Command;

use serde_json::{Value, json};

use super::http::Client;
use super::{GROUP, NO_ECHOES, SOURCE};
use crate::forwarding::with_each_forwarder;
use crate::support::topologies::{FLOWS, LINE};
use crate::support::{Lab, output, program, rows, wait_for};

const NAMED: &str =
    "pce = [{ name = 'pce', config.http.listen = '127.0.0.1:8189', config.channel = [
  { group = '232.1.1.1', name = \"tv\\\"1\\u001b[2J\", silence-time = 2 },
  { group = '232.1.1.5', name = 'feed', rtp = true },
] }]
lab.config.metrics.listen = '127.0.0.1:9100'
lab.config.router.echo-interval = 0";
const NAME: &str = "tv\"1\u{1b}[2J";

fn of_group<'a>(table: &'a Value, group: &str) -> &'a Value {
    rows(table)
        .iter()
        .find(|row| row["group"] == group)
        .unwrap_or(&Value::Null)
}

#[test]
fn a_channel_has_its_name_and_rate_at_each_end_and_is_a_problem_when_it_goes_silent() {
    with_each_forwarder(&[LINE, NAMED], |lab, _| {
        let [src, a, c, pce] = lab.nodes(["src", "a", "c", "pce"]);
        let (sender, _receiver) = lab.channel(FLOWS[0]);
        let (stream, _unwatched) = (sender.stream(100), src.sender("232.9.9.9").stream(100));
        let (unnamed, _member) = lab.channel((SOURCE, "232.1.1.2"));
        let _unnamed = unnamed.stream(10);
        // At most 100 packets of 228 bytes in a second, and a little for a sample's edges.
        let is_plausible = |rate: &Value| (20_000..=195_000).contains(&rate.as_u64().unwrap_or(0));
        for (node, enters, leaves) in [(&a, true, false), (&c, false, true), (&pce, true, true)] {
            node.wait_ctl("show channels", |table| {
                let (row, idle) = (of_group(table, GROUP), of_group(table, "232.9.9.9"));
                (&row["name"], &row["state"]) == (&json!(NAME), &json!("live"))
                    && is_plausible(&row["rate"]) == enters
                    && is_plausible(&row["egress"][0]["rate"]) == leaves
                    && (idle["state"] == "unwatched" && is_plausible(&idle["rate"])) == enters
            });
        }
        assert_eq!(
            of_group(&c.ctl("show groups"), GROUP)["hosts"],
            json!(["10.2.0.10"])
        );
        let top = pce.try_ctl("top").unwrap();
        assert!(
            top.contains("tv\"1\\u{1b}[2J") && !top.contains('\u{1b}'),
            "{top}"
        );

        stream.stop();
        for node in [&c, &pce] {
            node.wait_problem("has gone silent");
            assert_eq!(node.ctl("top")[0]["state"], "silent");
        }
        for (node, port, silent) in [
            (&c, 9100, "bierd_channel_silent"),
            (&pce, 8189, "bier_pce_channel_silent"),
        ] {
            let metrics = Client::at(node, port).get("/metrics").body;
            assert!(
                metrics.contains(&format!("{silent}{{channel=\"tv\\\"1\u{1b}[2J\"}} 1\n")),
                "{metrics}"
            );
            assert!(!metrics.contains("232.1.1.2"), "{metrics}");
            std::fs::write(node.file("metrics"), metrics).unwrap();
            node.sh(&format!(
                "promtool check metrics <{:?}",
                node.file("metrics")
            ));
        }

        // A new PCE hears it all from the routers.
        pce.kill();
        pce.start();
        pce.wait_problem("has gone silent");
        let _stream = src.sender(GROUP).stream(100);
        [&c, &pce]
            .into_iter()
            .for_each(|node| drop(node.ctl("wait --until healthy")));
    });
}

#[test]
fn a_black_hole_in_transit_is_a_problem_on_the_pce() {
    let lab = Lab::up(&[LINE, NAMED, NO_ECHOES]);
    let pce = lab.node("pce");
    lab.node("b").swallow_bier("to-c");
    let _member = lab.node("rx").join_source(SOURCE, GROUP);
    let _stream = lab.node("src").sender(GROUP).stream(100);
    pce.wait_problem("enters at a, and does not get to c");
    assert_eq!(pce.ctl("show channels")[0]["state"], "dark");
    lab.node("b").stop_losing("to-c");
    pce.ctl("wait --until healthy");
}

#[test]
fn an_egress_counts_the_rtp_packets_that_it_misses() {
    with_each_forwarder(&[LINE, NAMED], |lab, _| {
        let (sender, _receiver) = lab.channel((SOURCE, "232.1.1.5"));
        let [c, pce] = lab.nodes(["c", "pce"]);
        // Across the wrap of the sequence number: seven never come, and one comes late.
        let numbers = (65_500..65_600u32)
            .filter(|number| !(65_530..65_538).contains(number))
            .chain([65_533]);
        for number in numbers {
            let header = [&[0x80, 33][..], &(number as u16).to_be_bytes(), &[7; 8]].concat();
            sender.socket.send(&header).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        c.wait_ctl("show channels", |table| {
            table[0]["delivered"] == 93 && table[0]["egress"][0]["lost"] == 7
        });
        pce.wait_ctl("show channels", |table| table[0]["egress"][0]["lost"] == 7);
        let metrics = Client::at(&pce, 8189).get("/metrics").body;
        assert!(
            metrics
                .contains("bier_pce_channel_lost_packets_total{channel=\"feed\",router=\"c\"} 7\n"),
            "{metrics}"
        );
    });
}

#[test]
fn top_redraws_in_a_terminal_and_ends_on_q() {
    let lab = Lab::up(&[LINE, NAMED]);
    let pce = lab.node("pce");
    let tmux = |words: &[&str]| {
        output(
            Command::new("tmux")
                .arg("-S")
                .arg(pce.file("tmux"))
                .args(words),
        )
    };
    // The server runs in the lab, which ends it.
    let top = format!(
        "{} --socket {} top; echo ended $?; read _",
        program("bierctl").display(),
        pce.file("control.sock").display()
    );
    output(pce.command("tmux").arg("-S").arg(pce.file("tmux")).args([
        "-f",
        "/dev/null",
        "new-session",
        "-d",
        "-x",
        "120",
        &top,
    ]));
    let shows = |text: &str| {
        wait_for(
            text,
            || tmux(&["capture-pane", "-p"]),
            |screen| screen.contains(text),
        )
    };
    shows("0 channel(s)");
    let (sender, _receiver) = lab.channel((SOURCE, "232.1.1.5"));
    let _stream = sender.stream(100);
    shows("live   feed");
    tmux(&["send-keys", "q"]);
    assert!(!shows("ended 0").contains("feed"));
}
