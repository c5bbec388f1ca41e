//! What is wrong with a message: the error to send, and whether the session survives it.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Error-Type and Error-value (RFC 5440 section 7.15).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorCode(pub u8, pub u8);

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Fault {
    pub code: ErrorCode,
    pub cause: String,
    #[serde(skip)]
    severity: Severity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Severity {
    /// A PCErr answers the one request.
    Request,
    /// A PCErr, and then the session closes.
    Session,
    /// The lengths cannot be trusted, so the session closes (RFC 5440 appendix A).
    Framing,
}

impl Fault {
    pub fn new(code: ErrorCode, cause: impl Into<String>) -> Self {
        Self {
            code,
            cause: cause.into(),
            severity: Severity::Request,
        }
    }

    /// The session closes once the error is sent.
    pub fn fatal(code: ErrorCode, cause: impl Into<String>) -> Self {
        Self {
            severity: Severity::Session,
            ..Self::new(code, cause)
        }
    }

    pub(super) fn framing(cause: impl Into<String>) -> Self {
        Self {
            severity: Severity::Framing,
            ..Self::new(ErrorCode::MALFORMED_OBJECT, cause)
        }
    }

    pub(super) fn ends_session(&self) -> bool {
        self.severity != Severity::Request
    }

    pub(super) fn is_framing(&self) -> bool {
        self.severity == Severity::Framing
    }

    /// An object whose lengths are sound but whose content is not.
    pub(super) fn invalid(cause: impl Into<String>) -> Self {
        Self::new(ErrorCode::MALFORMED_OBJECT, cause)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ErrorCode(kind, value) = self.code;
        write!(f, "{} (error {kind}/{value})", self.cause)
    }
}

macro_rules! errors {
    ($($name:ident $kind:literal $value:literal $meaning:literal;)*) => {
        impl ErrorCode {
            $(pub const $name: Self = Self($kind, $value);)*

            fn meaning(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some($meaning),)*
                    _ => None,
                }
            }
        }
    };
}

// RFC 5440, 5541, 8231, 8253, 8281, 8306, 8408, 8623 and 9168.
errors! {
    INVALID_OPEN 1 1 "invalid Open, or another message in its place";
    NO_OPEN 1 2 "no Open in time";
    NOT_NEGOTIABLE 1 3 "session characteristics are unacceptable";
    NEGOTIABLE 1 4 "other timers are proposed";
    STILL_UNACCEPTABLE 1 5 "the second Open is unacceptable too";
    BAD_PROPOSAL 1 6 "the proposed timers are unacceptable";
    NO_KEEPALIVE 1 7 "no Keepalive in time";
    BAD_VERSION 1 8 "PCEP version not supported";
    NOT_SUPPORTED 2 0 "capability not supported";
    UNKNOWN_CLASS 3 1 "unknown object class";
    UNKNOWN_TYPE 3 2 "unknown object type";
    UNSUPPORTED_CLASS 4 1 "object class not supported";
    UNSUPPORTED_PARAMETER 4 4 "parameter not supported";
    RP_MISSING 6 1 "RP object missing";
    END_POINTS_MISSING 6 3 "END-POINTS object missing";
    LSP_MISSING 6 8 "LSP object missing";
    ERO_MISSING 6 9 "ERO missing";
    SRP_MISSING 6 10 "SRP object missing";
    LSP_IDENTIFIERS_MISSING 6 11 "LSP-IDENTIFIERS TLV missing";
    S2LS_MISSING 6 13 "S2LS object missing";
    P2MP_IDENTIFIERS_MISSING 6 14 "P2MP-LSP-IDENTIFIERS TLV missing";
    UNKNOWN_REQUEST 8 0 "unknown request reference";
    SECOND_SESSION 9 1 "a session with this peer exists already";
    P_FLAG_CLEAR 10 1 "the P flag must be set";
    NAME_MISSING 10 8 "SYMBOLIC-PATH-NAME TLV missing";
    MALFORMED_OBJECT 10 11 "malformed object";
    STATE_MISMATCH 10 22 "the O fields of S2LS and LSP disagree";
    REQUEST_FRAGMENT_LOST 18 1 "fragmented request failure";
    REPORT_FRAGMENT_LOST 18 2 "fragmented report failure";
    UPDATE_FRAGMENT_LOST 18 3 "fragmented update failure";
    INITIATE_FRAGMENT_LOST 18 4 "fragmented instantiation failure";
    NOT_DELEGATED 19 1 "the LSP is not delegated";
    UPDATE_NOT_STATEFUL 19 2 "update without the stateful capability";
    UNKNOWN_PLSP_ID 19 3 "unknown PLSP-ID";
    REPORT_NOT_STATEFUL 19 5 "report without the stateful capability";
    LSP_LIMIT 19 6 "the limit on PCE-initiated LSPs is reached";
    CANNOT_REVOKE 19 7 "a PCE-initiated LSP's delegation cannot be revoked";
    NONZERO_PLSP_ID 19 8 "non-zero PLSP-ID in PCInitiate";
    NOT_INITIATED 19 9 "the LSP is not PCE-initiated";
    REPORT_NOT_P2MP 19 11 "P2MP report without the capability";
    UPDATE_NOT_P2MP 19 12 "P2MP update without the capability";
    INITIATE_NOT_P2MP 19 13 "P2MP instantiation without the capability";
    REPORT_REFUSED 20 1 "the report cannot be processed";
    UNSUPPORTED_SETUP 21 1 "path setup type not supported";
    MISMATCHED_SETUP 21 2 "path setup types do not match";
    NAME_IN_USE 23 1 "SYMBOLIC-PATH-NAME in use";
    UNACCEPTABLE 24 1 "unacceptable instantiation parameters";
    INTERNAL 24 2 "internal error";
    TLS_TOO_LATE 25 1 "StartTLS came after other messages";
    TLS_EXPECTED 25 2 "the peer expects StartTLS";
    TLS_REQUIRED 25 3 "the peer takes no session without TLS";
    TLS_NOT_OFFERED 25 4 "the peer takes sessions only without TLS";
    FLOWSPEC_UNSUPPORTED 30 1 "unsupported FlowSpec";
    FLOWSPEC_MALFORMED 30 2 "malformed FlowSpec";
    FLOWSPEC_CONFLICT 30 3 "unresolvable FlowSpec conflict";
    FLOWSPEC_UNKNOWN 30 4 "unknown FlowSpec";
    FLOWSPEC_LPM 30 5 "unsupported LPM route";
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.0, self.1)?;
        self.meaning()
            .map_or(Ok(()), |meaning| write!(f, " ({meaning})"))
    }
}
