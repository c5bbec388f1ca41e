//! Who may connect to the PCE, and how that follows a reload.

use std::io::Read;
use std::net::{TcpListener, TcpStream};

use super::{PAIR, connect, exchange, stopped_pair};
use crate::support::{Lab, wait_until};

const PCE: &str = "198.51.100.1:4189";

fn gets_an_open(stream: &mut TcpStream) -> bool {
    let mut start = [0; 2];
    stream.read_exact(&mut start).is_ok() && start == [0x20, 1]
}

#[test]
fn an_address_taken_out_of_allow_loses_its_session_and_is_told_nothing_more() {
    let lab = Lab::up(&[PAIR]);
    let [router, pce] = lab.nodes(["a", "pce"]);
    pce.configure("pce.allow = []");
    pce.reconfigure("pce.allow = ['198.51.100.12']");
    router.wait_ctl("status", |status| status["ready"] == false);
    for _ in 0..300 {
        assert!(exchange(&mut connect(&router, PCE), b"").is_empty());
    }
    pce.wait_log("not in allow");
    // Two windows of the rate limit, at the most.
    assert!(pce.log().matches("not in allow").count() <= 100);
}

#[test]
fn one_address_cannot_take_every_connection() {
    let (_lab, router, pce) = stopped_pair();
    pce.configure("bgp = { as = 65000, listen = ['198.51.100.1:179'] }");
    pce.start();
    let is_served = |stream: &mut TcpStream| stream.read(&mut [0; 4096]).unwrap() > 0;
    let mut held = Vec::from_iter((0..16).map(|_| connect(&router, "198.51.100.1:179")));
    assert!(held.iter_mut().all(is_served));
    assert!(!gets_an_open(&mut connect(&router, PCE)));
    assert!(gets_an_open(&mut connect(&pce, PCE)));
    drop(held);
    wait_until("room", || gets_an_open(&mut connect(&router, PCE)));
}

#[test]
fn a_reload_that_cannot_listen_leaves_the_old_listeners() {
    let (_lab, router, pce) = stopped_pair();
    pce.start();
    let taken = pce
        .enter(|| TcpListener::bind("198.51.100.1:4190"))
        .unwrap();
    pce.configure("pce.listen = []");
    pce.configure("pce.listen = ['198.51.100.1:4190']");
    let refusal = pce.try_ctl("reload").unwrap_err();
    assert!(
        refusal.contains("cannot listen on 198.51.100.1:4190"),
        "{refusal}"
    );
    assert!(gets_an_open(&mut connect(&router, PCE)));

    drop(taken);
    wait_until("the port", || pce.try_ctl("reload").is_ok());
    assert!(gets_an_open(&mut connect(&router, "198.51.100.1:4190")));
    router.enter(|| TcpStream::connect(PCE)).unwrap_err();
}

#[test]
fn an_agent_whose_pce_is_on_its_own_address_does_not_connect_to_itself() {
    let (_lab, router, _) = stopped_pair();
    router.configure("pce = []");
    router.configure("pce = [{ address = '127.0.0.1' }]");
    router.start();
    router.wait_ctl("show pce", |table| table.to_string().contains("refused"));
    let listener = router
        .enter(|| TcpListener::bind("127.0.0.1:4189"))
        .unwrap();
    listener.set_nonblocking(true).unwrap();
    wait_until("a connection from another port", || {
        listener.accept().is_ok()
    });
}
