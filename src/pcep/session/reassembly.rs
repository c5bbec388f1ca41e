//! Puts the fragments of an item together (RFC 8306 section 3.13, RFC 8623 section 8).

use std::time::{Duration, Instant};

use crate::pcep::item::Item;
use crate::pcep::{ErrorCode, Fault, Kind};

const MAX_FRAGMENTS: usize = 16;
const FRAGMENT_WAIT: Duration = Duration::from_secs(30);
const UNNAMED: &str = "a fragment lacks the object that says what it is part of";

/// There is one unfinished item at a time.
#[derive(Default)]
pub struct Reassembly {
    unfinished: Option<Fragments>,
}

struct Fragments {
    kind: Kind,
    item: Item,
    count: usize,
    /// One fragment has had its PCErr, so the others are dropped as they come.
    refused: bool,
    deadline: Instant,
}

/// An item that cannot be finished, and its PCErr. That ends the session, for the fragments still
/// to come would pass for a whole, shorter item.
pub struct Abandoned {
    pub item: Item,
    pub fault: Fault,
}

impl Fragments {
    fn abandon(self, cause: &str) -> Box<Abandoned> {
        let code = match self.kind {
            Kind::Report => ErrorCode::REPORT_FRAGMENT_LOST,
            Kind::Update => ErrorCode::UPDATE_FRAGMENT_LOST,
            Kind::Initiate => ErrorCode::INITIATE_FRAGMENT_LOST,
            _ => ErrorCode::REQUEST_FRAGMENT_LOST,
        };
        Box::new(Abandoned {
            item: self.item,
            fault: Fault::fatal(code, cause),
        })
    }
}

impl Reassembly {
    /// The whole item, once its last fragment is here, unless any of them was refused.
    pub fn add(
        &mut self,
        now: Instant,
        kind: Kind,
        item: Item,
        refused: bool,
    ) -> Result<Option<Item>, Box<Abandoned>> {
        let (more_follows, is_named) = (item.is_fragment(kind), item.is_named(kind));
        let is_continued = |earlier: &mut Fragments| {
            earlier.kind == kind && (!is_named || item.continues(&earlier.item, kind))
        };
        let deadline = now + FRAGMENT_WAIT;
        let so_far = match self.unfinished.take_if(is_continued) {
            None => Fragments {
                kind,
                item,
                count: 1,
                refused,
                deadline,
            },
            Some(earlier) if !is_named => return Err(earlier.abandon(UNNAMED)),
            Some(mut earlier) => {
                earlier.refused |= refused;
                if !earlier.refused
                    && let Err(fault) = earlier.item.append(item)
                {
                    return Err(earlier.abandon(&fault.cause));
                }
                Fragments {
                    count: earlier.count + 1,
                    deadline,
                    ..earlier
                }
            }
        };
        if !more_follows {
            return Ok((!so_far.refused).then_some(so_far.item));
        }
        if !is_named {
            return Err(so_far.abandon(UNNAMED));
        }
        if so_far.count >= MAX_FRAGMENTS {
            return Err(so_far.abandon("there are too many fragments"));
        }
        match self.unfinished.replace(so_far) {
            Some(displaced) => Err(displaced.abandon("the fragments of two items are interleaved")),
            None => Ok(None),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.unfinished.as_ref().map(|fragments| fragments.deadline)
    }

    pub fn handle_timeout(&mut self, now: Instant) -> Option<Box<Abandoned>> {
        let expired = self
            .unfinished
            .take_if(|fragments| fragments.deadline <= now)?;
        Some(expired.abandon("the last fragment did not come"))
    }
}
