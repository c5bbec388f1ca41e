//! A whole domain on one machine: a network namespace for each node of a topology file, and the
//! real daemons in them.
//!
//! A `Plan` works out the nodes, cables and addresses, `wiring` builds them with iproute2, and
//! `configs` writes each daemon's file. A `Node` starts and stops the processes in one namespace.
//!
//! A lab's only state is its directory, which has a folder for each node. The folders are made
//! before the namespaces, so a lab that was only half built can still be taken down.

mod configs;
mod netns;
mod node;
pub mod overlay;
mod plan;
pub mod relay;
#[cfg(test)]
mod tests;
pub mod traffic;
mod wait;
mod wiring;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::mount::{MntFlags, MsFlags};

pub use self::configs::table_of;
use self::configs::{PINS, TOPOLOGY};
pub use self::node::Node;
use self::plan::Plan;
use crate::config::domain::Domain;
use crate::config::{AnyConfig, suggestion};

pub struct Lab {
    pub name: String,
    pub directory: PathBuf,
}

impl Lab {
    /// Builds the network and writes the configs. On failure nothing is left.
    pub fn create(root: &Path, name: &str, domain: &Domain) -> Result<Self> {
        let lab = Self::named(root, name)?;
        let plan = Plan::new(domain)?;
        require_privileges()?;
        let mut nodes = plan.nodes.iter().map(|node| lab.node_named(&node.name));
        if lab.directory.exists() || nodes.any(|node| netns::path(&node.namespace).exists()) {
            bail!(
                "lab {name} is up already; run `bierctl lab down {name}`, or choose another --name"
            );
        }
        fs::create_dir_all(root)
            .and_then(|()| fs::create_dir(&lab.directory))
            .with_context(|| format!("cannot create {}", lab.directory.display()))?;
        lab.build(&plan).inspect_err(|_| lab.abandon())?;
        Ok(lab)
    }

    fn build(&self, plan: &Plan) -> Result<()> {
        fs::write(self.directory.join(TOPOLOGY), configs::topology(plan)?)?;
        for planned in &plan.nodes {
            let node = self.node_named(&planned.name);
            fs::create_dir(&node.directory)?;
            if let Some((file, config)) = configs::of(plan, planned) {
                let file = node.directory.join(file);
                fs::write(&file, overlay::render(&config))?;
                AnyConfig::load(&file)
                    .with_context(|| format!("the config for {} is wrong", node.name))?;
            }
        }
        let pins = self.directory.join(PINS);
        fs::create_dir(&pins)?;
        // Where this is not allowed, the agents say that they run without pinning.
        let _ = nix::mount::mount(
            Some("bpf"),
            &pins,
            Some("bpf"),
            MsFlags::empty(),
            None::<&str>,
        );
        wiring::build(plan, |node| self.node_named(node).namespace)
    }

    pub fn open(root: &Path, name: &str) -> Result<Self> {
        let lab = Self::named(root, name)?;
        if !lab.directory.join(TOPOLOGY).exists() {
            let labs = Self::all(root);
            let hint = suggestion(name, labs.iter().map(|lab| &*lab.name));
            bail!("no lab named {name} is up{hint}");
        }
        Ok(lab)
    }

    pub fn all(root: &Path) -> Vec<Self> {
        let labs = folders(root)
            .into_iter()
            .filter_map(|name| Self::named(root, &name).ok());
        labs.filter(|lab| lab.directory.join(TOPOLOGY).exists())
            .collect()
    }

    fn named(root: &Path, name: &str) -> Result<Self> {
        plan::check_name(name, 32).context("the lab needs another --name")?;
        Ok(Self {
            name: name.into(),
            directory: std::path::absolute(root)?.join(name),
        })
    }

    pub fn nodes(&self) -> Vec<Node> {
        let names = folders(&self.directory)
            .into_iter()
            .filter(|name| name != PINS);
        names.map(|name| self.node_named(&name)).collect()
    }

    pub fn node(&self, name: &str) -> Result<Node> {
        let nodes = self.nodes();
        let names: Vec<&str> = nodes.iter().map(|node| &*node.name).collect();
        ensure!(
            names.contains(&name),
            "lab {} has no node {name}; it has {}",
            self.name,
            names.join(", ")
        );
        Ok(self.node_named(name))
    }

    fn node_named(&self, name: &str) -> Node {
        Node {
            name: name.into(),
            namespace: format!("{}.{name}", self.name),
            directory: self.directory.join(name),
        }
    }

    /// Stops every process in the lab, and removes its namespaces and its directory.
    pub fn remove(&self) -> Result<()> {
        require_privileges()?;
        let mut nodes = self.nodes();
        nodes.retain(|node| netns::path(&node.namespace).exists());
        node::kill_all(&nodes)?;
        wiring::remove(&nodes)?;
        // It is not mounted if the lab was half built, and otherwise removing it fails next.
        let _ = nix::mount::umount2(&self.directory.join(PINS), MntFlags::MNT_DETACH);
        fs::remove_dir_all(&self.directory)
            .with_context(|| format!("cannot remove {}", self.directory.display()))
    }

    /// Removes a lab that failed to come up, whose own error is the one to return.
    pub fn abandon(&self) {
        if let Err(error) = self.remove() {
            eprintln!("lab {} is left half built: {error:#}", self.name);
        }
    }
}

fn folders(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut names: Vec<String> = entries
        .filter(|entry| entry.path().is_dir())
        .filter_map(|entry| entry.file_name().into_string().ok())
        .collect();
    names.sort();
    names
}

fn require_privileges() -> Result<()> {
    const NEEDED: [(u32, &str); 3] = [
        (12, "CAP_NET_ADMIN"),
        (13, "CAP_NET_RAW"),
        (21, "CAP_SYS_ADMIN"),
    ];
    let status = fs::read_to_string("/proc/self/status")?;
    let held = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held = u64::from_str_radix(held.unwrap_or_default().trim(), 16)?;
    let missing = NEEDED.iter().filter(|(bit, _)| held >> bit & 1 == 0);
    let missing: Vec<&str> = missing.map(|(_, name)| *name).collect();
    ensure!(
        missing.is_empty(),
        "a lab needs {}: run it with sudo, and in a container use --privileged",
        missing.join(", ")
    );
    Ok(())
}
