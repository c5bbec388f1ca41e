//! The real daemons against peers whose bytes are written out from the drafts.
//!
//! An LSP's first word is its PLSP-ID, then the flags D 001, S 002, R 004, A 008, O 070 and C 080.

use crate::support::script::*;
use crate::support::topologies::{FLOWS, LINE, PCE};
use crate::support::{Lab, Listener, Peer, Receiver};

/// The ingress `a` and the egress `c`, each with a session to the script.
struct Scene {
    lab: Lab,
    ingress: Peer,
    egress: Peer,
}

impl Scene {
    fn new(capabilities: &str) -> Self {
        let one_family = "lan = [{ name = 'lan0', config.sources = ['10.1.0.0/24'] }]\nrouter = [{ name = 'b', config.pce = [] }]";
        let lab = Lab::up(&[LINE, PCE, one_family, "lab.stopped = ['a', 'c', 'pce']"]);
        let listener = Listener::on(&lab.node("pce"));
        let [ingress, mut egress] = ["a", "c"].map(|name| {
            lab.node(name).start();
            listener.accept(capabilities)
        });
        egress.expect(END_OF_SYNC);
        Self {
            lab,
            ingress,
            egress,
        }
    }

    fn join(&self) -> Receiver {
        self.lab.node("rx").join_source(FLOWS[0].0, FLOWS[0].1)
    }

    /// Sends a burst, and asserts how far it gets: to `b`, and to the receiver.
    #[track_caller]
    fn expect_traffic(&self, receiver: &Receiver, enters: bool, arrives: bool) {
        let mut link = self.lab.node("b").capture("to-a");
        let numbers = self.lab.node("src").sender(FLOWS[0].1).send(100);
        match arrives {
            true => receiver.expect(numbers),
            false => receiver.expect_nothing(),
        }
        assert_eq!(link.datagrams(), if enters { 100 } else { 0 });
    }

    /// Creates a path that reaches the receiver, moves it to one that does not, and removes it.
    fn run_path(
        &mut self,
        receiver: &Receiver,
        plsp_id: u32,
        setup: &str,
        [whole, short]: [&str; 2],
    ) {
        let lsp = |flags: &str| {
            format!(
                "LSP[0000{plsp_id}{flags} T17['tv'] {}]",
                identifiers(plsp_id, 1)
            )
        };
        self.ingress.send(&format!("PCInitiate[ SRP[00000000 00000001 {setup} {FLOW}] LSP[00000009 T17['tv']] ERO[{whole}] ]"));
        self.ingress.expect(&format!(
            "PCRpt[ SRP[00000000 00000001 {setup} {FLOW}] {} ERO[{whole}] RRO[{whole}] ]",
            lsp("099")
        ));
        self.expect_traffic(receiver, true, true);
        self.ingress.send(&format!(
            "PCUpd[ SRP[00000000 00000002 {setup}] LSP[0000{plsp_id}009] ERO[{short}] ]"
        ));
        self.ingress.expect(&format!(
            "PCRpt[ SRP[00000000 00000002 {setup} {FLOW}] {} ERO[{short}] RRO[{short}] ]",
            lsp("099")
        ));
        self.expect_traffic(receiver, true, false);
        self.ingress.send(&format!(
            "PCInitiate[ SRP[00000001 00000003 {setup}] LSP[0000{plsp_id}000] ]"
        ));
        self.ingress.expect(&format!(
            "PCRpt[ SRP[00000001 00000003 {setup} {FLOW}] {} ERO[{short}] ]",
            lsp("085")
        ));
        self.expect_traffic(receiver, false, false);
    }
}

fn mri(flags: u8) -> String {
    format!(
        "MRI[000{flags} 0000 {SOURCE_AND_GROUP} {} {GLOBAL}]",
        bier_info(3)
    )
}

fn msr(flags: u8) -> String {
    format!(
        "MSR[0000000{flags} 0000 0000 {PREFIX} {} {GLOBAL}]",
        bier_info(1)
    )
}

#[test]
fn a_scripted_pce_drives_the_agent_through_join_initiate_update_leave_and_remove() {
    let mut scene = Scene::new(EVERYTHING);
    scene.ingress.expect(&format!(
        "PCRpt[ SRP[00*8 {IETF}] LSP[0000101b {SOURCE_NAME} {}] ERO[] {} ] {END_OF_SYNC}",
        identifiers(1, 1),
        msr(6)
    ));
    let receiver = scene.join();
    let report = |flags: &str, objects: &str| {
        format!(
            "PCRpt[ SRP[00*8 {IETF}] LSP[00001{flags} {JOIN_NAME} {}] ERO[] {objects} ]",
            identifiers(1, 3)
        )
    };
    scene.egress.expect(&report("018", &mri(3)));
    scene.run_path(
        &receiver,
        2,
        IETF,
        [
            "3e28 0300 0000 00*30 0a04 0000",
            "3e28 0300 0000 00*30 0202 0000",
        ],
    );
    drop(receiver);
    scene.egress.expect(&report(
        "004",
        &format!("{} MRS[0004 0000 00000000 {SOURCE_AND_GROUP}]", mri(2)),
    ));
    scene.lab.node("c").stop();
    scene.egress.expect("Close[ CLOSE[00000001] ]");
}

