//! NOTIFICATION (RFC 4271 section 4.5).

use std::fmt;

use super::{NOTIFICATION, frame};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    pub code: u8,
    pub subcode: u8,
    pub data: Vec<u8>,
}

/// The subcodes of RFC 4486.
#[derive(Clone, Copy)]
pub enum Cease {
    TooManyRoutes = 1,
    Shutdown = 2,
    Deconfigured = 3,
    Reset = 4,
    Rejected = 5,
    Reconfigured = 6,
    Collision = 7,
}

impl From<Cease> for Notification {
    fn from(cease: Cease) -> Self {
        Self::new(6, cease as u8, [])
    }
}

impl Notification {
    /// Keeps an echoed attribute from making the message too long.
    const LONGEST_DATA: usize = 1024;

    pub fn new(code: u8, subcode: u8, data: impl AsRef<[u8]>) -> Self {
        let data = data.as_ref().iter().take(Self::LONGEST_DATA).copied();
        Self {
            code,
            subcode,
            data: data.collect(),
        }
    }

    pub fn decode(body: &[u8]) -> Self {
        match body {
            [code, subcode, data @ ..] => Self::new(*code, *subcode, data),
            _ => Self::new(0, 0, []),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let body = [&[self.code, self.subcode], &self.data[..]].concat();
        frame(NOTIFICATION, &body)
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match (self.code, self.subcode) {
            (1, 1) => "not a BGP message",
            (1, 2) => "bad message length",
            (1, _) => "bad message header",
            (2, 1) => "unsupported BGP version",
            (2, 2) => "the AS number is not the one configured",
            (2, 3) => "the router-id is unusable, or the same at both ends",
            (2, 6) => "unacceptable hold time",
            (2, 7) => "a capability is missing; enable the link-state address family",
            (2, _) => "bad OPEN",
            (3, _) => "bad UPDATE",
            (4, _) => "the hold timer expired",
            (5, _) => "a message out of turn",
            (6, 1) => "too many routes",
            (6, 2) => "shut down",
            (6, 3) => "the neighbour was removed from the config",
            (6, 4) => "cleared by an operator",
            (6, 5) => "connection rejected",
            (6, 6) => "the config changed",
            (6, 7) => "another connection has taken its place",
            (6, _) => "ceased",
            _ => "unknown error",
        };
        write!(f, "NOTIFICATION {}/{}: {meaning}", self.code, self.subcode)
    }
}
