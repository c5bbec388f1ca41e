//! The real programs, run in network namespaces and on loopback.

mod commands;
mod controller;
mod discovery;
mod forwarding;
mod insight;
mod main_job;
mod membership;
mod operations;
mod pcep;
mod protection;
mod released;
mod routers;
mod sessions;
mod support;
mod traffic;
mod vm;
