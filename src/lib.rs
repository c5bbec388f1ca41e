//! BIER and BIER-TE multicast for Linux routers, under a PCEP controller.
//!
//! This library exists to serve the programs `bierd`, `bier-pce` and `bierctl`.
//! `docs/architecture.md` is the map of its modules.

mod agent;
mod api;
mod bgpls;
mod bier;
mod cli;
mod config;
mod daemon;
mod forward;
mod lab;
mod membership;
mod model;
mod netlink;
mod pce;
mod pcep;
mod pim;
#[cfg(any(test, fuzzing))]
#[cfg_attr(
    fuzzing,
    allow(dead_code, unused_imports, reason = "the tests use the rest")
)]
mod simulation;
mod sys;

#[cfg(fuzzing)]
pub use simulation::fuzz;

pub fn bierd() -> std::process::ExitCode {
    daemon::agent::main()
}

pub fn bier_pce() -> std::process::ExitCode {
    daemon::pce::main()
}

pub fn bierctl() -> std::process::ExitCode {
    cli::main(daemon::commands())
}
