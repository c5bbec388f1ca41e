//! `upstream-join`: joins, on a source's LAN, of the flows that enter the domain from it.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::interface::{LanInterface, addresses};
use crate::bier::{Flow, Rd, is_link_local_group};
use crate::membership::{Family, Message, Query, Reporter, Version};
use crate::model::tables::MAX_ENTRIES;

/// A flow's groups are joined one by one, so its prefix may have this many host bits at most.
pub const WIDEST_PREFIX_BITS: u8 = 12;

/// Which flows come from this link.
#[derive(Debug, Default, PartialEq)]
pub struct Scope {
    rd: Rd,
    sources: Vec<IpNet>,
    except: Vec<IpNet>,
}

impl Scope {
    /// Those whose sources are behind some router there.
    pub fn beyond(interface: &LanInterface) -> Self {
        let config = interface.config();
        Self {
            rd: config.rd(),
            sources: config.sources.iter().map(|prefix| prefix.0).collect(),
            except: interface.subnets().copied().collect(),
        }
    }

    pub fn covers(&self, flow: &Flow) -> bool {
        let shared = |net: &IpNet| match (net.contains(&flow.source), flow.source.contains(net)) {
            (true, _) => Some(flow.source),
            (_, true) => Some(*net),
            _ => None,
        };
        let is_excepted = |part: IpNet| self.except.iter().any(|net| net.contains(&part));
        flow.rd == self.rd
            && self
                .sources
                .iter()
                .filter_map(shared)
                .any(|part| !is_excepted(part))
    }
}

/// `None` if it has too many.
pub fn groups_of(flow: Flow) -> Option<impl Iterator<Item = IpAddr>> {
    let host_bits = flow.group.max_prefix_len() - flow.group.prefix_len();
    let groups = addresses(flow.group).filter(|&group| !is_link_local_group(group));
    (host_bits <= WIDEST_PREFIX_BITS).then_some(groups)
}

#[derive(Debug)]
pub struct Upstream {
    scope: Scope,
    reporters: [Reporter; 2],
    unjoined: BTreeSet<Flow>,
}

impl Upstream {
    pub fn new(now: Instant, seed: u64) -> Self {
        Self {
            scope: Scope::default(),
            reporters: [(); 2].map(|()| Reporter::new(now, seed, Version::V3, Duration::ZERO)),
            unjoined: BTreeSet::new(),
        }
    }

    pub fn configure(&mut self, now: Instant, interface: &LanInterface, flows: &BTreeSet<Flow>) {
        let config = interface.config();
        for (family, reporter) in Family::BOTH.into_iter().zip(&mut self.reporters) {
            reporter.configure(interface.version(family), config.query_interval.0);
        }
        let sources = config.sources.iter().filter(|_| config.upstream_join);
        let scope = Scope {
            rd: config.rd(),
            sources: sources.map(|prefix| prefix.0).collect(),
            except: Vec::new(),
        };
        if scope != self.scope {
            for &flow in flows {
                if scope.covers(&flow) != self.scope.covers(&flow) {
                    self.join(now, flow, scope.covers(&flow));
                }
            }
            self.scope = scope;
        }
    }

    pub fn set(&mut self, now: Instant, flow: Flow, wanted: bool) {
        if self.scope.covers(&flow) {
            self.join(now, flow, wanted);
        }
    }

    fn join(&mut self, now: Instant, flow: Flow, wanted: bool) {
        let groups = groups_of(flow);
        if wanted && (groups.is_none() || self.joins() >= MAX_ENTRIES) {
            self.unjoined.insert(flow);
        } else if wanted || !self.unjoined.remove(&flow) {
            let is_one_source = flow.source.prefix_len() == flow.source.max_prefix_len();
            let source = is_one_source.then(|| flow.source.addr());
            for group in groups.into_iter().flatten() {
                self.reporters[Family::of(group) as usize].set(now, group, source, wanted);
            }
        }
    }

    /// The flows that have too many groups to be joined.
    pub fn unjoined(&self) -> &BTreeSet<Flow> {
        &self.unjoined
    }

    pub fn joins(&self) -> usize {
        self.reporters.iter().map(Reporter::join_count).sum()
    }

    pub fn announce_all(&mut self, now: Instant) {
        for reporter in &mut self.reporters {
            reporter.announce_all(now);
        }
    }

    pub fn handle_query(&mut self, now: Instant, family: Family, query: &Query) {
        if !self.scope.sources.is_empty() {
            self.reporters[family as usize].handle_query(now, query);
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for reporter in &mut self.reporters {
            reporter.handle_timeout(now);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.reporters.iter().filter_map(Reporter::deadline).min()
    }

    pub fn poll_report(&mut self) -> Option<(Family, Message)> {
        let mut reporters = Family::BOTH.into_iter().zip(&mut self.reporters);
        reporters.find_map(|(family, reporter)| Some((family, reporter.poll_report()?)))
    }
}
