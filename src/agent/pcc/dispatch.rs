//! [`Pcc`], which hands each event to the part that it concerns.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::delegation::Delegation;
use super::insight::InsightReports;
use super::joins::Joins;
use super::links::{self, Links as LinkReports};
use super::lsp_db::LspDb;
use super::numbering::{self, NumberingReports};
use super::outbox::{Echo, Outbox};
use super::paths::Paths;
use super::peer::{Peer, PeerEvent};
use super::peers::Peers;
use super::registrations::{Registrations, wanted_sources};
use super::reporter::{MemberCount, identity_changed};
use super::requests::{Outcome, Requests};
use super::revise::unacceptable;
use super::saved::{self, Record, Saved};
use super::slot::Slot;
use super::traffic::TrafficReports;
use super::updates;
use super::watches::Watches;
use crate::agent::dataplane::Dataplane;
use crate::agent::receivers::Membership;
use crate::bier::Flow;
use crate::config::agent::AgentConfig;
use crate::model::Records;
use crate::model::network::Links;
use crate::model::stream::{StreamAction, StreamEvent, StreamId};
use crate::pcep::model::{LspError, LspUpdate, Notification, Update};
use crate::pcep::{CloseReason, Event, Fault};

pub struct Pcc {
    config: Arc<AgentConfig>,
    peers: Peers,
    db: LspDb,
    delegation: Delegation,
    paths: Paths,
    requests: Requests,
    joins: Joins,
    registrations: Registrations,
    links: LinkReports,
    numbering: NumberingReports,
    traffic: TrafficReports,
    insight: InsightReports,
    watches: Watches,
}

impl Pcc {
    pub fn new(now: Instant, config: Arc<AgentConfig>) -> Self {
        let mut peers = Peers::default();
        peers.configure(now, &config);
        Self {
            peers,
            db: LspDb::default(),
            delegation: Delegation::new(now, config.clone()),
            paths: Paths::new(config.clone()),
            requests: Requests::default(),
            joins: Joins::default(),
            links: LinkReports::default(),
            numbering: NumberingReports::default(),
            traffic: TrafficReports::default(),
            insight: InsightReports::default(),
            watches: Watches::default(),
            registrations: Registrations::new(config.clone()),
            config,
        }
    }

    pub fn config(&self) -> &AgentConfig {
        &self.config
    }

    pub fn peers(&self) -> &Peers {
        &self.peers
    }

    pub fn db(&self) -> &LspDb {
        &self.db
    }

    pub fn paths(&self) -> &Paths {
        &self.paths
    }

    pub fn registrations(&self) -> &Registrations {
        &self.registrations
    }

    pub fn links_mut(&mut self) -> &mut LinkReports {
        &mut self.links
    }

    pub fn numbering_mut(&mut self) -> &mut NumberingReports {
        &mut self.numbering
    }

    pub fn traffic_mut(&mut self) -> &mut TrafficReports {
        &mut self.traffic
    }

    pub fn insight_mut(&mut self) -> &mut InsightReports {
        &mut self.insight
    }

    /// The PCE that assignments are taken from.
    pub fn numberer(&self) -> Option<SocketAddr> {
        numbering::obeyed(&self.peers).map(Peer::address)
    }

    /// Whether it is certain that no PCE will keep detours right.
    pub fn lacks_protection(&self) -> bool {
        links::is_unsupported(&self.peers)
    }

    pub fn delegate(&self) -> Option<Slot> {
        self.delegation.delegate()
    }

    pub fn join_count(&self) -> usize {
        self.db.joins().count()
    }

    /// Whether a PCE has been told of the join.
    pub fn has_reported(&self, membership: &Membership) -> bool {
        let lsp = self.db.join_id(membership).and_then(|id| self.db.live(id));
        lsp.is_some_and(|lsp| !lsp.reported.is_empty())
    }

    /// Whether a usable PCE is synchronised.
    pub fn is_in_service(&self) -> bool {
        self.delegation.clock().is_running()
    }

