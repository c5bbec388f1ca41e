//! What the daemon itself takes from the agent's config.

use std::path::Path;

use anyhow::{Context, ensure};

use crate::config::agent::{AgentConfig, Router};
use crate::daemon::host::Endpoints;
use crate::daemon::transport::pceps;

pub fn load(file: &Path) -> anyhow::Result<AgentConfig> {
    let config = crate::config::load_agent(file)?;
    for tls in config.pces.iter().filter_map(|pce| pce.tls.as_ref()) {
        pceps::check(&tls.identity()).with_context(|| file.display().to_string())?;
    }
    Ok(config)
}

pub fn endpoints(config: &AgentConfig) -> Endpoints {
    Endpoints {
        control_socket: config.router.control_socket.clone(),
        metrics: config.metrics.listen,
        http: None,
        listeners: Vec::new(),
    }
}

/// Refuses to change what is opened once, at the start.
pub fn check_fixed_keys(old: &Router, new: &Router) -> anyhow::Result<()> {
    for (key, same) in [
        ("forwarder", old.forwarder == new.forwarder),
        ("pin-dir", old.pin_dir == new.pin_dir),
        ("state-dir", old.state_dir == new.state_dir),
        ("control-socket", old.control_socket == new.control_socket),
    ] {
        ensure!(same, "`{key}` cannot be changed by a reload; restart bierd");
    }
    Ok(())
}
