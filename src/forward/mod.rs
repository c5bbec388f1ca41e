//! The two forwarders: an eBPF program, and threads on packet sockets.
//!
//! They make the same copies, byte for byte, and count the same drops. Both segment, fragment and
//! answer oversize packets with the code in `output`; the eBPF program reaches it through a ring.

mod counters;
mod echo;
mod error;
mod filter;
mod headers;
mod ip;
mod kernel;
mod oam;
mod offload;
mod output;
mod tally;
#[cfg(test)]
mod tests;
mod userspace;
mod worker;

use std::path::Path;

use crate::model::Forwarder;
use crate::model::tables::{ForwardError, ForwarderChoice as Choice};
pub use echo::Echoer;
use kernel::Kernel;
use userspace::Userspace;
#[cfg(any(test, fuzzing))]
pub use userspace::fuzz::fuzz;

/// Whatever an earlier agent left goes on forwarding until [`Forwarder::start`].
pub fn open(choice: Choice, pin_dir: &Path) -> Result<Box<dyn Forwarder>, ForwardError> {
    const CONFIGURED: &str = "as configured";

    let why = match choice {
        Choice::Userspace => return Ok(Box::new(Userspace::open(pin_dir, CONFIGURED.into())?)),
        Choice::Kernel => CONFIGURED,
        Choice::Auto => "the eBPF program loaded",
    };
    match Kernel::open(pin_dir, why) {
        Ok(kernel) => Ok(Box::new(kernel)),
        Err(refusal) if kernel::is_attached()? => Err(ForwardError(format!(
            "{refusal}; the program that an earlier agent attached is left running \
             (to replace it, set forwarder = \"userspace\" or run bierd --flush)"
        ))),
        Err(refusal) if choice == Choice::Kernel => Err(refusal),
        Err(refusal) => match Userspace::open(pin_dir, refusal.0.clone()) {
            Ok(userspace) => Ok(Box::new(userspace)),
            Err(error) => Err(ForwardError(format!("{refusal}; and {error}"))),
        },
    }
}

/// Removes the eBPF program from every link of this namespace, and its pinned maps.
pub fn flush(pin_dir: &Path) -> Result<(), ForwardError> {
    kernel::flush(pin_dir)
}
