//! FRR's pathd as a PCC. It speaks segment routing, so its session is of no use for BIER.

use std::fs;

use super::stopped_pair;
use crate::support::wait_for;

fn pathd_holds_a_session(key: Option<&str>) {
    let (_lab, router, pce) = stopped_pair();
    pce.configure("pce.keepalive = 1");
    if let Some(key) = key {
        fs::write(pce.file("key"), key).unwrap();
        pce.configure("pce.md5-key-file = 'key'");
    }
    pce.start();

    // FRR gives up root, so it needs a folder that its own user can reach.
    let folder = tempfile::tempdir_in("/tmp").unwrap();
    let home = folder.path().display();
    router.sh(&format!("touch {home}/vtysh.conf; chown -R frr:frr {home}"));
    let start = |daemon: &str, options: &str| {
        let process = router.spawn(&format!(
            "/usr/lib/frr/{daemon} {options} -f /dev/null -i {home}/{daemon}.pid -P 0 \
             -z {home}/zserv --vty_socket {home} --log stdout"
        ));
        let socket = folder.path().join(format!("{daemon}.vty"));
        wait_for(daemon, || process.output(), |_| socket.exists());
        process
    };
    let _daemons = [start("zebra", ""), start("pathd", "-M pathd_pcep")];
    let vtysh = |commands: &str| {
        let commands = commands.replace(", ", "' -c '");
        router.sh(&format!(
            "vtysh --vty_socket {home} --config_dir {home} -c '{commands}'"
        ))
    };
    let signed = key.map_or(String::new(), |key| format!("tcp-md5-auth {key}, "));
    vtysh(&format!(
        "configure, segment-routing, traffic-eng, pcep, pce ours, address ip 198.51.100.1, \
         source-address ip 198.51.100.11, {signed}timer min-peer-keep-alive 1, exit, pcc, peer ours"
    ));

    let keepalives_heard = |session: &String| {
        let line = session
            .lines()
            .find(|line| line.contains("Message KeepAlive"));
        line.and_then(|line| line.split_whitespace().last()?.parse().ok())
            .unwrap_or(0)
    };
    wait_for(
        "a session that lasts",
        || vtysh("show sr-te pcep session"),
        |session| session.contains("Session Status UP") && keepalives_heard(session) >= 4,
    );
    let shown = pce.ctl("show pce").to_string();
    assert!(
        shown.contains("unusable") && shown.contains("BIER"),
        "{shown}"
    );
}

#[test]
fn pathd_holds_a_session_in_the_clear() {
    pathd_holds_a_session(None);
}

#[test]
fn pathd_holds_a_session_with_md5() {
    pathd_holds_a_session(Some("sesame"));
}
