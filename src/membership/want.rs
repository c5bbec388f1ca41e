//! Which sources of a group are wanted.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// Unlike a filter mode, this keeps the sources that were asked for by name while someone else
/// takes any, so that an (S,G) tree is not disturbed by (*,G) members who come and go.
/// Both lists are sorted, and have nothing in common.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Want {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub named: Vec<IpAddr>,
    /// Every source but these.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub all_but: Option<Vec<IpAddr>>,
}

impl Want {
    pub fn new(mut named: Vec<IpAddr>, mut all_but: Option<Vec<IpAddr>>) -> Self {
        named.sort_unstable();
        named.dedup();
        if let Some(excluded) = &mut all_but {
            excluded.sort_unstable();
            excluded.dedup();
            excluded.retain(|source| named.binary_search(source).is_err());
        }
        Self { named, all_but }
    }

    /// One source, or with `None` every source.
    pub fn of(source: Option<IpAddr>) -> Self {
        Self::new(Vec::from_iter(source), source.is_none().then(Vec::new))
    }

    pub fn is_empty(&self) -> bool {
        self.named.is_empty() && self.all_but.is_none()
    }

    pub fn excluded(&self) -> &[IpAddr] {
        self.all_but.as_deref().unwrap_or_default()
    }

    pub fn admits(&self, source: IpAddr) -> bool {
        self.named.binary_search(&source).is_ok()
            || self.all_but.is_some() && self.excluded().binary_search(&source).is_err()
    }

    /// The joins that stand for it: `None` is the any-source one.
    pub fn joins(&self) -> impl Iterator<Item = Option<IpAddr>> {
        let any = self.all_but.is_some().then_some(None);
        any.into_iter().chain(self.named.iter().copied().map(Some))
    }

    /// Every source that it names or excludes, and `None` if it takes any. Each needs a delivery.
    pub fn entries(&self) -> impl Iterator<Item = Option<IpAddr>> {
        self.joins()
            .chain(self.excluded().iter().copied().map(Some))
    }

    pub fn has_entry(&self, source: Option<IpAddr>) -> bool {
        let Some(source) = source else {
            return self.all_but.is_some();
        };
        self.named.binary_search(&source).is_ok() || self.excluded().binary_search(&source).is_ok()
    }

    /// Keeps the entries that pass the test, which is made in the order of [`Self::entries`].
    pub fn retain(&mut self, mut keeps: impl FnMut(Option<IpAddr>) -> bool) {
        self.all_but.take_if(|_| !keeps(None));
        self.named.retain(|&source| keeps(Some(source)));
        if let Some(excluded) = &mut self.all_but {
            excluded.retain(|&source| keeps(Some(source)));
        }
    }

    pub fn without(mut self, sources: &[IpAddr]) -> Self {
        self.named.retain(|source| !sources.contains(source));
        self.all_but.iter_mut().for_each(|all| all.extend(sources));
        Self::new(self.named, self.all_but)
    }

    pub fn union(mut self, other: &Want) -> Self {
        let all_but = match self.all_but.take() {
            Some(mut excluded) => {
                excluded.retain(|&source| !other.admits(source));
                Some(excluded)
            }
            None => other.all_but.clone(),
        };
        self.named.extend(&other.named);
        Self::new(self.named, all_but)
    }
}
