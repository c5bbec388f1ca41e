//! Cutting a stream into messages, and reading an UPDATE with the error handling of RFC 7606. A bare
//! section number is that RFC's.

use bytes::BytesMut;

pub use super::attributes::Attributes;
use super::frame::{HEADER, KEEPALIVE, LONGEST, MARKER, NOTIFICATION, OPEN, ROUTE_REFRESH, UPDATE};
use super::frame::{take_counted, take_u16, tlvs};
pub use super::nlri::Nlri;
use super::open::Open;
use super::{Notification, attributes, code, nlri};
use crate::bgpls::Local;

const ORIGIN: u8 = 1;
const AS_PATH: u8 = 2;
const MED: u8 = 4;
const LOCAL_PREF: u8 = 5;
const COMMUNITIES: u8 = 8;
const ORIGINATOR_ID: u8 = 9;
const CLUSTER_LIST: u8 = 10;
const MP_REACH: u8 = 14;
const MP_UNREACH: u8 = 15;
const EXTENDED_COMMUNITIES: u8 = 16;
const AS4_PATH: u8 = 17;
const LINK_STATE: u8 = 29;

const OPTIONAL: u8 = 0x80;
const TRANSITIVE: u8 = 0x40;
const EXTENDED_LENGTH: u8 = 0x10;
const FAMILY: [u8; 3] = [0x40, 0x04, 71];

/// Takes the type and body of the first message, once it is whole (RFC 4271 section 6.1).
pub fn take_message(
    input: &mut BytesMut,
    longest: usize,
) -> Result<Option<(u8, BytesMut)>, Notification> {
    let Some(&[ref marker @ .., high, low, kind]) = input.first_chunk::<HEADER>() else {
        return Ok(None);
    };
    if *marker != MARKER {
        return Err(Notification::new(code::NOT_SYNCHRONIZED, []));
    }
    let lengths = match kind {
        OPEN => 29..=LONGEST,
        UPDATE | ROUTE_REFRESH => 23..=longest,
        NOTIFICATION => 21..=longest,
        KEEPALIVE => HEADER..=HEADER,
        _ => return Err(Notification::new(code::BAD_MESSAGE_TYPE, [kind])),
    };
    match usize::from(u16::from_be_bytes([high, low])) {
        length if !lengths.contains(&length) => {
            Err(Notification::new(code::BAD_MESSAGE_LENGTH, [high, low]))
        }
        length if length > input.len() => Ok(None),
        length => Ok(Some((kind, input.split_to(length).split_off(HEADER)))),
    }
}

#[derive(Debug, Default)]
pub struct Update {
    pub reachable: Vec<Nlri>,
    pub withdrawn: Vec<Nlri>,
    pub attributes: Attributes,
    pub end_of_rib: bool,
    /// What was wrong, short of ending the session, and what was done about it.
    pub fault: Option<String>,
}

struct Attribute<'a> {
    flags: u8,
    kind: u8,
    value: &'a [u8],
    whole: &'a [u8],
}

impl<'a> Attribute<'a> {
    fn take(input: &mut &'a [u8]) -> Option<Self> {
        let start = *input;
        let (flags, kind) = (*input.split_off_first()?, *input.split_off_first()?);
        let length = match flags & EXTENDED_LENGTH {
            0 => u16::from(*input.split_off_first()?),
            _ => take_u16(input)?,
        };
        let value = input.split_off(..usize::from(length))?;
        let whole = start.get(..start.len() - input.len())?;
        Some(Self {
            flags,
            kind,
            value,
            whole,
        })
    }

    /// Sections 3 (c) and 7. Attributes whose faults only discard them are never read, so pass.
    fn is_sound(&self, internal: bool, as_size: usize) -> bool {
        let length = self.value.len();
        let list_of = |size| length > 0 && length.is_multiple_of(size);
        let (flags, sound) = match self.kind {
            ORIGIN => (TRANSITIVE, matches!(self.value, [0..=2])),
            AS_PATH => (TRANSITIVE, as_numbers(self.value, as_size).is_some()),
            MED => (OPTIONAL, length == 4),
            LOCAL_PREF if internal => (TRANSITIVE, length == 4),
            COMMUNITIES => (OPTIONAL | TRANSITIVE, list_of(4)),
            ORIGINATOR_ID if internal => (OPTIONAL, length == 4),
            CLUSTER_LIST if internal => (OPTIONAL, list_of(4)),
            EXTENDED_COMMUNITIES => (OPTIONAL | TRANSITIVE, list_of(8)),
            MP_REACH | MP_UNREACH => (OPTIONAL, true),
            _ => return true,
        };
        sound && self.flags & (OPTIONAL | TRANSITIVE) == flags
    }

