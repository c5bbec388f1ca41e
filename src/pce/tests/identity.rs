//! Routers whose prefixes, ids and bits change, clash or are not passed on.

use bytes::Bytes;

use super::*;

fn decap(bit: u32) -> String {
    format!("bit = {bit}, type = 'decap'")
}

#[test]
fn a_second_after_the_configs_agree_on_a_new_bfr_prefix_the_domain_is_right() {
    for offer in OFFERS {
        for (router, neighbors) in [(2, [1, 3]), (1, [0, 2])] {
            let mut network = ring(offer, &[0], "", &[""]);
            let old = format!("'192.0.2.{}'", router + 1);
            for at in neighbors.into_iter().chain([router]) {
                network.edit(at, &old, "'192.0.2.99'");
            }
            network.run(1.0, |_| ());
            assert_eq!(copies(&network, GROUP, 2), 1, "{offer}");
            assert_eq!(problems(&mut network), "[]", "{offer}");
        }
    }
}

#[test]
fn a_prefix_or_an_id_that_is_copied_is_named_and_its_owner_goes_on_being_served() {
    for (right, wrong) in [
        ("bfr-prefix = '192.0.2.5'", "bfr-prefix = '192.0.2.3'"),
        ("bfr-id = 5", "bfr-id = 3"),
    ] {
        let mut network = ring("", &[0], "", &[""]);
        network.routers[4].set_member(network.now, ([232, 5, 5, 5].into(), Some(SOURCE)), true);
        network.run(10.0, |_| ());
        network.edit(4, right, wrong);
        network.run(200.0, |network| assert_eq!(copies(network, GROUP, 2), 1));
        assert!(problems(&mut network).contains("both"), "{wrong}");
        network.edit(4, wrong, right);
        network.run(1.0, |network| assert_eq!(copies(network, GROUP, 2), 1));
        assert_eq!(copies(&network, [232, 5, 5, 5].into(), 4), 1);
        assert_eq!(problems(&mut network), "[]", "{wrong}");
    }
}

#[test]
fn a_bit_that_is_renumbered_is_no_failure() {
    for (router, old, new) in [
        (2, decap(3), decap(77)),
        (1, "bit = 22,".into(), "bit = 77,".into()),
    ] {
        let mut network = ring("", &[0], "", &[""]);
        network.edit(router, &old, &new);
        network.run(0.1, |_| ());
        assert!(bits(&network, 0).contains(&77) && copies(&network, GROUP, 2) == 1);
        assert_eq!(problems(&mut network), "[]");
    }
}

#[test]
fn the_earlier_owner_keeps_a_bit_and_its_trees_keep_clear_of_the_other_claimant() {
    // Router 1 is on the short way to router 2, and takes its decap bit, or the bit of 4 to 3.
    for (old, new, member) in [
        (decap(2), decap(3), 2),
        ("bit = 22,".into(), "bit = 27,".into(), 3),
    ] {
        let mut network = Network::new(ring_layout("", &[0], "", &[""]));
        network.run(130.0, |_| ());
        network.edit(1, &old, &new);
        network.run(1.0, |_| ());
        set_member(&mut network, member, true);
        let arrivals = network.send(0, SOURCE, GROUP);
        assert_eq!((arrivals[member], arrivals[1]), ((1, 1), (0, 0)));
        assert!(problems(&mut network).contains("clashes"));
    }
}

#[test]
fn after_a_restart_the_claimant_that_trees_lead_to_keeps_the_bit() {
    for (owner, other) in [(2, 4), (4, 2)] {
        let mut network = Network::new(ring_layout("", &[0], "", &[""]));
        network.run(5.0, |_| ());
        set_member(&mut network, owner, true);
        network.edit(other, &decap(other as u32 + 1), &decap(owner as u32 + 1));
        network.stop_pce(0);
        network.start_pce(0);
        network.run(10.0, |network| assert_eq!(copies(network, GROUP, owner), 1));
        let second = Ipv4Addr::new(232, 2, 2, 2);
        network.routers[owner].set_member(network.now, (second, Some(SOURCE)), true);
        network.run(0.1, |_| ());
        assert_eq!(copies(&network, second, owner), 1);
    }
}

/// Gives each BGP-LS attribute (RFC 7752 section 3.3) a type that nobody knows.
fn strip_attribute(sent: Bytes) -> Bytes {
    let (mut bytes, mut message) = (sent.to_vec(), 0);
    let word = |bytes: &[u8], at: usize| usize::from(bytes[at]) << 8 | usize::from(bytes[at + 1]);
    while message < bytes.len() {
        let (mut at, end) = (message + 23, message + word(&bytes, message + 16));
        while bytes[message + 18] == 2 && at < end {
            if bytes[at + 1] == 29 {
                bytes[at + 1] = 250;
            }
            let is_long = bytes[at] & 0x10 != 0;
            at += if is_long {
                4 + word(&bytes, at + 2)
            } else {
                3 + usize::from(bytes[at + 2])
            };
        }
        message = end;
    }
    bytes.into()
}

#[test]
fn adverts_without_their_attribute_give_no_tree_and_status_names_the_cause() {
    for offer in OFFERS {
        let mut network = Network::new(ring_layout(offer, &[0], "", &[""]));
        network.connections.reflector = Some(strip_attribute);
        let mut network = with_member(network);
        set_member(&mut network, 0, true);
        hold(&mut network, 10.0, &[]);
        assert!(
            problems(&mut network).contains("BGP-LS attribute"),
            "{offer}"
        );
        assert!(why(&mut network).contains("\"ok\":false"));
    }
}

#[test]
fn adverts_without_their_attribute_do_not_replace_the_file() {
    let mut layout = ring_layout("", &[0], "", &[""]);
    layout.has_file = true;
    let mut network = Network::new(layout);
    network.connections.reflector = Some(strip_attribute);
    hold(&mut with_member(network), 10.0, &SHORT);
}
