//! The `bierd` program.

mod config;
mod echoes;
mod expiries;
mod namespace;
mod reload;
mod running;
mod taps;

use std::path::Path;
use std::process::ExitCode;

use anyhow::Context;
use clap::Parser;
use tracing::info;

use self::namespace::claim_namespace;
use super::options::{AgentOptions, verdict};
use super::{journal, runtime};
use crate::config::agent::Router;
use crate::model::network::Link;
use crate::{forward, netlink};

pub fn main() -> ExitCode {
    let options = AgentOptions::parse();
    let file = &options.config;
    if options.check {
        verdict(file, config::load(file).map(drop))
    } else if options.flush {
        runtime::run(async { flush(file) })
    } else {
        runtime::run(running::run(file))
    }
}

fn flush(file: &Path) -> anyhow::Result<()> {
    // A package is removed in the same way whether or not it was ever configured.
    let unconfigured = file == AgentOptions::parse_from(["bierd"]).config && !file.exists();
    let (state_dir, pin_dir) = if unconfigured {
        (Router::default_state_dir(), Router::default_pin_dir())
    } else {
        crate::config::state_and_pin_dirs(file)?
    };
    journal::erase(&state_dir, || {
        let _claim = claim_namespace().context("nothing was flushed")?;
        forward::flush(&pin_dir)?;
        let config = config::load(file).ok();
        let has_sources = |link: &Link| {
            let names = link.other_names.iter().chain([&link.name]);
            let mut entries = names.filter_map(|name| config.as_ref()?.interface(name));
            entries.any(|entry| !entry.sources.is_empty())
        };
        netlink::undo_settings(has_sources).context("cannot undo the links' settings")
    })?;
    info!("flushed: this router forwards no BIER, and has no saved state");
    Ok(())
}
