use super::*;
use crate::config::agent::AgentConfig;
use crate::config::domain::Domain;
use crate::config::pce::PceConfig;

const A: &str = r#"
router.bfr-prefix = "192.0.2.1"
pce = [{ address = "198.51.100.1" }]
interface = [{ name = "lan0", sources = ["10.1.0.0/24"] }]
[[sub-domain]]
id = 0
bift-id = 1000
bfr-id = 1
adjacencies = [
  { bit = 1, type = "decap" },
  { bit = 10, type = "connected", interface = "to-b", next-hop = "10.0.1.2", remote-prefix = "192.0.2.2" },
]"#;
const B: &str = r#"
router.bfr-prefix = "192.0.2.2"
interface = [{ name = "lan1", receivers = "querier" }]
[[sub-domain]]
id = 0
bift-id = 1000
bfr-id = 2
adjacencies = [
  { bit = 2, type = "decap" },
  { bit = 9, type = "connected", interface = "to-a", next-hop = "10.0.1.1", remote-prefix = "192.0.2.1" },
]"#;
const PCE: &str = r#"
source = [{ prefix = "10.1.0.0/24", ingress = ["192.0.2.1"] }]
pce = { listen = ["198.51.100.1:4189"], allow = ["198.51.100.0/24"] }"#;
const TOPOLOGY: &str = r#"
router = [
  { name = "a", bfr-prefix = "192.0.2.1", bfr-id = 1, decap = [1] },
  { name = "b", bfr-prefix = "192.0.2.2", bfr-id = 2, decap = [2] },
]
link = [{ ends = ["a", "b"], bits = [[10, 9]] }]"#;
const WAY_BACK: &str = r#"{ bit = 9, type = "connected", interface = "to-a", next-hop = "10.0.1.1", remote-prefix = "192.0.2.1" },"#;

fn examine(routers: [&str; 2], pce: &str, topology: &str) -> Findings {
    let mut files = Files::default();
    for (name, text) in ["a", "b"].into_iter().zip(routers) {
        files.add(
            name.into(),
            AnyConfig::Agent(AgentConfig::parse(text).unwrap().into()),
        );
    }
    let (config, domain) = PceConfig::parse(pce).unwrap();
    files.add("pce".into(), AnyConfig::Pce(config.into(), domain));
    files.add(
        "topology".into(),
        AnyConfig::Domain(Domain::parse(topology).unwrap()),
    );
    let mut findings = Findings::default();
    super::examine(&files, &mut findings);
    findings
}

#[track_caller]
fn assert_among(findings: &[String], wanted: &str) {
    assert!(
        findings.iter().any(|finding| finding.contains(wanted)),
        "{wanted:?} is not in {findings:#?}"
    );
}

#[test]
fn a_sound_domain_has_no_findings() {
    let findings = examine([A, B], PCE, TOPOLOGY);
    assert!(
        findings.errors.is_empty() && findings.warnings.is_empty(),
        "{findings:?}"
    );
}

#[test]
fn each_slip_in_one_router_is_found() {
    for (right, wrong, finding) in [
        (
            "bit = 2,",
            "bit = 1,",
            "a and b both use bit 1 in sub-domain 0",
        ),
        ("bit = 2,", "bit = 10,", "a and b both use bit 10"),
        ("bfr-id = 2", "bfr-id = 1", "a and b both have bfr-id 1"),
        (
            "bfr-id = 2",
            "bfr-id = 3",
            "topology has bfr-id = 2 in sub-domain 0, but b has 3",
        ),
        (
            "bfr-id = 2",
            "bfr-id = 2\nbsl = 64",
            "has bsl = 256 in sub-domain 0, but b has 64",
        ),
        (
            "bift-id = 1000",
            "bift-id = 2000",
            "a: bit 10 leads to b, which has bift-id 2000",
        ),
        (
            "\nid = 0",
            "\nid = 1",
            "a: bit 10 leads to b, which has no sub-domain 0",
        ),
        (WAY_BACK, "", "a: the link of bit 10 is one-sided"),
        (
            "bit = 9,",
            "bit = 8,",
            "topology says that b forwards to a on bit 9",
        ),
        (
            r#"{ bit = 2, type = "decap" },"#,
            "",
            "b has receivers on lan1, but no decap",
        ),
        (
            r#""to-a","#,
            r#""to-a", remote-bfr-id = 7,"#,
            "has bfr-id 1, not the remote-bfr-id 7",
        ),
    ] {
        assert_among(
            &examine([A, &B.replace(right, wrong)], PCE, TOPOLOGY).errors,
            finding,
        );
    }
}

