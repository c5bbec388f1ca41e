//! The daemons' command lines, which are also their man pages.

use std::io::{Write, stderr, stdout};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

/// Makes this router a BIER or BIER-TE router, under a PCEP controller
///
/// Runs in the foreground. SIGHUP reloads the config. SIGTERM closes the sessions and exits, and
/// leaves kernel forwarding in place. BIERD_LOG sets the log level: error, warn, info or debug.
#[derive(Parser)]
#[command(name = "bierd", version)]
pub struct AgentOptions {
    /// The config file
    #[arg(long, value_name = "FILE", default_value = "/etc/bierd/bierd.toml")]
    pub config: PathBuf,
    /// Validate the config and exit; needs no privilege
    #[arg(long)]
    pub check: bool,
    /// Remove what a stopped agent left forwarding, and exit
    #[arg(long, conflicts_with = "check")]
    pub flush: bool,
}

/// Computes BIER and BIER-TE trees, and gives them to routers over PCEP
///
/// Runs in the foreground. SIGHUP reloads the config. SIGTERM closes the sessions and exits, and
/// the routers go on forwarding. BIERD_LOG sets the log level: error, warn, info or debug.
#[derive(Parser)]
#[command(name = "bier-pce", version)]
pub struct PceOptions {
    /// The config file
    #[arg(long, value_name = "FILE", default_value = "/etc/bierd/bier-pce.toml")]
    pub config: PathBuf,
    /// Validate the config and exit
    #[arg(long)]
    pub check: bool,
}

pub fn commands() -> [clap::Command; 2] {
    [AgentOptions::command(), PceOptions::command()]
}

/// Reports the outcome of `--check`. The exit status holds even if the pipe is closed.
pub fn verdict(file: &Path, outcome: anyhow::Result<()>) -> ExitCode {
    let _ = match &outcome {
        Ok(()) => writeln!(stdout(), "{} is valid", file.display()),
        Err(error) => writeln!(stderr(), "{error:#}"),
    };
    outcome.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
