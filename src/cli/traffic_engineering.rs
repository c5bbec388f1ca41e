//! `drain` and `optimize`, which follow the PCE until it has finished.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde::Deserialize;

use super::client::Client;
use super::output::Output;
use super::render;
use crate::api::traffic::{DrainProgress, DrainState, Optimization};
use crate::api::{Filter, Request};

const POLL: Duration = Duration::from_millis(100);

/// On standard error, each line that differs from the one before.
#[derive(Default)]
struct Progress(String);

impl Progress {
    fn show(&mut self, line: String) {
        if line != self.0 {
            let _ = writeln!(std::io::stderr(), "{}", render::escape(&line));
            self.0 = line;
        }
        std::thread::sleep(POLL);
    }
}

pub fn drain(
    client: &Client,
    router: String,
    peer: Option<String>,
    timeout: Duration,
    output: Output,
) -> Result<()> {
    let (deadline, mut progress) = (Instant::now() + timeout, Progress::default());
    let mut reply = client.ask(&Request::Drain {
        router: router.clone(),
        peer: peer.clone(),
    })?;
    let again = Request::DrainProgress { router, peer };
    loop {
        let DrainProgress {
            drain,
            state,
            moving,
            stuck,
            ..
        } = DrainProgress::deserialize(&reply)?;
        if state == DrainState::Draining && Instant::now() < deadline {
            progress.show(format!("Draining {drain}: {moving} tree(s) are moving"));
            reply = client.ask(&again)?;
            continue;
        }
        output.print(&reply, render::drain)?;
        match state {
            DrainState::Empty => return Ok(()),
            DrainState::Stuck => bail!("{stuck} tree(s) cannot leave {drain}, which stays drained"),
            DrainState::Draining => {
                bail!("timed out, and {drain} goes on draining; see `bierctl status`")
            }
        }
    }
}

pub fn optimize(client: &Client, filter: Filter, dry_run: bool, output: Output) -> Result<()> {
    let (mut reply, mut progress) = (
        client.ask(&Request::Optimize { filter, dry_run })?,
        Progress::default(),
    );
    while let Optimization {
        running: true,
        examined,
        moved,
        ..
    } = Optimization::deserialize(&reply)?
    {
        progress.show(format!(
            "{examined} flow(s) examined, {moved} with a better tree"
        ));
        reply = client.ask(&Request::OptimizeProgress)?;
    }
    output.print(&reply, render::any)
}
