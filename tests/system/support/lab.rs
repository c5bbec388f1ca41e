//! A lab that lasts as long as a test.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use tempfile::TempDir;

use super::{Node, Receiver, Sender, outcome, output, overlay, program};

/// Lines of each daemon's log that a failed test prints.
const LOG_TAIL: usize = 30;

pub struct Lab {
    name: String,
    root: TempDir,
}

impl Lab {
    /// Runs `bierctl lab up` on the topology. Each later text is laid over the first, as
    /// `docs/lab.md` describes for configs. Waits until every daemon is ready, or with a stopped
    /// PCE until every daemon answers.
    #[track_caller]
    pub fn up(layers: &[&str]) -> Self {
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
