//! The routers that have been silent for `hold-time`, and those that count for nothing any more.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

const MOST_FORGOTTEN: usize = 4096;

/// Routers go by their BFR-prefixes.
#[derive(Default)]
pub struct Absent {
    /// Their PCEP sessions have been lost for `hold-time`.
    silent: BTreeSet<IpAddr>,
    /// They count for nothing until they are heard again.
    forgotten: BTreeMap<IpAddr, Departure>,
}

pub enum Departure {
    /// The operator has dropped it, or it has another BFR-prefix now.
    Final,
    /// No link has ever been seen to lead to it. It counts again once one does.
    Unlinked,
    /// The same, for one whose links have failed. With the addresses that it had.
    CutOff(Vec<IpAddr>),
}

impl Absent {
    pub fn is_silent(&self, router: IpAddr) -> bool {
        self.silent.contains(&router)
    }

    pub fn is_forgotten(&self, router: IpAddr) -> bool {
        self.forgotten.contains_key(&router)
    }

    pub fn cut_off(&self) -> impl Iterator<Item = IpAddr> {
        let all = self.forgotten.iter();
        all.filter_map(|(router, how)| matches!(how, Departure::CutOff(_)).then_some(*router))
    }

    /// True if that is news.
    pub fn set_silent(&mut self, router: IpAddr, is_silent: bool) -> bool {
        if is_silent {
            self.silent.insert(router)
        } else {
            self.silent.remove(&router)
        }
    }

    pub fn forget(&mut self, router: IpAddr, how: Departure) {
        if self.forgotten.len() >= MOST_FORGOTTEN {
            self.forgotten.pop_first();
        }
        self.forgotten.insert(router, how);
    }

    /// True if it had been forgotten.
    pub fn recall(&mut self, router: IpAddr) -> bool {
        self.forgotten.remove(&router).is_some()
    }

    /// The cut-off routers that `is_gone` takes, given their addresses, are not awaited any more.
    pub fn give_up(&mut self, is_gone: impl Fn(IpAddr, &[IpAddr]) -> bool) {
        for (router, how) in &mut self.forgotten {
            if matches!(how, Departure::CutOff(addresses) if is_gone(*router, addresses)) {
                *how = Departure::Final;
            }
        }
    }

    /// Recalls the routers that `has_returned` takes, whose sessions are no less lost than they
    /// were. True if there are any.
    pub fn recall_all(&mut self, has_returned: impl Fn(IpAddr, &Departure) -> bool) -> bool {
        let returned = self
            .forgotten
            .extract_if(.., |router, how| has_returned(*router, how));
        let returned = Vec::from_iter(returned.map(|(router, _)| router));
        self.silent.extend(&returned);
        !returned.is_empty()
    }
}
