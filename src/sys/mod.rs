//! Sockets, socket options and other calls that no crate wraps. All `unsafe` code is here.

#![allow(unsafe_code)]

pub mod claim;
pub mod memory;
mod option;
pub mod packet;
pub mod speed;
pub mod tap;
pub mod tcp;
