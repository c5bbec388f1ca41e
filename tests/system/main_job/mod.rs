//! A host joins, the PCE sends a tree, and the forwarder delivers.

use std::process::Command;

use crate::support::topologies::{FIGURE_1, FLOWS, LINE, PCE};
use crate::support::{Capture, Frame, Lab, Receiver, output, rows};

const LINKS: [&str; 10] = ["ab", "bg", "bc", "be", "ef", "ch", "cd", "cf", "gh", "gd"];

fn capture_links(lab: &Lab) -> [Capture; 10] {
    LINKS.map(|link| lab.node(&link[..1]).capture(&format!("to-{}", &link[1..])))
}

/// The demo's traffic: three receivers, 1,000 datagrams in each family, and then a leave.
#[track_caller]
pub fn three_receivers(layers: &[&str], sent_as: &str) {
    let lab = Lab::up(&[&[FIGURE_1], layers].concat());
    let [src, pce] = lab.nodes(["src", "pce"]);
    for (source, group) in FLOWS {
        let [h, d, f] = lab
            .nodes(["rx-h", "rx-d", "rx-f"])
            .map(|host| host.join_source(source, group));
        let mut sender = src.sender(group);
        sender.reach(&[&h, &d, &f]);
        let show = format!("show paths --group {group}");
        let mut carried = |receivers: &[&Receiver]| {
            let tree = pce.wait_ctl(&show, |table| {
                table[0]["state"] == "up" && rows(&table[0]["egress"]).len() == receivers.len()
            });
            assert_eq!(tree[0]["sent-as"], sent_as);
            let mut links = capture_links(&lab);
            let numbers = sender.send(1000);
            receivers
                .iter()
                .for_each(|receiver| receiver.expect(numbers.clone()));
            let counts = links.each_mut().map(Capture::datagrams);
            assert!(
                counts.iter().all(|count| [0, 1000].contains(count)),
                "{counts:?}"
            );
            // Link k of the figure has bits 10 + 2k and 9 + 2k.
            let on_tree = |link: usize| {
                rows(&tree[0]["bits"])
                    .iter()
                    .any(|bit| *bit == 10 + 2 * link || *bit == 9 + 2 * link)
            };
            assert!(
                (0..10).all(|link| on_tree(link) == (counts[link] > 0)),
                "{counts:?} on {tree}"
            );
            Vec::from_iter(
                LINKS
                    .into_iter()
                    .zip(counts)
                    .filter_map(|(link, count)| (count > 0).then_some(link)),
            )
        };
        let before = carried(&[&h, &d, &f]);
        drop(f);
        let after = carried(&[&h, &d]);
        assert!(
            before.iter().any(|link| link.contains('f'))
                && !after.iter().any(|link| link.contains('f'))
        );
        assert!(
            after.iter().all(|link| before.contains(link)),
            "{before:?} became {after:?}"
        );
    }
}

#[test]
fn each_receiver_gets_each_datagram_once_under_ietf_with_mri() {
    three_receivers(&["lab.config.pce.paths = 'ietf'"], "ero");
}

#[test]
fn each_receiver_gets_each_datagram_once_under_chen_with_j_and_l() {
    three_receivers(&["lab.config.pce.offer = ['chen']"], "ero");
}

#[test]
fn each_receiver_gets_each_datagram_once_under_chens_sets() {
    three_receivers(
        &["lab.config.pce = { offer = ['chen'], chen-encoding = 'sets' }"],
        "ero",
    );
}

#[test]
fn each_receiver_gets_each_datagram_once_under_li_with_msr_and_fi() {
    three_receivers(
        &[
            "lab.config.pce.offer = ['li']",
            "[[pce]]\nname = 'pce'\nconfig.source = []",
        ],
        "fi",
    );
}