    /// When a usable PCE will have been synchronised for so long in all, if one is now.
    pub fn when_served_for(&self, time: Duration) -> Option<Instant> {
        self.delegation.clock().when_run_for(time)
    }

    /// Also follows `restore`, so that the config is a change to what was saved.
    pub fn configure(&mut self, dataplane: &mut Dataplane, now: Instant, config: Arc<AgentConfig>) {
        let old = std::mem::replace(&mut self.config, config.clone());
        self.delegation.configure(config.clone());
        self.registrations.fis_mut().configure(config.clone());
        self.joins
            .configure(now, &self.db, config.pcep.count_interval.0);
        self.peers.configure(now, &config);
        self.take_events(dataplane, now);
        let changed = self.paths.configure(&mut self.db, dataplane, config);
        self.assign(now, changed);
        if identity_changed(&old, &self.config) {
            self.clear(dataplane, now, "this router's identity changed");
        }
    }

    /// Registers each prefix in `sources` whose interface is up, and revokes the others.
    pub fn configure_sources(&mut self, dataplane: &mut Dataplane, now: Instant, links: &Links) {
        let wanted = wanted_sources(&self.config, links);
        let new = self
            .registrations
            .set_wanted(now, &mut self.db, dataplane, wanted);
        self.assign(now, new);
    }

    fn assign(&mut self, now: Instant, ids: Vec<u32>) {
        self.settle();
        for id in ids {
            self.delegation.assign(now, &mut self.db, &self.peers, id);
        }
        self.settle();
    }

    /// Tells the parts of the LSPs that have ended, or changed hands.
    fn settle(&mut self) {
        for id in self.db.take_removed() {
            self.delegation.forget(id);
            self.requests.forget(id);
        }
        for id in self.delegation.take_handed_over() {
            self.registrations.start_over(&mut self.db, id);
            self.requests.start_over(&mut self.db, &self.peers, id);
        }
    }

    /// The forwarder runs and the LANs are known, so there is something true to report.
    pub fn start(&mut self, now: Instant) {
        self.joins.drop_unconfirmed(&mut self.db);
        self.peers.start();
        self.delegation.start(now);
    }

    /// Closes every session. Each is opened again at once.
    pub fn clear(&mut self, dataplane: &mut Dataplane, now: Instant, cause: &str) {
        self.peers.restart(now, cause);
        self.take_events(dataplane, now);
    }

    pub fn shut_down(&mut self, dataplane: &mut Dataplane, now: Instant) {
        self.peers.stop();
        self.clear(dataplane, now, "the agent is stopping");
    }

    pub fn join(&mut self, now: Instant, membership: Membership) {
        self.joins.join(now, &mut self.db, membership);
    }

    pub fn leave(&mut self, membership: Membership) {
        self.joins.leave(&mut self.db, membership);
    }

