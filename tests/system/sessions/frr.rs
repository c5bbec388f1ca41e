//! FRR's pathd as a PCC. It speaks segment routing, so its session is of no use for BIER.

use std::fs;

use super::stopped_pair;
use crate::support::frr::Frr;
use crate::support::wait_for;

fn pathd_holds_a_session(key: Option<&str>) {
    let (_lab, router, pce) = stopped_pair();
    pce.configure("pce.keepalive = 1");
    if let Some(key) = key {
        fs::write(pce.file("key"), key).unwrap();
        pce.configure("pce.md5-key-file = 'key'");
    }
    pce.start();

    let signed = key.map_or(String::new(), |key| format!("tcp-md5-auth {key}, "));
    let pathd = Frr::pathd(
        &router,
        "198.51.100.11",
        &format!("{signed}timer min-peer-keep-alive 1, "),
    );

    let keepalives_heard = |session: &String| {
        let line = session
            .lines()
            .find(|line| line.contains("Message KeepAlive"));
        line.and_then(|line| line.split_whitespace().last()?.parse().ok())
            .unwrap_or(0)
    };
    wait_for(
        "a session that lasts",
        || pathd.vtysh("show sr-te pcep session"),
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
