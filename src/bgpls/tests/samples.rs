//! UPDATEs from other vendors' routers, compared with how ExaBGP read them.

use std::path::Path;

use super::*;
use crate::bgpls::codec::open::Open;
use crate::bgpls::codec::read::{self, Update};

/// A sample is three lines: its kind, its hex, and ExaBGP's JSON.
fn decode(sample: &str) -> Update {
    let lines: Vec<_> = sample.lines().collect();
    let body = match bytes(lines[1]) {
        _ if lines[0].starts_with("nlri") => bytes(&update(lines[1], IBGP_PATH, ""))[1..].to_vec(),
        whole if whole.starts_with(&[0xff; 16]) => whole[19..].to_vec(),
        body => body,
    };
    let peer = Open {
        asn: LOCAL.asn,
        router_id: [192, 0, 2, 9].into(),
        hold_time: 90,
        four_octet_as: true,
        extended_messages: false,
    };
    read::update(&body, &LOCAL, &peer).unwrap()
}

#[test]
#[ignore = "needs BIERD_SAMPLES"]
fn the_samples_decode_and_agree_with_exabgp() {
    let root = std::env::var("BIERD_SAMPLES").expect("BIERD_SAMPLES names the samples");
    let mut usable = Vec::new();
    for number in 1..=10 {
        let file = Path::new(&root).join(format!("public/exabgp-bgpls-hex/bgp-ls-{number}"));
        let sample = std::fs::read_to_string(file).unwrap();
        let update = decode(&sample);
        assert_eq!(
            (&update.fault, &update.withdrawn),
            (&None, &vec![]),
            "{number}"
        );
        let mut facts = Vec::new();
        for nlri in &update.reachable {
            let AdvertId::Link(link) = &nlri.id else {
                panic!("{nlri:?}");
            };
            for end in [&link.local, &link.remote] {
                let NodeId::Router { asn, prefix } = end else {
                    continue;
                };
                facts.push(format!("\"autonomous-system\": {asn}"));
                facts.push(format!("\"router-id\": \"{prefix}\""));
            }
            facts.extend(
                link.interface_address
                    .map(|it| format!("interface-addresses\": [ \"{it}\"")),
            );
            facts.extend(
                link.neighbor_address
                    .map(|it| format!("neighbor-addresses\": [ \"{it}\"")),
            );
            facts.extend(
                update
                    .attributes
                    .link
                    .metric
                    .map(|it| format!("-metric\": {it}")),
            );
            usable.push(number);
        }
        for fact in facts {
            assert!(sample.contains(&fact), "{number}: {fact}");
        }
    }
    // The rest are prefixes, or name routers by IS-IS system ID, which is no BFR-prefix.
    assert_eq!(usable, [1, 2, 3]);
}
