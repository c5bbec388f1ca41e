//! The fuzz targets for hellos, and for the objects that number a domain.

use std::sync::Arc;

use bytes::Bytes;

use super::{Router, Scripted};
use crate::api::{Request, Table};
use crate::config::agent::AgentConfig;
use crate::config::pce::PceConfig;
use crate::model::stream::StreamEvent;
use crate::pce::Pce;
use crate::pcep::script::*;

const AGENT: &str = "
router = { bfr-prefix = '192.0.2.1', name = 'a' }
pce = [{ address = '198.51.100.1' }]
interface = [{ name = 'lan', receivers = 'querier' }, { name = 'to-*', discover = true }]";
const PCE: &str =
    "pce = { listen = ['198.51.100.200:4189'], allow = ['198.51.100.0/24'], hold-time = 2 }";
/// The ifindex of the agent's link.
const PORT: u32 = 2;
/// Where the first greeting's challenge and response are, in a hello with no address.
const CHALLENGE: usize = 158;
const RESPONSE: usize = 166;

thread_local! {
    static CONFIGS: (Arc<AgentConfig>, Arc<PceConfig>) =
        (super::router::parse(AGENT), PceConfig::parse(PCE).unwrap().0.into());
}

/// Each piece has an octet for its kind, and two for its length.
fn pieces(mut data: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    let next = move || {
        let &[kind, high, low] = data.split_off(..3)?.first_chunk()?;
        let length = usize::from(u16::from_be_bytes([high, low]));
        Some((kind, data.split_off(..length.min(data.len()))?))
    };
    std::iter::from_fn(next).take(8)
}

fn piece(kind: u8, script: &str) -> Vec<u8> {
    let body = bytes(script);
    [&[kind][..], &(body.len() as u16).to_be_bytes(), &body].concat()
}

fn links_message(kind: u8, body: &[u8]) -> StreamEvent {
    let padding = vec![0; body.len().next_multiple_of(4) - body.len()];
    let length = |header: usize| ((header + body.len() + padding.len()) as u16).to_be_bytes();
    let parts = [
        &[0x20, 252][..],
        &length(8),
        &[253, kind << 4],
        &length(4),
        body,
        &padding,
    ];
    StreamEvent::Received(Bytes::from(parts.concat()))
}

/// Pieces of an even kind are hellos, which are given the answer to the last challenge. The others
/// are assignments.
pub fn agent(data: &[u8]) {
    let config = CONFIGS.with(|configs| configs.0.clone());
    let mut bench = Scripted::new(|now| Router::with_config(now, config, &["lan", "to-b"]));
    bench.open(1, &format!("{EVERYTHING} {OUR_EXTENSIONS}"));
    for (kind, piece) in pieces(data) {
        if kind % 2 == 0 {
            let (mut frame, ours) = (
                piece.to_vec(),
                bench.machine.hellos.pop().unwrap_or_default().1,
            );
            if let Some((theirs, ours)) = frame
                .get_mut(RESPONSE..RESPONSE + 8)
                .zip(ours.get(CHALLENGE..RESPONSE))
            {
                theirs.copy_from_slice(ours);
            }
            bench.with(|router, now| router.agent.handle_frame(now, PORT, &frame));
        } else {
            bench.event(1, links_message(5, piece));
        }
        bench.wait(0.02 + f64::from(kind >> 5));
    }
    bench.ask(Request::Status);
    bench.show(Table::Bift);
    bench.peers.clear();
    bench.with(|router, now| router.restart(now, true));
    bench.wait(1.0);
}

/// The low bit of a piece's kind chooses one of two routers, and the next a neighbourhood or a holding.
pub fn pce(data: &[u8]) {
    let config = CONFIGS.with(|configs| configs.1.clone());
    let mut bench = Scripted::new(|now| Pce::new(now, config, Default::default()));
    for peer in [1, 2] {
        bench.dial(peer);
        bench.open(peer, &format!("{EVERYTHING} {OUR_EXTENSIONS}"));
        bench.send(peer, END_OF_SYNC);
    }
    for (kind, piece) in pieces(data) {
        bench.event(1 + kind % 2, links_message(4 + (kind & 2), piece));
        bench.wait(0.02 + f64::from(kind >> 5));
    }
    bench.ask(Request::Status);
    bench.show(Table::Links);
    bench.ask(Request::Forget {
        router: "192.0.2.3".into(),
    });
    bench.wait(3.0);
}

fn assigned(mode: u8, id: u8, lists: &str, link: &str) -> String {
    format!(
        "00000001 00000077 00000002 00000001 00{mode:02x}0100 000003e8 00{id:02x} 0000 T10[e0] T11[e080] {lists} T15[{link}]"
    )
}

fn link(near: &str, far: u8, far_interface: &str, bits: &str) -> String {
    let cable = cable(near, format_args!("192.0.2.{far}"), far_interface);
    format!("{cable} 00000077 00000001 00{far:02x} {bits}")
}

pub fn for_the_agent() -> Vec<Vec<u8>> {
    let hello = |sequence: u8| {
        let (theirs, ours) = (mapped("192.0.2.2"), mapped("192.0.2.1"));
        piece(
            0,
            &format!(
                "034249455200 020000000b01 88b5 'BIER' 01000001 00*15 {sequence:02x} 000005dc 000003e8 {theirs} \
             'to-a' 00*12 'b' 00*63 {ours} 00*16 00000077 00000001"
            ),
        )
    };
    let te = assigned(0, 1, "T12[01] T14[0001]", &link("to-b", 2, "to-a", "0009"));
    let bfers = format!("T13[00000002 {}]", mapped("192.0.2.2"));
    let plain = assigned(1, 1, &bfers, &link("to-b", 2, "to-a", ""));
    [te, plain]
        .map(|given| [hello(1), hello(2), piece(1, &given), hello(3)].concat())
        .into()
}

pub fn for_the_pce() -> Vec<Vec<u8>> {
    let router = |own: u8, more: &str, holding: &str| {
        let far = 3 - own;
        let cable = cable("to", format_args!("192.0.2.{far}"), "to");
        let prefix = mapped(format_args!("192.0.2.{own}"));
        let neighborhood =
            format!("00000003 00*4 {prefix} T6['r'] T7[{cable} 0000000a 000005dc 00*8] {more}");
        [piece(own - 1, &neighborhood), piece(own + 1, holding)].concat()
    };
    let holding = |own: u8| {
        assigned(
            0,
            own,
            &format!("T14[000{own}]"),
            &link("to", 3 - own, "to", "0009"),
        )
    };
    let written = format!(
        "T8[00000100 000003e8 0005 0001 80] T9[00000005 80000001 00*64] T9[00000006 81000001 'to' 00*14 {} 00*32]",
        mapped("192.0.2.2")
    );
    vec![
        [router(1, "", "00000001"), router(2, "", "00000001")].concat(),
        [router(1, "", &holding(1)), router(2, "", &holding(2))].concat(),
        [router(1, &written, "00000001"), router(2, "", &holding(2))].concat(),
    ]
}
