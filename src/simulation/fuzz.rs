//! What `scripts/fuzz` runs. Each target feeds one parser, and then whatever acts on its result.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use etherparse::checksum::Sum16BitWords;

use super::router::LAN;
use super::{Machine, Router, Scripted, fuzz_numbering, fuzz_oam};
use crate::api::{Request, Service, Table};
use crate::config::domain::Domain;
use crate::config::pce::PceConfig;
use crate::daemon::journal::format;
use crate::model::network::NetworkEvent;
use crate::model::stream::{Protocol, StreamEvent, StreamId};
use crate::pce::Pce;
use crate::pcep::script::*;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Inputs that get far.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 13] = [
    Target {
        name: "oam",
        run: fuzz_oam::run,
        seeds: fuzz_oam::seeds,
    },
    Target {
        name: "pim",
        run: pim,
        seeds: || {
            scripts(&[
                "12 20000100 00010002 0069 00140004 00000007 0a 20000200 00010002 0069 22 23000100 0100 10.200.0.1 0001 00d2 01000020 232.1.1.1 00010000 01000420 10.7.0.10
                 1a 25000210 01000020 232.1.1.1 0100 10.7.0.10 0000006e 00000014 22 23000120 0100 10.200.0.1 0001 00d2 01000020 232.1.1.1 00000001 01000720 10.7.0.10",
                "20 20000101 00010002 0069 00180012 0200 2001:db8::1 46 23000101 0200 fe80::1 0001 00d2 02000080 ff3e::1 00010000 02000480 2001:db8::7",
            ])
        },
    },
    Target {
        name: "discovery",
        run: fuzz_numbering::agent,
        seeds: fuzz_numbering::for_the_agent,
    },
    Target {
        name: "numbering",
        run: fuzz_numbering::pce,
        seeds: fuzz_numbering::for_the_pce,
    },
    Target {
        name: "pcep-agent",
        run: pcep_agent,
        seeds: pcep_for_the_agent,
    },
    Target {
        name: "pcep-pce",
        run: pcep_pce,
        seeds: pcep_for_the_pce,
    },
    Target {
        name: "igmp",
        run: |data| membership(data, false),
        seeds: || {
            scripts(&[
                "0c 16000000 239.1.1.1 00*4 10 22000000 00000001 04000000 239.1.1.2 10 110a0000 00*4 027d0001 10.1.0.10",
            ])
        },
    },
    Target {
        name: "mld",
        run: |data| membership(data, true),
        seeds: || {
            scripts(&[
                "18 83000000 00*4 ff05::1 2c 8f000000 00000001 05000001 ff3e::1 2001:db8::1 1c 82000000 000a0000 00*16 027d0000",
            ])
        },
    },
    Target {
        name: "bier",
        run: crate::forward::fuzz,
        seeds: || {
            scripts(&[
                "0000 00*12 ab37 003e8140 00100000 00040001 00*7 0f 45000020 00004000 10110000 10.1.0.10 232.1.1.1 13881388 000c0000 00*4",
                "0008 00*12 86dd 60000000 00201110 2001:db8::1 ff3e::1 13881388 00200000 00*24",
                "0000 00*12 0800 450000c8 00000000 1011c01b 10.1.0.10 232.1.1.1 00*180",
                "0000 00*12 0800 45000034 00004000 40110000 192.0.2.9 192.0.2.1 c00019eb 00200000 003e8140 50100000 00020001 00*7 0f 000641ff",
            ])
        },
    },
    Target {
        name: "bgp-ls",
        run: bgp_ls,
        seeds: || {
            scripts(&[
        "005f 400101 00 400200 400504 00000064 800e2a 400447 04 192.0.2.2 00 0001 001d 05 00*8 T256[T512[0000fde8] T515[192.0.2.2]]
         801d21 T64992[00000000 00020000] T64991[00000000 00140003] 0402 0005 'alpha'
         0082 400101 00 400200 400504 00000064 800e4e 400447 04 192.0.2.2 00 0002 0041 05 00*8 T256[T512[0000fde8] T515[192.0.2.2]]
         T257[T512[0000fde8] T515[192.0.2.1]] T259[10.0.1.2] T260[10.0.1.1] 801d20 T64990[00000000 00090000] T64993[04111170] T64994[003003e8] T999[]",
    ])
        },
    },
    Target {
        name: "mdb",
        run: mdb,
        seeds: || {
            scripts(&[
                "07000000 01000000 34000100 30000100 2c000100 02000000 0000 0000 239.1.1.1 00*12 0800 0000 08000400 10.1.0.10 00*4",
                "07000000 01000000 40000100 3c000100 38000100 02000000 0000 0000 239.1.1.1 00*12 0800 0000 08000100 10270000 10000200 0c000100 08000200 20030000",
            ])
        },
    },
    Target {
        name: "state-file",
        run: state_file,
        seeds: state_files,
    },
    Target {
        name: "control",
        run: control,
        seeds: requests,
    },
];

