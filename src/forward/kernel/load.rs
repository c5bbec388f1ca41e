//! Loading the program, with maps that are pinned where that is possible.

use std::error::Error;
use std::io;
use std::path::Path;
use std::time::Duration;

use aya::maps::{Map, MapError};
use aya::programs::{Program, ProgramError, ProgramFd, SchedClassifier};
use aya::{Ebpf, EbpfLoader};

use super::pins::Pins;
use crate::forward::error::cannot;
use crate::model::tables::ForwardError;

/// The flag of an update that must not replace anything.
pub const NO_EXIST: u64 = 1;

const MOST_INTERRUPTIONS: usize = 100;
const AFTER_SPREAD: &str = "after_spread";

const PINNED: [&str; 25] = [
    "roots",
    "flows",
    "deliveries",
    "small_cells",
    "large_cells",
    "prefixes",
    "ingresses",
    "counts",
    "later_counts",
    "adjacencies",
    "slow_path",
    "streams",
    "examining",
    "marks",
    "marked",
    "epoch",
    "unshared_ports",
    "port_counts",
    "windows",
    "more_roots",
    "more_flows",
    "more_deliveries",
    "more_small_cells",
    "more_large_cells",
    "more_ingresses",
];

pub fn load(pins: Option<&Pins>) -> Result<Ebpf, ForwardError> {
    let loaded = load_programs(
        aya::include_bytes_aligned!("bpf/bier.o"),
        pins.map(Pins::directory),
    );
    if let (Some(pins), Err(_)) = (pins, &loaded) {
        pins.remove_if_new();
    }
    loaded.map_err(|ForwardError(error)| {
        ForwardError(format!(
            "{error} (the kernel forwarder needs Linux 6.1, CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN)"
        ))
    })
}

/// It shares the tables of the program at tc through their pins.
pub fn load_xdp(pins: Option<&Path>) -> Result<Ebpf, ForwardError> {
    load_programs(aya::include_bytes_aligned!("bpf/xdp.o"), pins)
}

fn load_programs(object: &[u8], pins: Option<&Path>) -> Result<Ebpf, ForwardError> {
    let mut loader = EbpfLoader::new();
    // The program reads no kernel structs, so it needs none of the kernel's own BTF.
    loader.btf(None);
    let cpus = aya::util::nr_cpus().map_err(|(_, error)| cannot("count the CPUs")(error))?;
    for by_cpu in ["cpus", "scratch"] {
        loader.map_max_entries(by_cpu, cpus as u32);
    }
    if let Some(pins) = pins {
        for name in PINNED {
            loader.map_pin_path(name, pins.join(name));
        }
    }
    let mut ebpf = loader
        .load(object)
        .map_err(cannot("create the eBPF maps"))?;
    let at_once = ebpf
        .programs_mut()
        .filter(|(name, _)| *name != AFTER_SPREAD);
    at_once.map(|(_, program)| program).try_for_each(verify)?;
    Ok(ebpf)
}

/// Only `spread` needs it, and it takes as long as all the rest.
pub fn load_after_spread(ebpf: &mut Ebpf) -> Result<ProgramFd, ForwardError> {
    let program = ebpf
        .program_mut(AFTER_SPREAD)
        .expect("the object has this program");
    if program.fd().is_err() {
        verify(program)?;
    }
    share_program(ebpf, AFTER_SPREAD)
}

fn verify(program: &mut Program) -> Result<(), ForwardError> {
    let mut attempt = || match &mut *program {
        Program::Xdp(program) => program.load(),
        other => <&mut SchedClassifier>::try_from(other).and_then(SchedClassifier::load),
    };
    // The verifier gives up with EAGAIN when any signal comes, such as a reload's.
    let is_interrupted = |error: &ProgramError| matches!(error, ProgramError::LoadError { io_error, .. } if io_error.kind() == io::ErrorKind::WouldBlock);
    let mut attempts = std::iter::repeat_with(&mut attempt).take(MOST_INTERRUPTIONS);
    let finished = attempts.find(|loaded| !loaded.as_ref().is_err_and(is_interrupted));
    let loaded = finished.unwrap_or_else(attempt);
    let Err(ProgramError::LoadError {
        io_error,
        verifier_log,
    }) = loaded
    else {
        return loaded.map_err(cannot("load the eBPF program"));
    };
    let log = verifier_log.to_string();
    let mut lines = log.lines().rev();
    let is_statistic = |line: &str| {
        ["processed", "stack depth", "subprog", "verification time"]
            .iter()
            .any(|start| line.starts_with(start))
    };
    let verdict = lines.find(|line| !line.is_empty() && !is_statistic(line));
    let verdict = verdict.map_or(String::new(), |line| format!(": {line}"));
    Err(ForwardError(format!(
        "the kernel refused the eBPF program: {io_error}{verdict}"
    )))
}

pub fn take_map<M>(ebpf: &mut Ebpf, name: &str) -> Result<M, ForwardError>
where
    M: TryFrom<Map, Error = MapError>,
{
    let map = ebpf.take_map(name).expect("the object has this map");
    M::try_from(map).map_err(cannot(format_args!("use the eBPF map {name}")))
}

pub fn share_program(ebpf: &Ebpf, name: &str) -> Result<ProgramFd, ForwardError> {
    let program = ebpf.program(name).expect("the object has this program");
    let shared = program.fd().expect("it was loaded").try_clone();
    shared.map_err(cannot("share an eBPF program"))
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::forward::tests::Rig;

    /// `scripts/test-vm` has a kernel too old to run them, but as strict with the stack as 6.3 to 6.8.
    #[test]
    fn the_xdp_programs_pass_the_verifier() {
        Rig::run(|_| {
            let mut ebpf = load_xdp(None).unwrap();
            load_after_spread(&mut ebpf).unwrap();
            assert!(ebpf.programs().all(|(_, program)| program.fd().is_ok()));
        });
    }
}
