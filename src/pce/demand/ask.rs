//! Asks other PCEs where a source enters the domain (chen sections 2.2 and 3.3).
//!
//! Every PCE in `ask` gets each question, and the answers are used once all have replied or a
//! moment has passed. A question is repeated for as long as some flow has that source. Answers
//! outlive the session that brought them.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use bytes::Bytes;
use ipnet::IpNet;

use crate::bier::{Flow, Rd};
use crate::model;
use crate::model::stream::{Dial, Protocol, StreamAction, StreamEvent, StreamId};
use crate::model::{Deadlines, Dialer};
use crate::pce::change::Change;
use crate::pce::queue::Queue;
use crate::pcep::model::{Answer, IngressCandidate, Query, Request, Setup};
use crate::pcep::{CloseReason, Event, Session, Settings};

const WAIT_FOR_ALL: Duration = Duration::from_secs(1);
const REPEAT_UNKNOWN: Duration = Duration::from_secs(5);
const REPEAT_KNOWN: Duration = Duration::from_secs(60);
/// Of one reply, the cheapest are kept.
const MAX_INGRESSES: usize = 16;

type Source = (Rd, IpNet);

#[derive(Default)]
pub struct Asker {
    peers: Vec<Peer>,
    questions: BTreeMap<Source, Question>,
    timers: Deadlines<Source>,
    /// The sources whose ingresses are new.
    changed: Vec<Source>,
    actions: VecDeque<(StreamId, StreamAction)>,
    last_serial: u64,
}

pub struct Peer {
    pub dial: Dial,
    settings: Settings,
    dialer: Dialer,
    stream: Option<StreamId>,
    pub session: Option<Session>,
    pub last_failure: Option<String>,
    unasked: Queue<Source>,
    asked: HashMap<u32, Source>,
    /// The sources in `asked`: a slow PCE gets each question once.
    outstanding: BTreeSet<Source>,
    last_request_id: u32,
}

struct Question {
    flow: Flow,
    answers: BTreeMap<SocketAddr, Vec<IngressCandidate>>,
    /// The wait for the first answers is over.
    concluded: bool,
}

impl Asker {
    /// Sessions whose settings stay the same are left alone.
    pub fn configure(&mut self, now: Instant, dials: Vec<Dial>, settings: &Settings) {
        let (kept, gone): (Vec<Peer>, Vec<Peer>) = std::mem::take(&mut self.peers)
            .into_iter()
            .partition(|p| dials.contains(&p.dial) && p.settings.dialect == settings.dialect);
        self.peers = kept;
        for peer in gone {
            for (source, question) in &mut self.questions {
                let listed = dials.iter().any(|dial| dial.remote == peer.dial.remote);
                if !listed && question.answers.remove(&peer.dial.remote).is_some() {
                    self.changed.push(*source);
                }
            }
            let last_words = peer.session.and_then(|mut session| {
                session.close(CloseReason::Unexplained, "no longer asked");
                session.poll_transmit(now)
            });
            let close = last_words.unwrap_or(StreamAction::Close(Bytes::new()));
            self.actions
                .extend(peer.stream.map(|stream| (stream, close)));
        }
        for dial in dials {
            if self.peers.iter().all(|peer| peer.dial != dial) {
                self.peers.push(Peer::new(now, dial, settings.clone()));
            }
        }
    }

    pub fn peers(&self) -> &[Peer] {
        &self.peers
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        let changed = self.changed.drain(..);
        changed
            .map(|(rd, source)| Change::Source(rd, source))
            .collect()
    }

    pub fn ask(&mut self, now: Instant, flow: Flow) {
        let source = (flow.rd, flow.source);
        if self.peers.is_empty() || self.questions.contains_key(&source) {
            return;
        }
        let question = Question {
            flow,
            answers: BTreeMap::new(),
            concluded: false,
        };
        self.timers.set(source, now + WAIT_FOR_ALL);
        self.questions.insert(source, question);
        self.peers.iter_mut().for_each(|p| p.unasked.push(source));
    }

