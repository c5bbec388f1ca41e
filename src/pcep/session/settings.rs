//! What a session's owner chooses, and the Open that says so.

use std::time::Duration;

use crate::pcep::object::Open;
use crate::pcep::{Dialect, Role, capability};

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub role: Role,
    /// Rounded up to whole seconds, at most 255. Zero turns the timer off.
    pub keepalive: Duration,
    pub dead_timer: Duration,
    pub dialect: Dialect,
}

impl Settings {
    pub(super) fn open(&self, session_id: u8) -> Open {
        let seconds = |time: Duration| time.as_secs_f64().ceil() as u8;
        let keepalive = seconds(self.keepalive);
        // RFC 5440 section 7.3: with no keepalives, the dead timer is 0.
        let dead_timer = if keepalive == 0 {
            0
        } else {
            seconds(self.dead_timer)
        };
        Open {
            keepalive,
            dead_timer,
            session_id,
            computes_p2mp: self.role == Role::Pce,
            ..capability::offer(&self.dialect)
        }
    }
}