#[test]
fn a_neighbour_that_would_drop_the_frames_is_found() {
    let mpls = A
        .replace("bfr-id = 1", "bfr-id = 1\nencapsulation = 'mpls'")
        .replace("bit = 10,", "bit = 10, bift-id = 1000,");
    assert_among(
        &examine([&mpls, B], PCE, "").errors,
        r#"would not accept "mpls""#,
    );

    let two_sets = A
        .replace("bfr-id = 1", "bfr-id = 1\nmax-si = 1")
        .replace("bit = 10,", "bit = 266,");
    assert_among(
        &examine([&two_sets, B], PCE, "").errors,
        "would not accept set 1",
    );

    let routed = A.replace(
        r#""connected", interface = "to-b", next-hop = "10.0.1.2""#,
        r#""routed", bift-id = 1000"#,
    );
    let stub = B.replace(WAY_BACK, "");
    assert_among(
        &examine([&routed, &stub], PCE, "").errors,
        "would not accept routed copies from 192.0.2.1",
    );
    let admitting = stub + "\nrouted-from = ['192.0.2.1']";
    assert_eq!(examine([&routed, &admitting], PCE, "").errors, [""; 0]);
}

#[test]
fn what_rfc_9262_allows_is_only_a_warning() {
    let shared = examine([A, &B.replace("bit = 9,", "bit = 10,")], PCE, "");
    assert_among(&shared.warnings, "for the two directions of one link");
    let open = B.replace(WAY_BACK, "").replace(
        "interface = [",
        "interface = [{ name = 'to-a', core = true }, ",
    );
    let one_way = examine([A, &open], PCE, "");
    assert_among(&one_way.warnings, "one-sided");
    assert_eq!([shared.errors, one_way.errors].concat(), [""; 0]);
}

#[test]
fn plain_bier_routers_must_know_each_other() {
    let plain = |own: u8, rest: &str| {
        format!(
            "router.bfr-prefix = '192.0.2.{own}'\n[[sub-domain]]\nid = 0\nmode = 'bier'\nbfr-id = {own}\n{rest}"
        )
    };
    let a = plain(
        1,
        "bift-id = 100\nbfers = [{ bfr-id = 3, prefix = '192.0.2.2' }]\nneighbors = [{ interface = 'to-b', address = '10.0.1.2' }]",
    );
    let findings = examine([&a, &plain(2, "bift-id = 200")], PCE, "");
    assert_among(
        &findings.errors,
        "a lists 192.0.2.2 with bfr-id 3 in sub-domain 0, but b has 2",
    );
    assert_among(&findings.errors, "neighbor 10.0.1.2 is sent bift-id 100");
    assert_among(&findings.warnings, "b cannot forward to a");
}

#[test]
fn routers_must_agree_on_vpns_and_with_their_pce() {
    let in_vpn = |text: &str, label| {
        text.replace(
            "[{ name",
            &format!("[{{ vpn = {{ rd = '1:1', label = {label} }}, name"),
        )
    };
    let findings = examine([&in_vpn(A, 100), &in_vpn(B, 200)], PCE, TOPOLOGY);
    assert_among(
        &findings.errors,
        "a gives VPN 1:1 label 100, and b gives VPN 1:1 label 200",
    );
    assert_among(
        &findings.errors,
        "pce has a as an ingress for 10.1.0.0/24, but no interface",
    );

    let renumbered = format!("code-points.ietf-pst = 9{PCE}");
    assert_among(
        &examine([A, B], &renumbered, "").errors,
        "a and its PCE pce have different code points",
    );
    let clashing = TOPOLOGY.replace("decap = [2]", "decap = [1]");
    assert_among(
        &examine([A, B], PCE, &clashing).errors,
        "topology: routers a and b both use bit 1",
    );
}

#[test]
fn routers_that_discover_need_no_bits_but_do_need_a_pce() {
    let without_bits = |config: &str| {
        let top = config.split("[[sub-domain]]").next().unwrap();
        top.replace(
            "interface = [",
            "interface = [{ name = 'to-*', discover = true }, ",
        )
    };
    let (a, b) = (without_bits(A), without_bits(B));
    let findings = examine([&a, &b], PCE, TOPOLOGY);
    assert_eq!(
        findings.errors,
        ["b discovers, but has no [[pce]] to assign its bits"]
    );
    let findings = examine([&a, B], PCE, TOPOLOGY);
    assert!(findings.errors.is_empty(), "{:?}", findings.errors);
    assert_among(
        &findings.warnings,
        "only while it keeps the bits that it had",
    );
}