#[test]
fn the_worked_example_of_chen_section_2_3_has_these_bits_on_each_link() {
    let path = "router = [{ name = 'a', config.path = [{ name = 'example', group = '232.1.1.1', bits = [2, 4, 10, 12, 14, 24, 26] }] }]";
    let lab = Lab::up(&[FIGURE_1, "pce = []", path]);
    let (source, group) = FLOWS[0];
    let [h, d, f] = lab
        .nodes(["rx-h", "rx-d", "rx-f"])
        .map(|host| host.join_source(source, group));
    let mut sender = lab.node("src").sender(group);
    sender.reach(&[&h, &f]);
    let mut links = capture_links(&lab);
    let numbers = sender.send(10);
    h.expect(numbers.clone());
    f.expect(numbers);
    d.expect_nothing();
    for (name, link) in LINKS.into_iter().zip(&mut links) {
        let seen: Vec<_> = link
            .frames()
            .iter()
            .filter(|frame| frame.number(200).is_some())
            .filter_map(Frame::bits)
            .collect();
        let expected = match name {
            "ab" => vec![vec![2, 4, 12, 14, 24, 26]; 10],
            "bg" | "bc" => vec![vec![2, 4, 24, 26]; 10],
            "gh" => vec![vec![2, 4, 24]; 10],
            "cf" => vec![vec![2, 4, 26]; 10],
            _ => Vec::new(),
        };
        assert_eq!(seen, expected, "{name}");
    }
}

#[test]
fn any_source_and_source_specific_members_both_get_the_source() {
    let lab = Lab::up(&[FIGURE_1]);
    let [any, specific] = [
        lab.node("rx-h").join("239.1.1.1"),
        lab.node("rx-f").join_source("10.1.0.10", "239.1.1.1"),
    ];
    let mut sender = lab.node("src").sender("239.1.1.1");
    sender.reach(&[&any, &specific]);
    let numbers = sender.send(200);
    any.expect(numbers.clone());
    specific.expect(numbers);
}

#[test]
fn tshark_and_decode_read_whole_sessions_in_every_dialect() {
    for offer in ["'ietf', 'li'", "'chen'", "'li'"] {
        let own_path = "router = [{ name = 'a', config.path = [{ name = 'own', group = '232.9.9.9', egress = ['192.0.2.3'] }] }]";
        let config = format!("lab = {{ stopped = ['pce'], config.pce.offer = [{offer}] }}");
        let lab = Lab::up(&[LINE, PCE, own_path, &config]);
        let [pce, a] = lab.nodes(["pce", "a"]);
        let mut capture = pce.capture("mgmt");
        pce.start();
        let (source, group) = FLOWS[0];
        let receiver = lab.node("rx").join_source(source, group);
        lab.node("src").sender(group).reach(&[&receiver]);
        drop(receiver);
        a.wait_ctl(&format!("show paths --group {group}"), |table| {
            rows(table).is_empty()
        });
        a.stop();
        let (pcap, pcapng) = (pce.file("session.pcap"), pce.file("session.pcapng"));
        capture.save(&pcap);
        let tshark =
            |options: &[&str]| output(Command::new("tshark").arg("-r").arg(&pcap).args(options));
        assert_eq!(
            tshark(&[
                "-Y",
                "_ws.malformed || (pcep && _ws.expert.severity == error)"
            ]),
            "",
            "{offer}"
        );
        let kinds = tshark(&["-Y", "pcep", "-T", "fields", "-e", "pcep.msg"]).replace(',', "\n");
        assert!(
            ["1", "2", "7", "10", "11"]
                .iter()
                .all(|kind| kinds.lines().any(|seen| seen == *kind)),
            "{kinds}"
        );
        tshark(&["-w", pcapng.to_str().unwrap()]);
        for file in [&pcap, &pcapng] {
            let decoded = pce
                .try_ctl(&format!("--json decode {}", file.display()))
                .unwrap();
            assert_eq!(decoded.lines().count(), kinds.lines().count());
            assert!(
                !decoded.contains("unknown") && !decoded.contains("PCErr"),
                "{decoded}"
            );
        }
    }
}
