//! IGMP frames from a host or a router that the lab lacks.

use etherparse::checksum::Sum16BitWords;

pub fn group_mac([_, b, c, d]: [u8; 4]) -> [u8; 6] {
    [1, 0, 0x5e, b & 0x7f, c, d]
}

/// Fills in the checksums.
pub fn igmp_frame(from: [u8; 4], to: [u8; 4], message: &[u8]) -> Vec<u8> {
    let [high, low] = (24 + message.len() as u16).to_be_bytes();
    let router_alert = [0x94, 4, 0, 0];
    let mut ip = [
        [0x46, 0xc0, high, low],
        [0; 4],
        [1, 2, 0, 0],
        from,
        to,
        router_alert,
    ]
    .concat();
    let mut igmp = message.to_vec();
    for (part, field) in [(&mut igmp, 2), (&mut ip, 10)] {
        let checksum = Sum16BitWords::new().add_slice(part).ones_complement();
        part[field..field + 2].copy_from_slice(&checksum.to_ne_bytes());
    }
    [&group_mac(to)[..], &[2, 0, 0, 0, 0, 0x77, 8, 0], &ip, &igmp].concat()
}
