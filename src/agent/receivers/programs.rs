//! Members that are on the router itself: its programs, and its macvlan containers.
//!
//! Their reports are heard as they leave, and count as any host's. But they hear nothing that we
//! send on the link, so our queries, and the groups that they have joined, are also sent inward.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::model::network::NextHop;

#[derive(Debug, Default)]
pub struct Programs {
    /// Whether frames can be sent inward, once that is known.
    way: Option<Result<(), String>>,
    /// Each stays for as long as it has any member, since an old host's report silences a program's.
    groups: BTreeSet<IpAddr>,
    /// The links that the route to each source leaves by, for the kernel's `rp_filter` looks at them.
    routes: BTreeMap<IpAddr, Vec<u32>>,
}

impl Programs {
    pub fn set_way(&mut self, failure: Option<String>) {
        self.way = Some(failure.map_or(Ok(()), Err));
    }

    pub fn is_reachable(&self) -> bool {
        self.way == Some(Ok(()))
    }

    pub fn failure(&self) -> Option<&str> {
        Some(self.way.as_ref()?.as_ref().err()?)
    }

    pub fn groups(&self) -> &BTreeSet<IpAddr> {
        &self.groups
    }

    /// Says whether that is a change.
    pub fn set_member(&mut self, group: IpAddr, is_member: bool) -> bool {
        if is_member {
            self.groups.insert(group)
        } else {
            self.groups.remove(&group)
        }
    }

    pub fn set_route(&mut self, source: IpAddr, hops: &[NextHop]) {
        let links = hops.iter().map(|hop| hop.ifindex);
        self.routes.insert(source, links.collect());
    }

    pub fn retain_routes(&mut self, sources: &BTreeSet<IpAddr>) {
        self.routes.retain(|source, _| sources.contains(source));
    }

    pub fn route(&self, source: IpAddr) -> Option<&[u32]> {
        self.routes.get(&source).map(Vec::as_slice)
    }
}
