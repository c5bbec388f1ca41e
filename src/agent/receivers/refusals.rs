//! What one interface has ignored: counts for `show`, and the latest cases for `why`.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::membership::{Ignored, Share, limits};
use crate::model::Event;

const REMEMBERED: usize = 256;
const FIND_THE_HOST: &str = "look for the host in `bierctl show groups`";
pub const WARNING_PAUSE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub struct Refusal {
    pub at: Instant,
    pub cause: Ignored,
    pub group: IpAddr,
    /// `None` for an entry in a bridge's table.
    pub host: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    count: u64,
    latest: Option<Instant>,
    warned: Option<Instant>,
}

#[derive(Debug, Default)]
pub struct Refusals {
    causes: [Tally; Ignored::ALL.len()],
    recent: VecDeque<Refusal>,
}

/// Why a well-formed join was refused, and what to do about it.
pub fn describe_refusal(cause: Ignored) -> (String, &'static str) {
    let (why, advice) = match cause {
        Ignored::NotAllowed => ("the group is not in allow-groups", "add it to allow-groups"),
        Ignored::AnySourceInSsm => (
            "it names no source, and the group is source-specific",
            "add an ssm-map entry, or run IGMPv3 or MLDv2 on the host, the querier and any bridge \
             (mcast_igmp_version 3, mcast_mld_version 2)",
        ),
        Ignored::OffLink => (
            "the host is in none of the interface's subnets",
            "give the interface an address in the host's subnet",
        ),
        Ignored::GroupLimit => ("max-groups is reached", "raise max-groups"),
        Ignored::SourceLimit => {
            let why = format!(
                "a limit on sources is reached ({} a group)",
                limits::SOURCES_PER_GROUP
            );
            return (why, FIND_THE_HOST);
        }
        Ignored::ShareLimit => {
            let why = format!(
                "the interface has its share of the {} (source, group) pairs that all interfaces \
                 may hold together",
                Share::POOL
            );
            return (why, FIND_THE_HOST);
        }
        Ignored::HostLimit => (
            "there are too many hosts to track",
            "expect low member counts and no fast-leave; traffic is not affected",
        ),
        Ignored::SharedTreeJoin => (
            "it is a PIM (*,G) join, and only (S,G) joins are served",
            "have the PIM router join by source, or list the group in static-joins",
        ),
        _ => (cause.name(), "capture the report"),
    };
    (why.into(), advice)
}

impl Refusals {
    pub fn count(&mut self, cause: Ignored) {
        self.causes[cause as usize].count += 1;
    }

    pub fn count_overflow(&mut self, now: Instant, frames: u32) {
        let tally = &mut self.causes[Ignored::Overflow as usize];
        (tally.count, tally.latest) = (tally.count + u64::from(frames), Some(now));
    }

    pub fn note(
        &mut self,
        now: Instant,
        interface: &str,
        cause: Ignored,
        group: IpAddr,
        host: Option<IpAddr>,
    ) {
        self.count(cause);
        self.recent.truncate(REMEMBERED - 1);
        self.recent.push_front(Refusal {
            at: now,
            cause,
            group,
            host,
        });
        let state = &mut self.causes[cause as usize];
        state.latest = Some(now);
        if state.warned.is_none_or(|at| at + WARNING_PAUSE <= now) {
            state.warned = Some(now);
            let (why, advice) = describe_refusal(cause);
            Event::JoinIgnored {
                interface: interface.into(),
                group,
                host,
                cause: cause.name().into(),
                why,
                advice: advice.into(),
            }
            .emit();
        }
    }

    pub fn total(&self, cause: Ignored) -> u64 {
        self.causes[cause as usize].count
    }

    pub fn latest(&self, cause: Ignored) -> Option<Instant> {
        self.causes[cause as usize].latest
    }

    pub fn latest_for(&self, group: IpAddr) -> Option<Refusal> {
        let mut recent = self.recent.iter().copied();
        recent.find(|refusal| refusal.group == group && refusal.cause != Ignored::HostLimit)
    }

    pub fn clear_counts(&mut self) {
        for cause in &mut self.causes {
            cause.count = 0;
        }
    }
}
