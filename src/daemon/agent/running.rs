//! The event loop of `bierd`.

use std::hash::{BuildHasher, RandomState};
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use tokio::sync::Notify;
use tracing::{debug, info};

use super::config::{check_fixed_keys, endpoints, load};
use super::echoes::Echoes;
use super::expiries::ExpiryReader;
use super::namespace::claim_namespace;
use super::reload::Reloader;
use super::taps::{Heard, Taps};
use crate::agent::{Agent, Output};
use crate::api::Service;
use crate::config::agent::AgentConfig;
use crate::daemon::host::{Host, Order, Reload};
use crate::daemon::journal::{Condition, Journal};
use crate::forward;
use crate::model::Event;
use crate::model::tables::{Backend, ForwarderKind};
use crate::netlink::Netlink;
use crate::sys::claim::Claim;
use crate::sys::memory;

const SET_ASIDE: &str = "state-set-aside";
/// How long a userspace forwarder runs on after its links are withdrawn, while trees are moved.
const NOTICE: Duration = Duration::from_millis(250);

struct Running {
    config: Arc<AgentConfig>,
    agent: Agent,
    host: Host,
    journal: Journal,
    netlink: Netlink,
    taps: Taps,
    echoes: Echoes,
    oam_news: Arc<Notify>,
    reloader: Reloader,
    expiries: ExpiryReader,
    backend: Backend,
    _claim: Option<Claim>,
}

pub async fn run(file: &Path) -> anyhow::Result<()> {
    let mut running = Running::start(file)?;
    let outcome = running.serve().await;
    running.stop(file).await;
    outcome
}

impl Running {
    fn start(file: &Path) -> anyhow::Result<Self> {
        let config = Arc::new(load(file)?);
        let router = &config.router;
        // The locks come first, so that a second agent touches nothing of the first's.
        let claim = claim_namespace()?;
        let (journal, recovered) = Journal::open(&router.state_dir)?;
        let host = Host::start(&endpoints(&config))?;
        let netlink = Netlink::start().context("cannot follow the kernel over netlink")?;
        let mut forwarder = forward::open(router.forwarder, &router.pin_dir)?;
        let oam_news = Arc::new(Notify::new());
        if let Some((port, news)) = forwarder.oam().zip(Some(oam_news.clone())) {
            port.listen(Box::new(move || news.notify_one()));
        }
        let backend = forwarder.backend();
        Event::AgentStarting {
            version: env!("CARGO_PKG_VERSION").into(),
            forwarder: backend.name,
            why: backend.why.clone(),
        }
        .emit();

        let saved = recovered.records;
        let seed = RandomState::new().hash_one(router.bfr_prefix);
        let mut agent = Agent::new(Instant::now(), config.clone(), forwarder, saved, seed);
        if let Condition::SetAside(message) = recovered.condition {
            let advice = "`bierctl reload` clears this notice.";
            agent.set_alarm(SET_ASIDE, Some(format!("{message} {advice}")));
        }
        Ok(Self {
            config,
            agent,
            host,
            journal,
            netlink,
            taps: Taps::new(),
            echoes: Echoes::default(),
            oam_news,
            reloader: Reloader::new(file.into()),
            expiries: ExpiryReader::default(),
            backend,
            _claim: claim,
        })
    }

