//! The PCE's bytes. Router N has BFR-prefix 192.0.2.N, and its session comes from 198.51.100.N.
//!
//! ```text
//! 1 ──10──► 2 ──12──► 3
//! └─────────14────────┘ metric 5
//! ```

mod rules;
mod shares;

use serde_json::json;

use crate::api::{ManualPath, Request, Table};
use crate::bier::{Flow, Rd};
use crate::config::domain::Domain;
use crate::config::pce::PceConfig;
use crate::pce::Pce;
use crate::pcep::script::*;
use crate::simulation::Scripted;

type Bench = Scripted<Pce>;

const DOMAIN: &str = "
router = [
  { name = 'a', bfr-prefix = '192.0.2.1', bfr-id = 1, decap = [1], addresses = ['198.51.100.1'] },
  { name = 'b', bfr-prefix = '192.0.2.2', bfr-id = 2, decap = [2], addresses = ['198.51.100.2'] },
  { name = 'c', bfr-prefix = '192.0.2.3', bfr-id = 3, decap = [3], addresses = ['198.51.100.3'] },
]
link = [
  { ends = ['a', 'b'], bits = [[10, 9]] },
  { ends = ['b', 'c'], bits = [[12, 11]] },
  { ends = ['a', 'c'], bits = [[14, 13]], metric = 5 },
]";
const SOURCE: &str = "[[source]]\nprefix = '10.1.0.0/24'\ningress = ['192.0.2.1']\n";
const TREE_NAME: &str = "T17['tree/(10.1.0.10,232.1.1.1)']";

fn start_in(domain: &str, more: &str) -> Bench {
    let text = format!(
        "[pce]\nlisten = ['198.51.100.200:4189']\nallow = ['198.51.100.0/28', '10.99.0.0/16']\n{more}"
    );
    let (config, _) = PceConfig::parse(&text).unwrap_or_else(|error| panic!("{error}"));
    let mut bench =
        Scripted::new(|now| Pce::new(now, config.into(), Domain::parse(domain).unwrap()));
    // Past the hold that follows a start.
    bench.wait(121.0);
    bench
}

fn start(more: &str) -> Bench {
    start_in(DOMAIN, more)
}

impl Bench {
    fn synchronise(&mut self, router: u8, capabilities: &str, reports: &str) {
        self.dial(router);
        self.open(router, capabilities);
        self.send(router, &format!("{reports} {END_OF_SYNC}"));
    }
}

fn chen_join(router: u8, joins: bool) -> String {
    let (operation, flags) = if joins { (4, "018") } else { (8, "004") };
    format!(
        "PCRpt[ SRP[0000000{operation} 00000000 {CHEN} {FLOW}] LSP[00001{flags} {JOIN_NAME} {}] ERO[] ]",
        identifiers(1, router)
    )
}

fn li_report(flags: &str, objects: &str) -> String {
    format!("PCRpt[ SRP[00*8] LSP[00001{flags} {NO_RSVP}] ERO[] {objects} ]")
}

fn mri(router: u8, flags: u8) -> String {
    format!(
        "MRI[000{flags} 0000 {SOURCE_AND_GROUP} {}]",
        bier_info(router)
    )
}

fn msr(flags: u8, auxiliary: &str) -> String {
    format!(
        "MSR[0000000{flags} {auxiliary} {PREFIX} {} {GLOBAL}]",
        bier_info(1)
    )
}

fn on_registration(srp: u8, objects: &str) -> String {
    format!("PCUpd[ SRP[00*7 {srp:02x}] LSP[00001009] ERO[] {objects} ]")
}

