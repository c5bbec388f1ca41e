//! What the tasks of the control socket and the metrics server ask of the event loop.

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
}
