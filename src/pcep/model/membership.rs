//! Receivers, sources, and the forwarding that connects them.

use ipnet::IpNet;

use crate::bier::{Bsl, Flow, Rd, Tree};
use crate::model::Secret;

/// Who a router is in one sub-domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BfrInfo {
    pub sub_domain: u8,
    /// 0 on a router that has none.
    pub bfr_id: u16,
    /// Only li's objects carry it.
    pub bsl: Option<Bsl>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinEncoding {
    /// li's MRI object.
    Mri,
    /// chen's J and L in the SRP, which have no room for a label or a count.
    Srp,
}

/// A router has gained its first member of a flow, or lost its last.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Join {
    pub flow: Flow,
    /// False for a leave.
    pub joined: bool,
    /// The label of the flow's VPN.
    pub label: Option<u32>,
    pub receivers: Option<u32>,
    pub encoding: JoinEncoding,
}

/// How many hosts receive a flow. Its VPN is that of the LSP, so the flow's RD is not sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Count {
    pub flow: Flow,
    pub receivers: u32,
}

/// Sources that lie behind a router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourcePrefix {
    pub prefix: IpNet,
    pub rd: Rd,
    /// The label of its VPN.
    pub label: Option<u32>,
    pub bfr: Option<BfrInfo>,
}

/// A router offers to be the ingress of a prefix, or takes the offer back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Registration {
    pub source: SourcePrefix,
    /// What the PCE authenticates the source by.
    pub key: Secret,
    pub revoked: bool,
}

/// What a PCE makes of a registration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accepted,
    Refused,
    Revoked,
}

/// One set of one flow's tree, as an FI gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forwarding {
    pub flow: Flow,
    /// The label of the flow's VPN.
    pub label: Option<u32>,
    pub sub_domain: u8,
    pub bsl: Bsl,
    pub si: u8,
    /// Bit numbers (SI x BSL + position), ascending and all in this set. None deletes the set.
    pub bits: Vec<u32>,
}

impl Forwarding {
    /// One for each set that the tree has bits in; `None` if a bit lies past set 255.
    pub fn of_tree(flow: Flow, label: Option<u32>, tree: &Tree, bsl: Bsl) -> Option<Vec<Self>> {
        let of_set = |bits: &[u32]| {
            Some(Self {
                flow,
                label,
                sub_domain: tree.sub_domain,
                bsl,
                si: u8::try_from(bsl.locate(*bits.first()?).0).ok()?,
                bits: bits.to_vec(),
            })
        };
        tree.bits_by_set(bsl).map(of_set).collect()
    }

    /// The flow's tree, with this set in the place of the one that it had.
    pub fn applied_to(&self, tree: &Tree) -> Tree {
        let in_other_set = |&&bit: &&u32| self.bsl.locate(bit).0 != u32::from(self.si);
        let kept = tree.bits().iter().filter(in_other_set);
        Tree::new(self.sub_domain, kept.chain(&self.bits).copied())
    }
}
