//! The OpenWait and KeepWait states (RFC 5440 appendix A).
//!
//! Each side may propose other timers once, so a negotiation cannot loop.

use std::time::{Duration, Instant};

use crate::pcep::object::{self, Object, Open};
use crate::pcep::{Dialect, ErrorCode, Fault, Features, Kind, Message, Role};

/// Both OpenWait and KeepWait.
const WAIT: Duration = Duration::from_secs(60);

pub struct Opening {
    deadline: Instant,
    /// The peer has accepted our Open.
    local_ok: bool,
    /// We have accepted the peer's.
    remote_ok: bool,
    proposed: bool,
    took_proposal: bool,
}

/// What the session must do about a message.
pub enum Step {
    /// Accept the peer's Open by a Keepalive.
    Accept {
        features: Features,
        dead_timer: Option<Duration>,
    },
    /// Answer the peer's Open with one that we would accept.
    Propose(Open),
    /// Send our Open again, with the timers that the peer has proposed.
    Reopen { keepalive: u8, dead_timer: u8 },
    /// The peer has accepted our Open.
    Nothing,
    /// The peer has given up, for this reason.
    End(String),
}

fn invalid(cause: impl Into<String>) -> Fault {
    Fault::fatal(ErrorCode::INVALID_OPEN, cause)
}

/// A dead timer shorter than the keepalive interval would end a healthy session.
fn has_sound_timers(open: &Open) -> bool {
    open.dead_timer == 0 || open.dead_timer >= open.keepalive
}

/// The message's OPEN object and its first error, which are all that count while opening.
fn read(
    mut message: Message,
    dialect: &Dialect,
) -> Result<(Option<Open>, Option<ErrorCode>), Fault> {
    let (mut open, mut error) = (None, None);
    while let Some(decoded) = message
        .next_object(dialect)
        .map_err(|fault| invalid(fault.cause))?
    {
        match decoded.object {
            Object::Open(_) if open.is_some() => return Err(invalid("two OPEN objects")),
            Object::Open(found) => open = Some(found),
            Object::Error(code) => error = error.or(Some(code)),
            _ if decoded.header.class == object::class::OPEN => {
                return Err(decoded.fault.unwrap_or(invalid("an unknown OPEN type")));
            }
            _ => {}
        }
    }
    Ok((open, error))
}

impl Opening {
    pub fn new(now: Instant) -> Self {
        Self {
            deadline: now + WAIT,
            local_ok: false,
            remote_ok: false,
            proposed: false,
            took_proposal: false,
        }
    }

    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    pub fn is_complete(&self) -> bool {
        self.local_ok && self.remote_ok
    }

    pub fn timed_out(&self) -> Fault {
        if self.remote_ok || self.proposed && !self.local_ok {
            Fault::fatal(ErrorCode::NO_KEEPALIVE, "the peer did not answer our Open")
        } else {
            Fault::fatal(ErrorCode::NO_OPEN, "the peer sent no acceptable Open")
        }
    }

    /// Every message moves the negotiation on or ends it, so a peer cannot hold it open.
    pub fn negotiate(
        &mut self,
        now: Instant,
        message: Result<Message, Fault>,
        role: Role,
        dialect: &Dialect,
    ) -> Result<Step, Fault> {
        self.deadline = now + WAIT;
        let message = message.map_err(|fault| invalid(fault.cause))?;
        match (message.kind, read(message, dialect)?) {
            (Kind::Open, (Some(open), _)) if !self.remote_ok => {
                self.consider(Features::agree(role, dialect, &open)?, open)
            }
            (Kind::Keepalive, _) if !self.local_ok && (self.remote_ok || self.proposed) => {
                self.local_ok = true;
                Ok(Step::Nothing)
            }
            (Kind::Error, (proposal, Some(ErrorCode::NEGOTIABLE))) if !self.local_ok => {
                self.take_proposal(proposal)
            }
            (Kind::Error, (_, Some(code))) => {
                Ok(Step::End(format!("the peer refused with error {code}")))
            }
            (Kind::Close, _) => Ok(Step::End("the peer sent Close".into())),
            (Kind::StartTls, _) => {
                let cause = "the peer requires TLS, which is not configured here";
                Err(Fault::fatal(ErrorCode::TLS_NOT_OFFERED, cause))
            }
            (kind, _) => Err(invalid(format!("{kind} came out of turn while opening"))),
        }
    }

    fn consider(&mut self, features: Features, open: Open) -> Result<Step, Fault> {
        if has_sound_timers(&open) {
            self.remote_ok = true;
            let is_timed = open.keepalive != 0 && open.dead_timer != 0;
            let dead_timer = is_timed.then(|| Duration::from_secs(open.dead_timer.into()));
            return Ok(Step::Accept {
                features,
                dead_timer,
            });
        }
        if std::mem::replace(&mut self.proposed, true) {
            let cause = "the peer's dead timer is still shorter than its keepalive interval";
            return Err(Fault::fatal(ErrorCode::STILL_UNACCEPTABLE, cause));
        }
        // RFC 5440 section 7.3 recommends four keepalive intervals.
        let keepalive = open.keepalive.min(u8::MAX / 4);
        Ok(Step::Propose(Open {
            keepalive,
            dead_timer: keepalive * 4,
            ..open
        }))
    }

    fn take_proposal(&mut self, proposal: Option<Open>) -> Result<Step, Fault> {
        let is_first = !std::mem::replace(&mut self.took_proposal, true);
        let Some(Open {
            keepalive,
            dead_timer,
            ..
        }) = proposal.filter(|open| is_first && has_sound_timers(open))
        else {
            let cause = "the peer proposed timers twice, or ones that cannot work";
            return Err(Fault::fatal(ErrorCode::BAD_PROPOSAL, cause));
        };
        Ok(Step::Reopen {
            keepalive,
            dead_timer,
        })
    }
}
