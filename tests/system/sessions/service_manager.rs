//! What the daemons tell a service manager (sd_notify(3)).

use std::fs;
use std::os::unix::net::UnixDatagram;

use nix::sys::signal::Signal;

use super::stopped_pair;
use crate::support::PATIENCE;

#[test]
fn both_daemons_report_readiness_reloads_life_and_stopping() {
    let (_lab, router, pce) = stopped_pair();
    for (node, daemon) in [(router, "bierd"), (pce, "bier-pce")] {
        let (path, config) = (node.file("notify"), node.config_file());
        let manager = UnixDatagram::bind(&path).unwrap();
        manager.set_read_timeout(Some(PATIENCE)).unwrap();
        let next = || {
            let mut text = [0; 256];
            let length = manager.recv(&mut text).unwrap();
            String::from_utf8_lossy(&text[..length])
                .lines()
                .next()
                .unwrap()
                .to_owned()
        };
        let news = || {
            std::iter::repeat_with(next)
                .find(|it| it != "WATCHDOG=1")
                .unwrap()
        };
        let mut process = node.spawn(&format!(
            "env NOTIFY_SOCKET={path:?} WATCHDOG_USEC=2000000 WATCHDOG_PID=$$ {daemon} --config {config:?}"
        ));
        assert_eq!(
            [next(), next(), next()],
            ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]
        );

        fs::write(&config, "broken = [").unwrap();
        process.signal(Signal::SIGHUP);
        assert_eq!([news(), news()], ["RELOADING=1", "READY=1"]);
        process.wait_for_output("reload refused, nothing changed");

        process.signal(Signal::SIGTERM);
        assert_eq!(news(), "STOPPING=1");
        assert!(process.wait().success());
    }
}
