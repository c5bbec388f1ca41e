//! Finds BIER packets, hellos and PCEP connections in captured frames.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use anyhow::{Result, bail};
use etherparse::{LaxSlicedPacket, TcpSlice, TransportSlice};
use pcap_file::DataLink;
use serde_json::{Value, json};

use super::packet::{addresses, bier, under_labels};
use super::pcep::{Dialects, Reading};
use super::sink::Sink;
use super::stream::{Piece, Stream};
use crate::bier::header::{ETHERTYPE_BIER, ETHERTYPE_MPLS, MPLS_IN_UDP};
use crate::bier::hello::{self, Hello};
use crate::pcep::Dialect;

const PCEP_PORT: u16 = 4189;
const ETHERTYPE_IPV4: u16 = 0x0800;
const ETHERTYPE_IPV6: u16 = 0x86dd;

pub struct Frames<'a> {
    dialects: &'a Dialects,
    port: Option<u16>,
    count: u64,
    /// By their two ends, the lower first.
    connections: BTreeMap<[SocketAddr; 2], Connection>,
}

struct Connection {
    dialect: Dialect,
    from_lower: Direction,
    from_higher: Direction,
}

/// What one end of a connection sends.
#[derive(Default)]
struct Direction {
    stream: Stream,
    reading: Reading,
}

/// The ethertype, past any VLAN tags, and what follows it.
fn unwrap_link(link: DataLink, bytes: &[u8]) -> Result<Option<(u16, &[u8])>> {
    let word = |at: usize| Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
    let (mut ethertype, mut header) = match link {
        DataLink::ETHERNET => (word(12), 14),
        DataLink::LINUX_SLL => (word(14), 16),
        DataLink::LINUX_SLL2 => (word(0), 20),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => (Some(ETHERTYPE_IPV4), 0),
        DataLink::NULL | DataLink::LOOP => (Some(ETHERTYPE_IPV4), 4),
        other => bail!("captures of link type {other:?} cannot be read"),
    };
    while matches!(ethertype, Some(0x8100 | 0x88a8)) {
        (ethertype, header) = (word(header + 2), header + 4);
    }
    Ok(ethertype.zip(bytes.get(header..)))
}

/// Other experiments share its ethertype. Not every kind of capture has the MAC address.
fn describe_hello(body: &[u8]) -> Option<Value> {
    let (hello, is_signed, _) = Hello::parse_body([0; 6], body)?;
    let mut hello = json!(hello);
    hello["sender"].as_object_mut()?.shift_remove("mac");
    Some(json!({ "protocol": "hello", "signed": is_signed, "hello": hello }))
}

/// Puts where a record was found ahead of its own fields.
fn located(mut place: Value, record: Value) -> Value {
    if let (Some(place), Value::Object(fields)) = (place.as_object_mut(), record) {
        place.extend(fields);
    }
    place
}

impl<'a> Frames<'a> {
    pub fn new(dialects: &'a Dialects, port: Option<u16>) -> Self {
        Self {
            dialects,
            port,
            count: 0,
            connections: BTreeMap::new(),
        }
    }

    pub fn handle(&mut self, link: DataLink, bytes: &[u8], sink: Sink) -> Result<()> {
        self.count += 1;
        let place = json!({ "frame": self.count });
        match unwrap_link(link, bytes)? {
            Some((ETHERTYPE_BIER, packet)) => sink(located(place, bier("ethernet", packet))),
            Some((ETHERTYPE_MPLS, stack)) => under_labels(stack)
                .map_or(Ok(()), |packet| sink(located(place, bier("mpls", packet)))),
            Some((hello::ETHERTYPE, body)) => {
                describe_hello(body).map_or(Ok(()), |hello| sink(located(place, hello)))
            }
            Some((ETHERTYPE_IPV4 | ETHERTYPE_IPV6, packet)) => self.handle_ip(packet, sink),
            _ => Ok(()),
        }
    }

    fn handle_ip(&mut self, packet: &[u8], sink: Sink) -> Result<()> {
        let packet = LaxSlicedPacket::from_ip(packet).ok();
        let Some(([from, to], transport)) =
            packet.and_then(|packet| addresses(&packet).zip(packet.transport))
        else {
            return Ok(());
        };
        match transport {
            TransportSlice::Udp(udp) if udp.destination_port() == MPLS_IN_UDP => {
                let place = json!({ "frame": self.count, "from": from, "to": to });
                under_labels(udp.payload())
                    .map_or(Ok(()), |packet| sink(located(place, bier("udp", packet))))
            }
            TransportSlice::Tcp(tcp) => self.handle_tcp(
                (from, tcp.source_port()).into(),
                (to, tcp.destination_port()).into(),
                &tcp,
                sink,
            ),
            _ => Ok(()),
        }
    }

    fn handle_tcp(
        &mut self,
        from: SocketAddr,
        to: SocketAddr,
        tcp: &TcpSlice,
        sink: Sink,
    ) -> Result<()> {
        if ![from, to]
            .iter()
            .any(|end| end.port() == PCEP_PORT || Some(end.port()) == self.port)
        {
            return Ok(());
        }
        let ends = [from.min(to), from.max(to)];
        // A PCC connects again from the same port.
        if tcp.syn()
            && !tcp.ack()
            && let Some(earlier) = self.connections.remove(&ends)
        {
            earlier.finish(ends, self.count, sink)?;
        }
        let connection = self.connections.entry(ends).or_insert_with(|| Connection {
            dialect: self.dialects.for_peers(&[to.ip(), from.ip()]),
            from_lower: Direction::default(),
            from_higher: Direction::default(),
        });
        let direction = if from <= to {
            &mut connection.from_lower
        } else {
            &mut connection.from_higher
        };
        direction.reading.is_from_pce |= tcp.syn() && tcp.ack();
        let pieces = direction
            .stream
            .add(tcp.sequence_number(), tcp.syn(), tcp.payload());
        direction.read(pieces, &mut connection.dialect, &mut |record| {
            sink(located(
                json!({ "frame": self.count, "from": from, "to": to }),
                record,
            ))
        })
    }

    pub fn finish(self, sink: Sink) -> Result<()> {
        self.connections
            .into_iter()
            .try_for_each(|(ends, connection)| connection.finish(ends, self.count, sink))
    }
}

impl Direction {
    fn read(&mut self, pieces: Vec<Piece>, dialect: &mut Dialect, sink: Sink) -> Result<()> {
        pieces.into_iter().try_for_each(|piece| match piece {
            Piece::Bytes(bytes) => self.reading.feed(&bytes, dialect, sink),
            Piece::Gap(length) => self
                .reading
                .give_up(format!("the capture lacks {length} bytes"), sink),
        })
    }
}

impl Connection {
    fn finish(mut self, [lower, higher]: [SocketAddr; 2], frame: u64, sink: Sink) -> Result<()> {
        for (from, to, mut direction) in [
            (lower, higher, self.from_lower),
            (higher, lower, self.from_higher),
        ] {
            let place = json!({ "frame": frame, "from": from, "to": to });
            let mut sink = |record| sink(located(place.clone(), record));
            let pieces = direction.stream.drain();
            direction.read(pieces, &mut self.dialect, &mut sink)?;
            direction.reading.finish(&mut sink)?;
        }
        Ok(())
    }
}
