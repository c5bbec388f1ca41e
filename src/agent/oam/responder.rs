//! Receiving a request and sending its reply (draft-ietf-bier-ping-23 sections 4.4 and 4.5).

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use tracing::warn;

use super::table::{Clock, Table};
use super::way_back::WayBack;
use crate::agent::fabric::Fabric;
use crate::bier::header::{Header, PROTO_OAM, Packet};
use crate::bier::oam::{self, Flaw, Interface, Message, SetBits, Tlv, code};
use crate::bier::{BitString, Encapsulation};
use crate::model::RateLimit;
use crate::model::oam::{Arrival, Oam};

/// With the longest headers, a reply still fits an MTU of 1,500 unless the BitString is very long.
const LONGEST_REPLY: usize = 1280;
const LONGEST_QUOTE: usize = 256;

pub struct Responder {
    clock: Clock,
    way_back: WayBack,
    answers: RateLimit<200, 200>,
}

/// What the responder leaves to others.
pub enum Reply {
    /// To a request of this router's own.
    Ours(Message),
    Datagram(SocketAddr, Vec<u8>),
}

/// A request, and how it came.
struct Request<'a> {
    table: Table<'a>,
    arrival: &'a Arrival,
    packet: Packet<'a>,
    message: Message,
    /// The offset at which it could not be read.
    flaw: Option<usize>,
}

impl Responder {
    pub fn new(clock: Clock) -> Self {
        Self {
            clock,
            way_back: WayBack::default(),
            answers: RateLimit::default(),
        }
    }

    /// `is_ours` knows the handles of this router's own requests.
    pub fn handle(
        &mut self,
        now: Instant,
        (fabric, port): (&Fabric, &mut dyn Oam),
        arrival: &Arrival,
        is_ours: impl Fn(u32) -> bool,
    ) -> Option<Reply> {
        let packet = Packet::parse(&arrival.packet).ok()?;
        let (message, flaw) = match Message::parse(packet.payload) {
            Ok(message) => (message, None),
            Err(Flaw::Malformed(message, offset)) => (message, Some(offset)),
            Err(Flaw::Foreign) => {
                // Section 4.1. The log has a rate limit of its own.
                warn!(
                    "an OAM packet of an unknown version or type has come on {}",
                    fabric.system().link_name(arrival.ifindex)
                );
                return None;
            }
        };
        if is_ours(message.handle) {
            return (message.is_reply && flaw.is_none()).then_some(Reply::Ours(message));
        }
        if message.is_reply {
            if packet.bits.is_empty() && packet.header.ttl > 1 && flaw.is_none() {
                self.way_back
                    .send(port, &message, packet.payload, packet.header.ttl - 1);
            }
            return None;
        }
        // Inside a detour, the BIFT-id is that of the detour's far end.
        let any_table = || Table::of(fabric, fabric.config().sub_domains.first()?.bift_id);
        let table = Table::of(fabric, packet.header.bift_id).or_else(any_table)?;
        self.way_back.note(now, table, arrival, &message);
        let request = Request {
            table,
            arrival,
            packet,
            message,
            flaw,
        };
        if !request.is_for_us() || !self.answers.admits(now) {
            return None;
        }
        let reply = request.reply(self.clock.ntp(now));
        let (bytes, bfir_id) = (reply.to_bytes(), request.packet.header.bfir_id);
        if reply.reply_mode == oam::REPLY_BY_UDP {
            let udp_port = fabric.config().router.ping_port?;
            return Some(Reply::Datagram(
                (table.prefix_of(bfir_id)?, udp_port.get()).into(),
                bytes,
            ));
        }
        if !send_by_bfr_id(table, port, bfir_id, &bytes) {
            self.way_back.send(port, &reply, &bytes, u8::MAX);
        }
        None
    }
}

/// Section 4.5, for plain BIER. False if no copy leaves for that BFR-id.
fn send_by_bfr_id(table: Table, port: &mut dyn Oam, bfr_id: u16, reply: &[u8]) -> bool {
    if table.is_te() || bfr_id == 0 {
        return false;
    }
    let (set, position) = table.bift.bsl.locate(bfr_id.into());
    let header = Header {
        ttl: u8::MAX,
        proto: PROTO_OAM,
        ..Header::default()
    };
    let its_table = Table::of(table.fabric, table.sub_domain.bift_id + set);
    its_table
        .filter(|its| its.sub_domain.id == table.sub_domain.id)
        .is_some_and(|its| {
            its.send(
                port,
                header,
                &BitString::new(its.bift.bsl, [position]),
                reply,
            )
        })
}

