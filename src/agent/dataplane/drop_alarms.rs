//! Tells which faults are dropping packets here now. Single drops come with every change in the
//! network, so only a cause that goes on is a problem.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::api::DROP_ADVICE;
use crate::model::Forwarder;

/// A cause must rise in two of these running.
pub const INTERVAL: Duration = Duration::from_secs(2);

/// The counters at the last three samples, the latest last.
pub struct DropAlarms([BTreeMap<&'static str, u64>; 3]);

impl DropAlarms {
    pub fn new(forwarder: &dyn Forwarder) -> Self {
        let drops = forwarder.drops();
        Self([drops.clone(), drops.clone(), drops])
    }

    pub fn sample(&mut self, forwarder: &dyn Forwarder) {
        self.0.rotate_left(1);
        self.0[2] = forwarder.drops();
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        DROP_ADVICE.iter().filter_map(|&(cause, is_alarm, advice)| {
            let [first, second, third] = self.0.each_ref().map(|all| all.get(cause).copied());
            let dropped = third?.saturating_sub(first?);
            (is_alarm && first < second && second < third).then(|| {
                let seconds = 2 * INTERVAL.as_secs();
                format!("This router keeps dropping packets as {cause}: {dropped} in {seconds} s. {advice}")
            })
        })
    }
}