const AGENT: &str = "
router = { bfr-prefix = '192.0.2.1', name = 'a', neighbor-timeout = 0 }
pce = [{ address = '198.51.100.1' }]
sub-domain = [{ id = 0, bift-id = 1000, bfr-id = 1, max-si = 1, adjacencies = [{ bit = 1, type = 'decap' }, { bit = 257, type = 'decap' },
  { bit = 10, type = 'connected', interface = 'gone', next-hop = '10.0.1.2' }, { bit = 266, type = 'connected', interface = 'studio', next-hop = '10.0.2.2' }] }]
path = [{ name = 'own', group = '232.9.9.9', egress = ['192.0.2.3'] }]
interface = [
  { name = 'lan', receivers = 'querier', fast-leave = true, max-groups = 8, ssm-map = [{ group = '232.1.0.0/16', source = '10.1.0.10' }] },
  { name = 'studio', sources = ['10.1.0.0/24'], upstream-join = true },
]";

const PCE: &str = "
pce = { listen = ['198.51.100.200:4189'], allow = ['198.51.100.0/24'] }
bgp = { as = 65000, listen = ['198.51.100.200:179'] }";

const DOMAIN: &str = "
router = [{ name = 'a', bfr-prefix = '192.0.2.1', bfr-id = 1, decap = [1] }, { name = 'c', bfr-prefix = '192.0.2.3', bfr-id = 3, decap = [3] }]
link = [{ ends = ['a', 'c'], bits = [[10, 9]] }]";

thread_local! {
    static WITH_PIM: Arc<crate::config::agent::AgentConfig> = {
        let mut config = CONFIGS.with(|configs| crate::config::agent::AgentConfig::clone(&configs.0));
        config.interfaces.iter_mut().for_each(|interface| interface.pim = true);
        config.into()
    };
    /// Parsing them would take most of each run.
    static CONFIGS: (Arc<crate::config::agent::AgentConfig>, Arc<PceConfig>, Domain) =
        (super::router::parse(AGENT), PceConfig::parse(PCE).unwrap().0.into(), Domain::parse(DOMAIN).unwrap());
}

fn scripts(scripts: &[impl AsRef<str>]) -> Vec<Vec<u8>> {
    scripts
        .iter()
        .map(|script| bytes(script.as_ref()))
        .collect()
}

fn with_extensions() -> String {
    format!("{EVERYTHING} {OUR_EXTENSIONS}")
}

fn agent() -> Scripted<Router> {
    Scripted::new(|now| {
        Router::with_config(
            now,
            CONFIGS.with(|configs| configs.0.clone()),
            &["lan", "studio"],
        )
    })
}

/// With a router that has registered a source and joined its flow.
fn pce() -> Scripted<Pce> {
    let mut bench = Scripted::new(|now| {
        CONFIGS.with(|(_, config, domain)| Pce::new(now, config.clone(), domain.clone()))
    });
    bench.dial(1);
    bench.open(1, &with_extensions());
    let head = |plsp_id| {
        format!(
            "SRP[00*8 {IETF}] LSP[0000{plsp_id}01b {}] ERO[]",
            identifiers(plsp_id, 1)
        )
    };
    bench.send(1, &format!("PCRpt[ {} MSR[00000006 00*4 {PREFIX}] {} MRI[00030000 {SOURCE_AND_GROUP}] ] {END_OF_SYNC}", head(1), head(2)));
    bench
}

