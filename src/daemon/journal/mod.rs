//! The state file: a key-value journal that survives a kill at any moment.
//!
//! Changes wait in a map, where a later one replaces an earlier, until a thread of their own
//! appends them as one record. A slow disk therefore delays nothing and queues no more than the
//! state itself, and the file always holds the state as it was at some instant.

pub mod format;
mod mailbox;
#[cfg(test)]
mod tests;
mod writer;

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use anyhow::{Context, anyhow};
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};

use self::mailbox::Mailbox;
use self::writer::Writer;
use crate::model::{Event, Json, Records};

const FILE: &str = "state";

#[derive(Debug, PartialEq)]
pub struct Recovered {
    pub records: Records,
    pub condition: Condition,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Intact,
    Absent,
    /// With a sentence that says why, and where the file now is.
    SetAside(String),
}

/// Dropping it writes what is waiting, and then frees the directory for another agent.
pub struct Journal {
    mailbox: Mailbox,
    writer: Option<JoinHandle<()>>,
}

impl Journal {
    pub fn open(directory: &Path) -> anyhow::Result<(Self, Recovered)> {
        let lock = lock(directory)?;
        let path = directory.join(FILE);
        let recovered = recover(&path)
            .with_context(|| format!("cannot read the state file {}", path.display()))?;
        let mailbox = Mailbox::default();
        let writer = Writer::new(lock, path, recovered.records.clone(), mailbox.clone());
        let thread = std::thread::Builder::new().name("journal".into());
        let writer = Some(thread.spawn(|| writer.run())?);
        Ok((Self { mailbox, writer }, recovered))
    }

    /// Never waits for the disk. `None` deletes a key. After a kill, the file has all of these
    /// changes or none.
    pub fn put_all(&self, changes: impl IntoIterator<Item = (String, Option<Json>)>) {
        if self.mailbox.put(changes)
            && let Some(writer) = &self.writer
        {
            writer.thread().unpark();
        }
    }

    /// Why the file is falling behind, while it is.
    pub fn problem(&self) -> Option<String> {
        self.mailbox.problem()
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.mailbox.close();
        if let Some(writer) = self.writer.take() {
            writer.thread().unpark();
            let _ = writer.join();
        }
    }
}

/// Removes the state file if `first` succeeds, and keeps an agent from starting meanwhile.
/// It creates nothing, since root may be the caller and the agent another user.
pub fn erase(directory: &Path, first: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<()> {
    let lock = directory.exists().then(|| lock(directory));
    let _lock = lock.transpose().context("nothing was flushed")?;
    first()?;
    let path = directory.join(FILE);
    match fs::remove_file(&path) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            Err(anyhow!("cannot remove {}: {error}", path.display()))
        }
        _ => Ok(()),
    }
}

/// The lock is on the directory itself, so taking it needs no free space.
fn lock(directory: &Path) -> anyhow::Result<Flock<File>> {
    let name = directory.display();
    let handle = DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)
        .and_then(|()| File::open(directory))
        .with_context(|| format!("cannot open the state directory {name}"))?;
    match Flock::lock(handle, FlockArg::LockExclusiveNonblock) {
        Ok(lock) => Ok(lock),
        Err((_, Errno::EWOULDBLOCK)) => Err(anyhow!(
            "another bierd is already running with the state directory {name}"
        )),
        Err((_, error)) => Err(anyhow!("cannot lock {name}: {error}")),
    }
}

fn recover(path: &Path) -> anyhow::Result<Recovered> {
    let (records, condition) = match fs::read(path).map(|bytes| format::read(&bytes)) {
        Ok(Ok(records)) => (records, Condition::Intact),
        Ok(Err(fault)) => {
            let aside = unused_name(path);
            fs::rename(path, &aside).with_context(|| format!("it {fault}, and cannot be moved"))?;
            let message = format!(
                "The state file {fault}, so it was set aside as {}; \
                 paths and members are learned afresh.",
                aside.display()
            );
            Event::StateFileSetAside {
                notice: message.clone(),
            }
            .emit();
            (Records::new(), Condition::SetAside(message))
        }
        Err(error) if error.kind() == ErrorKind::NotFound => (Records::new(), Condition::Absent),
        Err(error) => return Err(error.into()),
    };
    Ok(Recovered { records, condition })
}

fn unused_name(path: &Path) -> PathBuf {
    (1_u64..)
        .map(|number| path.with_extension(format!("aside-{number}")))
        .find(|name| fs::symlink_metadata(name).is_err())
        .expect("a directory cannot hold every number")
}
