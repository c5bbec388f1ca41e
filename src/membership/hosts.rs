//! Which hosts want what, within one group (explicit tracking).
//!
//! The group's timers alone decide what is forwarded. This only counts members, and tells when a
//! leave is surely the last, so an entry too many is harmless and an entry too few is not.

use std::net::IpAddr;
use std::time::Instant;

use super::{Host, Record, RecordKind};

#[derive(Debug)]
struct Claim {
    /// `None` for a host in EXCLUDE mode.
    source: Option<IpAddr>,
    /// `None` stands for whoever was there before a restart.
    host: Option<Host>,
    until: Instant,
}

/// Sorted by source, then host.
#[derive(Debug, Default)]
pub struct Hosts(Vec<Claim>);

impl Hosts {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Adds at most `room` claims, and says whether that was enough.
    pub fn track(&mut self, host: Host, record: &Record, until: Instant, room: usize) -> bool {
        let host = Some(host);
        let listed = |source: IpAddr| record.sources.binary_search(&source).is_ok();
        self.0.retain(|claim| {
            claim.host != host
                || match (record.kind, claim.source) {
                    (RecordKind::IsExclude | RecordKind::ToExclude, source) => source.is_none(),
                    (RecordKind::IsInclude | RecordKind::ToInclude, None) => false,
                    // A list that is not empty may be one part of several.
                    (RecordKind::ToInclude, Some(_)) => !record.sources.is_empty(),
                    (RecordKind::Block, Some(source)) => !listed(source),
                    _ => true,
                }
        });
        let limit = self.len() + room;
        match record.kind {
            RecordKind::Block => true,
            kind if kind.is_exclude() => self.claim(None, host, until, limit),
            // From a host in EXCLUDE mode, ALLOW only shortens the list.
            RecordKind::Allow if self.find(None, host).is_ok() => true,
            _ => {
                let mut complete = true;
                for &source in &record.sources {
                    complete &= self.claim(Some(source), host, until, limit);
                }
                complete
            }
        }
    }

    /// Those that want the group from any source, or else those that name their sources.
    pub fn addresses(&self, is_any_source: bool) -> impl Iterator<Item = IpAddr> {
        let claims = self
            .0
            .iter()
            .filter(move |claim| claim.source.is_none() == is_any_source);
        claims.filter_map(|claim| Some(claim.host?.address))
    }

    pub fn presume(&mut self, source: Option<IpAddr>, until: Instant) {
        self.claim(source, None, until, usize::MAX);
    }

    fn find(&self, source: Option<IpAddr>, host: Option<Host>) -> Result<usize, usize> {
        self.0
            .binary_search_by_key(&(source, host), |claim| (claim.source, claim.host))
    }

    fn claim(
        &mut self,
        source: Option<IpAddr>,
        host: Option<Host>,
        until: Instant,
        limit: usize,
    ) -> bool {
        match self.find(source, host) {
            Ok(index) => self.0[index].until = until,
            Err(_) if self.len() >= limit => return false,
            Err(index) => {
                // Most groups have one member, and there may be very many groups.
                self.0.reserve_exact(usize::from(self.0.is_empty()));
                let claim = Claim {
                    source,
                    host,
                    until,
                };
                self.0.insert(index, claim);
            }
        }
        true
    }

    fn claims(&self, source: Option<IpAddr>) -> &[Claim] {
        let rest = &self.0[self.0.partition_point(|claim| claim.source < source)..];
        &rest[..rest.partition_point(|claim| claim.source == source)]
    }

    pub fn is_claimed(&self, source: Option<IpAddr>) -> bool {
        !self.claims(source).is_empty()
    }

    pub fn count(&self, source: Option<IpAddr>) -> usize {
        let claims = self.claims(source).iter();
        claims.filter(|claim| claim.host.is_some()).count()
    }

    /// Each once, in order.
    pub fn named_sources(&self) -> impl Iterator<Item = IpAddr> {
        let by_source = self.0.chunk_by(|a, b| a.source == b.source);
        by_source.filter_map(|claims| claims.first()?.source)
    }

    /// Drops the claims that have run out, and those on what the group no longer has.
    pub fn prune(&mut self, now: Instant, alive: impl Fn(Option<IpAddr>) -> bool) {
        self.0
            .retain(|claim| claim.until > now && alive(claim.source));
    }

    pub fn timers(&mut self) -> impl Iterator<Item = &mut Instant> {
        self.0.iter_mut().map(|claim| &mut claim.until)
    }
}
