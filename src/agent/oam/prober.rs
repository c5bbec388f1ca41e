//! Sending requests down a flow's tree, and gathering the replies (sections 4.3 and 4.6).

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::table::{Clock, Table};
use crate::agent::fabric::Fabric;
use crate::bier::BitString;
use crate::bier::header::{Header, PROTO_OAM, entropy};
use crate::bier::oam::{self, Downstream, Message, Tlv, code};
use crate::model::inquiry::{NextHop, Outcome, Probe, Response};
use crate::model::oam::Oam;
use crate::model::tables::Imposition;

const MOST_PROBES: usize = 8;
const MOST_RESPONSES: usize = 16_384;
const MOST_UNANSWERED: usize = 512;
const WAIT: Duration = Duration::from_millis(500);
const ATTEMPTS: u8 = 3;
/// A trace that takes longer ends with what it has.
const LONGEST: Duration = Duration::from_secs(20);

/// `Asker` says whom each result is for.
pub struct Prober<Asker> {
    clock: Clock,
    next_handle: u32,
    /// By the Sender's Handle.
    runs: BTreeMap<u32, Run<Asker>>,
}

pub struct Probed<Asker> {
    pub asker: Asker,
    pub probe: Probe,
    pub responses: Vec<Response>,
    pub outcome: Outcome,
}

struct Run<Asker> {
    asker: Asker,
    probe: Probe,
    /// With all but the TTL.
    header: Header,
    /// The bytes that the flow has between its BitString and its IP header.
    label_bytes: usize,
    packets: Vec<Packet>,
    /// By sequence number: which packet each request was, its TTL, and when it left.
    requests: Vec<(usize, u8, Instant)>,
    responses: Vec<Response>,
    bytes: u32,
    ttl: u8,
    attempts: u8,
    due: Instant,
    end: Instant,
}

/// One of those that the ingress makes of each of the flow's.
struct Packet {
    bift_id: u32,
    bits: BitString,
    is_te: bool,
    /// By their numbers.
    unanswered: BTreeSet<u32>,
}

impl<Asker> Prober<Asker> {
    pub fn new(clock: Clock, seed: u64) -> Self {
        Self {
            clock,
            next_handle: seed as u32,
            runs: BTreeMap::new(),
        }
    }

    pub fn has_handle(&self, handle: u32) -> bool {
        self.runs.contains_key(&handle)
    }

    pub fn is_full(&self) -> bool {
        self.runs.len() >= MOST_PROBES
    }

    /// The first requests leave with the next [`Self::advance`].
    pub fn start(
        &mut self,
        now: Instant,
        fabric: &Fabric,
        asker: Asker,
        probe: Probe,
        tree: &Imposition,
        label_bytes: usize,
    ) {
        let mut run = Run {
            asker,
            probe,
            header: Header {
                entropy: entropy(probe.flow.source.addr(), probe.flow.group.addr()),
                dscp: tree.treatment.dscp.unwrap_or(0),
                proto: PROTO_OAM,
                bfir_id: tree.bfir_id,
                ..Header::default()
            },
            label_bytes,
            packets: Vec::new(),
            requests: Vec::new(),
            responses: Vec::new(),
            bytes: 0,
            ttl: 0,
            attempts: 0,
            due: now,
            end: now + LONGEST,
        };
        for (bift_id, bits) in &tree.sets {
            if let Some(table) = Table::of(fabric, *bift_id) {
                run.add_packet(table, *bift_id, bits);
            }
        }
        self.next_handle = self.next_handle.wrapping_add(1);
        self.runs.insert(self.next_handle, run);
    }

