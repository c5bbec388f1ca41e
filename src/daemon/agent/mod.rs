//! The `bierd` program.

mod taps;
