//! The C library's heap.

/// Gives back what start-up used for the eBPF object and the state file. glibc would keep it.
pub fn release_freed() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
