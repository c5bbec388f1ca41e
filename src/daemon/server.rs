//! The accept loop that the control socket and the HTTP server share.

use std::io;
use std::time::Duration;

use tokio::task::{JoinHandle, JoinSet};
use tracing::warn;

/// The wait after a failed `accept`, which would otherwise fail again at once.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Accepts until it is dropped. Clients that are being served then are served to the end.
pub struct Server(JoinHandle<()>);

/// The clients of one server.
pub struct Clients {
    tasks: JoinSet<io::Result<()>>,
    limit: usize,
}

impl Server {
    pub fn spawn(accepting: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(accepting))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Clients {
    pub fn at_most(limit: usize) -> Self {
        let tasks = JoinSet::new();
        Self { tasks, limit }
    }

    /// Serves what `accept` gave, and returns when there is room for one more.
    pub async fn serve<F>(&mut self, client: io::Result<F>)
    where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        match client {
            Ok(client) => drop(self.tasks.spawn(client)),
            Err(error) => {
                warn!("cannot accept a client: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
        while self.tasks.try_join_next().is_some() {}
        if self.tasks.len() >= self.limit {
            self.tasks.join_next().await;
        }
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.tasks.detach_all();
    }
}
