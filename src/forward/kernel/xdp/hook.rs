//! The program's place in a driver: a pinned link.
//!
//! Attaching or detaching makes many drivers reset. The pin lets the next agent swap the program
//! instead, which they do without loss.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::Context;
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::{ProgramError, Xdp, XdpMode};

const PREFIX: &str = "xdp-";

#[derive(Clone, Debug, thiserror::Error)]
pub enum Refusal {
    #[error("another XDP program is attached")]
    Busy,
    #[error("its driver has no native XDP")]
    Unsupported,
    #[error("its index is that of {0} but for a multiple of 4096")]
    Twin(String),
    #[error("the CPUs cannot have the queues and the program that `spread` needs ({0})")]
    NoQueues(String),
    #[error("its driver refused the program, as most do with an MTU above 3500 ({0})")]
    Other(String),
}

fn pin_of(pin_dir: &Path, ifindex: u32) -> PathBuf {
    pin_dir.join(format!("{PREFIX}{ifindex}"))
}

pub fn attach(program: &mut Xdp, pin_dir: &Path, ifindex: u32) -> Result<(), Refusal> {
    let pin = pin_of(pin_dir, ifindex);
    if take_over(program, &pin).is_ok() {
        return Ok(());
    }
    detach(pin_dir, ifindex);
    let id = match program.attach_to_if_index(ifindex, XdpMode::Driver) {
        Err(ProgramError::SyscallError(error)) => match error.io_error.kind() {
            ErrorKind::ResourceBusy | ErrorKind::AlreadyExists => return Err(Refusal::Busy),
            _ => Err(error.io_error.into()),
        },
        attached => attached.map_err(anyhow::Error::from),
    };
    let pinned = id.and_then(|id| {
        FdLink::try_from(program.take_link(id)?)?
            .pin(pin)
            .context("pinning")
    });
    pinned
        .map(drop)
        .map_err(|error| Refusal::Other(format!("{error:#}")))
}

fn take_over(program: &mut Xdp, pin: &Path) -> anyhow::Result<()> {
    let id = program.attach_to_link(FdLink::from(PinnedLink::from_pin(pin)?).try_into()?)?;
    // Only the pin may hold the link.
    Ok(program.take_link(id).map(drop)?)
}

pub fn detach(pin_dir: &Path, ifindex: u32) {
    // The only failure is a pin that is not there.
    let _ = fs::remove_file(pin_of(pin_dir, ifindex));
}

pub fn detach_all_but(pin_dir: &Path, is_kept: impl Fn(u32) -> bool) -> io::Result<()> {
    for entry in fs::read_dir(pin_dir)? {
        let name = entry?.file_name();
        let ifindex = name
            .to_str()
            .and_then(|name| name.strip_prefix(PREFIX)?.parse().ok());
        if let Some(ifindex) = ifindex.filter(|&ifindex| !is_kept(ifindex)) {
            detach(pin_dir, ifindex);
        }
    }
    Ok(())
}