impl Request<'_> {
    fn all<T>(&self, pick: impl Fn(&Tlv) -> Option<&T>) -> Vec<&T> {
        self.message.tlvs.iter().filter_map(pick).collect()
    }

    fn targets(&self) -> Vec<&SetBits> {
        self.all(|tlv| {
            if let Tlv::Target(bits) = tlv {
                Some(bits)
            } else {
                None
            }
        })
    }

    fn has_roll_call(&self) -> bool {
        self.message.tlvs.contains(&Tlv::RollCall)
    }

    fn is_bfer(&self) -> bool {
        let verdict = self.table.verdict(&self.packet.header, &self.packet.bits);
        [code::ONLY_BFER, code::ONE_OF_THE_BFERS].contains(&verdict)
    }

    /// Section 4.1, and the Reply-Flag of section 4.4.
    fn is_for_us(&self) -> bool {
        let is_target = |target: &&SetBits| !(&target.bits & &self.packet.bits).is_empty();
        !self.arrival.is_passing
            && (self.packet.header.ttl <= 1 || self.has_roll_call() || self.is_bfer())
            && self.targets().first().is_none_or(is_target)
            && [oam::REPLY_BY_UDP, oam::REPLY_BY_BIER].contains(&self.message.reply_mode)
    }

    /// The checks of section 4.4 in their order: a return code, and for a fault its offset.
    fn fault(&self) -> Option<(u8, Option<usize>)> {
        let (tlvs, table) = (&self.message.tlvs, self.table);
        let offset_of = |is_faulty: fn(&Tlv) -> bool| {
            let place = tlvs.iter().position(is_faulty)?;
            Some(oam::TLVS_OFFSET + tlvs[..place].iter().map(Tlv::length).sum::<usize>())
        };
        let originals = self.all(|tlv| {
            if let Tlv::Original(bits) = tlv {
                Some(bits)
            } else {
                None
            }
        });
        let mappings = self.all(|tlv| {
            if let Tlv::Downstream(it) = tlv {
                Some(it)
            } else {
                None
            }
        });
        let is_elsewhere = |it: &&SetBits| {
            (it.set, it.sub_domain, it.bits.bsl())
                != (table.set, table.sub_domain.id, table.bift.bsl)
        };
        if self.flaw.is_none() && originals.first().is_some_and(is_elsewhere) {
            return Some((code::SET_MISMATCH, None));
        }
        let has_bad_format = ![oam::NTP, oam::PTP].contains(&self.message.querier_format);
        let malformed = (self.flaw)
            .or(has_bad_format.then_some(oam::FORMATS_OFFSET))
            .or((originals.len() != 1).then_some(oam::TLVS_OFFSET))
            .or(offset_of(|tlv| matches!(tlv, Tlv::Downstream(_)))
                .filter(|_| self.targets().len() != 1))
            .or(offset_of(|tlv| matches!(tlv, Tlv::Incoming(_))));
        if malformed.is_some() {
            return Some((code::MALFORMED, malformed));
        }
        let unknown = offset_of(|tlv| matches!(tlv, Tlv::Unknown(..oam::FIRST_OPTIONAL_TYPE, _)));
        if unknown.is_some() {
            return Some((code::UNSUPPORTED, unknown));
        }
        let own = [
            Some(table.fabric.config().router.bfr_prefix),
            self.interface().address(),
        ];
        let mut ours = mappings
            .iter()
            .filter(|it| mappings.len() == 1 || own.contains(&Some(it.neighbor)));
        if ours.any(|it| {
            it.bits
                .as_ref()
                .is_some_and(|sent| sent.bits != self.packet.bits)
        }) {
            return Some((code::MAPPING_MISMATCH, None));
        }
        let asks_for_ways = table.bift.encapsulation == Encapsulation::Mpls
            && mappings.iter().any(|it| it.has_multipath);
        let has_several = self
            .targets()
            .iter()
            .any(|target| target.numbers().count() > 1);
        (asks_for_ways && has_several).then_some((code::INVALID_MULTIPATH, None))
    }

    fn interface(&self) -> Interface {
        let (fabric, ifindex) = (self.table.fabric, self.arrival.ifindex);
        let is_ipv4 = fabric.config().router.bfr_prefix.is_ipv4();
        let addresses = fabric
            .system()
            .links()
            .get(&ifindex)
            .into_iter()
            .flat_map(|link| link.given_addresses());
        let best = addresses.min_by_key(|address: &IpAddr| address.is_ipv4() != is_ipv4);
        best.map_or(Interface::Index(ifindex), Interface::Address)
    }

    fn reply(&self, time: u64) -> Message {
        let (
            table,
            Packet {
                header,
                bits,
                payload,
            },
        ) = (self.table, &self.packet);
        let fault = self.fault();
        let mut tlvs = vec![
            Tlv::Incoming(table.set_bits(bits.clone())),
            Tlv::Interface(self.interface()),
            Tlv::Bfr(table.fabric.config().router.bfr_prefix),
        ];
        tlvs.extend(
            table
                .sub_domain
                .bfr_id
                .filter(|_| self.is_bfer())
                .map(Tlv::Bfer),
        );
        if let Some((_, Some(offset))) = fault {
            tlvs.push(Tlv::Erroneous(
                offset as u32,
                payload[..payload.len().min(LONGEST_QUOTE)].into(),
            ));
        }
        tlvs.extend(
            self.has_roll_call()
                .then(|| Tlv::Details(table.details(header, bits))),
        );
        if fault.is_none()
            && self
                .message
                .tlvs
                .iter()
                .any(|tlv| matches!(tlv, Tlv::Downstream(_)))
        {
            let room = LONGEST_REPLY
                .saturating_sub(oam::TLVS_OFFSET + tlvs.iter().map(Tlv::length).sum::<usize>());
            tlvs.extend(fit(table.downstream(header, bits), room));
        }
        Message {
            is_reply: true,
            responder_format: oam::NTP,
            code: fault.map_or_else(|| table.verdict(header, bits), |(code, _)| code),
            received: time,
            tlvs,
            ..self.message
        }
    }
}

/// To name every neighbour matters more than to give its BitString.
fn fit(mappings: Vec<oam::Downstream>, mut room: usize) -> Vec<Tlv> {
    let whole = Vec::from_iter(mappings.iter().cloned().map(Tlv::Downstream));
    if whole.iter().map(Tlv::length).sum::<usize>() <= room {
        return whole;
    }
    let bare = mappings
        .into_iter()
        .map(|it| Tlv::Downstream(oam::Downstream { bits: None, ..it }));
    bare.take_while(|tlv| {
        room.checked_sub(tlv.length())
            .map(|left| room = left)
            .is_some()
    })
    .collect()
}
