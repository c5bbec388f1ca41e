//! The common header (RFC 5440 section 6.1), and the walk over a message's objects.

use std::cell::RefCell;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use serde::Serialize;

use super::model::Setup;
use super::object::{Decoded, Header, Object, class};
use super::wire::{Raw, Reader, Writer};
use super::{Dialect, Fault};

const VERSION: u8 = 1;

macro_rules! kinds {
    ($($name:ident $number:literal $label:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
        pub enum Kind {
            $(#[serde(rename = $label)] $name,)*
            #[serde(untagged)]
            Unknown(u8),
        }

        impl Kind {
            fn from_number(number: u8) -> Self {
                match number {
                    $($number => Self::$name,)*
                    other => Self::Unknown(other),
                }
            }

            fn number(self) -> u8 {
                match self {
                    $(Self::$name => $number,)*
                    Self::Unknown(other) => other,
                }
            }
        }

        impl std::fmt::Display for Kind {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match self {
                    $(Self::$name => f.write_str($label),)*
                    Self::Unknown(number) => write!(f, "message type {number}"),
                }
            }
        }
    };
}

kinds! {
    Open 1 "Open",
    Keepalive 2 "Keepalive",
    Request 3 "PCReq",
    Reply 4 "PCRep",
    Notification 5 "PCNtf",
    Error 6 "PCErr",
    Close 7 "Close",
    Report 10 "PCRpt",
    Update 11 "PCUpd",
    Initiate 12 "PCInitiate",
    StartTls 13 "StartTLS",
}

impl Kind {
    /// Our own message, which has no number of IANA's.
    pub(super) fn links(dialect: &Dialect) -> Self {
        Self::Unknown(dialect.points.links_message)
    }

    /// PCReq and PCRep, whose items begin with an RP object.
    pub(super) fn is_computation(self) -> bool {
        matches!(self, Self::Request | Self::Reply)
    }

    /// Appends one message, or nothing if it would pass 65,535 octets.
    pub(super) fn write(self, out: &mut BytesMut, body: impl FnOnce(&mut BytesMut)) -> bool {
        let start = out.len();
        out.put_slice(&[VERSION << 5, self.number(), 0, 0]);
        body(out);
        let length = out.len() - start;
        let fits = length <= usize::from(u16::MAX);
        if fits {
            out.set_length(start, length);
        } else {
            out.truncate(start);
        }
        fits
    }
}

/// A message, as a cursor over its objects. Only one of them is decoded at a time.
#[derive(Clone, Debug)]
pub struct Message {
    pub kind: Kind,
    rest: Bytes,
    /// Of the item being read, which says how to read its ERO.
    setup: Setup,
    previous_class: u8,
}

impl Message {
    /// Takes the first message off a stream's bytes, once it is whole.
    pub fn split(input: &mut BytesMut) -> Result<Option<Self>, Fault> {
        let Some(&[first, kind, high, low]) = input.first_chunk() else {
            return Ok(None);
        };
        let length = usize::from(u16::from_be_bytes([high, low]));
        if first >> 5 != VERSION {
            return Err(Fault::framing(format!("PCEP version {}", first >> 5)));
        }
        if length < 4 {
            return Err(Fault::framing(format!("a message of length {length}")));
        }
        Ok((input.len() >= length).then(|| Self {
            kind: Kind::from_number(kind),
            rest: input.split_to(length).freeze().slice(4..),
            setup: Setup::Rsvp,
            previous_class: 0,
        }))
    }

    /// The class of the object that comes next.
    pub(super) fn next_class(&self) -> Option<u8> {
        self.rest.first().copied()
    }

    /// An error means that the lengths are unsound, and ends the message.
    pub fn next_object(&mut self, dialect: &Dialect) -> Result<Option<Decoded>, Fault> {
        self.read_object(dialect, None)
    }

    /// The next object, with what its decoding leaves out.
    pub fn next_with_raw(&mut self, dialect: &Dialect) -> Result<Option<(Decoded, Raw)>, Fault> {
        let raw = RefCell::default();
        let decoded = self.read_object(dialect, Some(&raw))?;
        Ok(decoded.map(|decoded| (decoded, raw.into_inner())))
    }

    fn read_object(
        &mut self,
        dialect: &Dialect,
        raw: Option<&RefCell<Raw>>,
    ) -> Result<Option<Decoded>, Fault> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let mut rest = std::mem::take(&mut self.rest);
        let mut reader = Reader::new(&rest, None);
        let header = Header::read(&mut reader)?;
        let body = reader.take(header.length - 4).map_err(|_| {
            let Header { class, length, .. } = header;
            Fault::framing(format!(
                "object class {class} has length {length}, which runs past its message"
            ))
        })?;
        if self.forgets_setup(header.class) {
            self.setup = Setup::Rsvp;
        }
        let body = Reader::new(body, raw);
        let decoded = if self.kind == Kind::links(dialect) {
            Decoded::read_links(header, body, &dialect.points)?
        } else {
            Decoded::read(header, body, self.setup, dialect)?
        };
        match &decoded.object {
            Object::Srp(srp) => self.setup = srp.setup,
            Object::Rp(rp) => self.setup = rp.setup,
            _ => {}
        }
        self.previous_class = header.class;
        rest.advance(header.length);
        self.rest = rest;
        Ok(Some(decoded))
    }

    /// In a computation, the RP and the SRP of one request share their path setup type.
    fn forgets_setup(&self, next: u8) -> bool {
        match next {
            class::SRP => !self.kind.is_computation(),
            class::RP => self.previous_class != class::SRP,
            class::LSP => !self.kind.is_computation() && self.previous_class != class::SRP,
            _ => false,
        }
    }
}
