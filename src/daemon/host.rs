//! What both daemons give a [`Service`]: streams, the control socket, metrics, signals and time.
//!
//! The daemon owns the loop, so that it can wait on sources of its own beside [`Host::next`]:
//! `flush`, then `next`, then `dispatch`, until that orders a stop.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde_json::Value;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tracing::error;

use super::control::ControlSocket;
use super::http::{self, HttpServer};
use super::inbox::{Asker, Inbox, Question, Response};
use super::transport::{Listen, Report, Transport};
use super::{log, systemd};
use crate::api::{Answer, Listing, Reply, Request, Sample, Service, Ticket};
use crate::config::pce::Http;
use crate::model::Event;

/// Tasks that find the queue full wait in turn, which keeps one busy peer from starving the rest.
const QUEUE: usize = 64;
/// How long queued inputs are handled before timers and output get their turn.
const BATCH_TIME: Duration = Duration::from_millis(2);

/// The sockets that a config asks for.
#[derive(Clone, Debug, PartialEq)]
pub struct Endpoints {
    pub control_socket: PathBuf,
    pub metrics: Option<SocketAddr>,
    pub http: Option<Http>,
    pub listeners: Vec<Listen>,
}

/// Something for [`Host::dispatch`].
pub enum Input {
    Stream(Report),
    Question(Question),
    Hangup,
    Terminate,
    Timer,
}

/// What only the daemon can do.
pub enum Order {
    Reload(Reload),
    Stop,
}

/// A reload that someone waits for.
#[must_use]
pub struct Reload(Option<Asker<Response>>);

/// An HTTP server, with the config that it runs by.
struct Serving<Config> {
    wanted: Option<Config>,
    _server: Option<HttpServer>,
}

impl<Config: PartialEq> Serving<Config> {
    const NOTHING: Self = Self {
        wanted: None,
        _server: None,
    };

    fn close_unless(&mut self, wanted: &Option<Config>) {
        if self.wanted != *wanted {
            *self = Self::NOTHING;
        }
    }

    fn open(
        &mut self,
        wanted: Option<Config>,
        serve: impl Fn(&Config) -> anyhow::Result<HttpServer>,
    ) -> anyhow::Result<()> {
        if self.wanted != wanted {
            *self = Self {
                _server: wanted.as_ref().map(serve).transpose()?,
                wanted,
            };
        }
        Ok(())
    }
}

pub struct Host {
    inbox: Inbox,
    questions: mpsc::Receiver<Question>,
    /// The clients whose requests the service has deferred.
    deferred: BTreeMap<Ticket, Asker<Response>>,
    reports: mpsc::Receiver<Report>,
    transport: Transport,
    control: ControlSocket,
    metrics: Serving<SocketAddr>,
    api: Serving<Http>,
    hangup: Signal,
    terminate: Signal,
    interrupt: Signal,
    watchdog_due: Option<Instant>,
    /// Why the last reload was refused, if it was.
    refusal: Option<String>,
}

impl Host {
    pub fn start(endpoints: &Endpoints) -> anyhow::Result<Self> {
        let (inbox, questions) = Inbox::new();
        let (reporter, reports) = mpsc::channel(QUEUE);
        let mut host = Self {
            hangup: signal(SignalKind::hangup())?,
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            control: ControlSocket::open(&endpoints.control_socket, inbox.clone())?,
            transport: Transport::new(reporter),
            metrics: Serving::NOTHING,
            api: Serving::NOTHING,
            watchdog_due: None,
            refusal: None,
            inbox,
            questions,
            deferred: BTreeMap::new(),
            reports,
        };
        host.configure(endpoints)?;
        Ok(host)
    }

    /// Changes what differs, or on an error nothing.
    pub fn configure(&mut self, wanted: &Endpoints) -> anyhow::Result<()> {
        let mut control = None;
        if self.control.path() != wanted.control_socket {
            control = Some(ControlSocket::open(
                &wanted.control_socket,
                self.inbox.clone(),
            )?);
        }
        let before = (self.metrics.wanted, self.api.wanted.clone());
        self.serve_http(wanted.metrics, wanted.http.clone())
            .and_then(|()| self.transport.listen(&wanted.listeners))
            .inspect_err(|_| {
                if let Err(error) = self.serve_http(before.0, before.1) {
                    error!("{error:#}");
                }
            })?;
        if let Some(control) = control {
            self.control = control;
        }
        Ok(())
    }

    fn serve_http(&mut self, metrics: Option<SocketAddr>, api: Option<Http>) -> anyhow::Result<()> {
        // An old address may overlap either new one.
        self.metrics.close_unless(&metrics);
        self.api.close_unless(&api);
        self.metrics.open(metrics, |&address| {
            http::serve_metrics(address, self.inbox.clone())
        })?;
        self.api
            .open(api, |config| http::serve_api(config, self.inbox.clone()))
    }

    /// Tells systemd that start-up is over.
    pub fn ready(&mut self) {
        systemd::ready();
        self.watchdog_due = systemd::feed_watchdog(Instant::now());
    }

    /// Carries out all that the service wants done on its streams, passes on its deferred answers,
    /// and says whether there was any of the former.
    pub fn flush(&mut self, service: &mut impl Service) -> bool {
        let mut acted = false;
        while let Some((id, action)) = service.poll_stream(Instant::now()) {
            self.transport.act(id, action);
            acted = true;
        }
        while let Some((ticket, answer)) = service.poll_answer() {
            if let Some(asker) = self.deferred.remove(&ticket) {
                self.respond(asker, answer);
            }
        }
        acted
    }

