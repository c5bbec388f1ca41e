//! The router's decisions.

pub mod receivers;
