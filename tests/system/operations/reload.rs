//! A reload changes the difference, or nothing.

use std::fs;

use etherparse::{SlicedPacket, TransportSlice};
use nix::sys::signal::Signal;

use super::*;
use crate::support::Capture;

/// The TCP segments in a capture that open or end a connection.
pub fn connections(capture: &mut Capture) -> usize {
    let packets = capture
        .frames()
        .iter()
        .map(|frame| SlicedPacket::from_ethernet(&frame.bytes));
    (packets.flatten())
        .filter(|packet| matches!(&packet.transport, Some(TransportSlice::Tcp(tcp)) if tcp.syn() || tcp.fin() || tcp.rst()))
        .count()
}

#[test]
fn a_hundred_reloads_and_a_broken_file_disturb_no_session_and_no_flow() {
    let lab = line(&["lab.topology = 'bgp-ls'"]);
    let channel = Channel::start(&lab);
    let daemons = lab.nodes(["a", "b", "c", "pce"]);
    let [a, b, c, pce] = &daemons;
    let mut management = pce.capture("mgmt");
    for n in 0..100 {
        a.reconfigure(&format!(
            "path = [{{ name = 'other', group = '232.9.0.{n}', bits = [10, 2] }}]"
        ));
        b.reconfigure(&format!(
            "sub-domain = [{{ id = 0, adjacencies = [{{ bit = {}, type = 'decap' }}] }}]",
            100 + n
        ));
        c.reconfigure(&format!(
            "interface = [{{ name = 'lan1', max-groups = {} }}]",
            1000 + n
        ));
        pce.reconfigure(&format!("pce.hold-time = {}", 100 + n));
    }
    assert!(columns(a, "paths", &["group"]).contains(&vec!["232.9.0.99".into()]));
    assert_eq!(columns(b, "bift", &["bit"]).len(), 103);

    for daemon in &daemons {
        let running = daemon.ctl("show config");
        let text = fs::read_to_string(daemon.config_file()).unwrap();
        fs::write(daemon.config_file(), format!("\n\nrooter = 1\n{text}")).unwrap();
        daemon.signal(Signal::SIGHUP);
        daemon.wait_log("reload refused");
        let refusal = daemon.try_ctl("reload").unwrap_err();
        assert!(
            refusal.contains(".toml:3") && refusal.contains("rooter"),
            "{refusal}"
        );
        assert_eq!(daemon.ctl("show config"), running);
    }
    assert_eq!(connections(&mut management), 0);
    channel.assert_whole();
}

#[test]
fn a_static_path_comes_moves_and_goes_by_reload() {
    let lab = Lab::up(&[LINE, STEADY, DETOUR]);
    let [a, d] = lab.nodes(["a", "d"]);
    let original = fs::read_to_string(a.config_file()).unwrap();
    let with_bits = |bits| {
        let path = format!("{original}\n[[path]]\nname = 'tv'\ngroup = '{GROUP}'\nbits = {bits}");
        fs::write(a.config_file(), path).unwrap();
    };
    with_bits("[10, 12, 3]");
    a.signal(Signal::SIGHUP);
    let channel = Channel::start(&lab);
    let mut detour = d.capture("to-a");
    with_bits("[14, 16, 3]");
    a.ctl("reload");
    detour.wait_frames(50, |frame| frame.is_bier());
    channel.assert_whole();

    fs::write(a.config_file(), &original).unwrap();
    a.ctl("reload");
    detour.take();
    lab.node("src").sender(GROUP).send(100);
    assert!(!detour.frames().iter().any(|frame| frame.is_bier()));
}

#[test]
fn a_reload_that_cannot_be_carried_out_changes_nothing() {
    let lab = line(&[]);
    let a = lab.node("a");
    let original = fs::read_to_string(a.config_file()).unwrap();
    let running = a.ctl("show config");
    for (change, cause) in [
        ("router.state-dir = 'elsewhere'", "`state-dir`"),
        ("router.pin-dir = 'elsewhere'", "`pin-dir`"),
        ("router.control-socket = 'elsewhere'", "`control-socket`"),
        ("metrics.listen = '192.0.2.77:9189'", "192.0.2.77"),
    ] {
        a.configure(change);
        a.configure("router.ingress-hold = 0.5");
        let refusal = a.try_ctl("reload").unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
        assert_eq!(a.ctl("show config"), running);
        fs::write(a.config_file(), &original).unwrap();
        a.wait_problem(cause);
    }
    a.ctl("reload");
    a.wait_healthy();
}
