//! `ip` takes a link's alternative names as well as its own. So that the config can too, the rest of
//! the agent knows each link by the name that the config uses.

use std::collections::{BTreeMap, BTreeSet};

use crate::config::agent::AgentConfig;
use crate::model::network::{Link, NetworkEvent};

#[derive(Default)]
pub struct Names {
    configured: BTreeSet<String>,
    /// Those that have other names, as the kernel gave them.
    links: BTreeMap<u32, Link>,
}

impl Names {
    /// Returns the links that may now be known by another name.
    pub fn configure(&mut self, config: &AgentConfig) -> Vec<NetworkEvent> {
        self.configured = config.interface_names().cloned().collect();
        let links = self.links.values().cloned();
        links.map(NetworkEvent::Link).collect()
    }

    pub fn translate(&mut self, event: &mut NetworkEvent) {
        match event {
            NetworkEvent::Link(link) if !link.other_names.is_empty() => {
                self.links.insert(link.index, link.clone());
                let mut others = link.other_names.iter_mut();
                if !self.configured.contains(&link.name)
                    && let Some(used) = others.find(|name| self.configured.contains(*name))
                {
                    std::mem::swap(used, &mut link.name);
                }
            }
            NetworkEvent::Link(Link { index, .. }) | NetworkEvent::LinkGone(index) => {
                self.links.remove(index);
            }
            _ => {}
        }
    }
}
