//! Errors of system calls and libraries, as the agent shows them.

use std::error::Error;
use std::fmt::Display;

use crate::model::tables::ForwardError;

/// For `map_err`: says what could not be done, then each cause.
pub fn cannot<E: Error>(what: impl Display) -> impl FnOnce(E) -> ForwardError {
    move |error| {
        let mut text = format!("cannot {what}");
        for cause in std::iter::successors(Some(&error as &dyn Error), |&error| error.source()) {
            let cause = cause.to_string();
            if !text.contains(&cause) {
                text = format!("{text}: {cause}");
            }
        }
        ForwardError(text)
    }
}
