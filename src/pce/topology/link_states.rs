//! Gives each adjacency its state, from what is advertised now and what was before.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::findings::Findings;
use super::graph::{Adjacency, Graph, Kind, Node, State};
use super::properties::Bit;
use super::survey::Survey;
use crate::model::Deadlines;

/// An adjacency that fails twice within this time is flapping, until it has held for as long.
pub const FLAP_MEMORY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct LinkStates {
    /// When the last failure of each will be forgotten.
    failures: Deadlines<Bit>,
    flapping: HashSet<Bit>,
    /// The adjacencies that have just come up, and when each will have held for `FLAP_MEMORY`.
    probations: Deadlines<Bit>,
    /// The claimant that installed trees show to be a bit's earlier owner.
    awards: BTreeMap<Bit, Node>,
}

/// What one sub-domain's adjacencies are judged by.
pub struct Evidence<'a> {
    pub sub_domain: u8,
    pub survey: &'a Survey,
    pub findings: &'a Findings,
    pub old: &'a Graph,
    /// Whether a link that nobody advertises any longer is still to be shown as down.
    pub is_missed: &'a dyn Fn(&Adjacency) -> bool,
}

impl LinkStates {
    pub fn deadline(&self) -> Option<Instant> {
        self.failures.next()
    }

    /// True if some adjacency has stopped flapping.
    pub fn handle_timeout(&mut self, now: Instant) -> bool {
        let mut calmed = false;
        while let Some(bit) = self.failures.pop_due(now) {
            calmed |= self.flapping.remove(&bit);
        }
        calmed
    }

    pub fn end_probations(&mut self, now: Instant) {
        while self.probations.pop_due(now).is_some() {}
    }

    pub fn has_probations(&self) -> bool {
        self.probations.next().is_some()
    }

    pub fn is_on_probation(&self, bit: Bit) -> bool {
        self.probations.get(&bit).is_some()
    }

    pub fn award(&mut self, bit: Bit, claimant: Node) {
        self.awards.insert(bit, claimant);
    }

    pub fn judge(
        &mut self,
        now: Instant,
        mut list: Vec<Adjacency>,
        evidence: &Evidence,
    ) -> Vec<Adjacency> {
        list.sort_unstable();
        // A router can be in the file and in BGP-LS at once.
        list.dedup_by_key(|adjacency| adjacency.identity());
        for claims in list.chunk_by_mut(|a, b| a.bit == b.bit) {
            self.mark_clash(claims, evidence);
        }
        self.awards.retain(|(id, _), _| *id != evidence.sub_domain);
        evidence
            .findings
            .apply(evidence.sub_domain, &mut list, evidence.survey);
        let advertised = list.len();
        list.extend(failed_links(&list, evidence));
        for adjacency in &mut list {
            self.mark_failure(now, adjacency, evidence);
        }
        mark_suspects(&mut list[..advertised], evidence.survey);
        for adjacency in list.iter().filter(|adjacency| adjacency.state == State::Up) {
            if evidence.old.state_of(adjacency) != Some(State::Up) {
                let bit = (evidence.sub_domain, adjacency.bit);
                self.probations.set(bit, now + FLAP_MEMORY);
            }
        }
        list
    }

    /// Of the adjacencies that claim one bit, the earlier keeps it. If none is earlier, none does.
    fn mark_clash(&self, claims: &mut [Adjacency], evidence: &Evidence) {
        if are_one_link(claims) {
            return;
        }
        let is_senior = |claim: &Adjacency| match self.awards.get(&(evidence.sub_domain, claim.bit))
        {
            Some(claimant) => claim.from == *claimant,
            None => evidence
                .old
                .state_of(claim)
                .is_some_and(|was| was != State::Clash),
        };
        let seniors = Vec::from_iter(claims.iter().copied().filter(is_senior));
        let keeps = |claim: &Adjacency| are_one_link(&seniors) && seniors.contains(claim);
        for claim in claims.iter_mut().filter(|claim| !keeps(claim)) {
            claim.state = State::Clash;
        }
    }

    fn mark_failure(&mut self, now: Instant, adjacency: &mut Adjacency, evidence: &Evidence) {
        let was = evidence.old.state_of(adjacency).unwrap_or(State::OneSided);
        // A far end that has never been heard cannot have withdrawn its half.
        let has_withdrawn = was != State::OneSided && evidence.survey.is_described(adjacency.to);
        if adjacency.state == State::OneSided && has_withdrawn {
            adjacency.state = State::Down;
        }
        let (bit, forgotten) = ((evidence.sub_domain, adjacency.bit), now + FLAP_MEMORY);
        if was.is_usable() && adjacency.state == State::Down {
            if self.failures.get(&bit).is_some_and(|last| last < forgotten) {
                self.flapping.insert(bit);
            }
            self.failures.set(bit, forgotten);
        }
        if adjacency.state == State::Up && self.flapping.contains(&bit) {
            adjacency.state = State::Flapping;
        }
    }
}

/// RFC 9262 section 5.1.1: the two ends of a link may share a bit.
fn are_one_link(claims: &[Adjacency]) -> bool {
    match claims {
        [_] => true,
        [a, b] => (a.from, a.to, a.kind) == (b.to, b.from, b.kind),
        _ => false,
    }
}

/// The links that have gone. One that has only been given another bit has not, nor can a decap fail.
fn failed_links(list: &[Adjacency], evidence: &Evidence) -> Vec<Adjacency> {
    let ends = |link: &Adjacency| (link.from, link.to, link.kind);
    // The far end's half of the same link may have the same bit (RFC 9262 section 5.1.1).
    let is_advertised = |link: &Adjacency| {
        let rest = &list[list.partition_point(|other| other.bit < link.bit)..];
        let mut claims = rest.iter().take_while(|other| other.bit == link.bit);
        claims.any(|other| !are_one_link(&[*link, *other]))
    };
    let new = list
        .iter()
        .filter(|link| evidence.old.state_of(link).is_none());
    let renumbered: HashSet<_> = new.map(ends).collect();
    let has_failed = |link: &&Adjacency| {
        link.kind != Kind::Decap
            && link.state != State::Clash
            && !is_advertised(link)
            && !renumbered.contains(&ends(link))
            && (evidence.is_missed)(link)
    };
    let failed = evidence.old.adjacencies().iter().filter(has_failed);
    let state = State::Down;
    failed.map(|link| Adjacency { state, ..*link }).collect()
}

/// Marks the ways through routers that may be dead. One that has withdrawn a failed link itself
/// was alive then, so only advertised links count.
fn mark_suspects(list: &mut [Adjacency], survey: &Survey) {
    let links = || list.iter().filter(|a| a.kind == Kind::Connected);
    // What an overdue router withdrew long ago says nothing against one that is heard now.
    let is_outdated = |link: &Adjacency| {
        let [near, far] = [link.from, link.to].map(|end| survey.site(end));
        near.is_some_and(|site| !site.held) && far.is_some_and(|site| site.overdue)
    };
    let failed = links().filter(|link| link.state == State::Down && !is_outdated(link));
    let mut isolated: HashSet<Node> = failed.map(|link| link.from).collect();
    for link in links().filter(|link| link.state.is_usable()) {
        isolated.remove(&link.from);
    }
    for link in list.iter_mut().filter(|a| a.kind != Kind::Decap) {
        // The sender of a routed adjacency advertises it for as long as it has any route.
        let is_stranded = link.kind == Kind::Routed
            && (isolated.contains(&link.from) || isolated.contains(&link.to));
        if is_stranded || survey.site(link.from).is_some_and(|site| site.overdue) {
            link.state = link.state.max(State::Suspect);
        }
    }
}