#[test]
fn joins_create_update_and_remove_a_path_in_each_encoding_of_the_ero() {
    let chen_sets = "T16[00000005] T34[00000001 fb000000 T65527[00000803]]";
    let set = |bits: &[usize]| format!("3f28 0000 00 {} 000000", bit_string(256, bits));
    for (offered, setup, first, second) in [
        (
            ONLY_IETF,
            IETF,
            ietf_set(0, &[3, 10, 12]),
            ietf_set(0, &[2, 3, 10, 12]),
        ),
        (
            ONLY_CHEN,
            CHEN,
            "3f0c 0000 000c 000a 0003 0000".into(),
            "3f0c 0000 000c 000a 0003 0002".into(),
        ),
        (chen_sets, CHEN, set(&[3, 10, 12]), set(&[2, 3, 10, 12])),
    ] {
        let mut bench = start(SOURCE);
        bench.synchronise(1, offered, "");
        bench.synchronise(3, ONLY_CHEN, &chen_join(3, true));
        let report = |srp: u8, ero: &str| {
            format!(
                "PCRpt[ SRP[00*7 {srp:02x} {setup} {FLOW}] LSP[00007099 {}] ERO[{ero}] RRO[{ero}] ]",
                identifiers(7, 1)
            )
        };
        let update = |srp: u8, ero: &str| {
            format!("PCUpd[ SRP[00*7 {srp:02x} {setup}] LSP[00007009] ERO[{ero}] ]")
        };
        bench.expect(
            1,
            &format!(
                "PCInitiate[ SRP[00*7 01 {setup} {FLOW}] LSP[00000009 {TREE_NAME}] ERO[{first}] ]"
            ),
        );
        bench.exchange(1, &report(1, &first), "");
        bench.synchronise(2, ONLY_LI, &li_report("018", &mri(2, 3)));
        bench.expect(1, &update(2, &second));
        bench.exchange(1, &report(2, &second), "");
        assert_eq!(bench.show(Table::Paths)[0]["egress"], json!(["b", "c"]));
        bench.send(2, &li_report("004", &mri(2, 2)));
        bench.expect(1, &update(3, &first));
        bench.send(1, &report(3, &first));
        bench.send(3, &chen_join(3, false));
        bench.expect(
            1,
            &format!("PCInitiate[ SRP[00000001 00000004 {setup}] LSP[00007009] ]"),
        );
        bench.send(
            1,
            &format!(
                "PCRpt[ SRP[00000001 00000004 {setup}] LSP[00007085 {}] ERO[] ]",
                identifiers(7, 1)
            ),
        );
        assert_eq!(
            (bench.show(Table::Paths), bench.problems()),
            (json!([]), "[]".into())
        );
    }
}

#[test]
fn under_li_a_registration_gets_its_answer_its_fis_and_the_count_and_is_revoked() {
    let mut bench = start("count-interval = 100");
    bench.synchronise(1, ONLY_LI, &li_report("01b", &msr(6, "00*4")));
    bench.expect(1, &on_registration(1, &msr(7, "00*4")));
    bench.synchronise(3, ONLY_LI, &li_report("018", &mri(3, 3)));
    bench.expect(1, &on_registration(2, &fi(0, &[3, 10, 12])));
    bench.synchronise(2, ONLY_LI, &li_report("018", &mri(2, 3)));
    bench.expect(1, &on_registration(3, &fi(0, &[2, 3, 10, 12])));
    bench.send(
        3,
        &li_report(
            "018",
            &format!("MRS[0004 0000 00000029 {SOURCE_AND_GROUP}]"),
        ),
    );
    bench.wait(100.0);
    bench.expect(
        1,
        &on_registration(4, &format!("MRS[0004 0000 0000002a {SOURCE_AND_GROUP}]")),
    );
    assert_eq!(
        (
            &bench.show(Table::Groups)[0]["receivers"],
            &bench.show(Table::Sources)[0]["receivers"]
        ),
        (&json!(42), &json!(42))
    );
    bench.send(2, &li_report("004", &mri(2, 2)));
    bench.send(3, &li_report("004", &mri(3, 2)));
    bench.expect(
        1,
        &(on_registration(5, &fi(0, &[3, 10, 12])) + &on_registration(6, &fi(0, &[]))),
    );
    bench.exchange(
        1,
        &li_report("009", &msr(5, "00*4")),
        &on_registration(7, &msr(4, "00*4")),
    );
}

#[test]
fn a_plain_bier_sub_domain_gets_bfr_ids() {
    let mut bench = start_in(
        &format!("sub-domain = [{{ id = 0, mode = 'bier' }}]\n{DOMAIN}"),
        "",
    );
    bench.synchronise(
        3,
        ONLY_LI,
        &li_report("018", &mri(3, 3).replace("0003 30", "0103 30")),
    );
    bench.synchronise(2, ONLY_LI, &li_report("018", &mri(2, 3)));
    bench.synchronise(1, ONLY_LI, &li_report("01b", &msr(6, "00*4")));
    bench.expect(
        1,
        &(on_registration(1, &msr(7, "00*4"))
            + &on_registration(2, &fi(0, &[2]))
            + &on_registration(3, &fi(1, &[3]))),
    );
}

