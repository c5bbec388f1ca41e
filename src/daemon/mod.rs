//! The event loops, which connect the state machines to sockets and the clock.
//!
//! A daemon is one thread. Its loop, in `agent` or `pce`, owns the state machine, and a `Host`
//! feeds that from two bounded queues:
//!
//! ```text
//! PCEP and BGP streams, a task each ─► Transport ─► reports ───┐
//! ControlSocket and HttpServer, a task for each client         ├─► Host ─► Service
//!                                    └─► Inbox ───► questions ─┘
//! ```
//!
//! No task touches the state. A client's task asks for a table one page at a time, so each page
//! takes its turn among the sessions' events. Whatever can block has a thread of its own: the log,
//! the state file's `Journal`, and the agent's readings of its config and of the bridges' timers.

pub mod agent;
mod control;
mod host;
mod http;
mod inbox;
pub mod journal;
mod log;
mod options;
pub mod pce;
mod runtime;
mod server;
mod systemd;
mod transport;

pub use options::commands;
