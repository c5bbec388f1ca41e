//! The event loops, which connect the state machines to sockets and the clock.

pub mod agent;
mod control;
mod host;
mod journal;
mod log;
mod metrics;
mod server;
mod systemd;
mod transport;

use std::process::ExitCode;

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

/// Reports the outcome of `--check`.
fn verdict(file: &std::path::Path, outcome: anyhow::Result<()>) -> ExitCode {
    use std::io::{Write, stderr, stdout};
    // The exit status is the answer, even to someone who has closed the pipe.
    let (_, status) = match outcome {
        Ok(()) => (
            writeln!(stdout(), "{} is valid", file.display()),
            ExitCode::SUCCESS,
        ),
        Err(error) => (writeln!(stderr(), "{error:#}"), ExitCode::FAILURE),
    };
    status
}
