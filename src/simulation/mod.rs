//! The agent and the PCE in memory, on a clock that jumps. For tests only.

mod domain;
#[cfg(test)]
mod faults;
mod forwarder;
pub mod fuzz;
mod router;
mod scripted;

use std::time::Instant;

use serde_json::Value;

pub use self::domain::{Layout, Network, Node};
#[cfg(test)]
pub use self::forwarder::{Holder, Tables};
pub use self::router::Router;
pub use self::scripted::Scripted;
use crate::api::{Answer, Filter, Listing, Query, Reply, Request, Service, Table};
use crate::pce::Pce;

/// A daemon, with whatever stands in for its kernel.
pub trait Machine {
    fn service(&mut self) -> &mut dyn Service;

    /// Carries out all that it wants done, but for its streams.
    fn settle(&mut self, _now: Instant) {}

    fn ask(&mut self, now: Instant, request: Request) -> Value {
        let mut answer = self.service().answer(now, &request);
        loop {
            match answer {
                Answer::Whole(Reply::Ok(value)) => return value,
                Answer::Whole(Reply::Error(error)) => return error.into(),
                Answer::Table(query) => return whole_table(self.service(), now, query),
                Answer::Deferred(_) => {
                    self.settle(now);
                    (_, answer) = self.service().poll_answer().expect("a deferred answer");
                }
            }
        }
    }

    fn show(&mut self, now: Instant, table: Table) -> Value {
        self.ask(
            now,
            Request::Show {
                table,
                filter: Filter::default(),
            },
        )
    }
}

fn whole_table(service: &dyn Service, now: Instant, query: Query) -> Value {
    let (mut listing, mut text) = (Listing::new(query), Vec::new());
    loop {
        let chunk = listing
            .next_chunk(service, now)
            .expect("rows that JSON can hold");
        text.extend(chunk.text);
        if chunk.is_last {
            return serde_json::from_slice(&text).expect("pages that add up to JSON");
        }
    }
}

impl Machine for Pce {
    fn service(&mut self) -> &mut dyn Service {
        self
    }
}

/// Draws numbers from a seed (SplitMix64).
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % limit as u64) as usize
    }

    pub fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }
}
