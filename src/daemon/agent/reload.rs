//! Reads the config file again on another thread, so that a large file or a slow disk delays no
//! keepalive.

use std::path::PathBuf;

use tokio::task::{JoinHandle, spawn_blocking};

use super::config;
use crate::config::agent::AgentConfig;
use crate::daemon::host::Reload;

pub struct Reloader {
    file: PathBuf,
    reading: Option<(JoinHandle<anyhow::Result<AgentConfig>>, Vec<Reload>)>,
    /// These came while the file was being read, perhaps after an edit, and share the next reading.
    waiting: Vec<Reload>,
}

impl Reloader {
    pub fn new(file: PathBuf) -> Self {
        Self {
            file,
            reading: None,
            waiting: Vec::new(),
        }
    }

    pub fn request(&mut self, reload: Reload) {
        self.waiting.push(reload);
    }

    /// The file, and those who asked for it. Cancelling this loses nothing.
    pub async fn next(&mut self) -> (anyhow::Result<AgentConfig>, Vec<Reload>) {
        if self.reading.is_none() && self.waiting.is_empty() {
            return std::future::pending().await;
        }
        let (task, askers) = self.reading.get_or_insert_with(|| {
            let file = self.file.clone();
            (
                spawn_blocking(move || config::load(&file)),
                std::mem::take(&mut self.waiting),
            )
        });
        let config = task.await.unwrap_or_else(|panic| Err(panic.into()));
        let askers = std::mem::take(askers);
        self.reading = None;
        (config, askers)
    }
}
