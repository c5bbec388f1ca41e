//! Evidence that each neighbour forwards: BIER frames that its forwarder sends back.
//!
//! The echoes have a thread and sockets of their own, beside either forwarder. So neither a busy
//! agent nor a flood of other frames delays them. The agent gives the thread an [`EchoPlan`], and is
//! woken for each change of state, and once a second for the figures. `Tally` judges each target.

mod frame;
mod tally;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::hash::{BuildHasher, RandomState};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};

use self::tally::Tally;
use super::worker::{Bell, Worker};
use crate::bier::echo::Echo;
use crate::model::echo::{EchoPlan, EchoReport, EchoState};
use crate::model::tables::ForwardError;
use crate::sys::packet::PacketSocket;

const FIGURES_INTERVAL: Duration = Duration::from_secs(1);
/// From one socket, before the others and the next round get their turn.
const MOST_FRAMES: usize = 4096;
/// An echo at BSL 4096, over IPv6.
const LARGEST_FRAME: usize = 640;

pub struct Echoer {
    worker: Worker,
    mailbox: Mailbox,
}

#[derive(Clone, Default)]
struct Mailbox(Arc<Mutex<Mail>>);

/// Later mail replaces earlier, so neither side waits for the other.
#[derive(Default)]
struct Mail {
    plan: Option<EchoPlan>,
    reports: BTreeMap<u32, EchoReport>,
    problem: Option<String>,
}

/// The thread's state.
struct Rounds<Wake> {
    mailbox: Mailbox,
    wake: Wake,
    plan: EchoPlan,
    /// Each with the state that was last reported.
    tallies: BTreeMap<u32, (Tally, EchoState)>,
    sockets: BTreeMap<u32, PacketSocket>,
    /// Keys the tokens, which nobody can make for an echo that they have not seen.
    secret: RandomState,
    entropy: u32,
    next_round: Instant,
    next_figures: Instant,
}

impl Mailbox {
    fn open(&self) -> MutexGuard<'_, Mail> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Echoer {
    /// The thread calls `wake` when there are reports to take.
    pub fn start(wake: impl Fn() + Send + 'static) -> Result<Self, ForwardError> {
        let (mailbox, secret, now) = (Mailbox::default(), RandomState::new(), Instant::now());
        let rounds = Rounds {
            mailbox: mailbox.clone(),
            wake,
            plan: EchoPlan::default(),
            tallies: BTreeMap::new(),
            sockets: BTreeMap::new(),
            entropy: secret.hash_one(()) as u32 & frame::ENTROPY_MASK,
            secret,
            next_round: now,
            next_figures: now,
        };
        let worker = Worker::spawn("echo", |bell| rounds.run(bell))?;
        Ok(Self { worker, mailbox })
    }

    pub fn set_plan(&self, plan: EchoPlan) {
        self.mailbox.open().plan = Some(plan);
        self.worker.ring();
    }

    pub fn take_reports(&self) -> BTreeMap<u32, EchoReport> {
        std::mem::take(&mut self.mailbox.open().reports)
    }

    pub fn problem(&self) -> Option<String> {
        self.mailbox.open().problem.clone()
    }
}

impl<Wake: Fn()> Rounds<Wake> {
    fn run(mut self, bell: Bell) {
        loop {
            // The time is read first, so all that returned by then is taken in before it is judged.
            let was_due = self.next_round <= Instant::now();
            let (rang, readable) = self.wait(&bell);
            let is_due =
                was_due || !rang && readable.is_empty() && self.next_round <= Instant::now();
            // A socket seldom has a second frame, and the next wait tells if it does.
            let most = if is_due { MOST_FRAMES } else { 1 };
            for ifindex in readable {
                self.receive(ifindex, most);
            }
            if rang && !bell.answer() {
                return;
            }
            let plan = rang.then(|| self.mailbox.open().plan.take());
            if let Some(plan) = plan.flatten() {
                self.follow(plan);
            }
            if is_due {
                self.send_round();
            }
            self.report();
        }
    }

    /// Says whether the bell has rung, and which links have frames.
    fn wait(&self, bell: &Bell) -> (bool, Vec<u32>) {
        let mut fds = vec![bell.poll_fd()];
        let readable = |socket| PollFd::new(PacketSocket::as_fd(socket), PollFlags::POLLIN);
        fds.extend(self.sockets.values().map(readable));
        let time = self.next_round.saturating_duration_since(Instant::now());
        // After a failure nothing is marked as ready, and the loop comes round again.
        let _ = ppoll(
            &mut fds,
            (!self.tallies.is_empty()).then(|| time.into()),
            None,
        );
        let is_ready = |fd: &PollFd| fd.any() == Some(true);
        let links = self.sockets.keys().zip(&fds[1..]);
        let ready = links.filter(|(_, fd)| is_ready(fd));
        (is_ready(&fds[0]), ready.map(|(link, _)| *link).collect())
    }

