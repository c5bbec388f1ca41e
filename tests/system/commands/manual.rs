//! The first deployment and its hand-numbered twin, run from the text of their pages.

use std::fs;

use crate::support::topologies::FLOWS;
use crate::support::{Lab, program};

/// The lab's cables and addresses are those of the page. Its configs are not used.
const CABLES: &str = r#"
router = [
  { name = "a", bfr-prefix = "192.0.2.1" },
  { name = "b", bfr-prefix = "192.0.2.2" },
  { name = "c", bfr-prefix = "192.0.2.3" },
]
link = [{ ends = ["a", "b"] }, { ends = ["b", "c"] }]
lan = [{ name = "lan0", routers = ["a"], hosts = ["src"] }, { name = "lan1", routers = ["c"], hosts = ["rx"] }]
pce = [{ name = "pce" }]
lab.stopped = ["a", "b", "c", "pce"]
"#;

#[test]
fn the_first_deployment_works_as_it_is_written() {
    deploy(include_str!("../../../docs/first-deployment.md"));
}

#[test]
fn the_hand_numbered_example_works_as_it_is_written() {
    deploy(include_str!("../../../docs/hand-numbering.md"));
}

fn deploy(page: &str) {
    let configs = page
        .split("```toml\n")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap());
    let lab = Lab::up(&[CABLES]);
    let nodes = lab.nodes(["pce", "a", "b", "c"]);
    let mut check = std::process::Command::new(program("bierctl"));
    check.arg("check");
    for (node, config) in nodes.iter().zip(configs) {
        fs::write(node.config_file(), config).unwrap();
        // The nodes share one file system, so they cannot all have the default paths.
        node.configure(&match node.name() {
            "pce" => "pce.control-socket = 'control.sock'".into(),
            name => format!("router = {{ control-socket = 'control.sock', state-dir = 'state', pin-dir = '../pins.bpf/{name}' }}"),
        });
        check.arg(node.config_file());
        node.start();
    }
    let findings = crate::support::output(&mut check);
    assert!(!findings.contains("warning:"), "{findings}");
    nodes.iter().for_each(|node| node.wait_healthy());
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    receiver.expect(sender.send(100));

    let src = lab.node("src");
    src.sh("ip route flush table main");
    for verb in ["send", "receive"] {
        let mut bierctl = src.command("bierctl");
        let complaint = crate::support::outcome(bierctl.args(["lab", verb, "232.1.1.1"]));
        assert!(complaint.unwrap_err().contains("give --interface"));
    }
}
