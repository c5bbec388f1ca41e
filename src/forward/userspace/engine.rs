//! What happens to one frame. The checks come in the same order as in the eBPF program, so that
//! both count a drop under the same cause.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::echo;
use super::ingresses::{Choice, Heard, Ingresses};
use super::merges::{Merges, Numbered};
use super::oam::Observations;
use super::shards::Shards;
use super::tables::{Tables, Tally};
use crate::bier::echo::{Echo, REQUEST_TTL};
use crate::bier::header::{
    self, ETHERTYPE_BIER, ETHERTYPE_MPLS, Header, MPLS_IN_UDP, MPLS_NIBBLE, PROTO_DOWNSTREAM_LABEL,
    PROTO_OAM, PROTO_UPSTREAM_LABEL,
};
use crate::bier::{Action, Bift, Encapsulation, Mac, Mark, Treatment};
use crate::forward::counters::{Count, Counters};
use crate::forward::headers::{Original, payload_ip};
use crate::forward::ip::{self, ETHERNET_HEADER, Ip, Packets, UDP_HEADER};
use crate::forward::offload;
use crate::forward::output::{Envelope, Output, TooBig, ethernet_header};
use crate::forward::tally::*;
use crate::model::network::LinkKind;
use crate::model::oam::Tag;
use crate::model::tables::{DeliveryKey, INWARD, Marking, Port, Stream};
use crate::sys::inward::LOOPBACK;
use crate::sys::packet::Offload;

const BOTTOM_OF_STACK: u32 = 0x100;

/// Handles a batch of frames from one port, all by the same tables.
pub struct Engine<'a> {
    pub tables: &'a Tables,
    pub counters: &'a Counters,
    pub ingresses: &'a Shards<Ingresses>,
    pub merges: &'a Merges,
    pub output: &'a mut Output,
    pub headers: &'a mut Vec<u8>,
    pub now: Instant,
    pub ifindex: u32,
    pub port: &'a Port,
    /// Set while the frame in hand is an echo.
    pub echo: Option<echo::Place>,
    pub observations: &'a Observations,
    /// Set while it is another OAM packet: the bytes from its header on, and whether it is only passing.
    pub oam: Option<(usize, bool)>,
    /// Set while it is counted for `why`.
    pub tag: Option<Tag>,
    /// The frame in hand is leaving by the port.
    pub is_outgoing: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Carrier {
    Link(Encapsulation),
    Tunnel,
    /// The tunnel of another router's local repair.
    Detour,
}

/// What became of a packet's copies.
#[derive(Default)]
struct Outcome {
    decap: bool,
    too_big: bool,
}

