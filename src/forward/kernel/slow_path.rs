//! The copies that the program cannot send itself: those of GSO packets, and those too big for
//! their link. It has already chosen the links and built the headers, so no table is needed here.

use std::collections::BTreeMap;
use std::mem::offset_of;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use aya::maps::{Map, MapData, RingBuf};
use tracing::error;
use zerocopy::{FromBytes, IntoBytes};

use super::layout::{CopyRecord, PayloadRecord, RECORD_PAYLOAD};
use super::shared::Ports;
use crate::bier::{Mac, Mark};
use crate::forward::counters::{Count, Counters};
use crate::forward::ip::{ETHERNET_HEADER, Ip, Packets};
use crate::forward::offload;
use crate::forward::output::{Envelope, Output};
use crate::forward::worker::{Bell, Worker};
use crate::model::tables::ForwardError;
use crate::sys::packet::{BATCH, monotonic_time};

/// A packet that has waited longer, for an agent that was not running, is of use to nobody.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

struct SlowPath {
    ports: Ports,
    counters: Arc<Counters>,
    output: Output,
    /// The latest from each CPU, which the copies that follow belong to.
    payloads: BTreeMap<u32, Payload>,
    headers: Vec<u8>,
}

#[derive(Default)]
struct Payload {
    /// None if it is stale.
    datagrams: Packets,
    arrival: u32,
    sender: Mac,
}

pub fn spawn(ring: MapData, ports: Ports, counters: Arc<Counters>) -> Result<Worker, ForwardError> {
    let slow_path = SlowPath {
        ports,
        output: Output::new(counters.clone()),
        counters,
        payloads: BTreeMap::new(),
        headers: Vec::new(),
    };
    Worker::spawn("slow-path", |bell| slow_path.run(ring, bell))
}

/// The headers end in a mark. The program has set aside a number for each segment.
fn number_next(headers: &mut [u8]) {
    if let Some(bytes) = headers.last_chunk_mut::<{ Mark::LENGTH }>()
        && let Some(mark) = Mark::parse(bytes).filter(|mark| *mark != Mark::RTP)
    {
        let next = (mark.sequence + 1) & Mark::SEQUENCE_MASK;
        bytes[4..].copy_from_slice(&next.to_be_bytes());
    }
}

impl SlowPath {
    fn run(mut self, map: MapData, bell: Bell) {
        // Mapping the ring adds twice its size to the resident set, and most routers never need it.
        if !bell.wait_for(map.fd().as_fd()) {
            return;
        }
        let mut ring = match RingBuf::try_from(Map::RingBuf(map)) {
            Ok(ring) => ring,
            Err(error) => {
                return error!(%error, "the slow path cannot run, so its packets will be counted as queue-full");
            }
        };
        loop {
            for _ in 0..BATCH {
                let Some(record) = ring.next() else { break };
                self.handle(&record);
                // Dropping the record tells the program that later packets may overtake it.
                self.output.flush();
            }
            if !bell.wait_for(ring.as_fd()) {
                return;
            }
        }
    }

    fn handle(&mut self, record: &[u8]) {
        if record.starts_with(RECORD_PAYLOAD.as_bytes()) {
            if let Ok((record, data)) = PayloadRecord::ref_from_prefix(record)
                && let Some(packet) = data.get(..record.length as usize)
            {
                self.take_payload(record, packet);
            }
        } else if let Ok((copy, _)) = CopyRecord::ref_from_prefix(record) {
            self.send_copy(copy, record);
        }
    }

    fn take_payload(&mut self, record: &PayloadRecord, packet: &[u8]) {
        let payload = self.payloads.entry(record.cpu).or_default();
        (payload.arrival, payload.sender) = (record.arrival, Mac(record.sender));
        payload.datagrams.clear();
        let is_fresh = monotonic_time() < Duration::from_nanos(record.time) + LONGEST_WAIT;
        match (Ip::parse(packet).filter(|_| is_fresh), record.segment_size) {
            (None, _) => {}
            (Some(ip), 0) => ip.finish_udp_checksum(payload.datagrams.push(&[packet])),
            (Some(ip), size) if record.is_uncut != 0 => {
                offload::cut(&mut payload.datagrams, packet, &ip, size as usize);
            }
            (Some(ip), size) => payload.datagrams.segment(packet, &ip, size as usize),
        }
    }

    /// `bytes` is the whole record, which for a detour may be longer than the struct.
    fn send_copy(&mut self, record: &CopyRecord, bytes: &[u8]) {
        let payload = self.payloads.get(&record.cpu);
        let Some(payload) = payload.filter(|payload| payload.datagrams.len() > 0) else {
            return self.counters.count(Count::SlowPathStale);
        };
        let start = offset_of!(CopyRecord, header) - record.tunnel_length as usize;
        self.headers.clear();
        self.headers.extend(&record.ethernet[..ETHERNET_HEADER]);
        self.headers
            .extend(&bytes[start..][..record.length as usize]);
        for (index, datagram) in payload.datagrams.iter_from(0).enumerate() {
            if record.is_marked != 0 && index > 0 {
                number_next(&mut self.headers);
            }
            let envelope = Envelope {
                ifindex: record.ifindex,
                mtu: record.mtu,
                counter: record.counter.try_into().ok(),
                headers: &self.headers,
                may_fragment: record.is_marked == 0,
            };
            if let Err(fit) = self.output.send(&envelope, datagram) {
                let ports = self.ports.read();
                if let Some(port) = ports.get(&payload.arrival) {
                    self.output
                        .answer(payload.arrival, port, payload.sender, datagram, fit);
                }
            }
        }
    }
}
