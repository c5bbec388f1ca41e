//! The two forwarders: eBPF in the kernel, and packet sockets in userspace.
