//! Loading the program, with maps that are pinned where that is possible.

use std::error::Error;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use aya::maps::{Map, MapError};
use aya::programs::{Program, ProgramError, SchedClassifier};
use aya::{Ebpf, EbpfLoader};
use nix::fcntl::{Flock, FlockArg};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use crate::forward::cannot;
use crate::model::tables::ForwardError;

/// The flag of an update that must not replace anything.
pub const NO_EXIST: u64 = 1;
const LAYOUT_PREFIX: &str = "maps-";
const PINNED: [&str; 10] = [
    "roots",
    "flows",
    "deliveries",
    "small_cells",
    "large_cells",
    "prefixes",
    "ingresses",
    "counts",
    "adjacencies",
    "slow_path",
];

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
        let layout = crc32fast::hash(include_bytes!("bpf/maps.h"));
        let directory = pin_dir.join(format!("{LAYOUT_PREFIX}{layout:08x}"));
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
    super::xdp::detach_all(pin_dir).and_then(|()| remove_layouts(pin_dir, None))
}

pub fn load(pins: Option<&Pins>) -> Result<Ebpf, ForwardError> {
    let loaded = load_programs(aya::include_bytes_aligned!("bpf/bier.o"), pins);
    if let Some(pins) = pins.filter(|pins| pins.is_new && loaded.is_err()) {
        // The refusal is the error worth reporting, and the next agent adopts what is left.
        let _ = fs::remove_dir_all(&pins.directory);
    }
    loaded.map_err(|ForwardError(error)| {
        ForwardError(format!(
            "{error} (the kernel forwarder needs Linux 6.1, CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN)"
        ))
    })
}

/// It shares the tables of the program at tc through their pins.
pub fn load_xdp(pins: &Pins) -> Result<Ebpf, ForwardError> {
    load_programs(aya::include_bytes_aligned!("bpf/xdp.o"), Some(pins))
}

fn load_programs(object: &[u8], pins: Option<&Pins>) -> Result<Ebpf, ForwardError> {
    let mut loader = EbpfLoader::new();
    // The program reads no kernel structs, so it needs none of the kernel's own BTF.
    loader.btf(None);
    if let Some(pins) = pins {
        for name in PINNED {
            loader.map_pin_path(name, pins.directory.join(name));
        }
    }
    let mut ebpf = loader
        .load(object)
        .map_err(cannot("create the eBPF maps"))?;
    for (_, program) in ebpf.programs_mut() {
        let loaded = match program {
            Program::Xdp(program) => program.load(),
            other => <&mut SchedClassifier>::try_from(other).and_then(SchedClassifier::load),
        };
        match loaded {
            Err(ProgramError::LoadError {
                io_error,
                verifier_log,
            }) => {
                let log = verifier_log.to_string();
                let mut lines = log.lines().rev();
                let is_statistic = |line: &str| {
                    ["processed", "stack depth", "verification time"]
                        .iter()
                        .any(|start| line.starts_with(start))
                };
                let verdict = lines.find(|line| !line.is_empty() && !is_statistic(line));
                let verdict = verdict.map_or(String::new(), |line| format!(": {line}"));
                return Err(ForwardError(format!(
                    "the kernel refused the eBPF program: {io_error}{verdict}"
                )));
            }
            other => other.map_err(cannot("load the eBPF program"))?,
        }
    }
    Ok(ebpf)
}

pub fn take_map<M>(ebpf: &mut Ebpf, name: &str) -> Result<M, ForwardError>
where
    M: TryFrom<Map, Error = MapError>,
{
    let map = ebpf.take_map(name).expect("the object has this map");
    M::try_from(map).map_err(cannot(format_args!("use the eBPF map {name}")))
}

pub fn os_error(error: &MapError) -> Option<io::ErrorKind> {
    match error {
        MapError::SyscallError(error) => Some(error.io_error.kind()),
        other => Some(other.source()?.downcast_ref::<io::Error>()?.kind()),
    }
}

/// Maps allocate from a small cache that is refilled in the background, and a burst can empty it.
pub fn retrying(mut update: impl FnMut() -> Result<(), MapError>) -> Result<(), MapError> {
    for _ in 0..10 {
        match update() {
            Err(error) if os_error(&error) == Some(io::ErrorKind::OutOfMemory) => {
                std::thread::sleep(Duration::from_millis(1));
            }
            result => return result,
        }
    }
    update()
}
