//! Where [`Event`]s and `tracing` messages go: to standard error, which under systemd is the
//! journal, and to `bierctl monitor`, which shows every event, warning and error.
//!
//! A thread of its own writes the lines, so a log that nobody reads stalls no session.

use std::collections::HashMap;
use std::fmt::{self, Write as _};
use std::io::{self, Write as _};
use std::mem::{Discriminant, discriminant};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Mutex, PoisonError, mpsc};
use std::time::{Duration, Instant};

use serde_json::{Map, Value};
use tokio::sync::broadcast;
use tracing::callsite::Identifier;
use tracing::field::{Field, Visit};
use tracing::{Level, Metadata, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::model::event::{self, Listener};
use crate::model::{Event, escape};

/// Each kind of event, and each other place in the code, may log this many lines in each window.
const BURST: u32 = 50;
const WINDOW: Duration = Duration::from_secs(10);
const QUEUED_LINES: usize = 1024;
const QUEUED_EVENTS: usize = 4096;
/// Of a message or of one field, in bytes.
const LONGEST_TEXT: usize = 2048;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// Those that go without events of level DEBUG, and so cost a repair nothing; and those that have all.
static MONITORS: LazyLock<[broadcast::Sender<Value>; 2]> =
    LazyLock::new(|| [(); 2].map(|()| broadcast::Sender::new(QUEUED_EVENTS)));
static SUPPRESSED: AtomicU64 = AtomicU64::new(0);

enum Job {
    Line(String),
    Flush(mpsc::Sender<()>),
}

/// Waits for the queued lines when dropped.
pub struct Running(mpsc::SyncSender<Job>);

pub fn start() -> Running {
    let (jobs, queue) = mpsc::sync_channel(QUEUED_LINES);
    std::thread::spawn(move || {
        // A failure to log has nowhere to be reported.
        for job in queue {
            match job {
                Job::Line(line) => drop(io::stderr().write_all(line.as_bytes())),
                Job::Flush(done) => drop(done),
            }
        }
    });
    let level = std::env::var("BIERD_LOG").map_or(Ok(Level::INFO), |name| name.parse());
    let logger = Logger {
        level: *level.as_ref().unwrap_or(&Level::INFO),
        journal: stderr_is_journal(),
        limits: Arc::default(),
        jobs: jobs.clone(),
    };
    event::listen(logger.clone());
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(logger));
    if level.is_err() {
        tracing::warn!("BIERD_LOG is ignored: give error, warn, info, debug or trace");
    }
    Running(jobs)
}

impl Drop for Running {
    fn drop(&mut self) {
        let (done, flushed) = mpsc::channel();
        if self.0.try_send(Job::Flush(done)).is_ok() {
            let _ = flushed.recv_timeout(FLUSH_TIMEOUT);
        }
    }
}

/// Logs why the daemon cannot run, line by line, since a config error quotes the file.
pub fn failure(cause: &str) {
    cause.lines().for_each(|line| tracing::error!("{line}"));
}

/// One client's events. The first says that none will be missed from there on.
pub struct Monitor {
    events: broadcast::Receiver<Value>,
    has_begun: bool,
}

impl Monitor {
    pub fn new(wants_debug: bool) -> Self {
        Self {
            events: MONITORS[usize::from(wants_debug)].subscribe(),
            has_begun: false,
        }
    }

    /// Cancelling this loses nothing.
    pub async fn next(&mut self) -> Option<Value> {
        let notice = |text: String| serde_json::json!({ "time": timestamp(), "level": "info", "event": text });
        if !std::mem::replace(&mut self.has_begun, true) {
            return Some(notice("monitoring".into()));
        }
        match self.events.recv().await {
            Err(broadcast::error::RecvError::Lagged(missed)) => Some(notice(format!(
                "{missed} events missed: the reader is too slow"
            ))),
            other => other.ok(),
        }
    }
}

pub fn suppressed() -> u64 {
    SUPPRESSED.load(Ordering::Relaxed)
}

/// UTC, as in RFC 3339.
pub fn timestamp() -> String {
    let mut text = String::new();
    let _ = SystemTime.format_time(&mut Writer::new(&mut text));
    text
}

/// The variable is inherited, so it counts only if it names this very stream (systemd.exec(5)).
fn stderr_is_journal() -> bool {
    let stream = nix::sys::stat::fstat(io::stderr());
    let name = stream.map(|stream| format!("{}:{}", stream.st_dev, stream.st_ino));
    name.is_ok_and(|name| std::env::var("JOURNAL_STREAM") == Ok(name))
}

/// What a rate limit applies to.
#[derive(PartialEq, Eq, Hash)]
enum Origin {
    Event(Discriminant<Event>),
    Callsite(Identifier),
}

#[derive(Clone)]
struct Logger {
    level: Level,
    journal: bool,
    limits: Arc<Mutex<HashMap<Origin, RateLimit>>>,
    jobs: mpsc::SyncSender<Job>,
}

impl Logger {
    fn logs(&self, level: Level) -> bool {
        level <= self.level
    }

    fn log(&self, origin: Origin, level: Level, entry: impl FnOnce() -> Entry) {
        let mut limits = self.limits.lock().unwrap_or_else(PoisonError::into_inner);
        let verdict = limits.entry(origin).or_default().admit(Instant::now());
        drop(limits);
        let queued = verdict.is_some_and(|skipped| {
            let mut line = self.prefix(level) + &entry().line();
            if skipped > 0 {
                let _ = write!(line, " ({skipped} like this were not logged)");
            }
            self.jobs.try_send(Job::Line(line + "\n")).is_ok()
        });
        SUPPRESSED.fetch_add((!queued).into(), Ordering::Relaxed);
    }

