//! Sockets and socket options that no crate wraps. All `unsafe` code is here.

#![allow(unsafe_code)]

pub mod packet;
pub mod tap;
pub mod tcp;