#[test]
fn a_registration_is_judged_by_its_key_and_router_and_answered_only_when_delegated() {
    let key = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&key, "sesame").unwrap();
    for (router, flags, auxiliary, answer, problem) in [
        (1, "01b", "0006 0000 'sesame' 0000", Some(7), None),
        (1, "01a", "0006 0000 'sesame' 0000", None, None),
        (
            1,
            "01b",
            "0005 0000 'sesam' 000000",
            Some(6),
            Some("its key differs"),
        ),
        (
            2,
            "01b",
            "0006 0000 'sesame' 0000",
            Some(6),
            Some("not an ingress"),
        ),
    ] {
        let mut bench = start(&format!("{SOURCE}key-file = {:?}", key.path()));
        bench.synchronise(router, ONLY_LI, &li_report(flags, &msr(6, auxiliary)));
        bench.expect(
            router,
            &answer.map_or(String::new(), |flags| {
                on_registration(1, &msr(flags, "00*4"))
            }),
        );
        assert!(
            bench.problems().contains(problem.unwrap_or("[]")),
            "{}",
            bench.problems()
        );
    }
}

#[test]
fn a_request_is_held_to_its_bandwidth_metric_bounds_and_exclusions() {
    let domain = DOMAIN.replace(
        "[[10, 9]]",
        "[[10, 9]], bandwidth = '10M', risk-groups = [7]",
    );
    let mut bench = start_in(
        &domain,
        &format!("{SOURCE}[[channel]]\ngroup = '232.1.1.1'\nbandwidth = '6M'"),
    );
    bench.synchronise(1, EVERYTHING, "");
    bench.synchronise(3, EVERYTHING, &chen_join(3, true));
    bench.take(1);
    let rp = format!("RP![00001000 00000009 {IETF}]");
    let tree = |bits: &[usize], more| format!("ERO[{}] OF[0007 0000] {more}", ietf_set(0, bits));
    let (by_b, direct) = (tree(&[3, 10, 12], ""), tree(&[3, 14], ""));
    // 625,000 bytes a second; and then a setup priority of 3, above the channel's.
    let (five_megabits, higher) = ("O5![49189680]", "O9![00*12 03030000]");
    for (objects, answer) in [
        (five_megabits.into(), &direct),
        (format!("{higher} {five_megabits}"), &by_b),
        ("O17![00000000 0108 192.0.2.2 2001]".into(), &direct),
        ("O17![00000000 2208 00000007 0002]".into(), &direct),
        ("O17![00000000 8108 192.0.2.2 2001]".into(), &direct),
        // The TE metric is asked for, and is 2.
        (
            "O6![00000202 00000000]".into(),
            &tree(&[3, 10, 12], "O6[00000002 40000000]"),
        ),
        (
            "O6![00000102 3f800000]".into(),
            &"NOPATH[00000000 T1[00000080]] UNREACH[192.0.2.3]".into(),
        ),
        (
            "O6![00000109 3f800000] OF[0007 0000]".into(),
            &"NOPATH[00000000]".into(),
        ),
    ] {
        let request = format!("PCReq[ {rp} ENDPOINTS.3![00000001 192.0.2.1 192.0.2.3] {objects} ]");
        bench.exchange(1, &request, &format!("PCRep[ {rp} {answer} ]"));
    }
}

