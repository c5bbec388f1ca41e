//! Both forwarders return an echo, by the bytes of `docs/protection.md`.

use std::net::IpAddr;
use std::time::Duration;

use super::cases::{drain, ports};
use super::model::{assert_same, ethernet, ethertype_of, udp};
use super::{Rig, backends, mac};
use crate::bier::{Bift, Bsl, Encapsulation};
use crate::model::tables::Settings;

/// BIFT-id 1000 with TTL 2, and BIFT-id 2000 with TTL 1.
const OUT: &str = "003e8102";
const BACK: &str = "007d0101";

/// BSL 64, entropy 0x12345, Proto 5, and bit 9.
fn echo(first_word: &str, other_word: &str) -> Vec<u8> {
    let text = format!(
        "{first_word} 50112345 00050000 0000000000000100 00454301 {other_word} 0000000a 0000000b 0102030405060708"
    );
    hex::decode(text.replace(' ', "")).unwrap()
}

fn routed(ends: [IpAddr; 2], ttl: u8, bytes: &[u8]) -> (u16, Vec<u8>) {
    let mut packet = udp(ends, ttl, 48, 0, [0xc001, 6635], bytes);
    if ends[0].is_ipv4() {
        packet[26..28].fill(0);
    }
    (ethertype_of(ends[0]), packet)
}

#[test]
fn a_request_goes_back_by_its_own_port_once_and_no_echo_counts_as_traffic() {
    let cases = [
        (Encapsulation::Ethernet, 0xab37, ["192.0.2.1", "192.0.2.9"]),
        (Encapsulation::Mpls, 0x8847, ["2001:db8::1", "2001:db8::9"]),
    ];
    for (choice, (encapsulation, ethertype, ends)) in backends()
        .into_iter()
        .flat_map(|choice| cases.map(|case| (choice, case)))
    {
        Rig::run(|rig| {
            let mut forwarder = rig.start(choice, ports(&rig));
            let [own, remote] = ends.map(|text| text.parse().unwrap());
            let settings = Settings {
                bfr_prefix: own,
                ingress_hold: Duration::ZERO,
                routed_from: vec![remote],
            };
            forwarder.set_settings(settings).unwrap();
            let bsl = Bsl::try_from(64).unwrap();
            let bift = Bift {
                bsl,
                encapsulation,
                nibble: 5,
                seed: 0,
                branches: Vec::new(),
            };
            forwarder.set_bift(1000, Some(bift)).unwrap();

            let send = |port, to: [u8; 6], (ethertype, bytes): (u16, Vec<u8>)| {
                rig.send(&(port, ethernet(to, mac(0x10).0, ethertype, &bytes)));
            };
            send(0, mac(0).0, (ethertype, echo(OUT, BACK)));
            send(0, mac(0).0, routed([remote, own], 3, &echo(OUT, BACK)));
            // One that has returned, one that would go to and fro, one to all, and one on a LAN.
            send(0, mac(0).0, (ethertype, echo("003e8101", BACK)));
            send(0, mac(0).0, (ethertype, echo(OUT, OUT)));
            send(0, [0xff; 6], (ethertype, echo(OUT, BACK)));
            send(4, mac(4).0, (ethertype, echo(OUT, BACK)));
            drain(&rig, &*forwarder);

            let answers = [
                (ethertype, echo(BACK, OUT)),
                routed([own, remote], 64, &echo(BACK, OUT)),
            ];
            let mut expected = answers
                .map(|(ethertype, bytes)| (0, ethernet(mac(0x10).0, mac(0).0, ethertype, &bytes)));
            expected.sort();
            assert_same(
                &rig.collect(2),
                &expected,
                &format!("{choice:?}, {encapsulation:?}"),
            );
            assert_eq!(forwarder.totals().values().sum::<u64>(), 0);
            assert_eq!(forwarder.drops()["no-adjacency"], 0);
        });
    }
}
