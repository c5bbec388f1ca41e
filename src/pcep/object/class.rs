//! The object classes of the RFCs.

pub const OPEN: u8 = 1;
pub const RP: u8 = 2;
pub const NO_PATH: u8 = 3;
pub const END_POINTS: u8 = 4;
pub const BANDWIDTH: u8 = 5;
pub const METRIC: u8 = 6;
pub const ERO: u8 = 7;
pub const RRO: u8 = 8;
pub const LSPA: u8 = 9;
pub const NOTIFICATION: u8 = 12;
pub const ERROR: u8 = 13;
pub const CLOSE: u8 = 15;
pub const XRO: u8 = 17;
pub const OF: u8 = 21;
pub const UNREACH_DESTINATION: u8 = 28;
pub const LSP: u8 = 32;
pub const SRP: u8 = 33;
pub const S2LS: u8 = 41;
pub const FLOWSPEC: u8 = 43;

/// The constraints and attributes of RFCs 5440, 5521, 7470, 8306 and 8697.
pub fn attribute(class: u8) -> Option<&'static str> {
    Some(match class {
        BANDWIDTH => "BANDWIDTH",
        METRIC => "METRIC",
        LSPA => "LSPA",
        10 => "IRO",
        11 => "SVEC",
        14 => "LOAD-BALANCING",
        XRO => "XRO",
        29 => "SERO",
        30 => "SRRO",
        31 => "BNC",
        34 => "VENDOR-INFORMATION",
        40 => "ASSOCIATION",
        _ => return None,
    })
}