#[test]
fn loads_rates_drains_and_treatments_have_the_bytes_that_the_manual_draws() {
    let channel = "[[channel]]\ngroup = '232.1.1.1'\nbandwidth = 1316000\npolice = true\ndscp = 46\nobjective = 'min-delay'";
    let mut bench = start(&format!("{SOURCE}{channel}"));
    bench.synchronise(1, &format!("{EVERYTHING} {OUR_EXTENSIONS}"), "");
    // Bit 10 has a round trip of 20 ms and drops 9 packets a second. Bit 14 has 5 Mbit/s.
    let a = "00*10 ffff 192.0.2.1";
    let links = "T1[0000000a 00000002 00000000 00000000 00000009 00004e20] T1[0000000e 00000003 00001388 00000064 00000000 000003e8 00000007]";
    bench.send(1, &format!("M252[ O253.7[{a} {links}] ]"));
    bench.synchronise(3, EVERYTHING, &chen_join(3, true));
    let sent = bench.take(1).concat();
    for part in ["T65529[00000592 0000006e]".into(), ietf_set(0, &[3, 14])] {
        assert!(
            sent.windows(bytes(&part).len())
                .any(|it| it == bytes(&part)),
            "{part} in {sent:02x?}"
        );
    }
    bench.send(
        1,
        "M252[ O253.8[000001f4 00001500 0000 2020 00*8 10.1.0.10 232.1.1.1] ]",
    );
    let problems = bench.ask(Request::Status)["problems"].to_string();
    assert!(
        problems.contains("sends 5.70 Mbit/s") && problems.contains("a - b drops 9 packets"),
        "{problems}"
    );
    bench.ask(Request::Drain {
        router: "b".into(),
        peer: None,
    });
    bench.expect(
        1,
        "M252[ O253.9[00000001 00*10 ffff 192.0.2.2 00*16 00000002] ]",
    );
}

#[test]
fn requests_get_a_tree_by_their_objective_or_say_which_leaves_cannot_be_reached() {
    // The direct link costs more, but its bit is next to c's own.
    let mut bench = start_in(&DOMAIN.replace("[[14, 13]]", "[[4, 5]]"), SOURCE);
    bench.synchronise(1, EVERYTHING, "");
    let rp = format!("RP![00001000 00000009 {IETF}]");
    let request = |leaves: &str, more: &str| {
        format!("PCReq[ {rp} ENDPOINTS.3![00000001 192.0.2.1 {leaves}] {more} ]")
    };
    let [by_b, direct] = [ietf_set(0, &[3, 10, 12]), ietf_set(0, &[3, 4])];
    bench.exchange(
        1,
        &request("192.0.2.3", ""),
        &format!("PCRep[ {rp} ERO[{by_b}] OF[0007 0000] ]"),
    );
    bench.exchange(
        1,
        &request("192.0.2.3", "OF![8001 0000]"),
        &format!("PCRep[ {rp} ERO[{direct}] OF[8001 0000] ]"),
    );
    let partial = format!(
        "PCRep[ {rp} ERO[{by_b}] NOPATH[00000000 T1[00000082]] UNREACH[192.0.2.9] OF[0007 0000] ]"
    );
    bench.exchange(1, &request("192.0.2.3 192.0.2.9", ""), &partial);
    let refusal = |code: &str| format!("PCErr[ {} ERROR[0000 {code}] ]", rp.replace('!', ""));
    bench.exchange(
        1,
        &request("192.0.2.3", "OF![0001 0000]"),
        &refusal("04 04"),
    );
    bench.exchange(
        1,
        &request("192.0.2.3", "O10![00000000]"),
        &refusal("04 01"),
    );
    bench.exchange(1, &format!("PCReq[ {rp} ]"), &refusal("06 03"));
    for (with_p, without) in [("RP!", "RP"), (".3!", ".3")] {
        let sent = request("192.0.2.3", "").replace(with_p, without);
        bench.exchange(1, &sent, &refusal("0a 01"));
    }
}

#[test]
fn another_pce_is_told_the_ingress_or_that_there_is_none() {
    let mut bench = start(&format!(
        "{}cost = 7",
        SOURCE.replace("'192.0.2.1'", "'192.0.2.1', '2001:db8::2'")
    ));
    bench.synchronise(9, ONLY_CHEN, "");
    let head = format!("RP![00000000 00000001 {CHEN}] SRP[0000000c 00000001 {CHEN} {FLOW}]");
    bench.exchange(
        9,
        &format!("PCReq[ {head} ]"),
        &format!("PCRep[ {head} INGRESS[192.0.2.1 00000007] INGRESS.2[2001:db8::2 00000008] ]"),
    );
    let head = head.replace("10.1.0.10", "10.9.0.10");
    bench.exchange(
        9,
        &format!("PCReq[ {head} ]"),
        &format!("PCRep[ {head} NOPATH[00000000] ]"),
    );
}

