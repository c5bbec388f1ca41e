//! The router's decisions.

mod fabric;
mod receivers;
