//! Multicast flows, and the addresses that name them.

use std::cmp::Ordering;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// Traffic from a source prefix to a group prefix of the same family. Length 0 means any.
///
/// The order keeps the flows of one group together, its any-source flow first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Flow {
    pub rd: Rd,
    pub group: IpNet,
    pub source: IpNet,
}

/// The order of the fields. A large table spends much of its time here, and integers compare quicker
/// than the bytes that a derived order would compare.
impl Ord for Flow {
    fn cmp(&self, other: &Self) -> Ordering {
        let number = |flow: &Self| match (flow.group, flow.source) {
            (IpNet::V4(group), IpNet::V4(source)) => {
                let [group, source] = [group, source].map(|net| {
                    u128::from(net.addr().to_bits()) << 8 | u128::from(net.prefix_len())
                });
                Some(group << 64 | source)
            }
            _ => None,
        };
        let rd = |flow: &Self| u64::from_be_bytes(flow.rd.0);
        rd(self)
            .cmp(&rd(other))
            .then_with(|| match (number(self), number(other)) {
                (Some(ours), Some(theirs)) => ours.cmp(&theirs),
                _ => (self.group, self.source).cmp(&(other.group, other.source)),
            })
    }
}

impl PartialOrd for Flow {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Flow {
    /// The first in the order.
    pub const LEAST: Self = {
        let any = IpNet::new_assert(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);
        Self {
            rd: Rd::GLOBAL,
            group: any,
            source: any,
        }
    };

    /// `None` for the source means any. Host bits are cleared.
    pub fn new(rd: Rd, source: Option<IpNet>, group: IpNet) -> Self {
        let any = match group {
            IpNet::V4(_) => IpAddr::from(Ipv4Addr::UNSPECIFIED),
            IpNet::V6(_) => IpAddr::from(Ipv6Addr::UNSPECIFIED),
        };
        let source = source.unwrap_or(IpNet::new_assert(any, 0));
        Self {
            rd,
            group: group.trunc(),
            source: source.trunc(),
        }
    }

    /// The packets of one source and one group.
    pub fn exact(rd: Rd, source: IpAddr, group: IpAddr) -> Self {
        Self::new(rd, Some(source.into()), group.into())
    }

    pub fn is_exact(&self) -> bool {
        let is_one = |prefix: IpNet| prefix.prefix_len() == prefix.max_prefix_len();
        is_one(self.source) && is_one(self.group)
    }

    pub fn is_any_source(&self) -> bool {
        self.source.prefix_len() == 0
    }

    /// Whether every packet of `other` belongs to this flow too.
    pub fn covers(&self, other: &Flow) -> bool {
        self.rd == other.rd
            && self.group.contains(&other.group)
            && self.source.contains(&other.source)
    }

    /// Of the flows that match a packet, the one with the greatest specificity takes it.
    pub fn specificity(&self) -> (u8, u8) {
        (self.group.prefix_len(), self.source.prefix_len())
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "({},{})",
            prefix_text(self.source),
            prefix_text(self.group)
        )?;
        if self.rd != Rd::GLOBAL {
            write!(f, "@{}", self.rd)?;
        }
        Ok(())
    }
}

/// A prefix as operators write it: `*` for any, and no length on a single address.
pub fn prefix_text(prefix: IpNet) -> String {
    match prefix.prefix_len() {
        0 => "*".into(),
        len if len == prefix.max_prefix_len() => prefix.addr().to_string(),
        _ => prefix.to_string(),
    }
}

/// Groups that never leave their link: 224.0.0.0/24, and IPv6 scopes 0 to 2.
pub fn is_link_local_group(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => matches!(group.octets(), [224, 0, 0, _]),
        IpAddr::V6(group) => group.is_multicast() && group.octets()[1] & 0x0f <= 2,
    }
}

/// Not "this network", loopback, link-local or multicast (RFC 1812 section 5.3.7, RFC 3927 section 7,
/// RFC 4291 section 2.5).
pub fn is_routable_source(source: IpAddr) -> bool {
    let is_confined = match source {
        IpAddr::V4(at) => at.octets()[0] == 0 || at.is_loopback() || at.is_link_local(),
        IpAddr::V6(at) => at.to_bits() >> 96 == 0 || at.is_unicast_link_local(),
    };
    !is_confined && !source.is_multicast()
}

/// 232.0.0.0/8 and ff3x::/32 (RFC 4607 section 1).
pub fn is_ssm_group(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => group.segments()[0] & 0xfff0 == 0xff30 && group.segments()[1] == 0,
    }
}