#[test]
fn an_unknown_source_is_asked_of_other_pces_and_the_cheapest_ingress_wins() {
    let mut bench = start("ask = ['198.51.100.8', '198.51.100.9']");
    [8, 9].into_iter().for_each(|other| {
        bench.open(other, ONLY_CHEN);
        bench.take(other);
    });
    [1, 2]
        .into_iter()
        .for_each(|router| bench.synchronise(router, ONLY_IETF, ""));
    bench.synchronise(3, ONLY_CHEN, &chen_join(3, true));
    let head = format!("RP![00000000 00000001 {CHEN}] SRP[0000000c 00000001 {CHEN} {FLOW}]");
    for (other, ingress) in [(8, "192.0.2.1 00000009"), (9, "192.0.2.2 00000004")] {
        bench.expect(other, &format!("PCReq[ {head} ]"));
        bench.send(other, &format!("PCRep[ {head} INGRESS[{ingress}] ]"));
    }
    bench.expect(1, "");
    bench.expect(
        2,
        &format!(
            "PCInitiate[ SRP[00*7 01 {IETF} {FLOW}] LSP[00000009 {TREE_NAME}] ERO[{}] ]",
            ietf_set(0, &[3, 12])
        ),
    );
}

#[test]
fn a_delegated_path_is_computed_and_an_operators_is_initiated_with_its_leaves() {
    let mut bench = start(SOURCE);
    let delegated = format!(
        "PCRpt[ SRP[00*8 {CHEN} {FLOW}] LSP[0000100b T17['tv'] {}] ENDPOINTS.3[00000003 192.0.2.1 192.0.2.2] ERO[] ]",
        identifiers(1, 1)
    );
    bench.synchronise(1, ONLY_CHEN, &delegated);
    bench.expect(
        1,
        &format!(
            "PCUpd[ SRP[00*7 01 {CHEN}] LSP[00001009] ERO[3f08 0000 000a 0002] OF[0007 0000] ]"
        ),
    );
    let flow = Flow::new(
        Rd::GLOBAL,
        "10.1.0.10/32".parse().ok(),
        "232.2.2.2/32".parse().unwrap(),
    );
    let path = ManualPath {
        name: "news".into(),
        flow,
        sub_domain: None,
        ingress: None,
        egress: vec![[192, 0, 2, 2].into()],
        objective: None,
        booking: None,
    };
    let stray = ManualPath {
        egress: vec![[192, 0, 2, 77].into()],
        ..path.clone()
    };
    assert!(
        bench
            .ask(Request::PathAdd(stray))
            .to_string()
            .contains("no router has the BFR-prefix 192.0.2.77")
    );
    assert_eq!(bench.ask(Request::PathAdd(path)), "added");
    let head = format!(
        "SRP[00*7 02 {CHEN} {}]",
        FLOW.replace("232.1.1.1", "232.2.2.2")
    );
    bench.expect(1, &format!("PCInitiate[ {head} LSP[00000009 T17['path/news']] ENDPOINTS.3[00000001 192.0.2.1 192.0.2.2] ERO[3f08 0000 000a 0002] ]"));
    bench.send(
        1,
        &format!(
            "PCRpt[ {head} LSP[00002099 {}] ENDPOINTS.3[00000003 192.0.2.1 192.0.2.2] ERO[3f08 0000 000a 0002] ]",
            identifiers(2, 1)
        ),
    );
    bench.expect(1, "");
    assert_eq!(
        bench.ask(Request::PathDel {
            name: "news".into()
        }),
        "deleted"
    );
    bench.expect(
        1,
        &format!("PCInitiate[ SRP[00000001 00000003 {CHEN}] LSP[00002009] ]"),
    );
}

#[test]
fn a_refused_tree_is_shown_and_tried_again_with_back_off() {
    let mut bench = start(SOURCE);
    bench.synchronise(1, ONLY_IETF, "");
    bench.synchronise(3, ONLY_CHEN, &chen_join(3, true));
    for (srp, pause) in [(1, 2.0), (2, 4.0), (3, 8.0)] {
        assert_eq!(bench.take(1).len(), 1);
        bench.send(1, &format!("PCErr[ SRP[00*7 0{srp}] ERROR[0000 18 01] ]"));
        assert!(bench.problems().contains("refused it: error 24/1"));
        bench.wait(pause - 0.1);
        bench.expect(1, "");
        bench.wait(0.1);
    }
}

