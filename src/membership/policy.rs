//! What the operator lets the hosts of one link ask for.

use std::borrow::Cow;
use std::net::IpAddr;

use ipnet::IpNet;

use super::{Ignored, Record, RecordKind, Version, Want};
use crate::bier::is_ssm_group;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy {
    /// Every group when `None`.
    pub allow: Option<Vec<IpNet>>,
    /// Groups, and a source that any-source joins of them stand for.
    pub ssm_map: Vec<(IpNet, IpAddr)>,
    pub max_groups: usize,
    pub fast_leave: bool,
}

impl Policy {
    pub fn allows(&self, group: IpAddr) -> bool {
        let covers = |prefixes: &Vec<IpNet>| prefixes.iter().any(|p| p.contains(&group));
        self.allow.as_ref().is_none_or(covers)
    }

    /// The sources of every entry that covers the group, sorted.
    pub fn mapped_sources(&self, group: IpAddr) -> Vec<IpAddr> {
        let covering = self.ssm_map.iter().filter(|(p, _)| p.contains(&group));
        Want::new(covering.map(|&(_, source)| source).collect(), None).named
    }

    /// Whether an any-source join of the group is refused or mapped.
    pub fn is_source_specific(&self, group: IpAddr) -> bool {
        is_ssm_group(group) || self.ssm_map.iter().any(|(p, _)| p.contains(&group))
    }

    /// What may be had of a want that did not come through a host's report, and why
    /// that is less than all.
    pub fn screen(&self, group: IpAddr, mut want: Want) -> (Want, Option<Ignored>) {
        if !want.is_empty() && !self.allows(group) {
            return (Want::default(), Some(Ignored::NotAllowed));
        }
        if want.all_but.is_none() || !self.is_source_specific(group) {
            return (want, None);
        }
        let mut mapped = self.mapped_sources(group);
        let refused = mapped.is_empty().then_some(Ignored::AnySourceInSsm);
        mapped.retain(|&source| want.admits(source));
        want.named.extend(mapped);
        (Want::new(want.named, None), refused)
    }

    /// Applies `ssm-map` and RFC 4604 section 3. Says too whether the group is source-specific.
    pub(super) fn translate<'a>(
        &self,
        version: Version,
        record: &'a Record,
    ) -> Result<(Cow<'a, Record>, bool), Ignored> {
        if !self.allows(record.group) {
            return Err(Ignored::NotAllowed);
        }
        let specific = self.is_source_specific(record.group);
        if !specific || version == Version::V3 && !record.kind.is_exclude() {
            return Ok((Cow::Borrowed(record), specific));
        }
        let mut sources = self.mapped_sources(record.group);
        if sources.is_empty() {
            return Err(Ignored::AnySourceInSsm);
        }
        sources.retain(|source| record.sources.binary_search(source).is_err());
        let kind = if record.kind.is_exclude() {
            RecordKind::Allow
        } else {
            RecordKind::Block
        };
        let mapped = Record {
            kind,
            sources,
            ..*record
        };
        Ok((Cow::Owned(mapped), true))
    }
}