/// Lets the timers run, and reads back what the input has left.
fn finish<M: Machine>(mut bench: Scripted<M>, seconds: f64) {
    bench.ask(Request::Status);
    [Table::Paths, Table::Groups, Table::Sources]
        .into_iter()
        .for_each(|table| drop(bench.show(table)));
    bench.wait(seconds);
}

fn pcep_agent(data: &[u8]) {
    let mut bench = agent();
    match data.get(1) {
        Some(1) => drop(bench.connect(1)),
        _ => bench.open(1, &with_extensions()),
    }
    bench.event(1, StreamEvent::Received(Bytes::copy_from_slice(data)));
    finish(bench, 61.0);
}

fn pcep_for_the_agent() -> Vec<Vec<u8>> {
    let set = ietf_set(0, &[1]);
    scripts(&[
        our_open()
            + "Keepalive[] PCNtf[ NOTIFICATION[0000 0201 T2[00000005]] ] PCErr[ RP[00*7 01] ERROR[0000 0501] ]",
        format!(
            "PCInitiate[ SRP[00*7 01 {IETF} {FLOW}] LSP[00000109 T17['tv']] ENDPOINTS.3[00000001 192.0.2.1 192.0.2.3] ERO[{set}] OF[00080000] ] PCUpd[ SRP[00*7 02 {CHEN}] LSP[00003009] ERO[3f08 0000 0101 0001] FLOWSPEC[00000001 00010000 T24['p'] T52[{FLOW}]] ] PCInitiate[ SRP[00000001 00000003] LSP[00003000] ]"
        ),
        format!(
            "PCUpd[ SRP[00*7 01] LSP[00002009] ERO[] MSR[00000007 00*4 {PREFIX}] {} MRS[00040000 00000002 {SOURCE_AND_GROUP}] ]",
            fi(0, &[1])
        ),
        format!(
            "PCRep[ RP![00001000 00000001 {IETF}] ERO[{set}] NOPATH[00*4 T1[00000080]] UNREACH[192.0.2.3] ]"
        ),
        format!(
            "M252[ O253.2[00*7 0a T3[00000009] T4[00000002] T5[000007d0 00000001 00000002 0000010a]] O253.3[01002020 00*8 10.1.0.10 232.1.1.1] ] PCInitiate[ SRP[00*7 01 {IETF} {FLOW}] LSP[00000009 T17['tv'] T65528[00000001 00000101]] ERO[{set}] ]"
        ),
    ])
}

fn pcep_pce(data: &[u8]) {
    let mut bench = pce();
    bench.event(1, StreamEvent::Received(Bytes::copy_from_slice(data)));
    finish(bench, 121.0);
}

fn pcep_for_the_pce() -> Vec<Vec<u8>> {
    let (set, ids) = (ietf_set(0, &[1]), identifiers(3, 1));
    scripts(&[
"M252[ O253[00000001 000005dc 192.0.2.1 T1[000003e8] T2[00021e07 0000000a 00000003 000005dc 192.0.2.3]] O253.3[02002020 00*8 10.1.0.10 232.1.1.1] ]".into(),
        format!(
            "PCRpt[ SRP[00*7 02 {IETF} {FLOW}] LSP[00003099 T17['path/x'] {ids}] ENDPOINTS.3[00000003 192.0.2.1 192.0.2.3] ERO[{set}] ] PCRpt[ LSP[00002004] ]"
        ),
        format!(
            "PCRpt[ SRP[00000004 00000000 {CHEN} T257[0002 0018 0.0.0.0 239.1.1.0]] LSP[00004018 {ids}] ERO[] ] PCErr[ SRP[00*7 02] ERROR[0000 1801] ]"
        ),
        format!(
            "PCRpt[ SRP[00*8 {IETF}] LSP[00001029 {}] ERO[] {} {} ]",
            identifiers(1, 1),
            fi(0, &[1]),
            fi(1, &[])
        ),
        format!(
            "PCReq[ RP![00001000 00000001 {IETF}] ENDPOINTS.3![00000001 192.0.2.1 192.0.2.3] OF[80010000] RP![00*7 02 {CHEN}] SRP[0000000c 00000002 {CHEN} {FLOW}] ]"
        ),
    ])
}

