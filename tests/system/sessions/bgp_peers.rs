//! Other people's BGP speakers, in the place of the PCE.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::support::topologies::{LINE, PCE};
use crate::support::{Lab, Node, outcome, wait_for};

/// Router `a` has decap bit 1 and link bit 10; this gives it what the other three TLVs carry.
const ALL_FIVE: &str = r#"
[[sub-domain]]
id = 7
bift-id = 70000
bfr-id = 1
bsl = 64
max-si = 4
encapsulation = "mpls"
adjacencies = [
  { bit = 260, type = "routed", remote-prefix = "192.0.2.3", remote-bfr-id = 3, bift-id = 70000 },
]

[interface]
sub-domain = 0
"#;

fn line_without_a_controller() -> (Lab, Node, Node) {
    let lab = Lab::up(&[
        LINE,
        PCE,
        "lab = { topology = 'bgp-ls', stopped = ['a', 'b', 'c', 'pce'] }",
    ]);
    let [router, peer] = lab.nodes(["a", "pce"]);
    router.configure(ALL_FIVE);
    (lab, router, peer)
}

#[test]
fn exabgp_receives_all_five_tlvs_and_the_withdrawal_of_a_link() {
    let (_lab, router, peer) = line_without_a_controller();
    let (heard, recorder, config) = (
        peer.file("heard"),
        peer.file("record"),
        peer.file("exabgp.conf"),
    );
    // ExaBGP takes a process whose output closes for dead, so the shell stays.
    fs::write(&recorder, format!("#!/bin/sh\ncat >{heard:?}\nexit\n")).unwrap();
    fs::set_permissions(&recorder, fs::Permissions::from_mode(0o755)).unwrap();
    let text = format!(
        "process record {{\n run {};\n encoder json;\n}}\n\
         neighbor 198.51.100.11 {{\n router-id 198.51.100.1;\n local-address 198.51.100.1;\n\
         local-as 65000;\n peer-as 65000;\n passive;\n listen 179;\n\
         family {{\n bgp-ls bgp-ls;\n }}\n\
         api {{\n processes [ record ];\n receive {{\n parsed;\n update;\n }}\n }}\n}}\n",
        recorder.display()
    );
    fs::write(&config, text).unwrap();
    let program = std::env::var("BIERD_EXABGP").unwrap_or("exabgp".into());
    let version = outcome(peer.command(&program).arg("version"));
    assert!(
        version.as_ref().is_ok_and(|it| it.contains(": 5.")),
        "needs ExaBGP 5: {version:?}"
    );
    let exabgp = peer.spawn(&format!(
        "env exabgp_daemon_user=root exabgp_api_cli=false {program} server {config:?}"
    ));
    router.start();

    let wait = |text: &str| {
        let look = || {
            (
                fs::read_to_string(&heard).unwrap_or_default(),
                exabgp.output(),
            )
        };
        wait_for(text, look, |(heard, _)| heard.contains(text)).0
    };
    wait("bgpls-link");
    let all = wait("\"eor\"").to_lowercase();
    for (code, value) in [
        ("64990", "00000000000a0000"),
        ("64991", "0700000001040003"),
        ("64992", "0000000000010000"),
        ("64993", "04111170"),
        ("64994", "003003e8"),
    ] {
        let after = all.split(code).skip(1);
        let mut values = after.filter_map(|rest| rest.split([',', '}']).next());
        assert!(
            values.any(|seen| seen.contains(value)),
            "TLV {code} in {all}"
        );
    }

    router.sh("ip link set to-b down");
    let last: Value = wait("withdraw").lines().last().unwrap().parse().unwrap();
    let link = &last["neighbor"]["message"]["update"]["withdraw"]["bgp-ls bgp-ls"][0];
    assert_eq!(link["protocol-id"], 5, "{last}");
    assert_eq!(link["interface-addresses"], json!(["10.0.1.1"]));
    assert_eq!(link["neighbor-addresses"], json!(["10.0.1.2"]));
}

#[test]
fn gobgpd_holds_an_ebgp_session_with_md5_and_a_four_octet_as() {
    let (_lab, router, peer) = line_without_a_controller();
    let config = peer.file("gobgpd.toml");
    let text = "global.config = { as = 65001, router-id = '198.51.100.1' }\n\
         [[neighbors]]\n\
         [neighbors.config]\n\
         neighbor-address = '198.51.100.11'\npeer-as = 4200000000\nauth-password = 'sesame'\n\
         [[neighbors.afi-safis]]\n\
         config = { afi-safi-name = 'ls' }\n";
    fs::write(&config, text).unwrap();
    let _gobgpd = peer.spawn(&format!(
        "gobgpd --pprof-disable --api-hosts 127.0.0.1:50051 -f {config:?}"
    ));
    fs::write(router.file("key"), "sesame").unwrap();
    router.configure(
        "[bgp]\nas = 4200000000\nhold-time = 9\nneighbors = { as = 65001, md5-key-file = 'key' }",
    );
    router.start();

    let row = router.wait_ctl("show bgp", |table| table[0]["uptime"].as_u64() > Some(10));
    assert_eq!(row[0]["sessions-lost"], 0);
    let theirs: Value = peer
        .sh("gobgp neighbor 198.51.100.11 --json")
        .parse()
        .unwrap();
    assert_eq!(theirs["afi_safis"][0]["state"]["accepted"], 2, "{theirs}");
}
