//! Sending copies from userspace: made to fit their link, then queued there for one system call.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::counters::{Count, Counters};
use super::ip::{self, ETHERNET_HEADER, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Ip, Packets};
use crate::bier::Mac;
use crate::model::tables::{INWARD, Port};
use crate::sys::packet::{BATCH, PacketSocket};

/// RFC 4443 section 2.4 (f): one Packet Too Big in this time, with bursts of ten.
const ANSWER_INTERVAL: Duration = Duration::from_millis(10);

/// Everything about a copy but its payload.
pub struct Envelope<'a> {
    pub ifindex: u32,
    pub mtu: u32,
    /// The adjacency's; a delivery has none.
    pub counter: Option<u16>,
    /// From the Ethernet header on. A tunnel's lengths and checksums need not be right yet.
    pub headers: &'a [u8],
    /// Not with a mark: the fragments would share one number, and an egress would keep only the first.
    pub may_fragment: bool,
}

/// A payload that was counted as too big, and how much would have fitted.
pub struct TooBig {
    pub room: usize,
}

pub struct Output {
    links: Links,
    pieces: Packets,
    next_answer: Instant,
}

struct Links {
    counters: Arc<Counters>,
    queues: BTreeMap<u32, Queue>,
    waiting: Vec<u32>,
}

/// Each link has its own socket, so that a slow one uses up nobody else's buffer.
struct Queue {
    socket: PacketSocket,
    frames: Packets,
    charges: Vec<Charge>,
}

#[derive(Clone, Copy)]
enum Charge {
    Adjacency(u16),
    Delivery,
    Echo,
    Nothing,
}

impl Output {
    pub fn new(counters: Arc<Counters>) -> Self {
        Self {
            links: Links {
                counters,
                queues: BTreeMap::new(),
                waiting: Vec::new(),
            },
            pieces: Packets::default(),
            next_answer: Instant::now(),
        }
    }

    pub fn send(&mut self, envelope: &Envelope, payload: &[u8]) -> Result<(), TooBig> {
        let room = (envelope.mtu as usize + ETHERNET_HEADER).saturating_sub(envelope.headers.len());
        let charge = envelope.counter.map_or(Charge::Delivery, Charge::Adjacency);
        let mut queue = |payload: &[u8]| {
            self.links
                .push(envelope.ifindex, envelope.headers, payload, charge)
        };
        if payload.len() <= room {
            queue(payload);
            return Ok(());
        }
        match Ip::parse(payload).filter(|ip| ip.is_flow && envelope.may_fragment) {
            Some(ip) => self.pieces.fragment(payload, &ip, room),
            None => self.pieces.clear(),
        }
        self.pieces.iter_from(0).for_each(queue);
        if self.pieces.len() > 0 {
            return Ok(());
        }
        self.links.counters.count(Count::TooBig);
        Err(TooBig { room })
    }

    /// Tells an IPv6 source, through the neighbour that its packet came from, how much fits.
    /// IPv4 allows no such answer to multicast (RFC 1122 section 3.2.2).
    pub fn answer(&mut self, ifindex: u32, port: &Port, sender: Mac, packet: &[u8], fit: TooBig) {
        let addresses = port.addresses.iter().filter_map(|net| match net.addr() {
            IpAddr::V6(address) => Some(address),
            IpAddr::V4(_) => None,
        });
        let from = addresses.min_by_key(|address| address.is_unicast_link_local());
        let Some(from) = from.filter(|_| packet[0] >> 4 == 6) else {
            return;
        };
        let now = Instant::now();
        if self.next_answer > now + 10 * ANSWER_INTERVAL {
            return;
        }
        self.next_answer = self.next_answer.max(now) + ANSWER_INTERVAL;
        self.pieces.packet_too_big(packet, from, fit.room as u32);
        let ethernet = ethernet_header(sender, port.mac, ETHERTYPE_IPV6);
        self.links
            .push(ifindex, &ethernet, self.pieces.get_mut(0), Charge::Nothing);
    }

    /// For an echo on its way back.
    pub fn send_uncounted(&mut self, ifindex: u32, frame: &[u8]) {
        self.links.push(ifindex, frame, &[], Charge::Echo);
    }

    pub fn flush(&mut self) {
        while let Some(ifindex) = self.links.waiting.pop() {
            self.links.flush(ifindex);
        }
    }
}

impl Links {
    fn push(&mut self, ifindex: u32, headers: &[u8], payload: &[u8], charge: Charge) {
        let queue = match self.queues.entry(ifindex) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => match open(ifindex) {
                Ok(socket) => entry.insert(Queue {
                    socket,
                    frames: Packets::default(),
                    charges: Vec::new(),
                }),
                Err(_) => return self.counters.count(Count::SendFailed),
            },
        };
        let frame = queue.frames.push(&[headers, payload]);
        if matches!(charge, Charge::Adjacency(_) | Charge::Echo) {
            seal_tunnel(frame);
        }
        queue.charges.push(charge);
        match queue.charges.len() {
            1 => self.waiting.push(ifindex),
            BATCH => self.flush(ifindex),
            _ => {}
        }
    }

    fn flush(&mut self, ifindex: u32) {
        let Some(queue) = self.queues.get_mut(&ifindex) else {
            return;
        };
        let (mut next, mut is_gone) = (0, false);
        while next < queue.frames.len() {
            match queue.socket.send(queue.frames.iter_from(next)) {
                Ok(sent) => {
                    let charges = &queue.charges[next..next + sent];
                    for (charge, frame) in charges.iter().zip(queue.frames.iter_from(next)) {
                        charge.apply(&self.counters, frame.len());
                    }
                    next += sent;
                }
                Err(error) => {
                    is_gone |= matches!(error.raw_os_error(), Some(libc::ENXIO | libc::ENODEV));
                    self.counters.count(Count::SendFailed);
                    next += 1;
                }
            }
        }
        queue.frames.clear();
        queue.charges.clear();
        if is_gone {
            self.queues.remove(&ifindex);
        }
    }
}

fn open(ifindex: u32) -> std::io::Result<PacketSocket> {
    match ifindex & INWARD {
        0 => PacketSocket::sender(ifindex),
        _ => PacketSocket::inward_sender(ifindex & !INWARD),
    }
}

impl Charge {
    fn apply(self, counters: &Counters, bytes: usize) {
        match self {
            Self::Adjacency(counter) => {
                counters.adjacency(counter).charge(bytes);
                counters.count(Count::Sent);
            }
            Self::Delivery => counters.count(Count::Delivered),
            Self::Echo | Self::Nothing => {}
        }
    }
}

/// RFC 7510 section 3: a checksum over IPv6, and none over IPv4.
pub fn seal_tunnel(frame: &mut [u8]) {
    let ethertype = ip::read_u16(frame, 12);
    let packet = &mut frame[ETHERNET_HEADER..];
    match ethertype {
        ETHERTYPE_IPV4 => ip::write_u16(packet, 2, ip::IPV4_HEADER as u16),
        ETHERTYPE_IPV6 => ip::write_u16(packet, 4, 0),
        _ => return,
    }
    if let Some(tunnel) = Ip::parse(packet) {
        tunnel.seal_udp(packet, ethertype == ETHERTYPE_IPV6);
    }
}

pub fn ethernet_header(destination: Mac, source: Mac, ethertype: u16) -> [u8; ETHERNET_HEADER] {
    let mut header = [0; ETHERNET_HEADER];
    header[..6].copy_from_slice(&destination.0);
    header[6..12].copy_from_slice(&source.0);
    ip::write_u16(&mut header, 12, ethertype);
    header
}