    fn prefix(&self, level: Level) -> String {
        if !self.journal {
            return format!("{} {level:5} ", timestamp());
        }
        // The priorities of sd-daemon(3).
        let priority = match level {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        format!("<{priority}>")
    }
}

fn monitors(level: Level) -> impl Iterator<Item = &'static broadcast::Sender<Value>> {
    let wanting = MONITORS.iter().skip(usize::from(level > Level::INFO));
    wanting.filter(|monitors| monitors.receiver_count() > 0)
}

impl Listener for Logger {
    fn wants(&self, level: Level) -> bool {
        self.logs(level) || monitors(level).next().is_some()
    }

    fn hear(&self, event: &Event) {
        let level = event.level();
        for monitors in monitors(level) {
            let _ = monitors.send(Entry::of_event(event).json(level));
        }
        if self.logs(level) {
            self.log(Origin::Event(discriminant(event)), level, || {
                Entry::of_event(event)
            });
        }
    }
}

impl<S: Subscriber> Layer<S> for Logger {
    fn enabled(&self, site: &Metadata, _: Context<S>) -> bool {
        self.logs(*site.level()) || *site.level() <= Level::WARN
    }

    fn on_event(&self, message: &tracing::Event, _: Context<S>) {
        let site = message.metadata();
        let level = *site.level();
        for monitors in monitors(level).filter(|_| level <= Level::WARN) {
            let _ = monitors.send(Entry::of_message(message).json(level));
        }
        if self.logs(level) {
            self.log(Origin::Callsite(site.callsite()), level, || {
                Entry::of_message(message)
            });
        }
    }
}

#[derive(Default)]
struct RateLimit {
    window_end: Option<Instant>,
    logged: u32,
    skipped: u64,
}

impl RateLimit {
    /// If a line may be logged, how many before it were not.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        if self.window_end.is_none_or(|end| end <= now) {
            (self.window_end, self.logged) = (Some(now + WINDOW), 0);
        }
        if self.logged == BURST {
            self.skipped += 1;
            return None;
        }
        self.logged += 1;
        Some(std::mem::take(&mut self.skipped))
    }
}

/// An event or a message as text that is safe to print.
#[derive(Default)]
struct Entry {
    message: String,
    fields: Vec<(String, String)>,
}

impl Entry {
    fn of_event(event: &Event) -> Self {
        let fields = event.fields().into_iter();
        Self {
            message: printable(&event.to_string()),
            fields: fields
                .map(|(name, value)| (name, printable(&value)))
                .collect(),
        }
    }

    fn of_message(message: &tracing::Event) -> Self {
        let mut entry = Self::default();
        message.record(&mut entry);
        entry
    }

    fn line(self) -> String {
        let mut line = self.message;
        for (name, value) in self.fields {
            let _ = write!(line, " {name}={value}");
        }
        line
    }

    fn json(self, level: Level) -> Value {
        let mut object = Map::new();
        object.insert("time".into(), timestamp().into());
        object.insert("level".into(), level.as_str().to_lowercase().into());
        object.insert("event".into(), self.message.into());
        for (key, value) in self.fields {
            object.entry(key).or_insert(value.into());
        }
        object.into()
    }
}

impl Visit for Entry {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.message = printable(value),
            name => self.fields.push((name.replace('_', "-"), printable(value))),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

fn printable(text: &str) -> String {
    let mut safe = escape(text);
    if safe.len() > LONGEST_TEXT {
        safe.truncate(safe.floor_char_boundary(LONGEST_TEXT));
        safe.push_str("...");
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    fn logger() -> (Logger, mpsc::Receiver<Job>) {
        let (jobs, queue) = mpsc::sync_channel(QUEUED_LINES);
        let logger = Logger {
            level: Level::INFO,
            journal: true,
            limits: Arc::default(),
            jobs,
        };
        (logger, queue)
    }

    fn lines(queue: &mpsc::Receiver<Job>) -> Vec<String> {
        let lines = queue.try_iter().filter_map(|job| match job {
            Job::Line(line) => Some(line),
            Job::Flush(_) => None,
        });
        lines.collect()
    }

    #[test]
    fn a_noisy_place_is_cut_off_and_others_are_not_and_text_stays_on_its_line() {
        let (logger, queue) = logger();
        tracing::subscriber::with_default(tracing_subscriber::registry().with(logger), || {
            (0..1000).for_each(|_| tracing::info!("noise"));
            tracing::debug!("detail");
            tracing::warn!(peer_name = "a\n<3>b\x1b[2J\u{202e}", "odd");
        });
        let mut expected = vec!["<6>noise\n"; 50];
        expected.push("<4>odd peer-name=a\\n<3>b\\u{1b}[2J\\u{202e}\n");
        assert_eq!(lines(&queue), expected);
    }

    #[test]
    fn a_noisy_kind_of_event_is_cut_off_and_others_are_not() {
        let (logger, queue) = logger();
        let peer = [192, 0, 2, 1].into();
        (0..1000).for_each(|_| logger.hear(&Event::SessionUp { peer }));
        let cause = "a\nb".into();
        logger.hear(&Event::SessionUnusable { peer, cause });
        let mut expected = vec!["<6>session up peer=192.0.2.1\n"; 50];
        expected.push("<4>session up, unusable peer=192.0.2.1 cause=a\\nb\n");
        assert_eq!(lines(&queue), expected);
    }

    #[test]
    fn the_next_window_says_how_much_was_skipped() {
        let (mut limit, start) = (RateLimit::default(), Instant::now());
        assert_eq!((0..60).filter_map(|_| limit.admit(start)).count(), 50);
        assert_eq!(limit.admit(start + WINDOW), Some(10));
        assert_eq!(limit.admit(start + WINDOW), Some(0));
    }
}