    pub fn take_reply(&mut self, now: Instant, fabric: &Fabric, reply: Message) {
        let Some(run) = self.runs.get_mut(&reply.handle) else {
            return;
        };
        let Some(&(packet, ttl, sent)) = run.requests.get(reply.sequence as usize) else {
            return;
        };
        let mut response = Response {
            packet,
            depth: run.probe.is_trace.then_some(ttl),
            code: reply.code,
            round_trip_us: (now - sent).as_micros() as u32,
            ..Response::default()
        };
        for tlv in reply.tlvs {
            match tlv {
                Tlv::Bfer(id) => response.bfr_id = Some(id),
                Tlv::Bfr(prefix) => response.prefix = Some(prefix),
                Tlv::Interface(interface) => response.interface = interface.address(),
                Tlv::Downstream(mapping) => response.next.push(next_hop(&mapping)),
                Tlv::Details(details) => response.details = details,
                _ => {}
            }
        }
        let listed = || Table::of(fabric, run.packets[packet].bift_id)?.prefix_of(response.bfr_id?);
        response.prefix = response.prefix.or_else(listed);
        run.add_response(response);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.runs.values().map(|run| run.due).min()
    }

    /// Sends what is due, and returns the probes that have ended.
    pub fn advance(
        &mut self,
        now: Instant,
        fabric: &Fabric,
        port: &mut dyn Oam,
    ) -> Vec<Probed<Asker>> {
        let time = self.clock.ntp(now);
        let has_ended = |&handle: &u32, run: &mut Run<Asker>| {
            if now < run.due && !run.has_all_answers() {
                return false;
            }
            let Some(ttl) = run.next_ttl().filter(|_| now < run.end) else {
                return true;
            };
            run.attempts = if ttl == run.ttl { run.attempts + 1 } else { 1 };
            (run.ttl, run.due) = (ttl, now + WAIT);
            for packet in 0..run.packets.len() {
                run.send((now, time), (fabric, &mut *port), handle, packet);
            }
            false
        };
        let ended = self.runs.extract_if(.., has_ended);
        ended.map(|(_, run)| run.finish(fabric)).collect()
    }
}

fn next_hop(mapping: &Downstream) -> NextHop {
    NextHop {
        neighbor: mapping.neighbor,
        interface: mapping.interface.address(),
        mtu: mapping.mtu,
    }
}

impl<Asker> Run<Asker> {
    /// The ingress answers for itself.
    fn add_packet(&mut self, table: Table, bift_id: u32, bits: &BitString) {
        self.packets.push(Packet {
            bift_id,
            bits: bits.clone(),
            is_te: table.is_te(),
            unanswered: table.set_bits(bits.clone()).numbers().collect(),
        });
        self.add_response(Response {
            packet: self.packets.len() - 1,
            depth: Some(0),
            prefix: Some(table.fabric.config().router.bfr_prefix),
            bfr_id: table.sub_domain.bfr_id,
            code: table.verdict(&self.header, bits),
            next: table
                .downstream(&self.header, bits)
                .iter()
                .map(next_hop)
                .collect(),
            details: table.details(&self.header, bits),
            ..Response::default()
        });
    }

    /// A router's first answer is the one that tells its depth.
    fn add_response(&mut self, response: Response) {
        let identity = |it: &Response| {
            (
                it.packet,
                it.prefix,
                it.interface.filter(|_| it.prefix.is_none()),
            )
        };
        let is_known = self
            .responses
            .iter()
            .any(|it| identity(it) == identity(&response));
        if is_known || self.responses.len() >= MOST_RESPONSES {
            return;
        }
        let packet = &mut self.packets[response.packet];
        let is_bfer = [code::ONLY_BFER, code::ONE_OF_THE_BFERS].contains(&response.code);
        let own_id = response
            .bfr_id
            .filter(|_| is_bfer && !packet.is_te)
            .map(u32::from);
        for bit in response.details.bits.iter().chain(&own_id) {
            packet.unanswered.remove(bit);
        }
        self.responses.push(response);
    }

    fn is_whole(&self) -> bool {
        self.packets
            .iter()
            .all(|packet| packet.unanswered.is_empty())
    }

    fn at_depth(&self, depth: u8) -> impl Iterator<Item = &Response> + Clone {
        self.responses
            .iter()
            .filter(move |it| it.depth == Some(depth))
    }

