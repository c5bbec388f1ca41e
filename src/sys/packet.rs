//! Batched packet sockets, for the userspace forwarder.
