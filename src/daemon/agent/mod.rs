//! The `bierd` program.

mod expiries;
mod reload;
mod running;
mod taps;

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, bail};
use clap::Parser;
use tracing::{info, warn};

use super::options::{AgentOptions, verdict};
use super::transport::pceps;
use super::{host::Endpoints, journal};
use crate::config::agent::{AgentConfig, Router};
use crate::forward;
use crate::sys::claim::Claim;

pub fn main() -> ExitCode {
    let options = AgentOptions::parse();
    let file = &options.config;
    if options.check {
        verdict(file, load(file).map(drop))
    } else if options.flush {
        super::run(async { flush(file) })
    } else {
        super::run(running::run(file))
    }
}

fn load(file: &Path) -> anyhow::Result<AgentConfig> {
    let config = crate::config::load_agent(file)?;
    for tls in config.pces.iter().filter_map(|pce| pce.tls.as_ref()) {
        pceps::check(&tls.identity()).with_context(|| file.display().to_string())?;
    }
    Ok(config)
}

/// Whatever their paths, two agents would take each other's hooks, or both forward each packet.
fn claim_namespace() -> anyhow::Result<Option<Claim>> {
    match Claim::take() {
        Ok(None) => bail!("another bierd is already running in this network namespace"),
        Ok(claim) => Ok(claim),
        Err(error) => {
            warn!("cannot tell whether another bierd runs in this network namespace: {error}");
            Ok(None)
        }
    }
}

fn flush(file: &Path) -> anyhow::Result<()> {
    // A package is removed in the same way whether or not it was ever configured.
    let unconfigured = file == AgentOptions::parse_from(["bierd"]).config && !file.exists();
    let (state_dir, pin_dir) = match unconfigured {
        true => (Router::default_state_dir(), Router::default_pin_dir()),
        false => crate::config::state_and_pin_dirs(file)?,
    };
    journal::erase(&state_dir, || {
        let _claim = claim_namespace().context("nothing was flushed")?;
        Ok(forward::flush(&pin_dir)?)
    })?;
    info!("flushed: this router forwards no BIER, and has no saved state");
    Ok(())
}

fn endpoints(config: &AgentConfig) -> Endpoints {
    Endpoints {
        control_socket: config.router.control_socket.clone(),
        metrics: config.metrics.listen,
        listeners: Vec::new(),
    }
}
