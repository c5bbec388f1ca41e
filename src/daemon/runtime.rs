//! The one thread on which a daemon runs.

use std::process::ExitCode;

use super::log;

/// Runs a daemon's body on one thread, with logging. An error is logged, and is exit status 1.
pub fn run(body: impl Future<Output = anyhow::Result<()>>) -> ExitCode {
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
