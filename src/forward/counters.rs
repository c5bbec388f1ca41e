//! What is counted, and the counters of packets that userspace handles.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::bier::{Bift, Unusable};
use crate::model::tables::Traffic;

macro_rules! counts {
    ($($variant:ident $name:literal,)*) => {
        /// The stages of forwarding, then the causes of drops. `docs/forwarding.md` explains each.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Count {
            $($variant,)*
        }

        impl Count {
            pub const ALL: &[(Count, &str)] = &[$((Count::$variant, $name),)*];
        }
    };
}

counts! {
    Ingress "ingress",
    Received "received",
    Sent "sent",
    Delivered "delivered",
    SlowPath "slow-path",
    Xdp "xdp",
    Malformed "malformed",
    NotCore "not-core",
    NotAdmitted "not-admitted",
    UnknownBiftId "unknown-bift-id",
    WrongNibble "wrong-nibble",
    WrongVersion "wrong-version",
    WrongBsl "wrong-bsl",
    BierTtlExpired "bier-ttl-expired",
    NoAdjacency "no-adjacency",
    LinkDown "link-down",
    Unresolved "unresolved",
    NoRoute "no-route",
    SourceNotAllowed "source-not-allowed",
    NoFlow "no-flow",
    TtlExpired "ttl-expired",
    BadPayload "bad-payload",
    NoReceiver "no-receiver",
    OtherIngress "other-ingress",
    SourceOnLink "source-on-link",
    TooBig "too-big",
    Coalesced "coalesced",
    QueueFull "queue-full",
    SlowPathStale "slow-path-stale",
    SendFailed "send-failed",
    BadChecksum "bad-checksum",
    OtherInterface "other-interface",
    Policed "policed",
}

impl Count {
    pub fn totals(read: impl Fn(Count) -> u64) -> BTreeMap<&'static str, u64> {
        Self::read(&Self::ALL[..Self::Malformed as usize], read)
    }

    pub fn drops(read: impl Fn(Count) -> u64) -> BTreeMap<&'static str, u64> {
        Self::read(&Self::ALL[Self::Malformed as usize..], read)
    }

    fn read(
        counts: &[(Count, &'static str)],
        read: impl Fn(Count) -> u64,
    ) -> BTreeMap<&'static str, u64> {
        let values = counts.iter().map(|&(count, name)| (name, read(count)));
        values.collect()
    }
}

impl From<Unusable> for Count {
    fn from(why: Unusable) -> Self {
        match why {
            Unusable::LinkDown => Self::LinkDown,
            Unusable::Unresolved => Self::Unresolved,
            Unusable::NoRoute => Self::NoRoute,
        }
    }
}

#[derive(Debug, Default)]
pub struct Meter {
    packets: AtomicU64,
    bytes: AtomicU64,
}

impl Meter {
    pub fn charge(&self, bytes: usize) {
        self.packets.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub fn read(&self) -> Traffic {
        Traffic {
            packets: self.packets.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
        }
    }

    pub fn clear(&self) {
        self.packets.store(0, Relaxed);
        self.bytes.store(0, Relaxed);
    }
}

pub struct Counters {
    counts: [AtomicU64; Count::ALL.len()],
    adjacencies: Box<[Meter]>,
}

impl Counters {
    pub fn new() -> Self {
        Self {
            counts: std::array::from_fn(|_| AtomicU64::new(0)),
            adjacencies: (0..Bift::COUNTERS).map(|_| Meter::default()).collect(),
        }
    }

    pub fn add(&self, count: Count, packets: u64) {
        self.counts[count as usize].fetch_add(packets, Relaxed);
    }

    pub fn count(&self, count: Count) {
        self.add(count, 1);
    }

    pub fn get(&self, count: Count) -> u64 {
        self.counts[count as usize].load(Relaxed)
    }

    pub fn adjacency(&self, counter: u16) -> &Meter {
        &self.adjacencies[usize::from(counter) % Bift::COUNTERS]
    }

    pub fn clear(&self) {
        for count in &self.counts {
            count.store(0, Relaxed);
        }
        self.adjacencies.iter().for_each(Meter::clear);
    }
}