#[test]
fn a_second_connection_gets_error_9_and_a_keepalive_frees_the_half_open_one() {
    let mut bench = start(SOURCE);
    bench.synchronise(1, ONLY_IETF, "");
    bench.take(1);
    let old = bench.peers.remove(&1).unwrap();
    let before = old.keepalives;
    bench.peers.insert(15, old);
    bench.dial(1);
    bench.establish(1, [198, 51, 100, 1].into());
    bench.expect(1, "PCErr[ ERROR[0000 09 01] ]");
    assert!(bench.peer(1).is_closed);
    bench.expect(15, "");
    assert_eq!(bench.peer(15).keepalives, before + 1);
    bench.hang_up(15);
    bench.synchronise(1, ONLY_IETF, "");
    assert_eq!(bench.show(Table::Pce)[0]["state"], "up");
}

#[test]
fn a_router_that_sends_nonsense_or_too_much_loses_only_its_own_session() {
    let join = |plsp_id: u8| {
        li_report(
            "018",
            &mri(2, 3).replace("232.1.1.1", &format!("232.2.2.{plsp_id}")),
        )
        .replace("00001018", &format!("0000{plsp_id}018"))
    };
    let close = |reason: u8| format!("Close[ CLOSE[0000000{reason}] ]");
    for (sent, answer) in [
        ("PCRpt[ 20100000 ]".into(), close(3)),
        (
            format!("PCRpt[ SRP[00*8 {IETF}] LSP[00001018] ERO[] ]"),
            format!("PCErr[ SRP[00*8 {IETF}] ERROR[0000 06 f0] ] {}", close(1)),
        ),
        (
            String::from_iter((1..=4).map(join)),
            format!("PCNtf[ NOTIFICATION[0000 04 01] ] {}", close(1)),
        ),
    ] {
        let mut bench = start(&format!("max-lsps = 3\n{SOURCE}"));
        bench.synchronise(3, ONLY_CHEN, &chen_join(3, true));
        bench.synchronise(2, EVERYTHING, "");
        bench.exchange(2, &sent, &answer);
        assert!(bench.peer(2).is_closed && !bench.peer(3).is_closed);
        assert_eq!(bench.show(Table::Groups)[0]["routers"], json!(["c"]));
    }
}

#[test]
fn a_lost_routers_join_stays_past_hold_time_and_is_then_a_problem() {
    let mut bench = start(SOURCE);
    bench.synchronise(3, ONLY_CHEN, &chen_join(3, true));
    bench.hang_up(3);
    bench.wait(119.9);
    assert_eq!(
        (
            &bench.show(Table::Groups)[0]["routers"],
            &bench.show(Table::Pce)[0]["state"]
        ),
        (&json!(["c"]), &json!("held"))
    );
    assert!(!bench.problems().contains("silent"));
    bench.wait(0.1);
    assert!(bench.problems().contains("c has been silent"));
    assert_eq!(bench.show(Table::Groups)[0]["routers"], json!(["c"]));
    assert_eq!(
        bench.ask(Request::Forget { router: "c".into() }),
        "forgotten"
    );
    assert_eq!(
        (bench.show(Table::Groups), bench.problems()),
        (json!([]), "[]".into())
    );
}

#[test]
fn a_tree_that_fits_no_ero_goes_as_fis_or_is_shown_as_unencodable() {
    let wide = format!("sub-domain = [{{ id = 0, bsl = 2048 }}]\n{DOMAIN}");
    for offered in [
        ONLY_IETF,
        "T16[80000005] T34[00000001 fa000000 T65526[00000001]]",
    ] {
        let mut bench = start_in(&wide, SOURCE);
        let registration = li_report("01b", &msr(6, "00*4"));
        bench.synchronise(
            1,
            offered,
            if offered == ONLY_IETF {
                ""
            } else {
                &registration
            },
        );
        bench.take(1);
        bench.synchronise(3, ONLY_CHEN, &chen_join(3, true));
        if offered == ONLY_IETF {
            bench.expect(1, "");
            assert_eq!(bench.show(Table::Paths)[0]["state"], "unencodable");
        } else {
            bench.expect(
                1,
                &on_registration(
                    2,
                    &format!(
                        "FI[00 00 60 03 {} {SOURCE_AND_GROUP} {GLOBAL}]",
                        bit_string(2048, &[3, 10, 12])
                    ),
                ),
            );
        }
    }
}
