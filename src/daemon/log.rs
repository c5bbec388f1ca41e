//! Where `tracing` events go: to standard error, which under systemd is the journal, and to
//! `bierctl monitor`.
//!
//! A thread of its own writes the lines, so a log that nobody reads stalls no session.

use std::collections::HashMap;
use std::fmt::{self, Write as _};
use std::io::{self, Write as _};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{LazyLock, Mutex, PoisonError, mpsc};
use std::time::{Duration, Instant};

use serde_json::{Map, Value};
use tokio::sync::broadcast;
use tracing::callsite::Identifier;
use tracing::field::{Field, Visit};
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

/// Each place in the code may log this many lines in each window.
const BURST: u32 = 50;
const WINDOW: Duration = Duration::from_secs(10);
const QUEUED_LINES: usize = 1024;
const QUEUED_EVENTS: usize = 4096;
const LONGEST_LINE: usize = 2048;
const LAST_WORDS: Duration = Duration::from_secs(2);

static MONITORS: LazyLock<broadcast::Sender<Value>> =
    LazyLock::new(|| broadcast::Sender::new(QUEUED_EVENTS));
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
    let level = std::env::var("BIERD_LOG").ok().map(|name| name.parse());
    let logger = Logger {
        level: (level
            .as_ref()
            .and_then(|level| level.as_ref().ok())
            .copied())
        .unwrap_or(Level::INFO),
        journal: stderr_is_journal(),
        limits: Mutex::default(),
        jobs: jobs.clone(),
    };
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(logger));
    if let Some(Err(_)) = level {
        tracing::warn!("BIERD_LOG is ignored: give error, warn, info, debug or trace");
    }
    Running(jobs)
}

impl Drop for Running {
    fn drop(&mut self) {
        let (done, flushed) = mpsc::channel();
        if self.0.try_send(Job::Flush(done)).is_ok() {
            let _ = flushed.recv_timeout(LAST_WORDS);
        }
    }
}

/// Logs why the daemon cannot run, line by line, since a config error quotes the file.
pub fn failure(cause: &str) {
    cause.lines().for_each(|line| tracing::error!("{line}"));
}

pub fn subscribe() -> broadcast::Receiver<Value> {
    MONITORS.subscribe()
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

struct Logger {
    level: Level,
    journal: bool,
    limits: Mutex<HashMap<Identifier, RateLimit>>,
    jobs: mpsc::SyncSender<Job>,
}

impl Logger {
    fn logs(&self, site: &Metadata) -> bool {
        *site.level() <= self.level
    }

    fn log(&self, event: &Event) {
        let site = event.metadata();
        let mut limits = self.limits.lock().unwrap_or_else(PoisonError::into_inner);
        let verdict = (limits.entry(site.callsite()).or_default()).admit(Instant::now());
        drop(limits);
        let queued = verdict.is_some_and(|skipped| {
            let mut line = self.prefix(*site.level()) + &Fields::of(event).line();
            if skipped > 0 {
                let _ = write!(line, " ({skipped} like this were not logged)");
            }
            self.jobs.try_send(Job::Line(line + "\n")).is_ok()
        });
        SUPPRESSED.fetch_add((!queued).into(), Ordering::Relaxed);
    }

    fn prefix(&self, level: Level) -> String {
        match (self.journal, level) {
            (false, _) => format!("{} {level:5} ", timestamp()),
            (true, Level::ERROR) => "<3>".into(),
            (true, Level::WARN) => "<4>".into(),
            (true, Level::INFO) => "<6>".into(),
            (true, _) => "<7>".into(),
        }
    }
}

fn is_monitored(site: &Metadata) -> bool {
    site.target() == "event" || *site.level() <= Level::WARN
}

impl<S: Subscriber> Layer<S> for Logger {
    fn register_callsite(&self, site: &'static Metadata<'static>) -> Interest {
        match (self.logs(site), is_monitored(site)) {
            (true, _) => Interest::always(),
            (false, true) => Interest::sometimes(),
            (false, false) => Interest::never(),
        }
    }

    fn enabled(&self, site: &Metadata, _: Context<S>) -> bool {
        self.logs(site) || is_monitored(site) && MONITORS.receiver_count() > 0
    }

    fn on_event(&self, event: &Event, _: Context<S>) {
        let site = event.metadata();
        if is_monitored(site) && MONITORS.receiver_count() > 0 {
            let _ = MONITORS.send(Fields::of(event).json(*site.level()));
        }
        if self.logs(site) {
            self.log(event);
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

#[derive(Default)]
struct Fields {
    message: String,
    others: Vec<(String, String)>,
}

impl Fields {
    fn of(event: &Event) -> Self {
        let mut fields = Self::default();
        event.record(&mut fields);
        fields
    }

    fn line(self) -> String {
        let others = self.others.iter();
        others.fold(self.message, |line, (key, value)| {
            format!("{line} {key}={value}")
        })
    }

    fn json(self, level: Level) -> Value {
        let mut object = Map::new();
        object.insert("time".into(), timestamp().into());
        object.insert("level".into(), level.as_str().to_lowercase().into());
        object.insert("event".into(), self.message.into());
        for (key, value) in self.others {
            object.entry(key).or_insert(value.into());
        }
        object.into()
    }
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.message = printable(value),
            name => self.others.push((name.replace('_', "-"), printable(value))),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

/// Keeps a peer's text from starting a line of its own, or steering a terminal.
fn printable(text: &str) -> String {
    let mut safe = String::new();
    for character in text.chars() {
        let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        match character.is_control() || reorders {
            _ if safe.len() >= LONGEST_LINE => return safe + "...",
            true => safe.extend(character.escape_default()),
            false => safe.push(character),
        }
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_noisy_place_is_cut_off_and_others_are_not_and_text_stays_on_its_line() {
        let (jobs, queue) = mpsc::sync_channel(QUEUED_LINES);
        let logger = Logger {
            level: Level::INFO,
            journal: true,
            limits: Mutex::default(),
            jobs,
        };
        tracing::subscriber::with_default(tracing_subscriber::registry().with(logger), || {
            (0..1000).for_each(|_| tracing::info!("noise"));
            tracing::debug!("detail");
            tracing::warn!(peer_name = "a\n<3>b\x1b[2J\u{202e}", "odd");
        });
        let lines = queue.try_iter().filter_map(|job| match job {
            Job::Line(line) => Some(line),
            Job::Flush(_) => None,
        });
        let mut expected = vec!["<6>noise\n"; 50];
        expected.push("<4>odd peer-name=a\\n<3>b\\u{1b}[2J\\u{202e}\n");
        assert_eq!(lines.collect::<Vec<_>>(), expected);
    }

    #[test]
    fn the_next_window_says_how_much_was_skipped() {
        let (mut limit, start) = (RateLimit::default(), Instant::now());
        assert_eq!((0..60).filter_map(|_| limit.admit(start)).count(), 50);
        assert_eq!(limit.admit(start + WINDOW), Some(10));
        assert_eq!(limit.admit(start + WINDOW), Some(0));
    }
}
