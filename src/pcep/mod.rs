//! PCEP (RFC 5440) with its stateful extensions and the three BIER drafts.

mod code_points;

pub use code_points::{ChenEncoding, CodePoints, Draft, ErrorCode};
