//! Who reported the groups in a bridge's table, which the table does not say. Only for `show`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Instant;

use crate::membership::{Version, Want};

/// Room for reports whose entries the bridge has yet to announce, or never will.
const SPARE: usize = 4096;

#[derive(Debug)]
struct Reports {
    last_reporter: IpAddr,
    until: Instant,
    oldest: Version,
    oldest_until: Instant,
}

#[derive(Debug, Default)]
pub struct Overheard(BTreeMap<IpAddr, Reports>);

impl Overheard {
    pub fn note(
        &mut self,
        now: Instant,
        group: IpAddr,
        host: IpAddr,
        version: Version,
        until: Instant,
    ) {
        let older =
            (self.0.get(&group)).filter(|old| old.oldest < version && now < old.oldest_until);
        let (oldest, oldest_until) =
            older.map_or((version, until), |old| (old.oldest, old.oldest_until));
        let reports = Reports {
            last_reporter: host,
            until,
            oldest,
            oldest_until,
        };
        self.0.insert(group, reports);
    }

    /// Keeps the size in proportion to the table's.
    pub fn trim(&mut self, members: &BTreeMap<IpAddr, Want>) {
        if self.0.len() > 2 * members.len() + SPARE {
            self.0.retain(|group, _| members.contains_key(group));
        }
    }

    pub fn forget(&mut self, group: IpAddr) {
        self.0.remove(&group);
    }

    /// The last reporter, and the oldest host's version.
    pub fn get(&self, now: Instant, group: IpAddr) -> Option<(IpAddr, Version)> {
        let reports = self.0.get(&group).filter(|reports| now < reports.until)?;
        Some((reports.last_reporter, reports.oldest))
    }
}
