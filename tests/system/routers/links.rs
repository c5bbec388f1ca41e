//! Links as `ip link` allows them.

use super::*;

#[test]
fn no_attribute_hides_a_link_and_its_alternative_names_are_taken() {
    let long = "uplink-to-the-second-floor-of-the-studio";
    with_each_forwarder(&[LINE, PCE, "lab.stopped = ['b', 'c']"], |lab, _| {
        let [b, c] = lab.nodes(["b", "c"]);
        // The alias, the new name and the label of its address are all Latin-1.
        c.sh(r#"ip link set to-b alias "$(printf 'Z\374rich')"
                name=$(printf 'r\351seau'); ip link set lan1 down; ip link set lan1 name "$name" up
                ip link property add dev "$name" altname lan1"#);
        b.sh(&format!("ip link property add dev to-c altname {long}"));
        b.start();
        c.start();
        both_flows_arrive(lab);
        let config = std::fs::read_to_string(b.config_file()).unwrap();
        std::fs::write(b.config_file(), config.replace("to-c", long)).unwrap();
        b.ctl("reload");
        both_flows_arrive(lab);
        assert_eq!(
            rows(&b.ctl(&format!("show bift --interface {long}"))).len(),
            1
        );
        assert_eq!((problems(&b), problems(&c)), ("[]".into(), "[]".into()));
    });
}

#[test]
fn vxlan_and_macvlan_serve_as_core_links_and_as_lans() {
    with_each_forwarder(&[LINE, PCE, "lab.stopped = ['a', 'b', 'c']"], |lab, _| {
        let [a, b, c] = lab.nodes(["a", "b", "c"]);
        for (node, link, own, other) in [(&a, "to-b", 1, 2), (&b, "to-a", 2, 1)] {
            node.sh(&format!(
                "ip addr flush dev {link}; ip link set {link} down; ip link set {link} name under up
                 ip addr add 10.9.0.{own}/24 dev under
                 ip link add {link} up type vxlan id 7 remote 10.9.0.{other} dstport 4789 dev under udpcsum
                 ip addr add 10.0.1.{own}/24 dev {link}"
            ));
        }
        for (node, link, address) in [
            (&a, "lan0", "10.1.0.1"),
            (&c, "lan1", "10.2.0.1"),
            (&c, "to-b", "10.0.2.2"),
        ] {
            node.sh(&format!(
                "ip addr flush dev {link}; ip link set {link} down; ip link set {link} name under-{link} up
                 ip link add link under-{link} name {link} up type macvlan mode bridge
                 ip addr add {address}/24 dev {link}"
            ));
        }
        [a, b, c].iter().for_each(Node::start);
        both_flows_arrive(lab);
    });
}

#[test]
fn a_flush_undoes_what_the_agent_has_set_on_links() {
    let on_lo = "router = [{ name = 'a', config.interface = [{ name = 'lo', receivers = 'querier' }, { name = 'lan0', receivers = 'querier' }] }]";
    with_each_forwarder(&[LINE, on_lo], |lab, _| {
        let a = lab.node("a");
        let settings = || {
            let shown = a.sh("ip link show lan0; tc filter show dev lo egress; ip -6 route show table local dev lo; tc filter show dev lan0 egress");
            ["ALLMULTI", "bpf", "ff00::/8"].map(|sign| shown.contains(sign))
        };
        wait_for("the settings", settings, |all| *all == [true; 3]);
        a.kill();
        a.start();
        a.stop();
        a.sh(&format!("bierd --flush --config {:?}", a.config_file()));
        assert_eq!(settings(), [false; 3]);
    });
}
