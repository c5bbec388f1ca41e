//! What the simulation needs of a daemon.

use std::time::Instant;

use serde_json::Value;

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