    /// The NLRI of our family. If they cannot be told apart the session must end (section 5.3).
    fn nlri(&self) -> Result<Vec<Nlri>, Notification> {
        let broken = || Notification::new(code::OPTIONAL_ATTRIBUTE_ERROR, self.whole);
        let list = match self.value.split_first_chunk().ok_or_else(broken)? {
            (family, _) if *family != FAMILY => return Ok(Vec::new()),
            (_, list) if self.kind == MP_UNREACH => list,
            (_, [next_hop @ (4 | 16 | 32), rest @ ..]) => {
                rest.get(usize::from(*next_hop) + 1..).ok_or_else(broken)?
            }
            _ => return Err(broken()),
        };
        let all = tlvs(list).ok_or_else(broken)?.into_iter();
        Ok(all
            .filter_map(|(kind, value)| nlri::decode(kind, value))
            .collect())
    }
}

/// The numbers in an AS path, if that is well formed (section 7.2).
fn as_numbers(mut path: &[u8], size: usize) -> Option<Vec<u32>> {
    let mut numbers = Vec::new();
    while !path.is_empty() {
        let &[1..=4, count @ 1..=255] = path.split_off(..2)? else {
            return None;
        };
        for number in path.split_off(..usize::from(count) * size)?.chunks(size) {
            numbers.push(number.iter().fold(0, |sum, low| sum << 8 | u32::from(*low)));
        }
    }
    Some(numbers)
}

/// The first attribute of each type (section 3 (g)), and whether the list ended cleanly.
fn attribute_list(mut body: &[u8]) -> Result<(Vec<Attribute<'_>>, bool), Notification> {
    let malformed = || Notification::new(code::MALFORMED_ATTRIBUTE_LIST, []);
    take_counted(&mut body).ok_or_else(malformed)?;
    let mut input = take_counted(&mut body).ok_or_else(malformed)?;
    let mut list: Vec<Attribute> = Vec::new();
    while !input.is_empty() {
        let Some(attribute) = Attribute::take(&mut input) else {
            // Treating routes as withdrawn takes knowing which they are (section 3 (j)).
            let located = list
                .iter()
                .any(|it| matches!(it.kind, MP_REACH | MP_UNREACH));
            return located.then_some((list, false)).ok_or_else(malformed);
        };
        let repeated = list.iter().any(|earlier| earlier.kind == attribute.kind);
        match attribute.kind {
            MP_REACH | MP_UNREACH if repeated => return Err(malformed()),
            _ if repeated => {}
            ORIGIN..=CLUSTER_LIST | MP_REACH..=AS4_PATH | LINK_STATE => list.push(attribute),
            _ if attribute.flags & OPTIONAL == 0 => {
                return Err(Notification::new(
                    code::UNRECOGNIZED_WELL_KNOWN_ATTRIBUTE,
                    attribute.whole,
                ));
            }
            _ => {}
        }
    }
    Ok((list, true))
}

pub fn update(body: &[u8], local: &Local, peer: &Open) -> Result<Update, Notification> {
    let (list, complete) = attribute_list(body)?;
    let find = |kind| list.iter().find(|attribute| attribute.kind == kind);
    let nlri = |kind| find(kind).map_or(Ok(Vec::new()), Attribute::nlri);
    let mut update = Update {
        reachable: nlri(MP_REACH)?,
        withdrawn: nlri(MP_UNREACH)?,
        end_of_rib: find(MP_REACH).is_none()
            && find(MP_UNREACH).is_some_and(|it| it.value == FAMILY),
        ..Update::default()
    };
    if update.reachable.is_empty() {
        return Ok(update);
    }
    let internal = peer.asn == local.asn;
    let as_size = if peer.four_octet_as { 4 } else { 2 };
    let fault = if !complete {
        Some("an attribute overruns the list".into())
    } else if let Some(attribute) = list.iter().find(|it| !it.is_sound(internal, as_size)) {
        Some(format!("attribute {} is malformed", attribute.kind))
    } else if find(ORIGIN).is_none() || find(AS_PATH).is_none() {
        Some("ORIGIN or AS_PATH is missing".into())
    } else {
        None
    };
    let passed_us = |kind, size| {
        let path = find(kind).and_then(|path| as_numbers(path.value, size));
        path.is_some_and(|path| path.contains(&local.asn))
    };
    let looped = passed_us(AS_PATH, as_size)
        || !peer.four_octet_as && passed_us(AS4_PATH, 4)
        || internal && find(ORIGINATOR_ID).is_some_and(|id| id.value == local.router_id.octets());
    if fault.is_some() || looped {
        update.withdrawn.append(&mut update.reachable);
        update.fault = fault.map(|fault| format!("{fault}, so its routes are withdrawn"));
    } else if let Some(attribute) = find(LINK_STATE) {
        match attributes::decode(attribute.value, &local.types) {
            Some(attributes) => update.attributes = attributes,
            None => update.fault = Some("the BGP-LS attribute is malformed, and discarded".into()),
        }
    }
    Ok(update)
}
