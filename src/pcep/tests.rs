//! The codec on generated items, on damaged bytes, and on other implementations' messages.

use std::net::IpAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use ipnet::IpNet;

use super::item::Item;
use super::model::{EndPoints, Flowspec, LeafType, LspError, NoPath, Operational, Setup, SrpFlow};
use super::object::*;
use super::*;
use crate::bier::{BitString, Bsl, Flow, Objective, Rd, Tree};
use crate::model::Secret;
use crate::model::stream::StreamEvent;
use crate::simulation::Dice;

struct Maker {
    dice: Dice,
    dialect: Dialect,
}

impl Maker {
    fn new(seed: u64) -> Self {
        let mut maker = Self {
            dice: Dice(seed),
            dialect: Dialect::default(),
        };
        maker.dialect.chen_sets = maker.maybe(|maker| maker.bsl(5));
        maker
    }

    fn flag(&mut self) -> bool {
        self.dice.one_in(2)
    }

    fn number(&mut self, bits: u32) -> u32 {
        self.dice.below(1 << bits) as u32
    }

    fn maybe<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.flag().then(|| make(self))
    }

    fn some<T>(
        &mut self,
        least: usize,
        most: usize,
        mut make: impl FnMut(&mut Self) -> T,
    ) -> Vec<T> {
        (0..least + self.dice.below(most - least + 1))
            .map(|_| make(self))
            .collect()
    }

    fn octets(&mut self, least: usize) -> Vec<u8> {
        self.some(least, 9, |maker| maker.number(8) as u8)
    }

    fn bsl(&mut self, longest: usize) -> Bsl {
        Bsl::from_code(1 + self.dice.below(longest) as u8).unwrap()
    }

    fn address(&mut self, ipv6: bool) -> IpAddr {
        if ipv6 {
            std::array::from_fn::<u8, 16, _>(|_| self.number(8) as u8).into()
        } else {
            self.number(32).to_be_bytes().into()
        }
    }

    fn prefix(&mut self, ipv6: bool) -> IpNet {
        let length = self.dice.below(if ipv6 { 129 } else { 33 });
        IpNet::new_assert(self.address(ipv6), length as u8).trunc()
    }

    fn rd(&mut self) -> Rd {
        Rd(u64::from(self.maybe(|maker| maker.number(32)).unwrap_or(0)).to_be_bytes())
    }

    fn flow(&mut self) -> Flow {
        let ipv6 = self.flag();
        Flow::new(
            self.rd(),
            self.maybe(|maker| maker.prefix(ipv6)),
            self.prefix(ipv6),
        )
    }

    fn info(&mut self) -> Option<BierInfo> {
        self.maybe(|maker| BierInfo {
            sub_domain: maker.number(8) as u8,
            bfr_id: maker.number(16) as u16,
            bsl: maker.bsl(7),
        })
    }

    fn label(&mut self) -> Option<u32> {
        self.maybe(|maker| maker.number(20))
    }

    fn route(&mut self, setup: Setup) -> Option<Route> {
        let bsl = self.dialect.chen_sets.unwrap_or(self.bsl(5));
        let tree = Tree::new(
            self.number(8) as u8,
            self.some(0, 20, |maker| maker.number(10)),
        );
        let route = Route::of(&tree, bsl, setup, &self.dialect)?;
        assert_eq!(
            route.path().unwrap().map(|path| path.tree),
            Some(tree).filter(|tree| !tree.is_empty())
        );
        Some(route)
    }

    fn lsp(&mut self) -> Lsp {
        let ipv6 = self.flag();
        Lsp {
            treatment: None,
            plsp_id: self.number(20),
            delegate: self.flag(),
            sync: self.flag(),
            remove: self.flag(),
            administrative: self.flag(),
            operational: self.dice.pick(&[
                Operational::Down,
                Operational::Up,
                Operational::Active,
                Operational::GoingUp,
            ]),
            created: self.flag(),
            p2mp: self.flag(),
            fragment: self.flag(),
            merge: self.maybe(|maker| {
                if maker.flag() {
                    crate::bier::Merge::Rtp
                } else {
                    crate::bier::Merge::SecondTree([maker.number(20)].into())
                }
            }),
            name: self.maybe(|maker| maker.octets(1).into()),
            identifiers: self.maybe(|maker| Identifiers {
                tunnel_id: maker.number(32),
                bfr_prefix: maker.address(ipv6),
                bfr_id: maker.number(16) as u16,
                sub_domain: maker.number(8) as u8,
            }),
            rsvp: self.maybe(|maker| {
                maker
                    .maybe(|maker| RsvpIdentifiers::P2mp {
                        sender: maker.address(ipv6),
                    })
                    .unwrap_or(RsvpIdentifiers::PointToPoint)
            }),
            error: self.maybe(|maker| LspError(maker.number(4))),
        }
    }

    fn add_li_objects(&mut self, item: &mut Item) {
        item.msr = self.maybe(|maker| Msr {
            bier: maker.flag(),
            register: maker.flag(),
            authenticated: maker.flag(),
            auxiliary: Secret::new(&maker.octets(0)),
            source: Some(maker.flow().group),
            info: maker.info(),
            vpn: Vpn {
                rd: maker.rd(),
                label: maker.label(),
            },
        });
        item.mri = self.maybe(|maker| Mri {
            bier: maker.flag(),
            subscribe: maker.flag(),
            flow: maker.flow(),
            info: maker.info(),
            label: maker.label(),
        });
        item.fis = self.some(0, 2, |maker| {
            let bits = BitString::new(maker.bsl(7), maker.some(0, 9, |maker| 1 + maker.number(6)));
            let set = Set {
                sub_domain: maker.number(8) as u8,
                si: maker.number(8) as u8,
                bits,
            };
            Fi {
                bier: maker.flag(),
                forward: maker.flag(),
                flow: maker.flow(),
                set,
                label: maker.label(),
            }
        });
        item.mrs = self.some(0, 2, |maker| Mrs {
            flow: Flow {
                rd: Rd::GLOBAL,
                ..maker.flow()
            },
            receivers: maker.number(32),
        });
    }

    fn item(&mut self) -> (Kind, Item) {
        let kind = self.dice.pick(&[
            Kind::Request,
            Kind::Reply,
            Kind::Report,
            Kind::Update,
            Kind::Initiate,
        ]);
        let (setup, ipv6) = (
            self.dice.pick(&[Setup::Rsvp, Setup::Ietf, Setup::Chen]),
            self.flag(),
        );
        let assist = self.maybe(|maker| {
            maker
                .dice
                .pick(&[Assist::Join, Assist::Leave, Assist::FindIngress])
        });
        let mut item = Item {
            rp: kind.is_computation().then(|| Rp {
                id: self.number(32),
                setup,
                p2mp: self.flag(),
                fragment: self.flag(),
                supply_objective: self.flag(),
            }),
            srp: Some(Srp {
                remove: self.flag(),
                assist: assist.filter(|_| setup == Setup::Chen),
                flow: self.maybe(|maker| SrpFlow {
                    flow: maker.flow(),
                    wrapped: maker.flag(),
                }),
                ..Srp::new(self.number(32), setup)
            }),
            lsp: Some(self.lsp()),
            end_points: self.some(0, 2, |maker| EndPoints {
                leaf_type: maker.dice.pick(&[
                    LeafType::New,
                    LeafType::Removed,
                    LeafType::Movable,
                    LeafType::Fixed,
                ]),
                source: maker.address(ipv6),
                leaves: maker.some(0, 3, |maker| maker.address(ipv6)),
            }),
            no_path: self.maybe(|maker| NoPath {
                reasons: maker.number(8),
            }),
            unreachable: self.some(0, 2, |maker| maker.address(ipv6)),
            ero: self.route(setup),
            rro: self.route(setup),
            objective: self.maybe(|maker| {
                maker.dice.pick(&[
                    Objective::ShortestPath,
                    Objective::MinCost,
                    Objective::MinBitSets,
                    Objective::MinBitDistance,
                ])
            }),
            flowspecs: self.some(0, 2, |maker| {
                let flow = maker.maybe(Self::flow);
                Flowspec {
                    speaker: maker.octets(0),
                    id: 1 + maker.number(20),
                    ipv6: flow.is_some_and(|flow| flow.group.addr().is_ipv6()),
                    flow,
                }
            }),
            ingresses: self.some(0, 2, |maker| Ingress {
                address: maker.address(ipv6),
                cost: maker.number(32),
            }),
            ..Item::default()
        };
        self.add_li_objects(&mut item);
        (kind, item)
    }

    fn encode(&self, kind: Kind, item: &Item) -> BytesMut {
        let mut out = BytesMut::new();
        assert!(kind.write(&mut out, |out| item.write(out, kind, &self.dialect.points)));
        out
    }
}