impl Engine<'_> {
    /// `segments` is only room to work in.
    pub fn handle(&mut self, frame: &mut [u8], offload: Offload, segments: &mut Packets) {
        (self.is_outgoing, self.tag) = (offload.is_outgoing, None);
        if let (Some((start, field)), 0) = (offload.checksum, offload.segment_size) {
            ip::finish_checksum(frame, start, field);
        }
        let Some((ethernet, packet)) = frame.split_first_chunk_mut::<ETHERNET_HEADER>() else {
            return;
        };
        let sender = Mac(std::array::from_fn(|index| ethernet[6 + index]));
        let refusal = (!self.port.core).then_some(Count::NotCore);
        let result = match ip::read_u16(ethernet, 12) {
            ETHERTYPE_BIER => self.receive(packet, Carrier::Link(Encapsulation::Ethernet), refusal),
            ETHERTYPE_MPLS => self.receive(packet, Carrier::Link(Encapsulation::Mpls), refusal),
            ethertype => match Ip::parse(packet).filter(|ip| ip::ethertype(ip.source) == ethertype)
            {
                None => Ok(()),
                Some(ip) if offload.is_outgoing && !ip.is_flow => Ok(()),
                Some(ip) if offload.is_uncut => {
                    let size = (self.port.mtu as usize).saturating_sub(ip.header + 8);
                    offload::cut(segments, packet, &ip, size);
                    self.handle_segments(segments, &ip, sender)
                }
                Some(ip) if offload.segment_size == 0 => self.handle_ip(packet, &ip, sender),
                Some(ip) => {
                    segments.segment(packet, &ip, offload.segment_size);
                    self.handle_segments(segments, &ip, sender)
                }
            },
        };
        if let Err(cause) = result {
            self.count_drop(cause);
        }
        if let Some((length, is_passing)) = self.oam.take()
            && offload.segment_size == 0
            && let Some(header) = frame.len().checked_sub(length)
        {
            self.observations
                .arrivals
                .push(self.ifindex, frame, header, is_passing);
        }
        if let Some(place) = self.echo.take()
            && offload.segment_size == 0
            && frame.starts_with(&self.port.mac.0)
            && echo::turn_round(frame, place)
        {
            self.output.send_uncounted(self.ifindex, frame);
        }
    }

    fn tally(&self, place: u32) {
        self.tag.inspect(|&tag| self.observations.tally(tag, place));
    }

    fn count_drop(&self, cause: Count) {
        self.counters.count(cause);
        self.tally(PLACE_DROPPED | cause as u32);
    }

    fn handle_segments(
        &mut self,
        segments: &mut Packets,
        ip: &Ip,
        sender: Mac,
    ) -> Result<(), Count> {
        for index in 0..segments.len() {
            let segment = segments.get_mut(index);
            if let Some(ip) = Ip::parse(segment)
                && let Err(cause) = self.handle_ip(segment, &ip, sender)
            {
                self.count_drop(cause);
            }
        }
        match segments.len() {
            0 if ip.is_flow && !self.port.sources.is_empty() => Err(Count::Coalesced),
            _ => Ok(()),
        }
    }

    fn handle_ip(&mut self, packet: &mut [u8], ip: &Ip, sender: Mac) -> Result<(), Count> {
        if ip.is_flow {
            return self.enter(packet, ip, sender);
        }
        let (is_bare_core, udp) = (self.port.is_bare_core(), &packet[ip.header..]);
        let is_for_the_link = is_bare_core
            && self
                .port
                .addresses
                .iter()
                .any(|net| net.addr() == ip.destination);
        let Some(settings) = self.tables.settings.as_ref().filter(|settings| {
            ip.is_udp
                && udp.len() >= UDP_HEADER
                && ip::read_u16(udp, 2) == MPLS_IN_UDP
                && (ip.destination == settings.bfr_prefix || is_for_the_link)
        }) else {
            return Ok(());
        };
        let is_admitted =
            is_bare_core || self.port.routed && settings.routed_from.contains(&ip.source);
        let lacks_checksum = ip.source.is_ipv6() && ip::read_u16(udp, 6) == 0;
        if is_admitted && (usize::from(ip::read_u16(udp, 4)) != udp.len() || lacks_checksum) {
            return Err(Count::Malformed);
        }
        if is_admitted && ip.has_bad_checksum(packet) {
            return Err(Count::BadChecksum);
        }
        let refusal = (!is_admitted).then_some(Count::NotAdmitted);
        self.receive(
            &mut packet[ip.header + UDP_HEADER..],
            Carrier::Tunnel,
            refusal,
        )
    }

    /// RFC 8296 section 2. `refusal` is why BIER is not accepted from here. MPLS traffic that does
    /// not look like BIER is somebody else's, and is not counted.
    fn receive(
        &mut self,
        packet: &mut [u8],
        carrier: Carrier,
        refusal: Option<Count>,
    ) -> Result<(), Count> {
        let form = match carrier {
            Carrier::Link(form) => form,
            Carrier::Tunnel | Carrier::Detour => Encapsulation::Mpls,
        };
        let is_mpls = form == Encapsulation::Mpls;
        let Some((mut header, _)) = Header::split(packet) else {
            return match refusal {
                Some(_) if is_mpls => Ok(()),
                _ => Err(refusal.unwrap_or(Count::Malformed)),
            };
        };
        self.tag = self.observations.counted_tag(&header);
        let bift = self.tables.bifts.get(&header.bift_id).filter(|bift| {
            refusal.is_none() && (carrier != Carrier::Link(form) || bift.encapsulation == form)
        });
        let Some(bift) = bift else {
            let looks_like_bier =
                !is_mpls || header.bottom_of_stack && header.nibble == MPLS_NIBBLE;
            // A refused echo is no lost traffic, and its sender will say that it does not return.
            let looks_like_echo = header.proto == PROTO_OAM && header.ttl <= REQUEST_TTL;
            if looks_like_bier && !looks_like_echo {
                return Err(refusal.unwrap_or(Count::UnknownBiftId));
            }
            return Ok(());
        };
        check(&header, carrier, bift)?;
        let length = packet.len();
        let has_label = header.proto == PROTO_UPSTREAM_LABEL;
        let after_bits = packet
            .get(Header::LENGTH + bift.bsl.bytes()..)
            .filter(|_| has_label);
        let mark = after_bits.and_then(Mark::parse);
        let label_length = mark.map_or(usize::from(has_label) * 4, |_| Mark::LENGTH);
        let (head, payload) = packet[Header::LENGTH..]
            .split_at_mut_checked(bift.bsl.bytes() + label_length)
            .ok_or(Count::Malformed)?;
        let (bits, label) = head.split_at(bift.bsl.bytes());
        let is_empty = || bits.iter().all(|byte| *byte == 0);
        match header.proto {
            PROTO_DOWNSTREAM_LABEL if carrier == Carrier::Detour => {}
            PROTO_DOWNSTREAM_LABEL if is_empty() => {
                return self.receive(payload, Carrier::Detour, None);
            }
            PROTO_DOWNSTREAM_LABEL => {
                let inner = Header::split(payload).filter(|(inner, _)| inner.proto == PROTO_OAM);
                self.oam = inner.map(|_| (payload.len(), true));
            }
            PROTO_OAM if carrier != Carrier::Detour && Echo::parse(payload).is_some() => {
                self.echo = Some(echo::Place {
                    header: length,
                    payload: payload.len(),
                });
                return Ok(());
            }
            PROTO_OAM => {
                self.oam = Some((length, false));
                // The last hop of a trace, and a reply that is passed back by hand, are no lost traffic.
                if header.ttl <= 1 || is_empty() {
                    return Ok(());
                }
            }
            _ => {}
        }
        header.ttl = header.ttl.checked_sub(1).ok_or(Count::BierTtlExpired)?;
        self.counters.count(Count::Received);
        self.tally(PLACE_ARRIVED | self.ifindex);

        let original = Original {
            header,
            form: Some(form),
            bits,
            label,
            payload,
            own_dscp: None,
        };
        if !self.replicate(&original, bift, None).decap || header.proto == PROTO_OAM {
            return Ok(());
        }
        let ip = payload_ip(&header, payload).ok_or(Count::BadPayload)?;
        if !ip.is_flow && label.is_empty() {
            return self.pass_ping(payload, &ip);
        }
        let label = match label.first_chunk().copied().map(u32::from_be_bytes) {
            None => 0,
            Some(entry) if entry & BOTTOM_OF_STACK != 0 && (entry >> 12 != 0 || mark.is_some()) => {
                entry >> 12
            }
            Some(_) => return Err(Count::BadPayload),
        };
        self.deliver(
            payload,
            &Some(ip).filter(|ip| ip.is_flow).ok_or(Count::BadPayload)?,
            label,
            (header.bfir_id, mark),
            None,
        )
    }

    /// Other vendors' "ping bier" is an ICMP echo request for our BFR-prefix. The stack answers it,
    /// by unicast.
    fn pass_ping(&mut self, packet: &[u8], ip: &Ip) -> Result<(), Count> {
        let own = self.tables.settings.as_ref().map(|it| it.bfr_prefix);
        if !ip.is_echo_request(packet) || own != Some(ip.destination) {
            return Err(Count::BadPayload);
        }
        let envelope = Envelope {
            ifindex: LOOPBACK,
            mtu: u16::MAX.into(),
            counter: None,
            headers: &ethernet_header(Mac::default(), Mac::default(), ip::ethertype(ip.source)),
            may_fragment: false,
        };
        // What does not fit is counted there.
        let _ = self.output.send(&envelope, packet);
        Ok(())
    }

    fn hold(&self) -> Duration {
        let settings = self.tables.settings.as_ref();
        settings.map_or(Duration::ZERO, |settings| settings.ingress_hold)
    }

    fn enter(&mut self, packet: &mut [u8], ip: &Ip, sender: Mac) -> Result<(), Count> {
        let Port { label, sources, .. } = self.port;
        if sources.is_empty() {
            return Ok(());
        }
        let key = delivery_key(*label, ip);
        self.tag = self.observations.mark_of(&key);
        let is_allowed = sources.iter().any(|net| net.contains(&ip.source));
        let flow = match (
            self.tables.flow(*label, ip.source, ip.destination),
            is_allowed,
        ) {
            (Some(flow), true) => flow,
            // These may be our own deliveries.
            (_, false) if self.is_outgoing || self.port.kind == LinkKind::Loopback => return Ok(()),
            (Some(_), false) => return Err(Count::SourceNotAllowed),
            (None, true) => {
                self.tables.count_watched(*label, ip.source, ip.destination);
                self.observations.note_unwatched(key, packet.len());
                return Err(Count::NoFlow);
            }
            (None, false) => return Ok(()),
        };
        let arrival = (self.ifindex, self.now);
        if self.port.shares_sources
            && !self
                .ingresses
                .of(key)
                .is_chosen_port(key, arrival, self.hold())
        {
            return Err(Count::OtherInterface);
        }
        check_ttl(ip, &flow.tally)?;
        ip::decrement_ttl(packet);
        flow.tally.traffic.charge(packet.len());
        self.counters.count(Count::Ingress);
        self.tally(PLACE_ENTERED);

        let Treatment {
            police_kbps, dscp, ..
        } = flow.value.treatment;
        if let Some((_, bits)) = flow.value.sets.first().filter(|_| police_kbps > 0) {
            let bytes = packet.len() as u64 + u64::from(Treatment::overhead(bits.bsl()));
            if !self
                .ingresses
                .of(key)
                .is_within_rate(key, self.now, bytes, police_kbps)
            {
                return Err(Count::Policed);
            }
        }
        dscp.inspect(|&dscp| ip::set_dscp(packet, dscp));
        let entry =
            label << 12 | u32::from(dscp.unwrap_or(ip.dscp) >> 3) << 9 | BOTTOM_OF_STACK | 255;
        let marking = flow.value.marking;
        let counter = match marking {
            Marking::Numbered { .. } => self.ingresses.of(key).next_number(key),
            Marking::None | Marking::Rtp => 0,
        };
        let (bfir_id, sets) = (flow.value.bfir_id, &flow.value.sets);
        let mut all = Outcome::default();
        for (index, (bift_id, bits)) in sets.iter().enumerate() {
            let mark = match marking {
                Marking::None => None,
                Marking::Rtp => Some(Mark::RTP),
                Marking::Numbered { first_sets } => {
                    Some(Mark::numbered(counter, index >= first_sets))
                }
            };
            let (marked, bare) = (mark.map(|mark| mark.to_bytes(entry)), entry.to_be_bytes());
            let (proto, entry) = match (&marked, label) {
                (Some(marked), _) => (PROTO_UPSTREAM_LABEL, &marked[..]),
                (None, 0) => (ip.version(), &[][..]),
                (None, _) => (PROTO_UPSTREAM_LABEL, &bare[..]),
            };
            let original = Original {
                header: Header {
                    ttl: flow.value.ttl,
                    bsl_code: bits.bsl().code(),
                    entropy: header::entropy(ip.source, ip.destination),
                    oam: self.tag.map_or(0, |tag| tag.colour),
                    proto,
                    bfir_id,
                    ..Header::default()
                },
                form: None,
                bits: bits.as_bytes(),
                label: entry,
                payload: packet,
                own_dscp: None,
            };
            match self.tables.bifts.get(bift_id) {
                None => self.count_drop(Count::UnknownBiftId),
                Some(bift) if bift.bsl != bits.bsl() => self.count_drop(Count::WrongBsl),
                Some(bift) => {
                    let outcome = self.replicate(&original, bift, Some(sender));
                    all.decap |= outcome.decap;
                    all.too_big |= outcome.too_big;
                }
            }
        }
        if all.too_big {
            flow.tally.too_big.fetch_add(1, Relaxed);
        }
        if all.decap {
            // An ingress has one copy of what it numbers, but merges its RTP with the other ingress's.
            let mark = (marking == Marking::Rtp).then_some(Mark::RTP);
            self.deliver(packet, ip, *label, (bfir_id, mark), Some(sender))
        } else if sets.is_empty() {
            Err(Count::NoAdjacency)
        } else {
            Ok(())
        }
    }

    /// The rule of [`Bift`]. A packet that enters the domain here has a `sender`.
    fn replicate(&mut self, original: &Original, bift: &Bift, sender: Option<Mac>) -> Outcome {
        let mut taken = bift.taken(&original.header, original.bits).peekable();
        if taken.peek().is_none() && original.header.proto != PROTO_OAM {
            self.count_drop(Count::NoAdjacency);
        }
        let mut outcome = Outcome::default();
        for branch in taken {
            let counter = branch.target.counter;
            let place = PLACE_TAKEN | u32::from(counter);
            self.tally(branch.scope.tunnel().map_or(place, |_| PLACE_DIVERTED));
            match &branch.target.action {
                Action::Decap => {
                    outcome.decap = true;
                    self.counters
                        .adjacency(counter)
                        .charge(original.payload.len());
                }
                _ if original.header.ttl == 0 => self.count_drop(Count::BierTtlExpired),
                Action::Drop(why) => self.count_drop((*why).into()),
                Action::Send(to) => {
                    original.write_headers(
                        self.headers,
                        bift,
                        to,
                        &branch.keep,
                        branch.scope.tunnel(),
                    );
                    let envelope = Envelope {
                        ifindex: to.hop.ifindex,
                        mtu: to.hop.mtu,
                        counter: Some(counter),
                        headers: self.headers,
                        may_fragment: original.label.len() < Mark::LENGTH,
                    };
                    if let Err(fit) = self.output.send(&envelope, original.payload) {
                        outcome.too_big = true;
                        self.answer(sender, original.payload, fit);
                    }
                }
            }
        }
        outcome
    }

    fn deliver(
        &mut self,
        packet: &mut [u8],
        ip: &Ip,
        label: u32,
        (bfir_id, mark): (u16, Option<Mark>),
        sender: Option<Mac>,
    ) -> Result<(), Count> {
        let key = delivery_key(label, ip);
        let entry = self
            .tables
            .delivery(key)
            .filter(|entry| !entry.value.is_empty());
        let entry = entry.ok_or(Count::NoReceiver)?;
        // A router that is both ingress and egress counts as one hop.
        if sender.is_none() {
            check_ttl(ip, &entry.tally)?;
            ip::decrement_ttl(packet);
        }
        self.tally(PLACE_DELIVERED);
        let numbered = mark.and_then(|mark| Numbered::of(mark, bfir_id, packet, ip));
        if !self.is_wanted_copy(key, bfir_id, mark, numbered)? {
            return Ok(());
        }
        entry.tally.traffic.charge(packet.len());

        let mut too_big = false;
        for &ifindex in &entry.value {
            let Some(port) = self.tables.ports.get(&(ifindex & !INWARD)) else {
                self.count_drop(Count::LinkDown);
                continue;
            };
            if port.on_link().any(|net| net.contains(&ip.source)) {
                self.count_drop(Count::SourceOnLink);
                continue;
            }
            let group = ip.destination;
            let envelope = Envelope {
                ifindex,
                mtu: port.mtu,
                counter: None,
                headers: &ethernet_header(Mac::of_group(group), port.mac, ip::ethertype(group)),
                may_fragment: true,
            };
            if let Err(fit) = self.output.send(&envelope, packet) {
                too_big = true;
                self.answer(sender, packet, fit);
            }
        }
        if too_big {
            entry.tally.too_big.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    /// Of those that two ingresses or two trees may bring. Its stream counts a second copy.
    fn is_wanted_copy(
        &self,
        flow: DeliveryKey,
        bfir_id: u16,
        mark: Option<Mark>,
        numbered: Option<Numbered>,
    ) -> Result<bool, Count> {
        let is_marked_rtp = mark.is_some_and(|mark| mark.epoch == 0);
        let heard = Heard {
            bfir_id,
            at: self.now,
            is_marked_rtp,
        };
        let choice = self
            .ingresses
            .of(flow)
            .choose(flow, heard, self.hold(), &self.tables.leaving);
        let merged = numbered
            .filter(|_| choice != Choice::Refused)
            .and_then(|packet| {
                self.merges.is_first_copy(
                    Stream {
                        flow,
                        id: packet.id,
                    },
                    packet,
                    self.now,
                )
            });
        let is_first_feed =
            choice == Choice::Taken && !mark.is_some_and(|mark| mark.is_second_tree);
        merged
            .or(is_first_feed.then_some(true))
            .ok_or(Count::OtherIngress)
    }

    /// Only the ingress has a way back to the source.
    fn answer(&mut self, sender: Option<Mac>, packet: &[u8], fit: TooBig) {
        self.tally(PLACE_DROPPED | Count::TooBig as u32);
        if let Some(sender) = sender {
            self.output
                .answer(self.ifindex, self.port, sender, packet, fit);
        }
    }
}

fn delivery_key(label: u32, ip: &Ip) -> DeliveryKey {
    DeliveryKey {
        label,
        group: ip.destination,
        source: Some(ip.source),
    }
}

fn check(header: &Header, carrier: Carrier, bift: &Bift) -> Result<(), Count> {
    let has_right_nibble = match carrier {
        Carrier::Link(Encapsulation::Ethernet) => true,
        _ if !header.bottom_of_stack => return Err(Count::Malformed),
        Carrier::Link(Encapsulation::Mpls) => [MPLS_NIBBLE, bift.nibble].contains(&header.nibble),
        Carrier::Tunnel | Carrier::Detour => header.nibble == MPLS_NIBBLE,
    };
    if !has_right_nibble {
        Err(Count::WrongNibble)
    } else if header.version != 0 {
        Err(Count::WrongVersion)
    } else if header.bsl_code != bift.bsl.code() {
        Err(Count::WrongBsl)
    } else {
        Ok(())
    }
}

fn check_ttl(ip: &Ip, tally: &Tally) -> Result<(), Count> {
    if ip.ttl > 1 {
        return Ok(());
    }
    tally.ttl_expired.fetch_add(1, Relaxed);
    Err(Count::TtlExpired)
}
