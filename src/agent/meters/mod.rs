//! Turns counters into rates for the PCE: those of the channels, and of the links.

mod channels;
mod flows;
mod links;

pub use self::channels::{ChannelMeter, News, flow_of, rtp_loss};
pub use self::flows::Reading;
pub use self::links::LinkMeter;

/// Whether a figure is worth a new report: it has moved by over one part in `parts`.
fn has_moved(old: u32, new: u32, parts: u32) -> bool {
    old.abs_diff(new) > old.min(new) / parts
}