/// The input's pieces, each after a length of this many octets.
fn pieces(mut data: &[u8], width: usize) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = data
            .split_off(..width)?
            .iter()
            .fold(0, |sum, &octet| sum << 8 | usize::from(octet));
        data.split_off(..length.min(data.len()))
    })
}

/// Each piece is a message, which is given sound headers and its checksum. The whole is also tried
/// as a frame.
fn membership(data: &[u8], is_mld: bool) {
    let mut bench = agent();
    for piece in pieces(data, 1).filter(|piece| piece.len() >= 4) {
        let mut message = [&piece[..2], &[0, 0], &piece[4..]].concat();
        let mut head = bytes(&if is_mld {
            format!(
                "3333 00000016 020000000063 86dd 60000000 {:04x} 0001 fe80::{:x} ff02::16 3a000502 00000100",
                8 + piece.len(),
                piece[2]
            )
        } else {
            format!(
                "01005e000016 020000000063 0800 46c0 {:04x} 00000000 01020000 10.200.0.{} 224.0.0.22 94040000",
                24 + piece.len(),
                piece[2]
            )
        });
        let pseudo = if is_mld {
            [&head[22..54], &[0, piece.len() as u8, 0, 58]].concat()
        } else {
            Vec::new()
        };
        let checksum = |bytes: &[u8]| {
            Sum16BitWords::new()
                .add_slice(bytes)
                .ones_complement()
                .to_ne_bytes()
        };
        let sum = checksum(&[&pseudo[..], &message].concat());
        message[2..4].copy_from_slice(&sum);
        if !is_mld {
            let sum = checksum(&head[14..]);
            head[24..26].copy_from_slice(&sum);
        }
        bench.with(|router, now| {
            router.agent.handle_frame(
                now,
                LAN + u32::from(piece[3] == 1),
                &[head, message].concat(),
            )
        });
        bench.wait(f64::from(piece[3] & 0xf0) / 100.0);
    }
    bench.with(|router, now| router.agent.handle_frame(now, LAN, data));
    finish(bench, 3.0);
}

/// Each piece is a message. In place of its checksum it has its sender, its family and a pause.
fn pim(data: &[u8]) {
    let mut bench = agent();
    bench.with(|router, now| router.agent.configure(now, WITH_PIM.with(Arc::clone)));
    for piece in pieces(data, 1).filter(|piece| piece.len() >= 4) {
        let address = match piece[3] & 1 {
            0 => [10, 200, 0, piece[2]].into(),
            _ => [0xfe80, 0, 0, 0, 0, 0, 0, piece[2].into()].into(),
        };
        let from = crate::membership::Host {
            address,
            mac: Default::default(),
        };
        let frame = crate::pim::frame(from, [&piece[..2], &[0, 0], &piece[4..]].concat());
        bench.with(|router, now| router.agent.handle_frame(now, LAN, &frame));
        bench.wait(f64::from(piece[3] & 0xf0) / 50.0);
    }
    bench.with(|router, now| router.agent.handle_frame(now, LAN, data));
    drop(bench.ask(Request::Show {
        table: Table::Pim,
        filter: Default::default(),
    }));
    finish(bench, 4.0);
}