#[test]
fn a_scripted_pce_drives_the_agent_through_chen() {
    let mut scene = Scene::new(ONLY_CHEN);
    scene.ingress.expect(END_OF_SYNC);
    let receiver = scene.join();
    let report = |operation: u8, flags: &str| {
        format!(
            "PCRpt[ SRP[0000000{operation} 00000000 {CHEN} {FLOW}] LSP[00001{flags} {JOIN_NAME} {}] ERO[] ]",
            identifiers(1, 3)
        )
    };
    scene.egress.expect(&report(4, "018"));
    scene.run_path(
        &receiver,
        2,
        CHEN,
        ["3f0c 0000 000c 000a 0003 0000", "3f08 0000 000a 0002"],
    );
    drop(receiver);
    scene.egress.expect(&report(8, "004"));
}

#[test]
fn a_scripted_pce_starts_changes_and_stops_a_flow_with_fis_and_nonsense_stops_no_traffic() {
    let mut scene = Scene::new(ONLY_LI);
    let report = |srp: u8, flags: &str, objects: &str| {
        format!(
            "PCRpt[ SRP[00*7 0{srp}] LSP[00001{flags} {SOURCE_NAME} {NO_RSVP}] ERO[] {objects} ]"
        )
    };
    scene
        .ingress
        .expect(&(report(0, "01b", &msr(6)) + END_OF_SYNC));
    let receiver = scene.join();
    scene.egress.expect(&format!(
        "PCRpt[ SRP[00*8] LSP[00001018 {JOIN_NAME} {NO_RSVP}] ERO[] {} ]",
        mri(3)
    ));
    for (srp, (object, flags, enters, arrives)) in (1..).zip([
        (msr(7), "019", false, false),
        (fi(0, &[3, 10, 12]), "029", true, true),
        (fi(0, &[2, 10]), "029", true, false),
        (fi(0, &[]), "019", false, false),
        (fi(0, &[3, 10, 12]), "029", true, true),
    ]) {
        scene.ingress.send(&format!(
            "PCUpd[ SRP[00*7 0{srp}] LSP[00001009] ERO[] {object} ]"
        ));
        scene.ingress.expect(&report(srp, flags, ""));
        scene.expect_traffic(&receiver, enters, arrives);
    }
    scene.ingress.send("PCUpd[ 21100000 ]");
    scene.ingress.expect("Close[ CLOSE[00000003] ]");
    assert_eq!(scene.ingress.next(), None);
    scene.lab.node("a").wait_log("object class 33 has length 0");
    scene.expect_traffic(&receiver, true, true);
}

#[test]
fn a_scripted_ietf_ingress_gets_its_tree_from_the_pce() {
    let lab = Lab::up(&[LINE, PCE, "lab.stopped = ['a']"]);
    let mut ingress = Peer::connect(&lab.node("a"), ONLY_IETF);
    ingress.send(END_OF_SYNC);
    let _receiver = lab.node("rx").join_source(FLOWS[0].0, FLOWS[0].1);
    let lsp = "LSP[00000009 T17['tree/(10.1.0.10,232.1.1.1)']]";
    ingress.expect(&format!(
        "PCInitiate[ SRP[00*7 01 {IETF} {FLOW}] {lsp} ERO[{}] ]",
        ietf_set(0, &[3, 10, 12])
    ));
}

#[test]
fn scripted_routers_drive_the_pce_through_chen_and_li() {
    let lab = Lab::up(&[LINE, PCE, "lab.stopped = ['a', 'b', 'c']"]);
    let mut ingress = Peer::connect(&lab.node("a"), ONLY_LI);
    ingress.send(&format!(
        "PCRpt[ SRP[00*8] LSP[0000101b {NO_RSVP}] ERO[] {} ] {END_OF_SYNC}",
        msr(6)
    ));
    let update =
        |srp: u8, object: &str| format!("PCUpd[ SRP[00*7 0{srp}] LSP[00001009] ERO[] {object} ]");
    ingress.expect(&update(1, &msr(7)));
    let mut egress = Peer::connect(&lab.node("c"), ONLY_CHEN);
    let report = |operation: u8, flags: &str| {
        format!(
            "PCRpt[ SRP[0000000{operation} 00000000 {CHEN} {FLOW}] LSP[00001{flags} {}] ERO[] ]",
            identifiers(1, 3)
        )
    };
    egress.send(&format!("{END_OF_SYNC} {}", report(4, "018")));
    ingress.expect(&update(2, &fi(0, &[3, 10, 12])));
    egress.send(&report(8, "004"));
    ingress.expect(&update(3, &fi(0, &[])));
}

#[test]
fn after_a_router_reboots_its_half_open_connection_does_not_wait_for_the_dead_timer() {
    let lab = Lab::up(&[
        LINE,
        PCE,
        "lab.config.pce = { keepalive = 60, dead-timer = 240, source-port = 0 }",
    ]);
    let a = lab.node("a");
    // The PCE never hears of the end of the connection, and the router's kernel forgets it.
    a.sh("nft 'add table ip t; add chain ip t c { type filter hook output priority 0; }; add rule ip t c tcp dport 4189 drop'");
    a.sh("echo 1 >/proc/sys/net/ipv4/tcp_orphan_retries");
    a.kill();
    crate::support::wait_until("the connection to be forgotten", || {
        !a.sh("ss -Htn").contains(":4189")
    });
    a.sh("nft delete table ip t");
    assert_eq!(lab.node("pce").ctl("show pce --name a")[0]["state"], "up");
    a.start();
    a.ctl("wait");
    assert!(a.log().contains("error 9/1"), "{}", a.log());
}
