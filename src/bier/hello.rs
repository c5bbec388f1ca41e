//! The hello by which routers find each other, as a whole Ethernet frame. `docs/discovery.md` draws it.

use std::fmt;
use std::net::IpAddr;

use ring::hmac;
use serde::{Deserialize, Serialize};
use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::Mac;
use super::fields::{address_field, address_in, text_field, text_in};

/// IEEE 802's first local experimental ethertype.
pub const ETHERTYPE: u16 = 0x88b5;
/// A locally administered group, which bridges pass on, unlike LLDP's.
pub const GROUP: Mac = Mac(*b"\x03BIER\x00");
/// Where there is no Ethernet: the first experimental protocol (RFC 3692 section 2.1).
pub const IP_PROTOCOL: u8 = 253;
const MAGIC: [u8; 4] = *b"BIER";
const VERSION: u8 = 1;
const SIGNED: u8 = 0x1;
const SIGNATURE_LENGTH: usize = 32;

/// A domain's identity, and the age of one of its assignments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub domain: u32,
    /// From 1.
    pub age: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Hello {
    pub sender: Sender,
    /// Drawn anew by each agent that starts.
    pub instance: u64,
    pub sequence: u64,
    pub greetings: Vec<Greeting>,
}

/// What a router says of itself on one link.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Sender {
    pub bfr_prefix: IpAddr,
    pub name: String,
    pub interface: String,
    pub mac: [u8; 6],
    pub mtu: u32,
    /// Of its first set.
    pub bift_id: u32,
    pub addresses: Vec<IpAddr>,
}

/// What it says to one neighbour there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Greeting {
    pub bfr_prefix: IpAddr,
    pub challenge: u64,
    /// The neighbour's last challenge.
    pub response: u64,
    /// Of the assignment that made their link.
    pub stamp: Option<Stamp>,
}

/// A hello whose signature has yet to be checked.
pub struct Received<'a> {
    pub hello: Hello,
    signed: &'a [u8],
    signature: Option<&'a [u8]>,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct HeaderFields {
    magic: [u8; 4],
    version: u8,
    flags: u8,
    addresses: u8,
    greetings: u8,
    instance: U64,
    sequence: U64,
    mtu: U32,
    bift_id: U32,
    bfr_prefix: [u8; 16],
    interface: [u8; 16],
    name: [u8; 64],
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct GreetingFields {
    bfr_prefix: [u8; 16],
    challenge: U64,
    response: U64,
    domain: U32,
    age: U32,
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}/{}", self.domain, self.age)
    }
}

impl Hello {
    /// With so many of both, a hello fits IPv6's least MTU.
    pub const MOST_ADDRESSES: usize = 8;
    pub const MOST_GREETINGS: usize = 24;

    pub fn frame(&self, key: Option<&[u8]>) -> Vec<u8> {
        let sender = &self.sender;
        let header = HeaderFields {
            magic: MAGIC,
            version: VERSION,
            flags: if key.is_some() { SIGNED } else { 0 },
            addresses: sender.addresses.len() as u8,
            greetings: self.greetings.len() as u8,
            instance: self.instance.into(),
            sequence: self.sequence.into(),
            mtu: sender.mtu.into(),
            bift_id: sender.bift_id.into(),
            bfr_prefix: address_field(sender.bfr_prefix),
            interface: text_field(&sender.interface),
            name: text_field(&sender.name),
        };
        let ethertype = ETHERTYPE.to_be_bytes();
        let mut frame = [&GROUP.0[..], &sender.mac, &ethertype, header.as_bytes()].concat();
        frame.extend(sender.addresses.iter().flat_map(|&one| address_field(one)));
        for greeting in &self.greetings {
            let fields = GreetingFields {
                bfr_prefix: address_field(greeting.bfr_prefix),
                challenge: greeting.challenge.into(),
                response: greeting.response.into(),
                domain: greeting.stamp.map_or(0, |stamp| stamp.domain).into(),
                age: greeting.stamp.map_or(0, |stamp| stamp.age).into(),
            };
            frame.extend(fields.as_bytes());
        }
        if let Some(key) = key {
            let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), &frame);
            frame.extend(signature.as_ref());
        }
        frame
    }

    /// `None` for any other frame, and for a hello that is malformed or of another version.
    pub fn parse(frame: &[u8]) -> Option<Received<'_>> {
        let (ethernet, body) = frame.split_first_chunk::<14>()?;
        let mac = *ethernet[6..].first_chunk()?;
        let (hello, is_signed, rest) =
            Self::parse_body(mac, body).filter(|_| ethernet[12..] == ETHERTYPE.to_be_bytes())?;
        let signature = rest.get(..SIGNATURE_LENGTH).filter(|_| is_signed);
        (signature.is_some() == is_signed).then_some(Received {
            hello,
            signed: &frame[..frame.len() - rest.len()],
            signature,
        })
    }

    /// What follows the ethertype. Also says whether it is signed, and returns what is left.
    pub fn parse_body(mac: [u8; 6], body: &[u8]) -> Option<(Self, bool, &[u8])> {
        let (header, rest) = HeaderFields::ref_from_prefix(body).ok()?;
        let (addresses, rest) =
            <[[u8; 16]]>::ref_from_prefix_with_elems(rest, header.addresses.into()).ok()?;
        let (greetings, rest) =
            <[GreetingFields]>::ref_from_prefix_with_elems(rest, header.greetings.into()).ok()?;
        let is_sound = (header.magic, header.version) == (MAGIC, VERSION)
            && addresses.len() <= Self::MOST_ADDRESSES
            && greetings.len() <= Self::MOST_GREETINGS
            && header.bift_id.get() < 1 << 20
            && mac[0] & 1 == 0;
        let greeting = |fields: &GreetingFields| {
            let (domain, age) = (fields.domain.get(), fields.age.get());
            Some(Greeting {
                bfr_prefix: address_in(fields.bfr_prefix)?,
                challenge: fields.challenge.get(),
                response: fields.response.get(),
                stamp: (age != 0).then_some(Stamp { domain, age }),
            })
        };
        let hello = Self {
            sender: Sender {
                bfr_prefix: address_in(header.bfr_prefix)?,
                name: text_in(&header.name),
                interface: text_in(&header.interface),
                mac,
                mtu: header.mtu.get(),
                bift_id: header.bift_id.get(),
                addresses: addresses.iter().copied().filter_map(address_in).collect(),
            },
            instance: header.instance.get(),
            sequence: header.sequence.get(),
            greetings: greetings.iter().filter_map(greeting).collect(),
        };
        is_sound.then_some((hello, header.flags & SIGNED != 0, rest))
    }
}

impl Received<'_> {
    /// A key at one end alone is a wrong key too.
    pub fn is_signed_with(&self, key: Option<&[u8]>) -> bool {
        match (key, self.signature) {
            (Some(key), Some(signature)) => {
                let key = hmac::Key::new(hmac::HMAC_SHA256, key);
                hmac::verify(&key, self.signed, signature).is_ok()
            }
            (key, signature) => key.is_none() && signature.is_none(),
        }
    }
}
