//! TCP-MD5 (RFC 2385) and PCEPS (RFC 8253) between the two daemons.

use std::fs;
use std::io::Read;

use super::certificates::{Authority, FILES, PCE_NAMES, VALID};
use super::{PAIR, connect, exchange, stopped_pair};
use crate::support::{Capture, Lab, Node, output};

const IPV4: &str = "198.51.100.1";
const IPV6: &str = "2001:db8:ffff::1";
const START_TLS: [u8; 4] = [0x20, 13, 0, 4];

/// Gives the router this one PCE, with these keys.
fn point(router: &Node, address: &str, keys: &str) {
    router.configure("pce = []");
    router.configure(&format!("[[pce]]\naddress = '{address}'\n{keys}"));
}

fn restart(node: &Node) {
    node.stop();
    node.start();
}

#[track_caller]
fn expect_refusal(router: &Node, reason: &str) {
    router.wait_ctl("show pce", |table| table.to_string().contains(reason));
    assert_eq!(router.ctl("status")["ready"], false);
}

/// How many captured packets tshark finds for each display filter.
fn count<const N: usize>(node: &Node, capture: &mut Capture, filters: [&str; N]) -> [usize; N] {
    let file = node.file("capture.pcap");
    capture.save(&file);
    filters.map(|filter| {
        let mut tshark = std::process::Command::new("tshark");
        output(tshark.arg("-r").arg(&file).args(["-Y", filter]))
            .lines()
            .count()
    })
}

fn md5(address: &str) {
    let (_lab, router, pce) = stopped_pair();
    fs::write(pce.file("key"), "correct horse").unwrap();
    pce.configure("pce.md5-key-file = 'key'");
    pce.start();
    let mut capture = router.capture("mgmt");

    fs::write(router.file("key"), "wrong horse\n").unwrap();
    point(&router, address, "md5-key-file = 'key'");
    router.start();
    expect_refusal(&router, "the same MD5 key");
    fs::write(router.file("key"), "correct horse\n").unwrap();
    router.ctl("reload");
    router.ctl("wait");
    let filters = [
        "pcep && tcp.srcport == tcp.dstport",
        "tcp && !(tcp.option_kind == 19)",
    ];
    let [from_port_4189, unsigned] = count(&router, &mut capture, filters);
    assert!(from_port_4189 >= 2, "{from_port_4189}");
    assert_eq!(unsigned, 0);

    point(&router, address, "");
    restart(&router);
    expect_refusal(&router, "wants an MD5 key");
    let shown = pce.ctl("show config").to_string();
    assert!(![router.log(), pce.log(), shown].concat().contains("horse"));
}

#[test]
fn md5_signs_every_segment_over_ipv4() {
    md5(IPV4);
}

#[test]
fn md5_signs_every_segment_over_ipv6() {
    md5(IPV6);
}

#[test]
fn a_bgp_session_needs_the_key_of_its_neighbour() {
    let lab = Lab::up(&[PAIR, "lab.topology = 'bgp-ls'"]);
    let [router, pce] = lab.nodes(["a", "pce"]);
    let is_up = |table: &serde_json::Value| table[0]["state"] == "established";
    pce.configure("bgp.neighbors = [{ address = '198.51.100.11', as = 65000 }]");
    let set_key = |node: &Node, key| {
        fs::write(node.file("key"), key).unwrap();
        node.reconfigure("bgp.neighbors.md5-key-file = 'key'");
    };
    router.wait_ctl("show bgp", is_up);
    set_key(&pce, "one");
    router.wait_problem("wants an MD5 key");
    set_key(&router, "another");
    router.wait_problem("the same MD5 key");
    set_key(&router, "one");
    pce.wait_ctl("show bgp", |table| {
        is_up(table) && table[0]["received"] == 1
    });
}

/// A stopped router and a running PCE, both with good certificates.
fn tls_pair(address: &str) -> (Lab, Node, Node, Authority) {
    let (lab, router, pce) = stopped_pair();
    let authority = Authority::new("ours");
    authority.equip(&pce, PCE_NAMES);
    authority.equip(&router, &["a.example"]);
    pce.configure(&format!("pce.tls = {FILES}"));
    point(&router, address, &format!("tls = {FILES}"));
    pce.start();
    (lab, router, pce, authority)
}

