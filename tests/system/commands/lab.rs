//! `bierctl lab`.

use crate::support::Lab;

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
    for (from, to) in [("p1", "p2"), ("o1", "o2"), ("i1", "i2")] {
        let [from, to] = lab.nodes([from, to]);
        for group in ["232.1.1.1", "ff3e::8000:1"] {
            let source = from.address("eth0", crate::support::ip(group));
            let (wanted, other) = (
                to.join_source(&source.to_string(), group),
                to.join_source(&to.address("eth0", source).to_string(), group),
            );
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
