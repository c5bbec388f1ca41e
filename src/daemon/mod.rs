//! The event loops, which connect the state machines to sockets and the clock.

mod taps;
