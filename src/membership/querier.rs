//! One family's election and general queries on one link (RFC 3376 sections 6.6.2 and 8).
//!
//! A router that starts takes itself for the querier. So that it soon knows better, the true
//! querier answers its query at once. So that it soon knows the members, its first query allows
//! only a short time to respond. Once that time has passed unchallenged, it is [`Role::Elected`].

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::codec::V1_MAX_RESPONSE;
use super::{Query, Version};

const ROBUSTNESS: u8 = 2;
const MAX_RESPONSE: Duration = Duration::from_secs(10);
const SHORT_RESPONSE: Duration = Duration::from_secs(1);
/// The unit of IGMP's Max Resp Code.
const SHORTEST_RESPONSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// What to query from; `None` never queries.
    pub address: Option<IpAddr>,
    pub version: Version,
    pub interval: Duration,
}

/// The values in force: ours, or those adopted from the querier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub querier: bool,
    pub version: Version,
    pub robustness: u8,
    pub interval: Duration,
    pub max_response: Duration,
    pub last_member_interval: Duration,
}

impl Timing {
    fn new(version: Version, robustness: u8, interval: Duration) -> Self {
        let max_response = match version {
            Version::V1 => V1_MAX_RESPONSE,
            _ => (interval / 2).clamp(SHORTEST_RESPONSE, MAX_RESPONSE),
        };
        Self {
            querier: false,
            version,
            robustness,
            interval,
            max_response,
            last_member_interval: max_response.min(SHORT_RESPONSE),
        }
    }

    pub fn membership_interval(&self) -> Duration {
        self.interval * self.robustness.into() + self.max_response
    }

    fn other_querier_interval(&self) -> Duration {
        self.membership_interval() - self.max_response / 2
    }

    pub fn last_member_time(&self) -> Duration {
        self.last_member_interval * self.robustness.into()
    }

    /// Short enough that after a takeover the answers come before any group expires.
    fn short_response(&self) -> Duration {
        (self.max_response / 4).clamp(SHORTEST_RESPONSE, SHORT_RESPONSE)
    }

