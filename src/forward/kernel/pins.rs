//! The folder on a bpffs where the maps outlive the agent.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{Flock, FlockArg};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use super::layout::LAYOUT;
use crate::forward::error::cannot;
use crate::model::tables::ForwardError;

const LAYOUT_PREFIX: &str = "maps-";

/// The directory of this version's maps, under a `pin-dir` that no other agent is using.
pub struct Pins {
    directory: PathBuf,
    is_new: bool,
    _lock: Flock<File>,
}

impl Pins {
    /// The error says why the maps cannot be pinned there.
    pub fn open(pin_dir: &Path) -> Result<Self, String> {
        let shown = pin_dir.display();
        let filesystem = pin_dir.ancestors().find_map(|path| statfs(path).ok());
        if filesystem.is_none_or(|found| found.filesystem_type() != BPF_FS_MAGIC) {
            return Err(format!("{shown} is not on a bpffs"));
        }

        let directory = pin_dir.join(format!("{LAYOUT_PREFIX}{LAYOUT}"));
        let is_new = !directory.exists();
        let handle = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&directory)
            .and_then(|()| File::open(pin_dir))
            .map_err(|error| format!("cannot use {shown}: {error}"))?;
        Ok(Self {
            directory,
            is_new,
            _lock: lock(handle, pin_dir)?,
        })
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn path_of(&self, map: &str) -> PathBuf {
        self.directory.join(map)
    }

    /// For a program that the kernel has refused. Maps that an earlier agent pinned are kept.
    pub fn remove_if_new(&self) {
        if self.is_new {
            // The refusal is the error worth reporting, and the next agent adopts what is left.
            let _ = fs::remove_dir_all(&self.directory);
        }
    }

    pub fn remove_other_layouts(&self) -> Result<(), ForwardError> {
        remove_layouts(self.pin_dir(), Some(&self.directory))
    }

    pub fn pin_dir(&self) -> &Path {
        self.directory.parent().expect("it was joined to pin-dir")
    }
}

fn remove_layouts(pin_dir: &Path, kept: Option<&Path>) -> Result<(), ForwardError> {
    let remove = || {
        for entry in fs::read_dir(pin_dir)? {
            let entry = entry?;
            let is_ours = entry
                .file_name()
                .to_string_lossy()
                .starts_with(LAYOUT_PREFIX);
            if is_ours && Some(&*entry.path()) != kept {
                fs::remove_dir_all(entry.path())?;
            }
        }
        io::Result::Ok(())
    };
    remove().map_err(cannot(format_args!("remove pins in {}", pin_dir.display())))
}

/// Keeps agents from the pins, or fails if one is running. `None` where no pins can be reached.
pub fn lock_pins(pin_dir: &Path) -> Result<Option<Flock<File>>, ForwardError> {
    let is_bpffs = statfs(pin_dir).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC);
    let handle = File::open(pin_dir).ok().filter(|_| is_bpffs);
    let locked = handle.map(|handle| lock(handle, pin_dir));
    locked.transpose().map_err(ForwardError)
}

fn lock(handle: File, pin_dir: &Path) -> Result<Flock<File>, String> {
    Flock::lock(handle, FlockArg::LockExclusiveNonblock)
        .map_err(|_| format!("another agent is using {}", pin_dir.display()))
}

pub fn unpin(pin_dir: &Path) -> Result<(), ForwardError> {
    remove_layouts(pin_dir, None)
}
