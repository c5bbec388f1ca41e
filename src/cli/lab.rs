//! `bierctl lab`.

use std::ffi::OsString;
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::client::{Client, Condition};
use super::output::Output;
use super::{render, traffic};
use crate::api::Request;
use crate::config::load_domain;
use crate::lab::{Lab, Node, relay};

/// How long the daemons may take to come up.
const START_TIMEOUT: Duration = Duration::from_secs(90);

#[derive(Args)]
pub struct Arguments {
    /// Where each lab keeps its configs, logs and state
    #[arg(
        long,
        global = true,
        env = "BIERD_LAB_DIR",
        default_value = "/run/bierd-lab"
    )]
    dir: PathBuf,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Build the domain of a topology file, and start its daemons
    Up {
        file: PathBuf,
        /// The lab's name [default: the file's, without its extension]
        #[arg(long)]
        name: Option<String>,
        /// What to wait for in each daemon [default: ready; running if a PCE is stopped]
        #[arg(long)]
        until: Option<Condition>,
    },
    /// Stop everything in a lab, and remove it
    Down { lab: String },
    /// List the labs, or the nodes of one
    List { lab: Option<String> },
    /// Run a command in a node, where bierctl talks to that node's daemon
    Exec {
        lab: String,
        node: String,
        /// [default: a shell]
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Stop one node's daemon
    Stop {
        lab: String,
        node: String,
        /// With SIGKILL, as in a crash
        #[arg(long)]
        kill: bool,
    },
    /// Start one node's daemon, and wait until it answers
    Start { lab: String, node: String },
    /// Make the PCE's live map and API reachable from this machine, until interrupted
    Map {
        lab: String,
        /// [default: the first PCE]
        node: Option<String>,
        /// The port on this machine's loopback, or 0 for any
        #[arg(long, default_value_t = 8189)]
        port: u16,
    },
    /// Send numbered datagrams to a group, from wherever this runs
    Send(traffic::Send),
    /// Join a group, and count the numbered datagrams that arrive
    Receive(traffic::Receive),
}

pub fn run(Arguments { dir, verb }: Arguments, output: Output) -> Result<()> {
    match verb {
        Verb::Up { file, name, until } => {
            let lab = up(&dir, &file, name, until)?;
            output.print(&nodes(&lab)?, |nodes| {
                let (name, directory) = (&lab.name, lab.directory.display());
                format!(
                    "{}\nLab {name} is up. Its configs and logs are in {directory}.\n",
                    render::any(nodes)
                )
            })
        }
        Verb::Down { lab } => Lab::open(&dir, &lab)?.remove(),
        Verb::List { lab: Some(lab) } => {
            output.print(&nodes(&Lab::open(&dir, &lab)?)?, render::any)
        }
        Verb::List { lab: None } => {
            let row = |lab: Lab| json!({ "lab": lab.name, "nodes": lab.nodes().len(), "directory": lab.directory.to_string_lossy() });
            output.print(&Lab::all(&dir).into_iter().map(row).collect(), render::any)
        }
        Verb::Exec { lab, node, command } => {
            let shell = std::env::var_os("SHELL").unwrap_or("sh".into());
            let node = Lab::open(&dir, &lab)?.node(&node)?;
            let (program, arguments) = command.split_first().unwrap_or((&shell, &[]));
            let error = node.command(program)?.args(arguments).exec();
            Err(error).context("cannot run `ip`; install iproute2")
        }
        Verb::Stop { lab, node, kill } => {
            let signal = if kill {
                Signal::SIGKILL
            } else {
                Signal::SIGTERM
            };
            Lab::open(&dir, &lab)?.node(&node)?.stop(signal)
        }
        Verb::Start { lab, node } => {
            start(&[Lab::open(&dir, &lab)?.node(&node)?], Condition::Running)
        }
        Verb::Map { lab, node, port } => map(&Lab::open(&dir, &lab)?, node, port, output),
        Verb::Send(options) => traffic::send(&options, output),
        Verb::Receive(options) => traffic::receive(&options, output),
    }
}

fn up(root: &Path, file: &Path, name: Option<String>, until: Option<Condition>) -> Result<Lab> {
    let domain = load_domain(file)?;
    let name = name.unwrap_or_else(|| {
        file.file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .into()
    });
    let lab = Lab::create(root, &name, &domain)?;
    let stopped = &domain.lab.stopped;
    // A router is not ready until it has a PCE.
    let is_pce_stopped = domain.pces.iter().any(|pce| stopped.contains(&pce.name));
    let until = until.unwrap_or(if is_pce_stopped {
        Condition::Running
    } else {
        Condition::Ready
    });
    let mut daemons = lab.nodes();
    daemons.retain(|node| node.program().is_some() && !stopped.contains(&node.name));
    // With the PCEs listening first, no router has to back off and try again.
    let (controllers, agents): (Vec<_>, Vec<_>) =
        daemons.into_iter().partition(Node::is_controller);
    start(&controllers, Condition::Running)
        .and_then(|()| start(&agents, until))
        .and_then(|()| await_all(&controllers, until))
        .inspect_err(|_| lab.abandon())?;
    Ok(lab)
}

fn map(lab: &Lab, node: Option<String>, port: u16, output: Output) -> Result<()> {
    let is_chosen =
        |it: &Node| it.is_controller() && node.as_ref().is_none_or(|name| *name == it.name);
    let pce = lab.nodes().into_iter().find(is_chosen);
    let pce = pce.with_context(|| format!("lab {} has no such PCE", lab.name))?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .with_context(|| format!("cannot listen on port {port}; choose another --port"))?;
    let reload = || {
        Client::new(Some(pce.socket()), true)
            .ask(&Request::Reload)
            .map(drop)
    };
    let (inside, has_tls) = relay::address_of(&pce, reload)?;
    let url = format!(
        "{}://{}/",
        if has_tls { "https" } else { "http" },
        listener.local_addr()?
    );
    output.print(&json!({ "url": url }), |_| {
        format!("The map is at {url} until you press Ctrl-C.\n")
    })?;
    relay::run(&listener, &pce, inside)
}

fn start(nodes: &[Node], until: Condition) -> Result<()> {
    nodes.iter().try_for_each(Node::start)?;
    await_all(nodes, until)
}

fn await_all(nodes: &[Node], until: Condition) -> Result<()> {
    let deadline = Instant::now() + START_TIMEOUT;
    for node in nodes {
        let alive = || {
            ensure!(node.pid().is_some(), "it exited");
            Ok(())
        };
        if let Err(cause) = Client::new(Some(node.socket()), false).wait(until, deadline, alive) {
            anyhow::bail!(
                "the daemon in {} did not come up: {cause:#}\n{}",
                node.name,
                node.log_tail()
            );
        }
    }
    Ok(())
}

fn nodes(lab: &Lab) -> Result<Value> {
    let row = |node: Node| {
        let mut addresses = node
            .addresses()
            .context("cannot look into the lab; run bierctl with sudo")?;
        // The IPv6 addresses have the same digits, and would double the width.
        addresses.retain(|(interface, address)| address.is_ipv4() || interface == "lo");
        let addresses = addresses
            .into_iter()
            .map(|(interface, address)| (interface, json!(address)));
        Ok(json!({
            "node": node.name,
            "daemon": node.program(),
            "pid": node.pid().map(i32::from),
            "addresses": Value::Object(addresses.collect()),
        }))
    };
    lab.nodes().into_iter().map(row).collect()
}
