//! OPEN, with the capabilities of RFC 4760, RFC 6793 and RFC 8654.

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

use super::frame::{AS_TRANS, LONGEST, LONGEST_EXTENDED};
use super::{Notification, code};
use crate::bgpls::Local;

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
    let mut reader = SliceReader::new(body);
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

impl Open {
    pub fn longest_message(&self) -> usize {
        if self.extended_messages {
            LONGEST_EXTENDED
        } else {
            LONGEST
        }
    }
}