/// Each piece is the attributes of an UPDATE. The whole is also tried as messages.
fn bgp_ls(data: &[u8]) {
    let (mut bench, id) = (
        pce(),
        StreamId {
            protocol: Protocol::Bgp,
            accepted: true,
            serial: 9,
        },
    );
    let message = |kind: u8, body: &[u8]| {
        [
            &[0xff; 16][..],
            &(19 + body.len() as u16).to_be_bytes(),
            &[kind],
            body,
        ]
        .concat()
    };
    let opening = [
        message(1, &bytes("04 fde8 0000 192.0.2.2 08 0206 0104 4004 0047")),
        message(4, &[]),
    ];
    let updates = pieces(data, 2)
        .filter(|piece| piece.len() < 4000)
        .map(|piece| message(2, &[&(piece.len() as u32).to_be_bytes(), piece].concat()));
    let (local, remote) = (
        ([198, 51, 100, 200], 179).into(),
        ([198, 51, 100, 2], 9).into(),
    );
    bench.with(|pce, now| pce.handle_stream(now, id, StreamEvent::Opened { local, remote }));
    for bytes in opening
        .into_iter()
        .chain(updates)
        .chain([[&[0xff; 16], data].concat()])
    {
        bench.with(|pce, now| pce.handle_stream(now, id, StreamEvent::Received(bytes.into())));
        bench.wait(0.02);
    }
    bench.ask(Request::Dot {
        highlight: Some(Default::default()),
    });
    finish(bench, 2.0);
}

fn mdb(data: &[u8]) {
    crate::netlink::mdb::note_expiries(&mut Default::default(), data);
    let mut bench = agent();
    for kind in [libc::RTM_NEWMDB, libc::RTM_DELMDB] {
        for (_, event) in crate::netlink::mdb::changes(kind, data) {
            bench.with(|router, now| router.agent.handle_network(now, NetworkEvent::Mdb(event)));
        }
    }
}

/// The input is tried as a file, and as a record that is given its checksum.
fn state_file(data: &[u8]) {
    let sealed = [
        format!("{}{:08x} ", format::header(), crc32fast::hash(data)).as_bytes(),
        data,
        b"\n",
    ]
    .concat();
    if let Ok(records) = format::read(data).or(format::read(&sealed)) {
        let mut bench = agent();
        bench.machine.disk = records;
        bench.peers.clear();
        bench.with(|router, now| router.restart(now, true));
        bench.open(1, &with_extensions());
        finish(bench, 61.0);
    }
}

fn state_files() -> Vec<Vec<u8>> {
    let saved = pcep_for_the_agent().into_iter().skip(1).map(|messages| {
        let mut bench = agent();
        bench.open(1, &with_extensions());
        bench.with(|router, now| router.set_member(now, ([239, 1, 1, 1].into(), None), true));
        bench.event(
            1,
            StreamEvent::Received(messages[..messages.len().min(260)].to_vec().into()),
        );
        serde_json::to_vec(&bench.machine.disk).unwrap()
    });
    saved.collect()
}

fn control(data: &[u8]) {
    if let Ok(request) = serde_json::from_slice::<Request>(data) {
        agent().machine.ask(Instant::now(), request.clone());
        let mut bench = pce();
        bench.ask(request);
        finish(bench, 0.0);
    }
}

fn requests() -> Vec<Vec<u8>> {
    let requests = [
        r#"{"command":"show","table":"paths","filter":{"source":"10.1.0.0/24","group":"ff3e::/32","name":"t","interface":"lan","limit":3}}"#,
        r#"{"command":"why","source":"10.1.0.10","group":"232.1.1.1","rd":"0:0"}"#,
        r#"{"command":"dot","highlight":{}}"#,
        r#"{"command":"clear","what":"pce"}"#,
        r#"{"command":"path-add","name":"x","flow":{"rd":"0:0","group":"232.1.0.0/16","source":"10.1.0.0/24"},"sub-domain":0,"ingress":"192.0.2.1","egress":["192.0.2.3"],"objective":"min-cost"}"#,
    ];
    requests.map(Vec::from).into()
}

#[test]
fn no_target_panics_on_its_seeds_or_on_damaged_copies_of_them() {
    let mut dice = super::Dice(0);
    for target in TARGETS {
        for mut input in (target.seeds)() {
            for _ in 0..10 {
                assert!(
                    std::panic::catch_unwind(|| (target.run)(&input)).is_ok(),
                    "{}: {}",
                    target.name,
                    hex::encode(&input)
                );
                let at = dice.below(input.len());
                input[at] = dice.below(256) as u8;
            }
        }
    }
}
