//! What a PCE says when it has no answer to give.

use serde::Serialize;

/// Why a request has no whole answer: the flags of the NO-PATH-VECTOR TLV.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct NoPath {
    pub reasons: u32,
}

impl NoPath {
    pub const UNAVAILABLE: u32 = 0x01;
    pub const UNKNOWN_DESTINATION: u32 = 0x02;
    pub const UNKNOWN_SOURCE: u32 = 0x04;
    /// Some leaves cannot be reached (RFC 8306 section 3.16).
    pub const P2MP_UNREACHABLE: u32 = 0x80;

    pub fn describe(self) -> &'static str {
        [
            (Self::UNAVAILABLE, "the PCE is not available"),
            (Self::UNKNOWN_SOURCE, "the PCE does not know this router"),
            (Self::UNKNOWN_DESTINATION, "the PCE does not know an egress"),
            (Self::P2MP_UNREACHABLE, "an egress cannot be reached"),
        ]
        .into_iter()
        .find(|(reason, _)| self.reasons & reason != 0)
        .map_or("the PCE found no path", |(_, text)| text)
    }
}

/// RFC 5440 section 7.14.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Notification {
    #[serde(rename = "type")]
    pub kind: u8,
    pub value: u8,
    /// Seconds for which an overload is expected to last.
    pub duration: Option<u32>,
}

impl Notification {
    /// As (type, value).
    pub const PCE_CANCELS: (u8, u8) = (1, 2);
    pub const OVERLOADED: (u8, u8) = (2, 1);
    pub const OVERLOAD_ENDED: (u8, u8) = (2, 2);
    /// RFC 8231 section 5.6.
    pub const RESOURCE_LIMIT: (u8, u8) = (4, 1);

    pub fn code(self) -> (u8, u8) {
        (self.kind, self.value)
    }
}
