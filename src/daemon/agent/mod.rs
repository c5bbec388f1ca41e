//! The `bierd` program: the agent, wired to the kernel.
