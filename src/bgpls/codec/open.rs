//! OPEN, with the capabilities of RFC 4760, RFC 6793 and RFC 8654.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use netgauze_bgp_pkt::BgpMessage;
use netgauze_bgp_pkt::capabilities::{
    BgpCapability, FourOctetAsCapability, MultiProtocolExtensionsCapability,
};
use netgauze_bgp_pkt::open::{BgpOpenMessage, BgpOpenMessageParameter};
use netgauze_bgp_pkt::wire::deserializer::BgpParsingContext;
use netgauze_bgp_pkt::wire::deserializer::open::{
    BgpOpenMessageParsingError as Bad, BgpParameterParsingError,
};
use netgauze_iana::address_family::AddressType;
use netgauze_parse_utils::WritablePdu;
use netgauze_parse_utils::reader::SliceReader;
use netgauze_parse_utils::traits::ParseFromWithOneInput;

use super::frame::{AS_TRANS, LONGEST, LONGEST_EXTENDED, take_counted};
use super::{Notification, code};
use crate::bgpls::Local;

/// The bytes before the length of the optional parameters.
const FIXED_PART: usize = 9;
/// In the place of the first parameter's type (RFC 9072 section 2).
const EXTENDED_LENGTHS: u8 = 255;

/// The multiprotocol capability for AFI 16388, SAFI 71.
const LINK_STATE: [u8; 6] = [1, 4, 0x40, 0x04, 0, 71];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Open {
    pub asn: u32,
    pub router_id: Ipv4Addr,
    pub hold_time: u16,
    pub four_octet_as: bool,
    pub extended_messages: bool,
}

fn link_state() -> BgpCapability {
    BgpCapability::MultiProtocolExtensions(MultiProtocolExtensionsCapability::new(
        AddressType::BgpLs,
    ))
}

pub fn encode(local: &Local) -> Vec<u8> {
    let capabilities = BgpOpenMessageParameter::new_capabilities([
        link_state(),
        BgpCapability::FourOctetAs(FourOctetAsCapability::new(local.asn)),
        BgpCapability::ExtendedMessage,
    ]);
    let asn = local.asn.try_into().unwrap_or(AS_TRANS);
    let open = BgpOpenMessage::new(asn, local.hold_time, local.router_id, [capabilities]);
    let mut bytes = Vec::new();
    let written = BgpMessage::Open(open).write(&mut bytes);
    written.expect("an OPEN of fixed size can be written");
    bytes
}

/// RFC 4271 section 6.2. Capabilities that cannot be read are ignored (RFC 5492 section 3).
pub fn decode(body: &[u8]) -> Result<Open, Notification> {
    let (labels, add_path) = Default::default();
    let mut lenient = BgpParsingContext::new(true, labels, add_path, false, false, false, false);
    let plain = match body.split_at_checked(FIXED_PART) {
        Some((fixed, [1..=255, EXTENDED_LENGTHS, rest @ ..])) => {
            Some(with_plain_lengths(fixed, rest).ok_or(Notification::new(code::BAD_OPEN, []))?)
        }
        _ => None,
    };
    let mut reader = SliceReader::new(plain.as_deref().unwrap_or(body));
    let open = BgpOpenMessage::parse(&mut reader, &mut lenient).map_err(|error| match error {
        Bad::UnsupportedVersionNumber { .. } => {
            Notification::new(code::UNSUPPORTED_VERSION, [0, 4])
        }
        Bad::InvalidBgpId { .. } => Notification::new(code::BAD_BGP_IDENTIFIER, []),
        Bad::ParameterError(BgpParameterParsingError::UndefinedParameterType { .. }) => {
            Notification::new(code::UNSUPPORTED_PARAMETER, [])
        }
        Bad::UnacceptableHoldTime { .. } => Notification::new(code::UNACCEPTABLE_HOLD_TIME, []),
        _ => Notification::new(code::BAD_OPEN, []),
    })?;
    let offered = open.capabilities();
    if !reader.is_empty() {
        return Err(Notification::new(code::BAD_OPEN, []));
    }
    if !offered.contains(&&link_state()) {
        return Err(Notification::new(code::UNSUPPORTED_CAPABILITY, LINK_STATE));
    }
    let is_four_octet_as = |it: &&BgpCapability| matches!(it, BgpCapability::FourOctetAs(_));
    Ok(Open {
        asn: open.my_asn4(),
        router_id: open.bgp_id(),
        hold_time: open.hold_time(),
        four_octet_as: offered.iter().any(is_four_octet_as),
        extended_messages: offered.contains(&&BgpCapability::ExtendedMessage),
    })
}

/// An OPEN with RFC 9072's lengths, rewritten with RFC 4271's. It keeps only the capabilities that we
/// look for, so that they fit. `None` if the lengths are unsound.
fn with_plain_lengths(fixed: &[u8], mut rest: &[u8]) -> Option<Vec<u8>> {
    const CAPABILITIES: u8 = 2;
    let mut parameters = take_counted(&mut rest).filter(|_| rest.is_empty())?;
    let mut kept = BTreeSet::new();
    while let Some(&kind) = parameters.split_off_first() {
        let mut value = take_counted(&mut parameters)?;
        if kind != CAPABILITIES {
            return Some([fixed, &[2, kind, 0]].concat());
        }
        while let Some(&[_, length]) = value.first_chunk() {
            let capability = value.split_off(..2 + usize::from(length))?;
            if capability == LINK_STATE || matches!(capability, [6, 0] | [65, 4, ..]) {
                kept.insert(capability);
            }
        }
    }
    let kept = Vec::from_iter(kept).concat();
    let length = u8::try_from(kept.len() + 2).ok()?;
    Some([fixed, &[length, CAPABILITIES, length - 2], &kept].concat())
}

impl Open {
    pub fn longest_message(&self) -> usize {
        if self.extended_messages {
            LONGEST_EXTENDED
        } else {
            LONGEST
        }
    }
}