/// A route distinguisher (RFC 4364 section 4.2), in wire order.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    schemars::JsonSchema,
)]
#[serde(try_from = "String", into = "String")]
pub struct Rd(pub [u8; 8]);

impl Rd {
    /// The table outside every VPN.
    pub const GLOBAL: Rd = Rd([0; 8]);

    /// For rows, where the global table shows as nothing.
    pub fn vpn(self) -> Option<Rd> {
        (self != Self::GLOBAL).then_some(self)
    }

    fn parse(text: &str) -> Option<u64> {
        if let Some(digits) = text.strip_prefix("0x") {
            return u64::from_str_radix(digits, 16).ok();
        }
        let (administrator, number) = text.split_once(':')?;
        if let Ok(asn) = administrator.parse::<u16>() {
            return Some(u64::from(asn) << 32 | u64::from(number.parse::<u32>().ok()?));
        }
        let (kind, administrator) = match administrator.parse::<Ipv4Addr>() {
            Ok(address) => (1u64, address.to_bits()),
            Err(_) => (2, administrator.parse().ok()?),
        };
        Some(kind << 48 | u64::from(administrator) << 16 | u64::from(number.parse::<u16>().ok()?))
    }
}

impl FromStr for Rd {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text)
            .map(|value| Self(value.to_be_bytes()))
            .ok_or_else(|| {
                format!("{text:?} is not a route distinguisher such as 65000:1 or 192.0.2.1:1")
            })
    }
}

impl fmt::Display for Rd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = u64::from_be_bytes(self.0);
        let wide = (value >> 16) as u32;
        match value >> 48 {
            0 => write!(f, "{}:{}", value >> 32, value as u32),
            1 => write!(f, "{}:{}", Ipv4Addr::from(wide), value as u16),
            // With a small AS number this would read back as type 0.
            2 if wide > 0xffff => write!(f, "{wide}:{}", value as u16),
            _ => write!(f, "{value:#018x}"),
        }
    }
}

impl TryFrom<String> for Rd {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Rd> for String {
    fn from(rd: Rd) -> String {
        rd.to_string()
    }
}

/// An Ethernet address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// The address of a group's frames (RFC 1112 section 6.4, RFC 2464 section 7).
    pub fn of_group(group: IpAddr) -> Self {
        match group {
            IpAddr::V4(group) => {
                let [_, b, c, d] = group.octets();
                Self([0x01, 0x00, 0x5e, b & 0x7f, c, d])
            }
            IpAddr::V6(group) => {
                let [.., a, b, c, d] = group.octets();
                Self([0x33, 0x33, a, b, c, d])
            }
        }
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flows_are_ordered_by_rd_and_group_and_source() {
        let mut flows = Vec::new();
        for rd in [[0; 8], [0, 0, 0, 0, 0, 0, 1, 2], [0, 0, 0, 0, 0, 0, 2, 1]] {
            for group in [
                "232.0.0.0/8",
                "232.0.0.0/32",
                "232.0.1.2/32",
                "232.0.2.1/32",
            ] {
                for source in ["0.0.0.0/0", "10.0.0.1/32"] {
                    flows.push(Flow::new(
                        Rd(rd),
                        source.parse().ok(),
                        group.parse().unwrap(),
                    ));
                }
            }
            flows.push(Flow::new(Rd(rd), None, "ff3e::1/128".parse().unwrap()));
        }
        for (place, flow) in flows.iter().enumerate() {
            for (other_place, other) in flows.iter().enumerate() {
                assert_eq!(flow.cmp(other), place.cmp(&other_place), "{flow} {other}");
            }
        }
    }

    #[test]
    fn route_distinguishers_have_the_three_layouts_of_rfc_4364() {
        for (text, wire) in [
            ("65000:1", [0, 0, 0xfd, 0xe8, 0, 0, 0, 1]),
            ("192.0.2.1:7", [0, 1, 192, 0, 2, 1, 0, 7]),
            ("65536:7", [0, 2, 0, 1, 0, 0, 0, 7]),
            ("0x0002000000010007", [0, 2, 0, 0, 0, 1, 0, 7]),
        ] {
            assert_eq!(text.parse(), Ok(Rd(wire)));
            assert_eq!(Rd(wire).to_string(), text);
        }
        assert!("65536:65536".parse::<Rd>().is_err());
    }
}
