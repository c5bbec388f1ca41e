//! The thread that keeps the file up with the state.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, lchown};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use nix::fcntl::Flock;
use nix::unistd::geteuid;

use super::format::{self, Changes};
use super::mailbox::Mailbox;
use crate::model::{Event, Records};

/// A kill loses nothing that was written; this bounds what a power cut loses.
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// The pause after a record, in which a burst gathers into the next.
const GATHER: Duration = Duration::from_millis(2);
/// The file is rewritten when appends have outgrown both this and its first record.
const LEAST_GROWTH: usize = 1 << 20;

pub struct Writer {
    directory: Flock<File>,
    path: PathBuf,
    mailbox: Mailbox,
    state: Records,
    /// `None` at the start and after a failure, when the file's end cannot be trusted.
    file: Option<File>,
    /// How many bytes may be appended before the file is rewritten.
    room: usize,
    sync_due: Option<Instant>,
}

impl Writer {
    pub fn new(directory: Flock<File>, path: PathBuf, state: Records, mailbox: Mailbox) -> Self {
        Self {
            directory,
            path,
            mailbox,
            state,
            file: None,
            room: 0,
            sync_due: None,
        }
    }

    pub fn run(mut self) {
        loop {
            let (changes, closing) = self.mailbox.take();
            let outcome = self.store(changes).and_then(|()| self.sync(closing));
            self.report(outcome);
            if closing {
                return;
            }
            self.wait_for_changes();
        }
    }

    fn wait_for_changes(&self) {
        if self.file.is_none() {
            let retry = Instant::now() + RETRY_INTERVAL;
            while Instant::now() < retry && !self.mailbox.is_closing() {
                thread::park_timeout(retry.saturating_duration_since(Instant::now()));
            }
            return;
        }
        thread::sleep(GATHER);
        match self.sync_due {
            Some(due) => thread::park_timeout(due.saturating_duration_since(Instant::now())),
            None => thread::park(),
        }
    }

    fn store(&mut self, mut changes: Changes) -> io::Result<()> {
        changes.retain(|key, value| {
            let old = match value {
                Some(value) => self.state.insert(key.clone(), value.clone()),
                None => self.state.remove(key),
            };
            old != *value
        });
        match &mut self.file {
            Some(_) if changes.is_empty() => Ok(()),
            Some(file) if self.room > 0 => {
                self.sync_due
                    .get_or_insert_with(|| Instant::now() + SYNC_INTERVAL);
                let length = format::write_record(file, &changes)?;
                self.room = self.room.saturating_sub(length);
                Ok(())
            }
            _ => self.rewrite(),
        }
    }

    /// The old file stays until the new one is whole and on the disk.
    fn rewrite(&mut self) -> io::Result<()> {
        let fresh = self.path.with_extension("new");
        let write = || {
            let mut options = File::options();
            let options = options.write(true).create(true).truncate(true).mode(0o600);
            let mut file = options.open(&fresh)?;
            if geteuid().is_root() {
                // The service's own user must be able to read what a run as root leaves. A root
                // that may not give files away keeps this one.
                let owner = self.directory.metadata()?;
                let _ = lchown(&fresh, Some(owner.uid()), Some(owner.gid()));
            }
            file.write_all(format::header().as_bytes())?;
            let length = format::write_record(&file, &self.state)?;
            file.sync_data()?;
            fs::rename(&fresh, &self.path).map(|()| (file, length))
        };
        let (file, length) = write().inspect_err(|_| drop(fs::remove_file(&fresh)))?;
        self.file = Some(file);
        self.room = length.max(LEAST_GROWTH);
        self.sync_due = None;
        self.directory.sync_all()
    }

    fn sync(&mut self, closing: bool) -> io::Result<()> {
        let due = self
            .sync_due
            .take_if(|due| closing || *due <= Instant::now());
        match &self.file {
            Some(file) if due.is_some() => file.sync_data(),
            _ => Ok(()),
        }
    }

    fn report(&mut self, outcome: io::Result<()>) {
        let problem = outcome.err().map(|error| {
            self.file = None;
            format!(
                "The state file {} cannot be written: {error}. Forwarding goes on, but a restart \
                 would begin from old state; free some space, or repair the disk.",
                self.path.display()
            )
        });
        let old = self.mailbox.replace_problem(problem.clone());
        match (old, problem) {
            (None, Some(problem)) => Event::StateFileFailing { problem }.emit(),
            (Some(_), None) => Event::StateFileRecovered {}.emit(),
            _ => {}
        }
    }
}
