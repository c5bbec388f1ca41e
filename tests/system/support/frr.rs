//! FRR's daemons, in a node of the lab.

use tempfile::TempDir;

use super::{Node, Process, wait_for};

pub struct Frr {
    router: Node,
    _daemons: [Process; 2],
    folder: TempDir,
}

impl Frr {
    /// Zebra, and one other daemon.
    fn start(router: &Node, daemon: &str, options: &str) -> Self {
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
        Self {
            router: router.clone(),
            _daemons: [start("zebra", ""), start(daemon, options)],
            folder,
        }
    }

    /// A PCC of the lab's first PCE. `settings` are more of its commands for that PCE, each followed
    /// by a comma and a space.
    pub fn pathd(router: &Node, address: &str, settings: &str) -> Self {
        let frr = Self::start(router, "pathd", "-M pathd_pcep");
        frr.vtysh(&format!(
            "configure, segment-routing, traffic-eng, pcep, pce ours, address ip 198.51.100.1, \
             source-address ip {address}, {settings}exit, pcc, peer ours"
        ));
        frr
    }

    /// A PIM router between a LAN of hosts and one of routers.
    #[allow(dead_code, reason = "not for the benchmarks")]
    pub fn pimd(router: &Node, hosts: &str, routers: &str) -> Self {
        let frr = Self::start(router, "pimd", "");
        frr.vtysh(&format!(
            "configure, interface {hosts}, ip pim, ip igmp, interface {routers}, ip pim"
        ));
        frr
    }

    /// Runs commands that are parted by a comma and a space.
    pub fn vtysh(&self, commands: &str) -> String {
        let (home, commands) = (
            self.folder.path().display(),
            commands.replace(", ", "' -c '"),
        );
        self.router.sh(&format!(
            "vtysh --vty_socket {home} --config_dir {home} -c '{commands}'"
        ))
    }

    #[allow(dead_code, reason = "for the benchmarks")]
    pub fn pathd_pid(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("pathd.pid"))
            .unwrap()
            .trim()
            .into()
    }
}