    pub fn query(&self, group: Option<IpAddr>, max_response: Duration) -> Query {
        Query {
            version: self.version,
            group,
            sources: Vec::new(),
            max_response,
            suppress: false,
            robustness: self.robustness,
            interval: self.interval,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Listener,
    /// Querying, while a better querier may yet speak up.
    Candidate,
    Elected,
}

#[derive(Debug)]
struct OtherQuerier {
    address: IpAddr,
    until: Instant,
    timing: Timing,
}

#[derive(Debug)]
pub struct Querier {
    settings: Settings,
    other: Option<OtherQuerier>,
    /// `Some` exactly while we query.
    next_query: Option<Instant>,
    last_query: Option<Instant>,
    startup_queries_left: u8,
    candidate_until: Option<Instant>,
    /// Since when no general query has been heard.
    quiet_since: Instant,
    /// A querier of another version, and until when it counts as present.
    mismatch: Option<(IpAddr, Version, Instant)>,
}

/// Lower wins. 0.0.0.0 is a switch standing in for a querier (RFC 4541 section 2.1.1), and MLD
/// compares interface identifiers (RFC 3810 section 7.6.2).
fn rank(address: IpAddr) -> u64 {
    match address {
        _ if address.is_unspecified() => u64::MAX,
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits() as u64,
    }
}

impl Querier {
    pub fn new(now: Instant, settings: Settings) -> Self {
        let mut querier = Self {
            settings,
            other: None,
            next_query: None,
            last_query: None,
            startup_queries_left: 0,
            candidate_until: None,
            quiet_since: now,
            mismatch: None,
        };
        querier.start_querying(now);
        querier
    }

    pub fn settings(&self) -> Settings {
        self.settings
    }

    /// A querier stays one under a new version or interval. A new address calls an election.
    pub fn configure(&mut self, now: Instant, settings: Settings) {
        if settings.address != self.settings.address {
            let other = self.other.take().filter(|_| settings.address.is_none());
            *self = Self::new(now, settings);
            self.other = other;
        } else {
            self.settings = settings;
            self.mismatch = None;
            self.survey(now);
        }
    }

    fn start_querying(&mut self, now: Instant) {
        if self.settings.address.is_some() {
            self.next_query = Some(now);
            self.candidate_until = Some(now + self.timing().short_response());
            self.survey(now);
        }
    }

    /// Starts the start-up queries again, if we are the querier.
    pub fn survey(&mut self, now: Instant) {
        if self.next_query.is_some() {
            self.next_query = Some(now);
            self.startup_queries_left = ROBUSTNESS;
        }
    }

    /// Carries on as the querier that an earlier run was.
    pub fn resume(&mut self) {
        self.candidate_until = None;
    }

    pub fn role(&self) -> Role {
        match (self.next_query, self.candidate_until) {
            (None, _) => Role::Listener,
            (_, Some(_)) => Role::Candidate,
            (_, None) => Role::Elected,
        }
    }

    /// Who queries, be it this router.
    pub fn address(&self) -> Option<IpAddr> {
        let other = self.other.as_ref().map(|other| other.address);
        other.or(self.settings.address)
    }

    pub fn timing(&self) -> Timing {
        let own = || Timing {
            querier: self.next_query.is_some(),
            ..Timing::new(self.settings.version, ROBUSTNESS, self.settings.interval)
        };
        self.other.as_ref().map_or_else(own, |other| other.timing)
    }

    /// When a query will be half an interval late: well before any group ages out.
    pub fn overdue_at(&self) -> Option<Instant> {
        let wait = self.timing().interval * 3 / 2;
        self.next_query.is_none().then(|| self.quiet_since + wait)
    }

    pub fn mismatch(&self, now: Instant) -> Option<(IpAddr, Version)> {
        let (address, version, until) = self.mismatch?;
        (now < until).then_some((address, version))
    }

    /// Against RFC 3376 section 6.6.2, only general queries count. A specific one renews no other
    /// group, so a takeover that it put off would come after they had all expired.
    /// `wins_a_tie` decides if the sender has our own address.
    pub fn handle_rival(&mut self, now: Instant, from: IpAddr, query: &Query, wins_a_tie: bool) {
        if query.group.is_some() {
            return;
        }
        let wins = match (self.settings.address, &self.other) {
            (Some(own), _) => rank(from) < rank(own) || from == own && wins_a_tie,
            (None, Some(other)) => !from.is_unspecified() || other.address.is_unspecified(),
            (None, None) => true,
        };
        if wins {
            self.follow(now, from, query);
        } else if let Some(next) = self.next_query
            && !from.is_unspecified()
        {
            let pause = self.timing().short_response() / 4;
            let soonest = self.last_query.map_or(now, |last| now.max(last + pause));
            self.next_query = Some(next.min(soonest));
        }
        self.quiet_since = now;
        if query.version != self.settings.version {
            let until = now + self.timing().membership_interval();
            self.mismatch = Some((from, query.version, until));
        }
    }

    /// Adopts the querier's values (RFC 3376 sections 4.1.6 and 4.1.7).
    fn follow(&mut self, now: Instant, address: IpAddr, query: &Query) {
        let robustness = Some(query.robustness).filter(|&value| value > 0);
        let interval = Some(query.interval).filter(|value| !value.is_zero());
        let mut timing = Timing::new(
            self.settings.version,
            robustness.unwrap_or(ROBUSTNESS),
            interval.unwrap_or(self.settings.interval),
        );
        timing.max_response = timing.max_response.max(query.max_response);
        self.other = Some(OtherQuerier {
            address,
            until: now + timing.other_querier_interval(),
            timing,
        });
        (self.next_query, self.candidate_until) = (None, None);
    }

    /// The general query that is due, and whether it is the last of the start-up queries.
    pub fn handle_timeout(&mut self, now: Instant) -> Option<(Query, bool)> {
        if self.other.take_if(|other| other.until <= now).is_some() {
            self.start_querying(now);
        }
        self.candidate_until.take_if(|until| *until <= now);
        self.next_query.filter(|due| *due <= now)?;

        let timing = self.timing();
        let left = self.startup_queries_left;
        self.startup_queries_left = left.saturating_sub(1);
        self.last_query = Some(now);
        self.next_query = Some(now + timing.interval / if left > 1 { 4 } else { 1 });
        let max_response = match left {
            ROBUSTNESS => timing.short_response(),
            _ => timing.max_response,
        };
        Some((timing.query(None, max_response), left == 1))
    }

    pub fn deadline(&self) -> Option<Instant> {
        let other = self.other.as_ref().map(|other| other.until);
        let timers = [other, self.next_query, self.candidate_until];
        timers.into_iter().flatten().min()
    }
}
