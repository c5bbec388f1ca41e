//! The UPDATEs that we send, each with one NLRI.

use std::net::IpAddr;

use netgauze_bgp_pkt::BgpMessage;
use netgauze_bgp_pkt::nlri::BgpLsNlri;
use netgauze_bgp_pkt::path_attribute::{
    As2PathSegment, As4Path, As4PathSegment, AsPath, AsPathSegmentType::AsSequence,
    LocalPreference, MpReach, MpUnreach, Origin, PathAttribute, PathAttributeValue as Value,
};
use netgauze_bgp_pkt::update::BgpUpdateMessage;
use netgauze_parse_utils::WritablePdu;

use super::frame::{AS_TRANS, LONGEST};
use super::open::Open;
use super::{attributes, nlri};
use crate::bgpls::Local;
use crate::bgpls::advert::{Advert, AdvertId};

const LOCAL_PREF: u32 = 100;

/// `None` if it does not fit one message, for an advertisement is never cut short.
pub fn advertisement(
    advert: &Advert,
    local: &Local,
    peer: &Open,
    next_hop: IpAddr,
) -> Option<Vec<u8>> {
    let sequence = || [As4PathSegment::new(AsSequence, [local.asn])];
    let mut values = vec![Value::Origin(Origin::IGP)];
    let mut wide_path = None;
    if peer.asn == local.asn {
        values.push(Value::AsPath(AsPath::as4_path_segments([])));
        values.push(Value::LocalPreference(LocalPreference::new(LOCAL_PREF)));
    } else if peer.four_octet_as {
        values.push(Value::AsPath(AsPath::as4_path_segments(sequence())));
    } else {
        // RFC 6793 section 4.2.2.
        let narrow = u16::try_from(local.asn);
        let segment = As2PathSegment::new(AsSequence, [narrow.unwrap_or(AS_TRANS)]);
        values.push(Value::AsPath(AsPath::as2_path_segments([segment])));
        wide_path = narrow
            .is_err()
            .then(|| Value::As4Path(As4Path::new(sequence())));
    }
    // The NLRI come first, where no broken attribute can hide them (RFC 7606 section 5.1).
    let nlri = [nlri::encode(&advert.id())].into();
    values.insert(0, Value::MpReach(MpReach::BgpLs { next_hop, nlri }));
    values.extend(wide_path);
    let link_state = attributes::encode(advert, &local.types);
    if !link_state.attributes().is_empty() {
        values.push(Value::BgpLs(link_state));
    }
    update(values, peer.longest_message())
}

pub fn withdrawal(id: &AdvertId) -> Vec<u8> {
    unreachable([nlri::encode(id)].into())
}

/// RFC 4724 section 2.
pub fn end_of_rib() -> Vec<u8> {
    unreachable([].into())
}

fn unreachable(nlri: Box<[BgpLsNlri]>) -> Vec<u8> {
    let values = vec![Value::MpUnreach(MpUnreach::BgpLs { nlri })];
    update(values, LONGEST).expect("one NLRI fits a message")
}

fn update(values: Vec<Value>, longest: usize) -> Option<Vec<u8>> {
    let attribute = |value: Value| {
        let (optional, transitive, long) = match value {
            Value::MpReach(_) | Value::MpUnreach(_) | Value::BgpLs(_) => (true, false, true),
            Value::As4Path(_) => (true, true, false),
            _ => (false, true, false),
        };
        PathAttribute::from(optional, transitive, false, long, value).ok()
    };
    let attributes: Vec<_> = values.into_iter().map(attribute).collect::<Option<_>>()?;
    let message = BgpMessage::Update(BgpUpdateMessage::new([], attributes, []));
    let mut bytes = Vec::new();
    (message.len() <= longest && message.write(&mut bytes).is_ok()).then_some(bytes)
}
