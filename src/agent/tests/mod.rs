//! The agent against scripted PCEs, on a simulated clock.
//!
//! An LSP's first word is its PLSP-ID, then the flags D 001, S 002, R 004, A 008, O 070 (up 010,
//! active 020), C 080 and N 100. An SRP starts with its flags and its number.

mod chen;
mod delegation;
mod fi_reports;
mod fragments;
mod ietf;
mod li;
mod limits;
mod links;
mod numbering;
mod paths;
mod requests;
mod session;

use std::net::Ipv4Addr;

use crate::api::Table;
use crate::pcep::script::*;
use crate::simulation::{Router, Scripted};

type Bench = Scripted<Router>;

const ONE_PCE: &str = "pce = [{ address = '198.51.100.1' }]";
const TWO_PCES: &str = "pce = [{ address = '198.51.100.1' }, { address = '198.51.100.2' }]";
const SOURCES: &str = "[[interface]]\nname = 'studio'\nsources = ['10.1.0.0/24']";
const CHANNEL: (Ipv4Addr, Option<Ipv4Addr>) = (
    Ipv4Addr::new(232, 1, 1, 1),
    Some(Ipv4Addr::new(10, 1, 0, 10)),
);

/// Router 192.0.2.1, with decap bit 1, and link bit 10 in sets 0 and 1. `top` has top-level keys.
fn config(top: &str, tables: &str) -> String {
    format!(
        "{top}
        router = {{ bfr-prefix = '192.0.2.1', neighbor-timeout = 0 }}
        [[sub-domain]]
        id = 0
        bift-id = 1000
        bfr-id = 1
        max-si = 2
        adjacencies = [
          {{ bit = 1, type = 'decap' }},
          {{ bit = 10, type = 'connected', interface = 'to-b', next-hop = '10.0.1.2' }},
          {{ bit = 266, type = 'connected', interface = 'to-b', next-hop = '10.0.1.2' }},
        ]
        [[interface]]
        name = 'lan'
        sub-domain = 0
        receivers = 'querier'
        fast-leave = true
        {tables}"
    )
}

/// Sub-domain 1, in which the router has a decap bit in each of the first `sets`.
fn many_sets(bsl: u32, sets: u32) -> String {
    let decaps = String::from_iter(
        (0..sets).map(|si| format!("{{ bit = {}, type = 'decap' }},", bsl * si + 1)),
    );
    format!(
        "[[sub-domain]]\nid = 1\nbift-id = 2000\nbfr-id = 1\nbsl = {bsl}\nmax-si = 255\nadjacencies = [{decaps}]"
    )
}

fn start(config: &str) -> Bench {
    Scripted::new(|now| Router::new(now, config, &["lan", "studio", "to-b"]))
}

/// With a session to its one PCE, past the synchronisation.
fn synchronised(capabilities: &str, tables: &str) -> Bench {
    let mut bench = start(&config(ONE_PCE, tables));
    bench.open(1, capabilities);
    assert_eq!(bench.take(1).pop(), Some(bytes(END_OF_SYNC)));
    bench
}

fn initiate(srp: u32, name: &str, flow: &str, ero: &str) -> String {
    format!(
        "PCInitiate[ SRP[00000000 {srp:08x} {IETF} {flow}] LSP[00000009 T17['{name}']] ERO[{ero}] ]"
    )
}

fn update(srp: u32, lsp: &str, ero: &str) -> String {
    format!("PCUpd[ SRP[00000000 {srp:08x} {IETF}] LSP[{lsp}] ERO[{ero}] ]")
}

/// The report of LSP 1, the path "tv", under ietf. One that is up has an RRO.
fn tv_report(srp: u32, flags: &str, more: &str, ero: &str) -> String {
    let rro = if u16::from_str_radix(flags, 16).unwrap() & 0x70 != 0 {
        format!("RRO[{ero}]")
    } else {
        String::new()
    };
    let ids = identifiers(1, 1);
    format!(
        "PCRpt[ SRP[00000000 {srp:08x} {IETF} {FLOW}] LSP[00001{flags} T17['tv'] {ids} {more}] ERO[{ero}] {rro} ]"
    )
}

/// Peer 1 creates the path "tv", with bits 2 and 10. Returns its ERO.
fn create_tv(bench: &mut Bench) -> String {
    let ero = ietf_set(0, &[2, 10]);
    bench.exchange(
        1,
        &initiate(1, "tv", FLOW, &ero),
        &tv_report(1, "099", "", &ero),
    );
    ero
}

fn on_registration(srp: u32, objects: &str) -> String {
    format!("PCUpd[ SRP[00000000 {srp:08x}] LSP[00001009] ERO[] {objects} ]")
}

fn registration(srp: u32, flags: &str, more: &str, objects: &str) -> String {
    format!(
        "PCRpt[ SRP[00000000 {srp:08x}] LSP[00001{flags} {SOURCE_NAME} {NO_RSVP} {more}] ERO[] {objects} ]"
    )
}

fn msr(flags: u8) -> String {
    format!(
        "MSR[0000000{flags} 0000 0000 {PREFIX} {} {GLOBAL}]",
        bier_info(1)
    )
}

fn error(srp: u32, setup: &str, kind: u8, value: u8) -> String {
    format!("PCErr[ SRP[00000000 {srp:08x} {setup}] ERROR[0000 {kind:02x} {value:02x}] ]")
}

fn close(reason: u8) -> String {
    format!("Close[ CLOSE[000000 {reason:02x}] ]")
}

impl Bench {
    /// The bits that the forwarder imposes on the flow of [`FLOW`].
    fn bits(&self) -> Vec<u32> {
        self.machine
            .flows()
            .remove("10.1.0.10,232.1.1.1")
            .unwrap_or_default()
    }

    fn set_member(&mut self, joined: bool) {
        self.with(|router, now| router.set_member(now, CHANNEL, joined));
    }
}
