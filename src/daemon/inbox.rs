//! What the tasks of the control socket and the HTTP server ask of the event loop.

use std::io;

use futures_util::{Stream, stream};
use tokio::sync::{mpsc, oneshot};

use crate::api::{Chunk, Listing, Reply, Request, Sample};

/// Each client waits for its answer before it asks again, so this only smooths bursts.
const QUEUE: usize = 64;

pub enum Question {
    Request(Request, Asker<Response>),
    /// The listing comes back with its next chunk.
    NextChunk(
        Box<Listing>,
        Asker<(Box<Listing>, serde_json::Result<Chunk>)>,
    ),
    Scrape(Asker<Vec<Sample>>),
}

pub enum Response {
    Whole(Reply),
    Table(Box<Listing>),
}

/// A client that waits for an answer.
pub struct Asker<T>(oneshot::Sender<T>);

impl<T> Asker<T> {
    pub fn answer(self, answer: T) {
        // This fails only if the client has gone, and then nobody wants the answer.
        let _ = self.0.send(answer);
    }
}

/// The tasks' end of the queue of questions.
#[derive(Clone)]
pub struct Inbox(mpsc::Sender<Question>);

impl Inbox {
    pub fn new() -> (Self, mpsc::Receiver<Question>) {
        let (sender, questions) = mpsc::channel(QUEUE);
        (Self(sender), questions)
    }

    /// There is no answer once the event loop has ended.
    pub async fn ask<T>(&self, question: impl FnOnce(Asker<T>) -> Question) -> Option<T> {
        let (asker, answer) = oneshot::channel();
        self.0.send(question(Asker(asker))).await.ok()?;
        answer.await.ok()
    }

    /// The pieces of a table's JSON. Each is asked for only when the last has been taken, so the
    /// client sets the pace. If the daemon stops meanwhile, the last is an error.
    pub fn pages(self, listing: Box<Listing>) -> impl Stream<Item = io::Result<Vec<u8>>> {
        stream::try_unfold((self, Some(listing)), async |(inbox, listing)| {
            let Some(listing) = listing else {
                return Ok(None);
            };
            // Tokio polls the sockets only when a task yields, and sessions must not wait for a table.
            tokio::task::yield_now().await;
            let answer = inbox.ask(|asker| Question::NextChunk(listing, asker)).await;
            let (listing, chunk) = answer.ok_or(io::ErrorKind::ConnectionAborted)?;
            let Chunk { text, is_last } = chunk?;
            Ok(Some((text, (inbox, (!is_last).then_some(listing)))))
        })
    }
}
