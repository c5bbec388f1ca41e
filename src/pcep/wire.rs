//! Bounded reading, and writing with lengths filled in (RFC 5440 sections 7.1 and 7.2).

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::IpAddr;

use bytes::{BufMut, BytesMut};
use serde::Serialize;

use super::Fault;

/// What decoding an object leaves out, for someone who looks for a peer's code points.
#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Raw {
    /// Whole fields of flags, in hex.
    #[serde(flatten)]
    flags: BTreeMap<&'static str, String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    unknown_tlvs: Vec<UnknownTlv>,
}

#[derive(Debug, Serialize)]
struct UnknownTlv {
    #[serde(rename = "type")]
    kind: u16,
    /// The TLV that it is a sub-TLV of.
    inside: Option<u16>,
    value: String,
}

/// A cursor that cannot leave the object or TLV that it was made for.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    rest: &'a [u8],
    /// A session keeps no such notes.
    raw: Option<&'a RefCell<Raw>>,
}

impl<'a> Reader<'a> {
    pub fn new(rest: &'a [u8], raw: Option<&'a RefCell<Raw>>) -> Self {
        Self { rest, raw }
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    pub fn take(&mut self, length: usize) -> Result<&'a [u8], Fault> {
        self.rest.split_off(..length).ok_or_else(|| {
            let left = self.rest.len();
            Fault::framing(format!("{length} octets are needed where {left} are left"))
        })
    }

    /// Also steps over the padding to four octets, as much of it as there is.
    pub fn take_padded(&mut self, length: usize) -> Result<&'a [u8], Fault> {
        let value = self.take(length)?;
        self.take((length.next_multiple_of(4) - length).min(self.rest.len()))?;
        Ok(value)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let mut array = [0; N];
        array.copy_from_slice(self.take(N)?);
        Ok(array)
    }

    pub fn u8(&mut self) -> Result<u8, Fault> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Fault> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Fault> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn address(&mut self, ipv6: bool) -> Result<IpAddr, Fault> {
        if ipv6 {
            self.array::<16>().map(IpAddr::from)
        } else {
            self.array::<4>().map(IpAddr::from)
        }
    }

    /// The addresses that fill the rest.
    pub fn addresses(&mut self, ipv6: bool) -> Result<Vec<IpAddr>, Fault> {
        let mut addresses = Vec::with_capacity(self.rest.len() / if ipv6 { 16 } else { 4 });
        while !self.rest.is_empty() {
            addresses.push(self.address(ipv6)?);
        }
        Ok(addresses)
    }

    /// The next TLV's type and value.
    pub fn tlv(&mut self) -> Result<Option<(u16, Reader<'a>)>, Fault> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let (kind, length) = (self.u16()?, self.u16()?);
        match self.take_padded(length.into()) {
            Ok(value) => Ok(Some((kind, Reader::new(value, self.raw)))),
            Err(_) => Err(Fault::framing(format!(
                "TLV {kind} has length {length}, which runs past its parent"
            ))),
        }
    }

    /// Checks the lengths of TLVs that mean nothing to us.
    pub fn skip_tlvs(&mut self) -> Result<(), Fault> {
        while let Some((kind, value)) = self.tlv()? {
            value.note_unknown(kind, None);
        }
        Ok(())
    }

    /// This is the value of a TLV that is passed over.
    pub fn note_unknown(self, kind: u16, inside: Option<u16>) {
        if let Some(raw) = self.raw {
            let value = hex::encode(self.rest);
            let unknown = UnknownTlv {
                kind,
                inside,
                value,
            };
            raw.borrow_mut().unknown_tlvs.push(unknown);
        }
    }

    pub fn note_flags(&self, name: &'static str, flags: impl Into<u32>) {
        if let Some(raw) = self.raw {
            let text = || format!("{:#x}", flags.into());
            raw.borrow_mut().flags.entry(name).or_insert_with(text);
        }
    }

    /// A word of flags.
    pub fn flags(&mut self, name: &'static str) -> Result<u32, Fault> {
        self.u32().inspect(|&flags| self.note_flags(name, flags))
    }
}

/// A length that overflows its field also overflows the message, which is then not sent.
pub trait Writer {
    fn object(&mut self, class: u8, kind: u8, mandatory: bool, body: impl FnOnce(&mut Self));
    fn tlv(&mut self, kind: u16, value: impl FnOnce(&mut Self));
    fn put_address(&mut self, address: IpAddr);
    /// Pads what was written since `start` to a multiple of four octets.
    fn pad_from(&mut self, start: usize);
    fn set_length(&mut self, header: usize, length: usize);
}

impl Writer for BytesMut {
    fn object(&mut self, class: u8, kind: u8, mandatory: bool, body: impl FnOnce(&mut Self)) {
        let start = self.len();
        self.put_slice(&[class, kind << 4 | u8::from(mandatory) << 1, 0, 0]);
        body(self);
        self.pad_from(start);
        self.set_length(start, self.len() - start);
    }

    fn tlv(&mut self, kind: u16, value: impl FnOnce(&mut Self)) {
        let start = self.len();
        self.put_u32(u32::from(kind) << 16);
        value(self);
        self.set_length(start, self.len() - start - 4);
        self.pad_from(start);
    }

    fn put_address(&mut self, address: IpAddr) {
        match address {
            IpAddr::V4(address) => self.put_slice(&address.octets()),
            IpAddr::V6(address) => self.put_slice(&address.octets()),
        }
    }

    fn pad_from(&mut self, start: usize) {
        self.resize(start + (self.len() - start).next_multiple_of(4), 0);
    }

    fn set_length(&mut self, header: usize, length: usize) {
        if let Some(field) = self.get_mut(header + 2..header + 4) {
            field.copy_from_slice(&(length as u16).to_be_bytes());
        }
    }
}

/// `mask` if the flag is set.
pub fn flag(set: bool, mask: u32) -> u32 {
    if set { mask } else { 0 }
}