#[test]
fn what_is_encoded_decodes_to_itself() {
    for seed in 0..3000 {
        let mut maker = Maker::new(seed);
        let (kind, item) = maker.item();
        let mut message = Message::split(&mut maker.encode(kind, &item))
            .unwrap()
            .unwrap();
        assert_eq!(
            Item::read(&mut message, &maker.dialect),
            Ok((item, None)),
            "seed {seed}"
        );
        assert_eq!(
            (message.kind, message.next_class()),
            (kind, None),
            "seed {seed}"
        );
    }
}

/// The events of a session that is up and is sent these bytes, and what it says of them.
fn hear(role: Role, input: &[u8]) -> (Vec<Event>, Option<String>, u64) {
    let (now, timer) = (Instant::now(), Duration::from_secs(30));
    let settings = Settings {
        role,
        keepalive: timer,
        dead_timer: timer,
        dialect: Dialect::default(),
    };
    let mut session = Session::new(now, settings, "peer".into(), 0);
    let opening = script::bytes(&(script::open(script::EVERYTHING) + "Keepalive[]"));
    session.handle_stream(now, StreamEvent::Received(opening.into()));
    assert_eq!(session.poll_event(now), Some(Event::Up));
    let (input, mut events) = (bytes::Bytes::copy_from_slice(input), Vec::new());
    let memory = allocation_counter::measure(|| {
        session.handle_stream(now, StreamEvent::Received(input));
        // Each event is dealt with before the next is read.
        while let Some(event) = session.poll_event(now) {
            events.extend((events.len() < 4).then_some(event));
        }
    });
    (
        events,
        session.status().last_error.clone(),
        memory.bytes_max,
    )
}

