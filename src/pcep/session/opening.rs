//! The OpenWait and KeepWait states (RFC 5440 appendix A).
//!
//! Each side may propose other timers once, so a negotiation cannot loop.

use std::time::{Duration, Instant};

use super::{Event, Phase, Session};
use crate::pcep::object::{self, Object, Open};
use crate::pcep::{ErrorCode, Fault, Features, Item, Kind, Message};

/// Both OpenWait and KeepWait.
const WAIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub(super) struct Opening {
    pub deadline: Instant,
    /// The peer has accepted our Open.
    local_ok: bool,
    /// We have accepted the peer's.
    remote_ok: bool,
    proposed: bool,
    took_proposal: bool,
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

    pub fn timed_out(&self) -> Fault {
        match self.remote_ok || self.proposed && !self.local_ok {
            true => Fault::fatal(ErrorCode::NO_KEEPALIVE, "the peer did not answer our Open"),
            false => Fault::fatal(ErrorCode::NO_OPEN, "the peer sent no acceptable Open"),
        }
    }
}

fn invalid(cause: impl Into<String>) -> Fault {
    Fault::fatal(ErrorCode::INVALID_OPEN, cause)
}

/// A dead timer shorter than the keepalive interval would end a healthy session.
fn has_sound_timers(open: &Open) -> bool {
    open.dead_timer == 0 || open.dead_timer >= open.keepalive
}

impl Session {
    pub(super) fn send_open(&mut self) {
        let open = self.our_open.clone();
        self.queue(Kind::Open, |out, dialect| open.write(out, &dialect.points));
    }

    pub(super) fn handle_opening(
        &mut self,
        now: Instant,
        mut opening: Opening,
        message: Result<Message, Fault>,
    ) {
        let step = message
            .map_err(|fault| invalid(fault.cause))
            .and_then(|message| self.negotiate(&mut opening, message));
        match step {
            Err(fault) => self.refuse_item(&Item::default(), fault),
            Ok(()) if matches!(self.phase, Phase::Ended { .. }) => {}
            Ok(()) if opening.local_ok && opening.remote_ok => {
                self.phase = Phase::Up { since: now };
                self.events.push_back(Event::Up);
            }
            Ok(()) => {
                opening.deadline = now + WAIT;
                self.phase = Phase::Opening(opening);
            }
        }
    }

    /// Every message moves the negotiation on or ends it, so a peer cannot hold it open.
    fn negotiate(&mut self, opening: &mut Opening, mut message: Message) -> Result<(), Fault> {
        let (mut open, mut error) = (None, None);
        let mut next = || message.next_object(&self.dialect);
        while let Some(decoded) = next().map_err(|fault| invalid(fault.cause))? {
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
        match (message.kind, open, error) {
            (Kind::Open, Some(open), _) if !opening.remote_ok => self.consider(opening, open)?,
            (Kind::Keepalive, ..)
                if !opening.local_ok && (opening.remote_ok || opening.proposed) =>
            {
                opening.local_ok = true;
            }
            (Kind::Error, proposal, Some(ErrorCode::NEGOTIABLE)) if !opening.local_ok => {
                self.take_proposal(opening, proposal)?;
            }
            (Kind::Error, _, Some(code)) => self.end(format!("the peer refused with error {code}")),
            (Kind::Close, ..) => self.end("the peer sent Close".into()),
            (Kind::StartTls, ..) => {
                let cause = "the peer requires TLS, which is not configured here";
                return Err(Fault::fatal(ErrorCode::TLS_NOT_OFFERED, cause));
            }
            (kind, ..) => return Err(invalid(format!("{kind} came out of turn while opening"))),
        }
        Ok(())
    }

    fn consider(&mut self, opening: &mut Opening, open: Open) -> Result<(), Fault> {
        let features = Features::agree(self.role, &self.dialect, &open)?;
        if has_sound_timers(&open) {
            opening.remote_ok = true;
            self.peer_dead_timer = (open.keepalive != 0 && open.dead_timer != 0)
                .then(|| Duration::from_secs(open.dead_timer.into()));
            self.dialect.chen_sets = features.chen_sets;
            self.features = features;
            self.send_keepalive();
            return Ok(());
        }
        if std::mem::replace(&mut opening.proposed, true) {
            let cause = "the peer's dead timer is still shorter than its keepalive interval";
            return Err(Fault::fatal(ErrorCode::STILL_UNACCEPTABLE, cause));
        }
        // RFC 5440 section 7.3 recommends four keepalive intervals.
        let keepalive = open.keepalive.min(u8::MAX / 4);
        let proposal = Open {
            keepalive,
            dead_timer: keepalive * 4,
            ..open
        };
        self.queue(Kind::Error, |out, dialect| {
            object::write_error(out, ErrorCode::NEGOTIABLE);
            proposal.write(out, &dialect.points);
        });
        Ok(())
    }

    fn take_proposal(
        &mut self,
        opening: &mut Opening,
        proposal: Option<Open>,
    ) -> Result<(), Fault> {
        let first = !std::mem::replace(&mut opening.took_proposal, true);
        let proposal = proposal
            .filter(|open| first && has_sound_timers(open))
            .ok_or_else(|| {
                let cause = "the peer proposed timers twice, or ones that cannot work";
                Fault::fatal(ErrorCode::BAD_PROPOSAL, cause)
            })?;
        self.our_open.keepalive = proposal.keepalive;
        self.our_open.dead_timer = proposal.dead_timer;
        self.send_open();
        Ok(())
    }
}
