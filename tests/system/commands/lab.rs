//! `bierctl lab`.

use crate::support::{Lab, wait_until};

const LANS: &str = r#"
lab.stopped = ["a", "b"]
router = [
  { name = "a", bfr-prefix = "192.0.2.1", bfr-id = 1 },
  { name = "b", bfr-prefix = "2001:db8::2", bfr-id = 2 },
]
link = [{ ends = ["a", "b"], bits = [[3, 4]] }, { ends = ["a", "b"] }]
lan = [
  { name = "plain", routers = ["a", "b"], hosts = ["p1", "p2"] },
  { name = "outer", routers = ["a"], hosts = ["o1", "o2"], switch = "snooping" },
  { name = "inner", routers = ["b", "a"], hosts = ["i1", "i2"], switch = "router" },
]
"#;

#[test]
fn every_kind_of_lan_carries_multicast_between_its_hosts() {
    let lab = Lab::up(&[LANS]);
    for (from, to, snooper) in [
        ("p1", "p2", None),
        ("o1", "o2", Some("switch")),
        ("i1", "i2", Some("b")),
    ] {
        let [from, to] = lab.nodes([from, to]);
        for group in ["232.1.1.1", "ff3e::8000:1"] {
            let source = from.address("eth0", crate::support::ip(group));
            let (wanted, other) = (
                to.join_source(&source.to_string(), group),
                to.join_source(&to.address("eth0", source).to_string(), group),
            );
            // A new bridge floods for a second, so traffic does not show that it has heard the join.
            if let Some(snooper) = snooper {
                let entry = format!("grp {group} src {source} ");
                wait_until("the bridge to learn", || {
                    lab.node(snooper).sh("bridge mdb").contains(&entry)
                });
            }
            let mut capture = to.capture("eth0");
            let mut sender = from.sender(group);
            sender.reach(&[&wanted]);
            wanted.expect(sender.send(100));
            other.expect_nothing();
            assert_eq!(
                capture
                    .wait_frames(100, |frame| frame.number(sender.size).is_some())
                    .len(),
                100
            );
        }
    }
}
