//! Socket options that no crate wraps.

use std::os::fd::{AsFd, AsRawFd};

use libc::c_int;
use nix::errno::Errno;

/// `T` must have the kernel's layout for that option.
pub fn set_option<T>(socket: impl AsFd, level: c_int, name: c_int, value: &T) -> nix::Result<()> {
    let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as u32);
    let fd = socket.as_fd().as_raw_fd();
    // SAFETY: the kernel reads at most `length` bytes, which `value` has.
    Errno::result(unsafe { libc::setsockopt(fd, level, name, pointer, length) }).map(drop)
}
