//! A thread that handles packets until it is dropped.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::thread::{Builder, JoinHandle};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::SigSet;

use super::error::cannot;
use crate::model::tables::ForwardError;

pub struct Worker {
    bell: UnixStream,
    thread: Option<JoinHandle<()>>,
}

/// The thread's end of [`Worker::ring`].
pub struct Bell(UnixStream);

impl Worker {
    pub fn spawn(
        name: &str,
        work: impl FnOnce(Bell) + Send + 'static,
    ) -> Result<Self, ForwardError> {
        let start = || {
            let (bell, theirs) = UnixStream::pair()?;
            bell.set_nonblocking(true)?;
            let thread = Builder::new().name(name.into()).spawn(move || {
                // Signals are for the event loop. If blocking fails they only interrupt a poll.
                let _ = SigSet::all().thread_block();
                work(Bell(theirs))
            })?;
            std::io::Result::Ok(Self {
                bell,
                thread: Some(thread),
            })
        };
        start().map_err(cannot("start a forwarding thread"))
    }

    pub fn ring(&self) {
        // A full socket has rung already.
        let _ = (&self.bell).write(&[0]);
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let (Ok(()), Some(thread)) = (self.bell.shutdown(Shutdown::Write), self.thread.take()) {
            let _ = thread.join();
        }
    }
}

impl Bell {
    pub fn poll_fd(&self) -> PollFd<'_> {
        PollFd::new(self.0.as_fd(), PollFlags::POLLIN)
    }

    /// For a thread that is rung only to stop: waits for input, and says whether to carry on.
    pub fn wait_for(&self, input: BorrowedFd) -> bool {
        let mut fds = [self.poll_fd(), PollFd::new(input, PollFlags::POLLIN)];
        poll(&mut fds, PollTimeout::NONE).is_err() || fds[0].any() != Some(true)
    }

    /// Once the bell has rung: whether to carry on.
    pub fn answer(&self) -> bool {
        !matches!((&self.0).read(&mut [0; 256]), Ok(0))
    }
}