    /// Waits for an input or the service's deadline. Cancelling this loses nothing.
    pub async fn next(&mut self, deadline: Option<Instant>) -> Input {
        let deadline = deadline.into_iter().chain(self.watchdog_due).min();
        tokio::select! {
            Some(report) = self.reports.recv() => Input::Stream(report),
            Some(question) = self.questions.recv() => Input::Question(question),
            never = self.transport.accept() => match never {},
            _ = self.hangup.recv() => Input::Hangup,
            _ = self.terminate.recv() => Input::Terminate,
            _ = self.interrupt.recv() => Input::Terminate,
            () = sleep_until(deadline) => Input::Timer,
        }
    }

    /// Gives the service this input, a batch of the streams' reports, and its timeout if that is due.
    pub fn dispatch(&mut self, input: Input, service: &mut impl Service) -> Option<Order> {
        let started = Instant::now();
        let mut order = self.handle(input, service);
        while order.is_none()
            && started.elapsed() < BATCH_TIME
            && let Ok(report) = self.reports.try_recv()
        {
            order = self.handle(Input::Stream(report), service);
        }
        let now = Instant::now();
        if service.deadline().is_some_and(|due| due <= now) {
            service.handle_timeout(now);
        }
        if self.watchdog_due.is_some_and(|due| due <= now) {
            self.watchdog_due = systemd::feed_watchdog(now);
        }
        order
    }

    fn handle(&mut self, input: Input, service: &mut impl Service) -> Option<Order> {
        let now = Instant::now();
        match input {
            Input::Stream(report) => {
                let (id, event) = self.transport.admit(now, report)?;
                service.handle_stream(now, id, event);
                None
            }
            Input::Question(question) => self.answer(now, question, service),
            Input::Hangup => Some(begin_reload(None)),
            Input::Terminate => Some(Order::Stop),
            Input::Timer => None,
        }
    }

    fn answer(
        &mut self,
        now: Instant,
        question: Question,
        service: &mut impl Service,
    ) -> Option<Order> {
        match question {
            Question::Request(Request::Reload, asker) => return Some(begin_reload(Some(asker))),
            Question::Request(request, asker) => {
                let mut answer = service.answer(now, &request);
                if let (Request::Status, Answer::Whole(status)) = (request, &mut answer) {
                    self.add_problems(now, status);
                }
                self.respond(asker, answer);
            }
            Question::NextChunk(mut listing, asker) => {
                let chunk = listing.next_chunk(service, now);
                asker.answer((listing, chunk));
            }
            Question::Scrape(asker) => {
                let mut samples = [service.samples(now), self.samples()].concat();
                if let Some(problems) = samples
                    .iter_mut()
                    .find(|sample| sample.name == Sample::PROBLEMS)
                {
                    problems.value += self.problems(now).count() as u64;
                }
                asker.answer(samples);
            }
        }
        None
    }

    fn respond(&mut self, asker: Asker<Response>, answer: Answer) {
        match answer {
            Answer::Whole(reply) => asker.answer(Response::Whole(reply)),
            Answer::Table(query) => asker.answer(Response::Table(Box::new(Listing::new(query)))),
            Answer::Deferred(ticket) => drop(self.deferred.insert(ticket, asker)),
        }
    }

    /// The problems that the service cannot see.
    fn problems(&self, now: Instant) -> impl Iterator<Item = String> {
        let refusal = self.refusal.iter().map(|cause| {
            format!("The last reload was refused, so the config file is not what runs: {cause}.")
        });
        refusal.chain(self.transport.problems(now))
    }

    fn add_problems(&self, now: Instant, status: &mut Reply) {
        if let Reply::Ok(status) = status
            && let Some(problems) = status.get_mut("problems").and_then(Value::as_array_mut)
        {
            problems.extend(self.problems(now).map(Into::into));
        }
    }

    fn samples(&self) -> Vec<Sample> {
        vec![
            Sample::gauge("bier_build_info", "The version that is running.", 1)
                .label("version", env!("CARGO_PKG_VERSION")),
            Sample::gauge(
                "bier_reload_failed",
                "1 if the last reload was refused, so that the file is not what runs.",
                self.refusal.is_some().into(),
            ),
            Sample::counter(
                "bier_connections_refused",
                "Connections that were not allowed, were past a limit, or failed TLS.",
                self.transport.refused(),
            ),
            Sample::counter(
                "bier_log_lines_suppressed",
                "Log lines dropped by the rate limit, or because the log's reader was slow.",
                log::suppressed(),
            ),
        ]
    }

    /// Ends a reload: logs how it went, and tells whoever asked.
    pub fn reloaded(&mut self, reload: Reload, outcome: anyhow::Result<()>) {
        self.refusal = outcome.as_ref().err().map(|error| format!("{error:#}"));
        let reply = match outcome {
            Ok(()) => {
                Event::Reloaded {}.emit();
                Reply::of("reloaded")
            }
            Err(error) => {
                Event::ReloadRefused {
                    cause: format!("{error:#}"),
                }
                .emit();
                Reply::Error(format!("{error:#}"))
            }
        };
        if let Some(asker) = reload.0 {
            asker.answer(Response::Whole(reply));
        }
        systemd::ready();
    }

    /// Shuts the service down, and gives its last messages a moment to leave.
    pub async fn stop(mut self, service: &mut impl Service) {
        systemd::stopping();
        service.shut_down(Instant::now());
        self.flush(service);
        drop((self.reports, self.questions));
        self.transport.finish().await;
    }
}

fn begin_reload(asker: Option<Asker<Response>>) -> Order {
    systemd::reloading();
    Order::Reload(Reload(asker))
}

async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        None => std::future::pending().await,
        Some(due) if due > Instant::now() => tokio::time::sleep_until(due.into()).await,
        Some(_) => {}
    }
    // After a stall, what peers sent meanwhile is read before their dead timers are judged.
    tokio::task::yield_now().await;
}
