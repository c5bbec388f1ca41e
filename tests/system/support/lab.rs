//! A lab that lasts as long as a test.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use tempfile::TempDir;

use super::wires::{self, Wires};
use super::{Node, Receiver, Sender, outcome, output, overlay, program, wait_until};

/// Lines of each daemon's log that a failed test prints.
const LOG_TAIL: usize = 30;

pub struct Lab {
    name: String,
    root: TempDir,
    wires: Option<Wires>,
}

impl Lab {
    /// Runs `bierctl lab up` on the topology. Each later text is laid over the first, as
    /// `docs/lab.md` describes for configs. Waits until every daemon is ready, or with a stopped
    /// PCE until every daemon answers.
    #[track_caller]
    pub fn up(layers: &[&str]) -> Self {
        match std::env::var_os("BIERD_XDP") {
            Some(_) => Self::up_in_xdp(layers),
            None => Self::up_as_written(layers),
        }
    }

    /// The same, with `xdp` on every veth of each router that has the kernel forwarder, and with
    /// [`Wires`] between the routers.
    #[track_caller]
    pub fn up_in_xdp(layers: &[&str]) -> Self {
        let text = layered(layers);
        if text.contains("userspace") {
            return Self::up_as_written(layers);
        }
        let mut topology: toml::Table = text.parse().unwrap();
        let mut entries = |key: &str, change: fn(&mut toml::Table)| {
            let list = topology.get_mut(key).and_then(toml::Value::as_array_mut);
            list.into_iter()
                .flatten()
                .for_each(|it| change(it.as_table_mut().unwrap()));
        };
        entries("link", |link| _ = link.entry("mtu").or_insert(3000.into()));
        entries("lan", |lan| {
            if lan.get("switch") != Some(&"router".into()) {
                overlay::merge(lan, &"config.xdp = true".parse().unwrap());
            }
        });
        let names = |list: Option<&toml::Value>| {
            let items = list.and_then(toml::Value::as_array).into_iter().flatten();
            Vec::from_iter(
                items.map(|it| it.get("name").unwrap_or(it).as_str().unwrap().to_owned()),
            )
        };
        let [routers, pces] = ["router", "pce"].map(|key| names(topology.get(key)));
        let stopped = names(topology.get("lab").and_then(|lab| lab.get("stopped")));
        let held_back = format!(
            "lab.stopped = {:?}",
            Vec::from_iter(BTreeSet::from_iter(routers.iter().chain(&stopped)))
        );
        let links = "lab.config.interface = [{ name = 'to-*', xdp = true }]";
        let mut lab = Self::up_as_written(&[&overlay::render(&topology), links, &held_back]);
        let routers = Vec::from_iter(routers.iter().map(|name| lab.node(name)));
        lab.wires = Some(Wires::splice(
            Node::new(lab.root.path(), &lab.name, wires::NAME),
            &routers,
        ));
        // A veth takes XDP's frames only if its other end has XDP or GRO.
        let script = format!(
            "for space in $(ip netns | grep -o '^{}\\.[^ ]*'); do
               for veth in $(ip -n $space -j link show type veth | jq -r '.[].ifname // empty'); do
                 case $veth in to-* | lan*) [ ! -e {:?}/${{space#*.}}/bierd.toml ] || continue ;; esac
                 ip netns exec $space ethtool -K $veth gro on
               done
             done",
            lab.name,
            lab.root.path().join(&lab.name)
        );
        output(Command::new("sh").args(["-ec", &script]));
        let running = || {
            routers
                .iter()
                .filter(|it| !stopped.iter().any(|name| name == it.name()))
        };
        running().for_each(Node::start);
        if !pces.iter().any(|pce| stopped.contains(pce)) {
            running().for_each(|router| drop(router.ctl("wait")));
        }
        // An agent forwards at tc until its XDP program has been verified.
        for router in running() {
            let is_hooked = || {
                let links = router.sh("ip -o link");
                links.contains(" xdp ") || !links.contains(": to-")
            };
            let is_refused = || router.ctl("status").to_string().contains("XDP is off");
            wait_until("the XDP program", || is_hooked() || is_refused());
        }
        lab
    }

    /// For a test of what XDP bypasses.
    #[track_caller]
    pub fn up_as_written(layers: &[&str]) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let lab = Self {
            name: format!(
                "t{}-{}",
                std::process::id(),
                COUNT.fetch_add(1, Ordering::Relaxed)
            ),
            // Short, for the path of a socket is limited.
            root: tempfile::Builder::new()
                .prefix("bierd-")
                .tempdir_in("/tmp")
                .unwrap(),
            wires: None,
        };
        let file = lab.root.path().join("topology.toml");
        fs::write(&file, layered(layers)).unwrap();
        output(
            lab.command()
                .arg("up")
                .arg(file)
                .args(["--name", &lab.name]),
        );
        lab
    }

    /// `bierctl lab`, set to find this lab.
    pub fn command(&self) -> Command {
        lab_command(self.root.path())
    }

    #[track_caller]
    pub fn node(&self, name: &str) -> Node {
        let node = Node::new(self.root.path(), &self.name, name);
        assert!(node.file("").is_dir(), "the lab has no node {name}");
        node
    }

    #[track_caller]
    pub fn nodes<const N: usize>(&self, names: [&str; N]) -> [Node; N] {
        names.map(|name| self.node(name))
    }

    /// `rx` joins the source's flow, and `src` sends until it arrives.
    #[track_caller]
    pub fn channel(&self, (source, group): (&str, &str)) -> (Sender, Receiver) {
        let (sender, receiver) = (
            self.node("src").sender(group),
            self.node("rx").join_source(source, group),
        );
        sender.reach(&[&receiver]);
        (sender, receiver)
    }

    fn print_logs(&self) {
        let entries = fs::read_dir(self.root.path().join(&self.name))
            .into_iter()
            .flatten()
            .flatten();
        let mut folders: Vec<_> = entries.map(|entry| entry.path()).collect();
        folders.sort();
        for folder in folders {
            if let Ok(log) = fs::read_to_string(folder.join("log")) {
                let lines: Vec<_> = log.lines().collect();
                let tail = lines[lines.len().saturating_sub(LOG_TAIL)..].join("\n");
                eprintln!(
                    "---- log of {} ----\n{tail}",
                    folder.file_name().unwrap().display()
                );
            }
        }
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let failed = std::thread::panicking();
        if failed {
            self.print_logs();
        }
        let removed = outcome(self.command().args(["down", &self.name]));
        assert!(
            failed || removed.is_ok(),
            "the lab did not come down: {removed:?}"
        );
    }
}

pub fn lab_command(root: &Path) -> Command {
    let mut command = Command::new(program("bierctl"));
    command.arg("lab").arg("--dir").arg(root);
    command
}

/// TOML texts, each laid over those before it.
#[track_caller]
pub fn layered(layers: &[&str]) -> String {
    let mut merged = toml::Table::new();
    for layer in layers {
        let table = layer.parse().unwrap_or_else(|error| panic!("{error}"));
        overlay::merge(&mut merged, &table);
    }
    overlay::render(&merged)
}