    /// Each with its cost.
    pub fn ingresses(&self, rd: Rd, source: IpNet) -> Vec<(IpAddr, u32)> {
        let question = self.questions.get(&(rd, source)).filter(|q| q.concluded);
        let answers = question.iter().flat_map(|q| q.answers.values().flatten());
        let mut all: Vec<_> = answers.map(|at| (at.address, at.cost)).collect();
        all.sort_unstable();
        all.dedup_by_key(|(address, _)| *address);
        all
    }

    /// Whether some PCE has said nothing yet of a source.
    pub fn may_yet_answer(&self, rd: Rd, source: IpNet) -> bool {
        let answers = self.questions.get(&(rd, source)).map(|q| q.answers.len());
        answers.unwrap_or(0) < self.peers.len()
    }

    /// Every answer, with the PCE that gave it.
    pub fn answers(&self) -> impl Iterator<Item = (Source, SocketAddr, &IngressCandidate)> {
        self.questions.iter().flat_map(|(source, question)| {
            let answers = question.answers.iter();
            answers.flat_map(|(pce, all)| all.iter().map(|ingress| (*source, *pce, ingress)))
        })
    }

    pub fn sources_at(&self, router: IpAddr) -> impl Iterator<Item = Source> {
        let here = self.answers().filter(move |(.., at)| at.address == router);
        here.map(|(source, ..)| source)
    }

    pub fn handle_stream(&mut self, now: Instant, id: StreamId, event: StreamEvent) {
        let Some(place) = self.peers.iter().position(|peer| peer.stream == Some(id)) else {
            return;
        };
        let peer = &mut self.peers[place];
        match (&mut peer.session, event) {
            (Some(session), event) => session.handle_stream(now, event),
            (None, StreamEvent::Opened { .. }) => {
                let name = peer.dial.remote.to_string();
                let session = Session::new(now, peer.settings.clone(), name, id.serial as u8);
                peer.session = Some(session);
            }
            (None, StreamEvent::Closed(cause)) => peer.end(now, cause),
            (None, _) => {}
        }
        self.take_events(now, place);
    }

    fn take_events(&mut self, now: Instant, place: usize) {
        while let peer = &mut self.peers[place]
            && let Some(session) = &mut peer.session
            && let Some(event) = session.poll_event(now)
        {
            let (request_id, ingresses) = match event {
                Event::Up => {
                    model::Event::AskedPceUp {
                        pce: peer.dial.remote,
                    }
                    .emit();
                    peer.dialer.session_up(now);
                    if session.features().stateful {
                        session.send_end_of_sync();
                    }
                    peer.unasked.extend(self.questions.keys().copied());
                    continue;
                }
                Event::Down(cause) => {
                    model::Event::AskedPceDown {
                        pce: peer.dial.remote,
                        cause: cause.clone(),
                    }
                    .emit();
                    self.actions
                        .extend(peer.stream.zip(session.poll_transmit(now)));
                    return peer.end(now, cause);
                }
                Event::Reply(reply) => {
                    if !peer.asked.contains_key(&reply.id) {
                        session.refuse_unknown_reply(now);
                    }
                    match reply.answer {
                        Answer::Ingresses(ingresses) => (Some(reply.id), ingresses),
                        Answer::Tree(_) => (Some(reply.id), Vec::new()),
                    }
                }
                Event::Error(error) => (error.request_id, Vec::new()),
                Event::Notification(_, request_id) => (request_id, Vec::new()),
                _ => continue,
            };
            if let Some(source) = request_id.and_then(|id| peer.asked.remove(&id)) {
                peer.outstanding.remove(&source);
                let from = peer.dial.remote;
                self.take_answer(from, source, ingresses);
            }
        }
    }

