//! The dataplane on a forwarder that only holds its tables.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use super::*;
use crate::bier::Rd;
use crate::simulation::{Holder, Tables};

struct Rig {
    dataplane: Dataplane,
    tables: Rc<RefCell<Tables>>,
    now: Instant,
}

impl Rig {
    /// Sub-domain 0 has these keys besides. The router has the first bit of two sets of 512.
    fn start(tables: Rc<RefCell<Tables>>, keys: &str) -> Self {
        let config = format!(
            "router.bfr-prefix = '192.0.2.1'
            sub-domain = [{{ id = 0, bift-id = 1000, bfr-id = 1, bsl = 512, max-si = 1 {keys} }}]"
        );
        let config = Arc::new(AgentConfig::parse(&config).unwrap());
        let (forwarder, own_bits) = (
            Box::new(Holder::adopt(&tables)),
            BTreeSet::from([(0, 1), (0, 513)]),
        );
        let mut rig = Self {
            dataplane: Dataplane::new(config, own_bits, forwarder, &mut Records::new()),
            tables,
            now: Instant::now(),
        };
        rig.dataplane.start(rig.now);
        rig.wait(0);
        rig
    }

    fn wait(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        self.dataplane.advance(self.now, |_| None);
        while let Some(due) = self.dataplane.deadline(|_| None).filter(|due| *due <= end) {
            self.now = due;
            self.dataplane.handle_timeout(due);
            self.dataplane.advance(due, |_| None);
        }
        self.now = end;
    }

    /// Gives a flow the tree, and returns its TTL.
    fn impose(&mut self, origin: Origin, bits: impl IntoIterator<Item = u32>) -> u8 {
        let flow = Flow::new(Rd::GLOBAL, None, "239.1.1.1/32".parse().unwrap());
        let by = Claimant {
            origin,
            plsp_id: 1,
            indication: None,
        };
        self.dataplane.claim(flow, by, Some(Tree::new(0, bits)));
        self.tables.borrow().flows.values().next().unwrap().ttl
    }

    fn problems(&self) -> String {
        self.dataplane.problems().concat()
    }
}

#[test]
fn a_te_flow_may_go_as_many_hops_as_its_fullest_set_has_bits() {
    for origin in [Origin::Config, Origin::Ero, Origin::Fi] {
        let mut rig = Rig::start(Rc::default(), "");
        assert_eq!(rig.impose(origin, 1..=3), 64);
        assert_eq!(rig.impose(origin, (1..=40).chain(513..=583)), 71);
        assert_eq!(rig.impose(origin, 1..=300), 255);
    }
    let mut rig = Rig::start(Rc::default(), ", ttl = 80");
    assert_eq!(rig.impose(Origin::Ero, 1..=3), 80);
    assert_eq!(rig.impose(Origin::Ero, 1..=90), 90);
}

#[test]
fn a_plain_bier_flow_has_the_ttl_of_its_sub_domain() {
    for (keys, ttl) in [(", mode = 'bier'", 64), (", mode = 'bier', ttl = 200", 200)] {
        let mut rig = Rig::start(Rc::default(), keys);
        assert_eq!(rig.impose(Origin::Fi, 1..=100), ttl);
    }
}

#[test]
fn only_recent_drops_for_the_bier_ttl_are_a_problem() {
    let tables = Rc::<RefCell<Tables>>::default();
    let set_drops = |count| tables.borrow_mut().drops.insert("bier-ttl-expired", count);
    set_drops(100);
    let mut rig = Rig::start(tables.clone(), "");
    assert_eq!(rig.problems(), "", "an earlier agent's drops");
    set_drops(107);
    assert!(rig.problems().contains("7 copies as bier-ttl-expired"));
    rig.wait(15);
    assert!(rig.problems().contains("7 copies"));
    rig.wait(5);
    assert_eq!(rig.problems(), "");
}

#[test]
fn a_port_that_refuses_does_not_hold_up_the_sweep() {
    let mut earlier = Rig::start(Rc::default(), "");
    earlier.impose(Origin::Ero, 1..=3);
    earlier.tables.borrow_mut().refusing_port = Some("to-b");
    let mut rig = Rig::start(earlier.tables, "");
    assert!(rig.tables.borrow().flows.is_empty());
    rig.wait(5);
    assert!(rig.problems().contains("to-b"));
    rig.tables.borrow_mut().refusing_port = None;
    rig.wait(1);
    assert_eq!(rig.problems(), "");
}