fn tls(address: &str) {
    let (_lab, router, pce, ours) = tls_pair(address);
    let stranger = Authority::new("a stranger");
    let mut capture = router.capture("mgmt");
    router.start();
    router.ctl("wait");

    for (authority, names, years, reason) in [
        (&ours, &["other.example"][..], VALID, "has the wrong name"),
        (
            &ours,
            PCE_NAMES,
            [2000, 2001],
            "peer's certificate has expired",
        ),
        (
            &ours,
            PCE_NAMES,
            [2199, 2200],
            "peer's certificate is not valid yet",
        ),
        (&stranger, PCE_NAMES, VALID, "not signed by our ca"),
    ] {
        authority.certify(&pce, names, years);
        pce.ctl("reload");
        restart(&router);
        expect_refusal(&router, reason);
    }

    ours.certify(&pce, &["pce.example"], VALID);
    pce.ctl("reload");
    router.configure("pce.tls.server-name = 'pce.example'");
    for (authority, years, reason) in [
        (&ours, [2000, 2001], "has expired"),
        (&stranger, VALID, "is not signed"),
    ] {
        authority.certify(&router, &["a.example"], years);
        restart(&router);
        expect_refusal(&router, &format!("the peer says our certificate {reason}"));
        pce.wait_problem(&format!("the peer's certificate {reason}"));
    }
    ours.certify(&router, &["a.example"], VALID);
    restart(&router);
    router.ctl("wait");

    let filters = ["tcp.payload == 20:0d:00:04", "tcp.payload[0:2] == 20:01"];
    let [start_tls, plain_opens] = count(&router, &mut capture, filters);
    assert!(start_tls >= 8, "{start_tls}");
    assert_eq!(plain_opens, 0);
}

#[test]
fn tls_checks_name_date_and_issuer_at_both_ends_over_ipv4() {
    tls(IPV4);
}

#[test]
fn tls_checks_name_date_and_issuer_at_both_ends_over_ipv6() {
    tls(IPV6);
}

#[test]
fn tls_at_one_end_only_is_refused_and_both_ends_say_so() {
    let (_lab, router, pce, _) = tls_pair(IPV4);
    point(&router, IPV4, "");
    router.start();
    expect_refusal(&router, "TLS");
    pce.wait_problem("the peer opened in plain text");

    let (_lab, router, pce) = stopped_pair();
    Authority::new("ours").equip(&router, &["a.example"]);
    point(&router, IPV4, &format!("tls = {FILES}"));
    pce.start();
    router.start();
    expect_refusal(&router, "configure TLS at both ends");
}

#[test]
fn a_first_message_that_is_not_start_tls_gets_its_error() {
    let (_lab, router, _pce, _) = tls_pair(IPV4);
    let open = [0x20, 1, 0, 12, 1, 0x10, 0, 8, 0x20, 30, 120, 0];
    for (first, error) in [(&open[..], [1, 1]), (&[0x20, 2, 0, 4], [25, 2])] {
        let answer = exchange(&mut connect(&router, "198.51.100.1:4189"), first);
        let header = [0x20, 6, 0, 12, 13, 0x10, 0, 8, 0, 0];
        assert_eq!(answer, [&START_TLS[..], &header, &error].concat());
    }
}

/// OpenSSL, through Python, is the client: TLS 1.2 with the suite that RFC 8253 makes mandatory.
#[test]
fn another_tls_implementation_gets_an_open_only_with_a_certificate() {
    let (_lab, router, pce, _) = tls_pair(IPV4);
    let client = |identify: &str| {
        let script = format!(
            "import socket, ssl\n\
             context = ssl.create_default_context(cafile='ca.pem')\n\
             context.verify_flags &= ~ssl.VERIFY_X509_STRICT\n\
             context.maximum_version = ssl.TLSVersion.TLSv1_2\n\
             context.set_ciphers('ECDHE-ECDSA-AES128-GCM-SHA256')\n\
             {identify}\n\
             plain = socket.create_connection(('{IPV4}', 4189), 60)\n\
             plain.sendall(bytes({START_TLS:?}))\n\
             assert plain.recv(4) == bytes({START_TLS:?})\n\
             print(context.wrap_socket(plain, server_hostname='pce.example').recv(2).hex())"
        );
        let mut python = router.command("python3");
        crate::support::outcome(python.current_dir(router.file("")).args(["-c", &script]))
    };
    let identified = client("context.load_cert_chain('certificate.pem', 'key.pem')");
    assert_eq!(identified.unwrap().trim(), "2001");
    client("").unwrap_err();
    pce.wait_problem("the peer has no certificate");
}

#[test]
fn a_stalled_handshake_delays_nobody_and_a_renewed_certificate_ends_no_session() {
    let (_lab, router, pce, authority) = tls_pair(IPV4);
    let mut stalled = connect(&router, "198.51.100.1:4189");
    stalled.read_exact(&mut [0; 4]).unwrap();
    router.start();
    router.ctl("wait");
    let connections = || router.sh("ss -Htne state established | grep -o 'ino:[0-9]*' | sort");
    let before = connections();
    authority.certify(&pce, PCE_NAMES, VALID);
    pce.ctl("reload");

    fs::copy(router.file("key.pem"), pce.file("key.pem")).unwrap();
    let refusal = pce.try_ctl("reload").unwrap_err();
    assert!(
        refusal.contains("key is not that of the certificate"),
        "{refusal}"
    );
    assert_eq!(connections(), before);
}
