//! A table on its way to one client.

use std::time::Instant;

use super::{Chunk, Page, Query, Service};

/// Holds a cursor and no rows. The service keeps nothing for it, so it may be dropped at any time.
pub struct Listing {
    query: Query,
    page: Page,
}

impl Listing {
    pub fn new(query: Query) -> Self {
        Self {
            page: Page::new(query.filter.row_limit()).skipping(query.filter.after.unwrap_or(0)),
            query,
        }
    }

    pub fn next_chunk(&mut self, service: &dyn Service, now: Instant) -> serde_json::Result<Chunk> {
        self.page.turn(|page| service.list(now, &self.query, page))
    }
}
