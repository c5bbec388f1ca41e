//! The messages of IGMP and MLD, in one form.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use crate::bier::Mac;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Family; 2] = [Self::V4, Self::V6];

    pub fn of(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(_) => Self::V4,
            IpAddr::V6(_) => Self::V6,
        }
    }

    pub fn protocol(self) -> &'static str {
        match self {
            Self::V4 => "IGMP",
            Self::V6 => "MLD",
        }
    }

    pub fn unspecified(self) -> IpAddr {
        match self {
            Self::V4 => Ipv4Addr::UNSPECIFIED.into(),
            Self::V6 => Ipv6Addr::UNSPECIFIED.into(),
        }
    }

    pub(super) fn address_len(self) -> usize {
        match self {
            Self::V4 => 4,
            Self::V6 => 16,
        }
    }
}

/// Numbered as in IGMP: MLDv1 is `V2`, and MLDv2 is `V3`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    V1 = 1,
    V2,
    V3,
}

impl Version {
    /// From the number that the family's own protocol gives it.
    pub fn numbered(family: Family, number: u8) -> Self {
        match (family, number) {
            (Family::V4, 1) => Self::V1,
            (Family::V4, 2) | (Family::V6, 1) => Self::V2,
            _ => Self::V3,
        }
    }

    pub fn number(self, family: Family) -> u8 {
        self as u8 - u8::from(family == Family::V6)
    }

    pub fn name(self, family: Family) -> String {
        format!("{}v{}", family.protocol(), self.number(family))
    }
}

/// Hosts with no address yet share 0.0.0.0, and those behind a proxy share a MAC address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Host {
    pub address: IpAddr,
    pub mac: Mac,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub from: Host,
    pub message: Message,
    /// The report is an ingress's, which wants only sources that are on this link.
    pub local_only: bool,
    /// In an ingress's report, a hash that stands for its PCEs and its sub-domain.
    pub region: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Query(Query),
    /// Before `V3`, a report is one `IsExclude` and a leave is one `ToInclude`, with no sources
    /// (RFC 3376 section 7.3.2).
    Report(Version, Vec<Record>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub version: Version,
    /// `None` in a general query.
    pub group: Option<IpAddr>,
    pub sources: Vec<IpAddr>,
    pub max_response: Duration,
    /// Other routers are to leave their timers alone.
    pub suppress: bool,
    /// Zero when the query does not say.
    pub robustness: u8,
    /// Zero when the query does not say.
    pub interval: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub kind: RecordKind,
    pub group: IpAddr,
    /// Sorted, each once.
    pub sources: Vec<IpAddr>,
}

impl Record {
    /// Whether it asks for any traffic.
    pub fn joins(&self) -> bool {
        self.kind.is_exclude() || self.kind != RecordKind::Block && !self.sources.is_empty()
    }
}

/// RFC 3376 section 4.2.12.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    IsInclude = 1,
    IsExclude,
    ToInclude,
    ToExclude,
    Allow,
    Block,
}

impl RecordKind {
    pub const ALL: [RecordKind; 6] = [
        Self::IsInclude,
        Self::IsExclude,
        Self::ToInclude,
        Self::ToExclude,
        Self::Allow,
        Self::Block,
    ];

    pub fn is_exclude(self) -> bool {
        matches!(self, Self::IsExclude | Self::ToExclude)
    }
}

/// Why a packet, or one record of a report, was not acted on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ignored {
    Malformed,
    Checksum,
    Ttl,
    NoRouterAlert,
    UnknownType,
    BadGroup,
    BadSource,
    /// From an address that cannot be a host of this link.
    OffLink,
    /// An MLD report from `::`, which every host sends while it checks its address.
    NoAddress,
    NotAllowed,
    AnySourceInSsm,
    GroupLimit,
    SourceLimit,
    /// The link has its [`Share`](super::Share) of the router's tables.
    ShareLimit,
    HostLimit,
    /// Frames came faster than they could be read.
    Overflow,
    /// These three are PIM's. The sender has sent no hello.
    NotANeighbor,
    NeighborLimit,
    SharedTreeJoin,
}

impl Ignored {
    pub const ALL: [Ignored; 19] = [
        Self::Malformed,
        Self::Checksum,
        Self::Ttl,
        Self::NoRouterAlert,
        Self::UnknownType,
        Self::BadGroup,
        Self::BadSource,
        Self::OffLink,
        Self::NoAddress,
        Self::NotAllowed,
        Self::AnySourceInSsm,
        Self::GroupLimit,
        Self::SourceLimit,
        Self::ShareLimit,
        Self::HostLimit,
        Self::Overflow,
        Self::NotANeighbor,
        Self::NeighborLimit,
        Self::SharedTreeJoin,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Checksum => "bad-checksum",
            Self::Ttl => "bad-ttl",
            Self::NoRouterAlert => "no-router-alert",
            Self::UnknownType => "unknown-type",
            Self::BadGroup => "bad-group",
            Self::BadSource => "bad-source",
            Self::OffLink => "off-link",
            Self::NoAddress => "no-address",
            Self::NotAllowed => "not-allowed",
            Self::AnySourceInSsm => "any-source-in-ssm",
            Self::GroupLimit => "group-limit",
            Self::SourceLimit => "source-limit",
            Self::ShareLimit => "share-limit",
            Self::HostLimit => "host-limit",
            Self::Overflow => "overflow",
            Self::NotANeighbor => "pim-no-hello",
            Self::NeighborLimit => "pim-neighbor-limit",
            Self::SharedTreeJoin => "pim-any-source",
        }
    }
}
