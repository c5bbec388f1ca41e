//! Puts one direction of a TCP connection back in order.

use std::collections::BTreeMap;

/// With more segments than this waiting behind a hole, the hole is taken never to fill.
const MOST_WAITING: usize = 4096;

#[derive(Debug, PartialEq)]
pub enum Piece {
    Bytes(Vec<u8>),
    Gap(u64),
}

#[derive(Default)]
pub struct Stream {
    /// The sequence number of offset 0.
    origin: Option<u32>,
    /// The offset of the next byte that is due.
    next: u64,
    waiting: BTreeMap<u64, Vec<u8>>,
}

impl Stream {
    /// Returns what can now be read.
    pub fn add(&mut self, sequence: u32, syn: bool, payload: &[u8]) -> Vec<Piece> {
        let sequence = sequence.wrapping_add(syn.into());
        if payload.is_empty() && !syn {
            return Vec::new();
        }
        let due = self
            .origin
            .get_or_insert(sequence)
            .wrapping_add(self.next as u32);
        let ahead = sequence.wrapping_sub(due) as i32;
        let fresh = payload
            .get(ahead.min(0).unsigned_abs() as usize..)
            .unwrap_or_default();
        if !fresh.is_empty() {
            let held = self
                .waiting
                .entry(self.next + ahead.max(0) as u64)
                .or_default();
            held.extend(fresh.get(held.len()..).unwrap_or_default());
        }
        self.release(MOST_WAITING)
    }

    /// At the end of the capture, when no hole will be filled.
    pub fn drain(&mut self) -> Vec<Piece> {
        self.release(0)
    }

    fn release(&mut self, most_waiting: usize) -> Vec<Piece> {
        let mut pieces = Vec::new();
        while let Some((&offset, _)) = self.waiting.first_key_value()
            && (offset <= self.next || self.waiting.len() > most_waiting)
            && let Some((_, bytes)) = self.waiting.pop_first()
        {
            if offset > self.next {
                pieces.push(Piece::Gap(offset - self.next));
                self.next = offset;
            }
            let fresh = bytes
                .get((self.next - offset) as usize..)
                .unwrap_or_default();
            self.next += fresh.len() as u64;
            pieces.push(Piece::Bytes(fresh.to_vec()));
        }
        pieces
    }
}