#[test]
fn no_damage_makes_a_session_panic_loop_or_allocate_much() {
    let mut refused = 0;
    for seed in 0..6000 {
        let mut maker = Maker::new(seed);
        let (kind, item) = maker.item();
        let mut input = maker.encode(kind, &item);
        for _ in 0..1 + maker.dice.below(4) {
            let (at, any) = (maker.dice.below(input.len()), maker.number(8) as u8);
            input[at] = maker.dice.pick(&[0, 1, 4, 0xff, any]);
        }
        let role = if matches!(kind, Kind::Report | Kind::Request) {
            Role::Pce
        } else {
            Role::Pcc
        };
        let (_, error, memory) = hear(role, &input);
        refused += usize::from(error.is_some());
        assert!(
            memory <= 4096 + 16 * input.len() as u64,
            "seed {seed}: {memory} bytes for {}",
            input.len()
        );
    }
    assert!((600..5400).contains(&refused), "{refused}");
}

#[test]
fn the_densest_messages_allocate_a_small_multiple_of_their_length() {
    for (role, message, object) in [
        (Role::Pce, "PCRpt", "LSP[00000000]"),
        (Role::Pcc, "PCUpd", "SRP[00*8]"),
        (Role::Pcc, "PCUpd", "ENDPOINTS[00*4]"),
        (Role::Pcc, "PCUpd", "MRS[00*8 T65524[00*8]]"),
        (Role::Pcc, "PCRep", "UNREACH[00*400]"),
        (Role::Pcc, "PCErr", "ERROR[00*4]"),
        (Role::Pcc, "PCNtf", "NOTIFICATION[00*4]"),
    ] {
        let input = script::bytes(&format!(
            "{message}[{}]",
            object.repeat(65_000 / script::bytes(object).len())
        ));
        let (_, _, memory) = hear(role, &input);
        assert!(
            memory <= 16 * input.len() as u64,
            "{object}: {memory} bytes for {}",
            input.len()
        );
    }
}

#[test]
#[ignore = "needs BIERD_SAMPLES"]
fn opendaylights_messages_decode_and_are_taken_or_refused_for_a_known_reason() {
    let root = Path::new(&std::env::var("BIERD_SAMPLES").expect("BIERD_SAMPLES names the samples"))
        .join("public/odl-pcep-bin");
    let mut refusals = Vec::new();
    let files = ["ietf-stateful", "impl"]
        .into_iter()
        .flat_map(|folder| std::fs::read_dir(root.join(folder)).unwrap());
    for file in std::collections::BTreeSet::from_iter(files.map(|entry| entry.unwrap().path())) {
        let input = std::fs::read(&file).unwrap();
        let mut message = Message::split(&mut input[..].into())
            .unwrap()
            .expect("a whole message");
        while let Some(decoded) = message.next_object(&Dialect::default()).unwrap() {
            assert_eq!(decoded.fault, None, "{file:?}");
        }
        let role = if matches!(message.kind, Kind::Report | Kind::Request) {
            Role::Pce
        } else {
            Role::Pcc
        };
        let sent = hear(role, &input)
            .1
            .and_then(|error| Some(error.strip_prefix("sent: ")?.to_owned()));
        refusals.extend(
            sent.map(|error| format!("{}: {error}", file.strip_prefix(&root).unwrap().display())),
        );
    }
    let expected = [
        "ietf-stateful/Pcinit.bin: the new LSP has no name (error 10/8)",
        "impl/Open.1.bin: a second Open came (error 1/1)",
        "impl/PCReq.5.bin: objective function 6 is not computed here (error 4/4)",
        "impl/PCReq.9.bin: a tree cannot be computed under SRRO (error 4/1)",
        "impl/Pcinit.bin: the new LSP has no name (error 10/8)",
    ];
    assert_eq!(refusals, expected);
}