    /// The flows that the forwarder began (true) or ceased to hold since the last call.
    pub fn take_forwarded(&mut self, dataplane: &mut Dataplane, mut each: impl FnMut(Flow, bool)) {
        let changes = dataplane.take_changes();
        for id in changes.paths {
            self.paths.follow_forwarder(&mut self.db, dataplane, id);
        }
        for (flow, held) in changes.forwarded {
            self.traffic.forget_rate(flow);
            each(flow, held);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = [
            self.peers.deadline(),
            self.delegation.deadline(),
            self.requests.deadline(),
            self.joins.deadline(),
            self.registrations.deadline(),
            self.watches.deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    pub fn handle_timeout(&mut self, dataplane: &mut Dataplane, now: Instant) {
        self.peers.handle_timeout(now);
        self.take_events(dataplane, now);
        self.delegation
            .handle_timeout(now, &mut self.db, &self.peers);
        self.settle();
        self.joins.handle_timeout(now, &mut self.db, &self.peers);
        self.requests.handle_timeout(now, &self.db);
        self.watches.handle_timeout(dataplane, now);
        self.registrations
            .handle_timeout(now, &mut self.db, dataplane);
        while let Some(id) = self.delegation.pop_timed_out(now) {
            let owner = self.db.live(id).and_then(|lsp| self.peers.get(lsp.owner?));
            let agreement = owner.and_then(Peer::agreement);
            match self.db.source(id) {
                // That PCE has been told the FIs, and its silence must not end them.
                Some(_) if agreement.is_some_and(|agreed| agreed.features.fi_reports) => {}
                Some(source) => self
                    .registrations
                    .fis_mut()
                    .drop_stale(dataplane, id, source.key),
                None => self.paths.time_out(&mut self.db, dataplane, id),
            }
        }
        self.settle();
    }

    pub fn handle_stream(
        &mut self,
        dataplane: &mut Dataplane,
        now: Instant,
        id: StreamId,
        event: StreamEvent,
    ) {
        self.peers.handle_stream(now, id, event);
        self.take_events(dataplane, now);
    }

    pub fn poll_stream(
        &mut self,
        dataplane: &mut Dataplane,
        now: Instant,
        members: MemberCount,
    ) -> Option<(StreamId, StreamAction)> {
        for slot in self.peers.slots().iter() {
            self.traffic.send_links(&mut self.peers, slot);
            self.links
                .send(&mut self.peers, slot, self.delegation.delegate());
            self.numbering.send(&mut self.peers, slot);
            self.fill(dataplane, now, slot, members);
            self.watches.send(&mut self.peers, slot);
            self.insight.send(&mut self.peers, slot);
            self.traffic.send_rates(&mut self.peers, slot);
        }
        self.take_events(dataplane, now);
        self.peers.poll_stream(now)
    }

    /// Builds the messages that can wait, while the session has room for them.
    fn fill(&mut self, dataplane: &mut Dataplane, now: Instant, slot: Slot, members: MemberCount) {
        let was_synchronised = self.db.is_synchronised(slot);
        let (peer, fis) = (self.peers.get_mut(slot), self.registrations.fis_mut());
        let Some(mut outbox) =
            peer.and_then(|peer| Outbox::new(&self.config, peer, &mut self.db, fis))
        else {
            return;
        };
        outbox.send_lsps(members);
        let mut too_long = Vec::new();
        while let Some(setup) = outbox.request_setup()
            && let Some(request) = self.requests.pop_unsent(now, slot, setup)
        {
            if !outbox.send_request(request) {
                let cause = "it has too many egresses for a PCReq";
                too_long.extend(self.requests.fail(slot, Some(request.request_id), cause));
            }
        }
        outbox.send_changed_fis();
        for outcome in too_long {
            self.conclude_request(dataplane, now, outcome);
        }
        if self.db.is_synchronised(slot) != was_synchronised {
            self.delegation.update_clock(now, &self.db, &self.peers);
        }
    }

    fn take_events(&mut self, dataplane: &mut Dataplane, now: Instant) {
        while let Some((slot, event)) = self.peers.poll_event(now) {
            match event {
                PeerEvent::Up => self.session_up(now, slot),
                PeerEvent::Down { was_usable } => {
                    self.watches.close_session(dataplane, slot);
                    self.session_down(now, slot, was_usable);
                }
                PeerEvent::Unreachable => self.delegation.elect(now, &mut self.db, &self.peers),
                PeerEvent::Removed => {
                    self.delegation
                        .redelegate_from(now, &mut self.db, &self.peers, slot);
                }
                PeerEvent::Message(message) => {
                    if let Err(fault) = self.handle_message(dataplane, now, slot, message)
                        && let Some(session) = self.peers.get_mut(slot).and_then(Peer::session_mut)
                    {
                        session.refuse(fault);
                    }
                }
            }
            self.settle();
        }
    }

    fn session_up(&mut self, now: Instant, slot: Slot) {
        let Some(agreement) = self.peers.get(slot).and_then(|peer| peer.agreement()) else {
            return;
        };
        if agreement.features.stateful {
            self.db.open_session(slot);
        }
        if agreement.features.fi_reports {
            self.registrations.fis_mut().open_session(slot);
        }
        if let Some(pce) = self
            .peers
            .address_of(Some(slot))
            .filter(|_| agreement.features.insight)
        {
            self.insight.open_session(slot, pce);
        }
        self.requests.open_session(slot);
        self.delegation
            .session_up(now, &mut self.db, &self.peers, slot);
    }

    fn session_down(&mut self, now: Instant, slot: Slot, was_usable: bool) {
        self.db.close_session(slot);
        self.links.close_session(slot);
        self.numbering.close_session(slot);
        self.traffic.close_session(slot);
        self.insight.close_session(slot);
        self.registrations.fis_mut().close_session(slot);
        self.requests.close_session(slot);
        self.delegation.session_down(now, slot, was_usable);
        self.delegation.update_clock(now, &self.db, &self.peers);
        self.delegation.elect(now, &mut self.db, &self.peers);
    }

    /// The fault is for a PCErr.
    fn handle_message(
        &mut self,
        dataplane: &mut Dataplane,
        now: Instant,
        slot: Slot,
        message: Event,
    ) -> Result<(), Fault> {
        let Some(session) = self.peers.get_mut(slot).and_then(Peer::session_mut) else {
            return Ok(());
        };
        let concluded = match message {
            Event::Update(update) => return self.handle_update(dataplane, now, slot, *update),
            Event::Instruction(instruction) => {
                let slots = (slot, self.delegation.delegate());
                self.links.receive(&self.peers, slots, *instruction);
                None
            }
            Event::Assignment(assignment) => {
                self.numbering.receive(&self.peers, slot, *assignment);
                None
            }
            Event::Drains(drains) => {
                self.traffic.take_drains(drains);
                None
            }
            Event::Inquiry(inquiry) => {
                self.insight.receive(slot, *inquiry);
                None
            }
            Event::Watch(watch) => {
                self.watches.ask(dataplane, now, slot, watch);
                None
            }
            Event::Reply(reply) => {
                let concluded = self
                    .requests
                    .handle_reply(dataplane.flows(), slot, *reply)?;
                if concluded.is_none() {
                    session.refuse_unknown_reply(now);
                }
                concluded
            }
            Event::Error(error) => {
                let cause = format!("the PCE answered with error {}", error.code);
                self.requests.fail(slot, error.request_id, &cause)
            }
            // RFC 8231 section 5.6: the session ends, and the back-off spaces the attempts.
            Event::Notification(notice, _) if notice.code() == Notification::RESOURCE_LIMIT => {
                let cause = "the PCE has reached its limit on LSPs from this router";
                session.close(CloseReason::Unexplained, cause);
                None
            }
            Event::Notification(notice, request_id) => self
                .requests
                .handle_notification(now, slot, notice, request_id),
            // The session refuses what is meant for a PCE.
            _ => None,
        };
        if let Some(outcome) = concluded {
            self.conclude_request(dataplane, now, outcome);
        }
        Ok(())
    }

    fn conclude_request(&mut self, dataplane: &mut Dataplane, now: Instant, outcome: Outcome) {
        if let Some((id, path)) = self.requests.conclude(now, &self.db, outcome) {
            self.paths.replace(&mut self.db, dataplane, id, path);
        }
    }

    fn handle_update(
        &mut self,
        dataplane: &mut Dataplane,
        now: Instant,
        slot: Slot,
        message: LspUpdate,
    ) -> Result<(), Fault> {
        let LspUpdate {
            srp_id,
            plsp_id: mut id,
            setup,
            update,
        } = message;
        let (db, echo) = (&mut self.db, Echo { srp_id, setup });
        updates::authorise(db, slot, id, &update)?;
        let is_path = db.path(id).is_some();
        let mut outcome = Ok(());
        match update {
            Update::Create { name, path } => {
                id = self.paths.create(now, db, dataplane, name, setup, &path)?;
                self.delegation.give_to_creator(db, id, slot);
            }
            Update::Adopt { .. } if db.live(id).is_some_and(|lsp| lsp.is_adoptable()) => {
                self.delegation.hand_over(now, db, id, Some(slot));
            }
            Update::Delete => {
                for id in updates::to_delete(db, slot, id) {
                    self.paths.delete(&mut self.db, dataplane, id, slot);
                    self.answer(slot, id, echo, None);
                }
                return Ok(());
            }
            Update::Return => {
                db.note_returned(id, slot);
                self.assign(now, vec![id]);
            }
            Update::Path(path) if is_path => {
                outcome = self.paths.update(db, dataplane, id, setup, &path)
            }
            Update::Registration(_) if is_path => {
                db.note_update(id);
                outcome = Err(unacceptable(
                    "li's objects belong on a registration, not on a path",
                ));
            }
            Update::Registration(update) if Registrations::is_ended_by(db, id, &update) => {
                self.answer(slot, id, echo, None);
                self.registrations.remove(&mut self.db, dataplane, id);
                return Ok(());
            }
            Update::Registration(update) => {
                outcome = self
                    .registrations
                    .update(now, db, dataplane, id, slot, &update);
            }
            // The PCE has the LSP already, or has sent a registration nothing but an ERO.
            Update::Adopt { .. } | Update::Path(_) => {}
        }
        let error = outcome
            .err()
            .map(|fault| updates::decline(&mut self.db, id, fault));
        self.answer(slot, id, echo, error.transpose()?);
        Ok(())
    }

    fn answer(&mut self, slot: Slot, id: u32, echo: Echo, error: Option<LspError>) {
        let (peer, fis) = (self.peers.get_mut(slot), self.registrations.fis_mut());
        if let Some(mut outbox) =
            peer.and_then(|peer| Outbox::new(&self.config, peer, &mut self.db, fis))
        {
            outbox.answer(id, echo, error);
        }
    }

    /// The next record to write to the state file.
    pub fn poll_save(&mut self) -> Option<Record> {
        if self.delegation.take_unsaved() {
            return Some(saved::delegate_record(
                self.peers.address_of(self.delegate()),
            ));
        }
        if let Some(id) = self.db.pop_unsaved() {
            return Some(saved::lsp_record(&self.db, &self.peers, id));
        }
        let fis = self.registrations.fis_mut();
        let (id, key) = fis.pop_unsaved()?;
        Some(saved::fi_record(fis, id, key))
    }

    /// Takes up the records of an earlier agent. Returns the keys of those that are of no use.
    pub fn restore(
        &mut self,
        dataplane: &mut Dataplane,
        now: Instant,
        records: Records,
    ) -> Vec<String> {
        let mut useless = Vec::new();
        for (key, saved) in saved::read(records) {
            if !saved.is_some_and(|saved| self.restore_one(dataplane, now, saved)) {
                useless.push(key);
            }
        }
        for id in self.db.ids_where(|lsp| lsp.needs_owner()) {
            let owner = self.db.live(id).and_then(|lsp| lsp.owner);
            self.delegation.hand_over(now, &mut self.db, id, owner);
            // To a PCE, our restart is a failed session, and it has as long to come back.
            if let Some(slot) = owner {
                self.delegation.await_return(now, slot);
            }
        }
        self.settle();
        self.db.clear_unsaved();
        self.registrations.fis_mut().clear_unsaved();
        useless
    }

    fn restore_one(&mut self, dataplane: &mut Dataplane, now: Instant, saved: Saved) -> bool {
        let slot_of = |owner: Option<SocketAddr>| self.peers.slot_of(owner?);
        let db = &mut self.db;
        match saved {
            Saved::Delegate(pce) => {
                let delegate = self.peers.slot_of(pce);
                delegate
                    .map(|slot| self.delegation.restore(now, slot))
                    .is_some()
            }
            Saved::Path { id, owner, path } => {
                self.paths.restore(db, dataplane, id, slot_of(owner), path)
            }
            Saved::Join {
                id,
                sub_domain,
                flow,
            } => self.joins.restore(db, id, Membership { sub_domain, flow }),
            Saved::Source { id, owner, key } => {
                self.registrations.restore(db, id, slot_of(owner), key)
            }
            Saved::Indication { id, flow, tree } => {
                let fis = self.registrations.fis_mut();
                db.source(id)
                    .map(|source| fis.restore(dataplane, id, source.key, flow, tree))
                    .is_some()
            }
        }
    }
}