    async fn serve(&mut self) -> anyhow::Result<()> {
        let (mut ready, mut last_moment) = (false, None);
        loop {
            if self.host.flush(&mut self.agent) {
                // The streams' tasks send first, so that no answer waits for the state file's thread.
                tokio::task::yield_now().await;
            }

            self.carry_out();
            if !ready && self.agent.is_started() {
                ready = true;
                self.host.ready();
                memory::release_freed();
            }
            tokio::select! {
                input = self.host.next(self.agent.deadline().into_iter().chain(last_moment).min()) => {
                    self.agent.set_alarm("journal", self.journal.problem());
                    self.agent.set_alarm("taps", self.taps.problem());
                    self.agent.set_alarm("echoes", self.echoes.problem());
                    match self.host.dispatch(input, &mut self.agent) {
                        Some(Order::Reload(reload)) => self.reloader.request(reload),
                        Some(Order::Stop) => last_moment = last_moment.or_else(|| Some(self.give_notice())),
                        None => {}
                    }
                    if last_moment.is_some_and(|moment| moment <= Instant::now()) {
                        return Ok(());
                    }
                }
                events = self.netlink.next() => {
                    let now = Instant::now();
                    for event in events.context("cannot follow the kernel over netlink")? {
                        self.agent.handle_network(now, event);
                    }
                }
                frames = self.taps.next() => {
                    let now = Instant::now();
                    for (ifindex, heard) in frames {
                        match heard {
                            Heard::Frame(frame) => self.agent.handle_frame(now, ifindex, &frame),
                            Heard::LocalFrame(frame) => self.agent.handle_local_frame(now, ifindex, &frame),
                            Heard::Overflow(lost) => self.agent.handle_overflow(now, ifindex, lost),
                        }
                    }
                }
                reports = self.echoes.next() => {
                    for (neighbor_id, report) in reports {
                        self.agent.handle_echo(neighbor_id, report);
                    }
                }
                () = self.oam_news.notified() => self.agent.handle_oam(Instant::now()),
                (config, askers) = self.reloader.next() => self.finish_reload(config, askers),
                timers = self.expiries.next() => self.agent.handle_bridge_timers(timers),
            }
        }
    }

    /// Says when to stop. The kernel's forwarder goes on without us, so it needs no notice.
    fn give_notice(&mut self) -> Instant {
        let must_wait =
            self.backend.name == ForwarderKind::Userspace && self.agent.withdraw_links();
        Instant::now() + NOTICE * must_wait.into()
    }

    fn carry_out(&mut self) {
        let mut changes = Vec::new();
        while let Some(output) = self.agent.poll(Instant::now()) {
            match output {
                Output::Interest(interest) => self.netlink.set_interest(interest),
                Output::Tap(ifindex, tap) => self.taps.set(ifindex, tap),
                Output::Frame(ifindex, frame) => self.taps.send(ifindex, &frame),
                Output::Echoes(plan) => self.echoes.set_plan(plan),
                Output::Datagram(to, bytes) => self.send_datagram(to, &bytes),
                Output::ReadBridgeTimers => self.expiries.request(),
                Output::Save(key, value) => changes.push((key, value)),
            }
        }
        self.journal.put_all(changes);
    }

    /// One that cannot be sent is like one lost on the way.
    fn send_datagram(&self, to: SocketAddr, bytes: &[u8]) {
        let socket = UdpSocket::bind((self.config.router.bfr_prefix, 0));
        let sent = socket.and_then(|socket| {
            socket
                .set_nonblocking(true)
                .and_then(|()| socket.send_to(bytes, to))
        });
        if let Err(error) = sent {
            debug!("cannot answer a ping from {to}: {error}");
        }
    }

    fn finish_reload(&mut self, config: anyhow::Result<AgentConfig>, askers: Vec<Reload>) {
        let outcome = config.and_then(|config| self.configure(Arc::new(config)));
        for asker in askers {
            let outcome = outcome.as_ref().map_err(|error| anyhow!("{error:#}"));
            self.host.reloaded(asker, outcome.copied());
        }
    }

    fn configure(&mut self, config: Arc<AgentConfig>) -> anyhow::Result<()> {
        check_fixed_keys(&self.config.router, &config.router)?;
        self.host.configure(&endpoints(&config))?;
        self.agent.configure(Instant::now(), config.clone());
        self.agent.set_alarm(SET_ASIDE, None);
        self.config = config;
        self.carry_out();
        Ok(())
    }

    async fn stop(mut self, file: &Path) {
        self.host.stop(&mut self.agent).await;
        drop((self.agent, self.journal));
        match self.backend.name {
            ForwarderKind::Kernel => info!(
                "stopped; the kernel goes on forwarding until `bierd --flush --config {}`",
                file.display()
            ),
            ForwarderKind::Userspace => {
                info!("stopped, and so has forwarding; `bierd --flush` removes the saved state")
            }
        }
    }
}
