//! Waiting for the kernel and for other processes.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

const TIMEOUT: Duration = Duration::from_secs(60);

/// Polls until `done` says so.
pub fn wait_for(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        ensure!(
            start.elapsed() < TIMEOUT,
            "gave up waiting for {what} after {TIMEOUT:?}"
        );
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
