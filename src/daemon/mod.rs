//! The event loops, which connect the state machines to sockets and the clock.

pub mod agent;
mod control;
mod host;
mod inbox;
pub mod journal;
mod log;
mod metrics;
mod options;
pub mod pce;
mod server;
mod systemd;
mod transport;

use std::process::ExitCode;

pub use options::commands;

/// Runs a daemon's body on one thread, with logging. An error is logged, and is exit status 1.
fn run(body: impl Future<Output = anyhow::Result<()>>) -> ExitCode {
    let _log = log::start();
    let outcome = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(anyhow::Error::from)
        .and_then(|runtime| runtime.block_on(body));
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::failure(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}
