//! NOTIFICATION (RFC 4271 section 4.5).

use std::fmt;

use super::frame::{NOTIFICATION, frame};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    pub code: u8,
    pub subcode: u8,
    pub data: Vec<u8>,
}

/// Error codes, each with its subcode (RFC 4271 section 6, and RFC 5492 section 5).
pub mod code {
    pub const NOT_SYNCHRONIZED: (u8, u8) = (1, 1);
    pub const BAD_MESSAGE_LENGTH: (u8, u8) = (1, 2);
    pub const BAD_MESSAGE_TYPE: (u8, u8) = (1, 3);
    pub const BAD_OPEN: (u8, u8) = (2, 0);
    pub const UNSUPPORTED_VERSION: (u8, u8) = (2, 1);
    pub const BAD_PEER_AS: (u8, u8) = (2, 2);
    pub const BAD_BGP_IDENTIFIER: (u8, u8) = (2, 3);
    pub const UNSUPPORTED_PARAMETER: (u8, u8) = (2, 4);
    pub const UNACCEPTABLE_HOLD_TIME: (u8, u8) = (2, 6);
    pub const UNSUPPORTED_CAPABILITY: (u8, u8) = (2, 7);
    pub const MALFORMED_ATTRIBUTE_LIST: (u8, u8) = (3, 1);
    pub const UNRECOGNIZED_WELL_KNOWN_ATTRIBUTE: (u8, u8) = (3, 2);
    pub const OPTIONAL_ATTRIBUTE_ERROR: (u8, u8) = (3, 9);
    pub const HOLD_TIMER_EXPIRED: (u8, u8) = (4, 0);
    /// The subcodes of these two vary.
    pub const FSM_ERROR: u8 = 5;
    pub const CEASE: u8 = 6;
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
        Self::new((code::CEASE, cease as u8), [])
    }
}

impl Notification {
    /// Keeps an echoed attribute from making the message too long.
    const LONGEST_DATA: usize = 1024;

    pub fn new((code, subcode): (u8, u8), data: impl AsRef<[u8]>) -> Self {
        let data = data.as_ref().iter().take(Self::LONGEST_DATA).copied();
        Self {
            code,
            subcode,
            data: data.collect(),
        }
    }

    pub fn decode(body: &[u8]) -> Self {
        match body {
            [code, subcode, data @ ..] => Self::new((*code, *subcode), data),
            _ => Self::new((0, 0), []),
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
