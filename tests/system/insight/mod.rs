//! Seeing a domain from one seat: `ping`, `trace`, `why`, channels, the API and the map.

mod api;
mod browser;
mod channels;
mod echo_bytes;
mod http;
mod losses;
mod map;
mod probes;

use crate::support::topologies::FLOWS;

const SOURCE: &str = FLOWS[0].0;
const GROUP: &str = FLOWS[0].1;
/// Links stay as they are, however slow the machine.
const NO_ECHOES: &str = "lab.config.router = { echo-interval = 0, neighbor-timeout = 0 }";
const TV1: &str =
    "pce = [{ name = 'pce', config.channel = [{ group = '232.1.1.1', name = 'tv1' }] }]";
