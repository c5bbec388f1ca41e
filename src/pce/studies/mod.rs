//! Passes over all the trees that an operator asks for. Each goes a slice at a time, while no tree waits.

mod optimizer;
mod what_if;

pub use self::optimizer::Optimizer;
pub use self::what_if::Forecasts;

/// The flows that are planned between two looks at the sockets.
const SLICE: usize = 32;
