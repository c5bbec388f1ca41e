//! The event loops, which connect the state machines to sockets and the clock.

pub mod agent;