    fn take_answer(
        &mut self,
        from: SocketAddr,
        source: Source,
        mut ingresses: Vec<IngressCandidate>,
    ) {
        let Some(question) = self.questions.get_mut(&source) else {
            return;
        };
        ingresses.sort_by_key(|ingress| ingress.cost);
        let ingresses: Vec<IngressCandidate> =
            ingresses.iter().take(MAX_INGRESSES).copied().collect();
        let news = question.answers.get(&from) != Some(&ingresses);
        question.answers.insert(from, ingresses);
        question.concluded |= question.answers.len() >= self.peers.len();
        if news && question.concluded {
            self.changed.push(source);
        }
    }

    pub fn poll_stream(&mut self, now: Instant) -> Option<(StreamId, StreamAction)> {
        self.actions.pop_front().or_else(|| {
            self.peers.iter_mut().find_map(|peer| {
                if peer.dialer.take_due(now) {
                    self.last_serial += 1;
                    peer.stream = Some(StreamId {
                        protocol: Protocol::Pcep,
                        accepted: false,
                        serial: self.last_serial,
                    });
                    return Some((
                        peer.stream?,
                        StreamAction::Connect(Box::new(peer.dial.clone())),
                    ));
                }
                peer.send_questions(&self.questions);
                Some((peer.stream?, peer.session.as_mut()?.poll_transmit(now)?))
            })
        })
    }

    pub fn deadline(&self) -> Option<Instant> {
        let peers = self.peers.iter().flat_map(|peer| {
            [
                peer.dialer.deadline(),
                peer.session.as_ref().and_then(Session::deadline),
            ]
        });
        peers.flatten().chain(self.timers.next()).min()
    }

    /// `is_wanted` says whether some flow still has a source.
    pub fn handle_timeout(&mut self, now: Instant, is_wanted: impl Fn(Rd, IpNet) -> bool) {
        for place in 0..self.peers.len() {
            if let Some(session) = &mut self.peers[place].session {
                session.handle_timeout(now);
            }
            self.take_events(now, place);
        }
        while let Some(source) = self.timers.pop_due(now) {
            let question = self.questions.get_mut(&source);
            let Some(question) = question.filter(|_| is_wanted(source.0, source.1)) else {
                self.questions.remove(&source);
                continue;
            };
            if !std::mem::replace(&mut question.concluded, true) {
                self.changed.push(source);
            }
            let known = question.answers.values().any(|all| !all.is_empty());
            let interval = if known { REPEAT_KNOWN } else { REPEAT_UNKNOWN };
            self.timers.set(source, now + interval);
            let up = self.peers.iter_mut().filter(|peer| peer.can_answer());
            up.for_each(|peer| peer.unasked.push(source));
        }
    }
}

impl Peer {
    fn new(now: Instant, dial: Dial, settings: Settings) -> Self {
        Self {
            dial,
            settings,
            dialer: Dialer::new(now),
            stream: None,
            session: None,
            last_failure: None,
            unasked: Queue::default(),
            asked: HashMap::new(),
            outstanding: BTreeSet::new(),
            last_request_id: 0,
        }
    }

    pub fn can_answer(&self) -> bool {
        self.session
            .as_ref()
            .is_some_and(|s| s.up_since().is_some() && s.features().chen)
    }

    fn end(&mut self, now: Instant, cause: String) {
        (self.stream, self.session, self.last_failure) = (None, None, Some(cause));
        self.asked.clear();
        self.outstanding.clear();
        self.dialer.ended(now);
    }

    fn send_questions(&mut self, questions: &BTreeMap<Source, Question>) {
        if !self.can_answer() {
            self.unasked = Queue::default();
        }
        while let Some(session) = self.session.as_mut().filter(|s| s.has_room())
            && let Some(source) = self.unasked.pop()
        {
            let question = questions.get(&source);
            let Some(question) = question.filter(|_| self.outstanding.insert(source)) else {
                continue;
            };
            self.last_request_id = self.last_request_id % (u32::MAX - 1) + 1;
            let id = self.last_request_id;
            let request = Request::new(id, Setup::Chen, Query::Ingress(Some(question.flow)));
            if session.send_request(&request) {
                self.asked.insert(id, source);
            }
        }
    }
}
