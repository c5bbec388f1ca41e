//! What the service manager is told: readiness, reloads and signs of life.

use std::time::Instant;

use sd_notify::NotifyState;
use tracing::warn;

fn notify(state: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(state) {
        warn!("cannot notify systemd: {error}");
    }
}

pub fn ready() {
    notify(&[NotifyState::Ready]);
}

pub fn reloading() {
    if let Ok(time) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, time]);
    }
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

/// Feeds the watchdog, if there is one, and says when to do so again.
pub fn feed_watchdog(now: Instant) -> Option<Instant> {
    let interval = sd_notify::watchdog_enabled()?;
    notify(&[NotifyState::Watchdog]);
    Some(now + interval / 4)
}