    /// How many neighbours were sent the request at this TTL, and have not answered.
    fn owed(&self) -> usize {
        let above = self.at_depth(self.ttl.saturating_sub(1));
        let expected: usize = above
            .map(|it| it.next.len() + usize::from(it.details.is_diverting))
            .sum();
        expected.saturating_sub(self.at_depth(self.ttl).count())
    }

    /// Nobody knows how many routers a detour leads to, so its time must run out.
    fn has_all_answers(&self) -> bool {
        let is_open = || {
            self.at_depth(self.ttl.saturating_sub(1))
                .any(|it| it.details.is_diverting)
        };
        let has_new = self.at_depth(self.ttl).next().is_some();
        self.is_whole() || self.probe.is_trace && has_new && self.owed() == 0 && !is_open()
    }

    fn next_ttl(&self) -> Option<u8> {
        let may_repeat = self.attempts < ATTEMPTS;
        if self.is_whole() {
            return None;
        }
        if !self.probe.is_trace {
            return may_repeat.then_some(u8::MAX);
        }
        if self.ttl > 0 && self.owed() > 0 && may_repeat {
            return Some(self.ttl);
        }
        // In plain BIER, replies get past a router that does not answer.
        let silent_hops = u8::from(self.packets.iter().any(|packet| !packet.is_te));
        let last = (self.ttl.saturating_sub(silent_hops)..=self.ttl)
            .flat_map(|depth| self.at_depth(depth));
        let leads_on = last
            .into_iter()
            .any(|it| !it.next.is_empty() || it.details.is_diverting);
        self.ttl.checked_add(1).filter(|_| leads_on)
    }

    fn send(
        &mut self,
        (now, time): (Instant, u64),
        (fabric, port): (&Fabric, &mut dyn Oam),
        handle: u32,
        number: usize,
    ) {
        let packet = &self.packets[number];
        let Some(table) =
            Table::of(fabric, packet.bift_id).filter(|it| it.bift.bsl == packet.bits.bsl())
        else {
            return;
        };
        let mut tlvs = vec![Tlv::Original(table.set_bits(packet.bits.clone()))];
        if self.probe.is_trace {
            let left = packet
                .unanswered
                .iter()
                .map(|&bit| table.bift.bsl.locate(bit).1);
            tlvs.push(Tlv::Target(
                table.set_bits(BitString::new(table.bift.bsl, left)),
            ));
            tlvs.push(Tlv::Downstream(Downstream::in_a_request()));
        }
        tlvs.extend(packet.is_te.then_some(Tlv::RollCall));
        let request = Message {
            querier_format: oam::NTP,
            reply_mode: oam::REPLY_BY_BIER,
            handle,
            sequence: self.requests.len() as u32,
            sent: time,
            tlvs,
            ..Message::default()
        };
        let mut payload = request.to_bytes();
        let padded = self
            .probe
            .size
            .map_or(0, |size| usize::from(size) + self.label_bytes);
        payload.resize(payload.len().max(padded), 0);
        self.bytes = self
            .bytes
            .max((Header::LENGTH + table.bift.bsl.bytes() + payload.len()) as u32);
        self.requests.push((number, self.ttl, now));
        table.send(
            port,
            Header {
                ttl: self.ttl,
                ..self.header
            },
            &packet.bits,
            &payload,
        );
    }

    fn finish(self, fabric: &Fabric) -> Probed<Asker> {
        let mut unanswered = Vec::new();
        for packet in &self.packets {
            let table = Table::of(fabric, packet.bift_id).filter(|_| !packet.is_te);
            let bfer = |bit: u32| table?.prefix_of(bit.try_into().ok()?);
            unanswered.extend(packet.unanswered.iter().map(|&bit| (bit, bfer(bit))));
        }
        unanswered.truncate(MOST_UNANSWERED);
        Probed {
            asker: self.asker,
            probe: self.probe,
            responses: self.responses,
            outcome: Outcome {
                bytes: self.bytes,
                unanswered,
            },
        }
    }
}
