//! TCP connections as the state machines see them.
//!
//! A stream starts out writable. After a `Send` it takes no other until it reports `Writable`,
//! so a machine builds messages only as fast as its peer reads them.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;

use super::Secret;
use crate::model::keywords;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protocol {
    Pcep,
    Bgp,
}

/// Never reused. The machine numbers the streams that it dials, the daemon those it accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    pub protocol: Protocol,
    pub accepted: bool,
    pub serial: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StreamEvent {
    /// Connected or accepted, and secured if that was asked for.
    Opened {
        local: SocketAddr,
        remote: SocketAddr,
    },
    Received(Bytes),
    Writable,
    /// The stream, or the attempt to open it, ended for this reason.
    Closed(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StreamAction {
    Connect(Box<Dial>),
    Send(Bytes),
    /// Sends these last bytes, writable or not, and closes. Later events are to be ignored.
    Close(Bytes),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dial {
    pub remote: SocketAddr,
    pub source_address: Option<IpAddr>,
    /// Any port is taken when this one cannot be used.
    pub source_port: Option<u16>,
    pub md5_key: Option<Secret>,
    pub tls: Option<TlsIdentity>,
}

impl Dial {
    pub fn security(&self) -> Security {
        match (&self.tls, &self.md5_key) {
            (Some(_), _) => Security::Tls,
            (_, Some(_)) => Security::Md5,
            _ => Security::None,
        }
    }
}

/// PEM texts for PCEPS (RFC 8253).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TlsIdentity {
    pub ca: Secret,
    pub certificate: Secret,
    pub key: Secret,
    /// The name that the server's certificate must carry; its address if `None`.
    pub server_name: Option<String>,
}

keywords! {
    /// What protects a stream.
    pub enum Security {
        Tls,
        Md5,
        None,
    }
}
