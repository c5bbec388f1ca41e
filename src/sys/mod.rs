//! Sockets, socket options and other calls that no crate wraps. All `unsafe` code is here.

#![allow(unsafe_code)]

pub mod claim;
pub mod filter;
pub mod framing;
pub mod inward;
pub mod memory;
pub mod netlink;
mod option;
pub mod packet;
pub mod path_mtu;
pub mod speed;
pub mod tap;
pub mod tc;
pub mod tcp;