    fn follow(&mut self, plan: EchoPlan) {
        self.tallies.retain(|id, _| plan.targets.contains_key(id));
        for (&id, target) in &plan.targets {
            let start = || (Tally::new(target.last_state), target.last_state);
            self.tallies.entry(id).or_insert_with(start);
        }
        self.next_round = self.next_round.min(Instant::now() + plan.pace.interval);
        self.plan = plan;
        self.open_sockets();
    }

    fn open_sockets(&mut self) {
        let (ports, mut problem) = (&self.plan.ports, None);
        self.sockets.retain(|ifindex, _| ports.contains(ifindex));
        for &ifindex in ports {
            let Entry::Vacant(place) = self.sockets.entry(ifindex) else {
                continue;
            };
            let opened = PacketSocket::two_way(ifindex, |it| frame::filter(it, self.entropy));
            match opened.and_then(|socket| socket.prefer().map(|()| socket)) {
                Ok(socket) => _ = place.insert(socket),
                // The agent is about to hear that the link has gone.
                Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {}
                Err(error) => {
                    problem = Some(format!(
                        "No echo is sent on interface #{ifindex}, for its packet socket failed: \
                         {error}. Restart bierd with CAP_NET_RAW, CAP_NET_ADMIN and enough file \
                         descriptors."
                    ));
                }
            }
        }
        self.mailbox.open().problem = problem;
    }

    fn receive(&mut self, ifindex: u32, most: usize) {
        let Some(socket) = self.sockets.get(&ifindex) else {
            return;
        };
        let mut buffer = [0; LARGEST_FRAME];
        for _ in 0..most {
            let Ok((frame, _)) = socket.receive_one(&mut buffer) else {
                return;
            };
            let Some(echo) = frame::returned(frame) else {
                continue;
            };
            let (id, sequence) = (echo.adjacency, echo.sequence);
            let mut ways = self
                .plan
                .targets
                .get(&id)
                .into_iter()
                .flat_map(|to| &to.ways);
            if echo.token == self.secret.hash_one((id, sequence))
                && ways.any(|way| way.tunnel.is_some() || way.hop.ifindex == ifindex)
                && let Some((tally, _)) = self.tallies.get_mut(&id)
            {
                tally.take_return(Instant::now(), sequence, self.plan.pace);
            }
        }
    }

    fn send_round(&mut self) {
        let mut gone = Vec::new();
        for ((&id, target), (tally, _)) in self.plan.targets.iter().zip(self.tallies.values_mut()) {
            let (now, ways) = (Instant::now(), target.ways.iter());
            let ways = ways.filter_map(|way| Some((way, self.sockets.get(&way.hop.ifindex)?)));
            let ways = Vec::from_iter(ways);
            if ways.is_empty() {
                tally.skip_round(now, target.is_link_down);
            } else if let Some(sequence) = tally.next_round(now, self.plan.pace) {
                let (way, socket) = ways[sequence as usize % ways.len()];
                let echo = Echo {
                    other_word: 0,
                    adjacency: id,
                    sequence,
                    token: self.secret.hash_one((id, sequence)),
                };
                let frame = frame::request(target, way, self.entropy, echo);
                // Any other failure is the link's, and counts as an echo lost.
                let refusal = socket.send([&frame[..]].into_iter()).err();
                if refusal.is_some_and(|error| error.raw_os_error() == Some(libc::ENXIO)) {
                    gone.push(way.hop.ifindex);
                }
            }
        }
        // Rounds that a stall has cost are not made up for.
        self.next_round = Instant::now() + self.plan.pace.interval;
        // A link that has left this namespace and come back needs a new socket.
        self.sockets.retain(|ifindex, _| !gone.contains(ifindex));
    }

    fn report(&mut self) {
        let now = Instant::now();
        let has_figures = self.next_figures <= now;
        if has_figures {
            self.next_figures = now + FIGURES_INTERVAL;
            self.open_sockets();
        }
        let mut has_news = false;
        for (&id, (tally, reported)) in &mut self.tallies {
            let report = tally.report();
            let has_changed = std::mem::replace(reported, report.state) != report.state;
            if has_changed || has_figures && report.state != EchoState::Unproven {
                self.mailbox.open().reports.insert(id, report);
                has_news = true;
            }
        }
        if has_news {
            (self.wake)();
        }
    }
}
