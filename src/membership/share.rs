//! How the links of a router share its tables.
//!
//! An *entry* is a (source, group) or (*, group) that a link's hosts name, to take it or to exclude
//! it. Each costs a delivery, and most cost a join at the PCE and a tree at an ingress. The links
//! draw them from one pool under a dynamic threshold, as the ports of a shared-buffer switch do: the
//! less is free, the less a link may hold. So one link can have most of the pool, but never the last
//! of it, and nothing has to be taken from a link to make room for another.

/// A link may add an entry while it holds fewer than this many times what is free.
const ALPHA: usize = 3;

/// One link's view of the pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Share {
    pub held_by_others: usize,
}

impl Share {
    /// The most trees that a PCE lets one router's joins start at an ingress. The forwarder's
    /// deliveries, the PLSP-IDs and a PCE's default `max-lsps` are all more.
    pub const POOL: usize = 114_688;

    /// How many entries a link that holds so many may add.
    pub fn room(self, held: usize) -> usize {
        let free = Self::POOL.saturating_sub(self.held_by_others + held);
        // Each entry that is added raises `held` by one, and lowers the threshold by `ALPHA`.
        (ALPHA * free).saturating_sub(held).div_ceil(ALPHA + 1)
    }
}
