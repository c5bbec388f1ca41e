//! `path add` and `path del`.

use crate::api::ManualPath;
use crate::bier::Flow;
use crate::pce::Pce;
use crate::pce::channels::flaw;
use crate::pce::router::Key;
use crate::pce::topology::Node;

/// These keep the path within what a router accepts.
const LONGEST_NAME: usize = 200;
const MOST_EGRESSES: usize = 1024;

impl Pce {
    /// A path of the same name is replaced.
    pub(super) fn add_path(&mut self, path: &ManualPath) -> Result<(), String> {
        let ManualPath { name, flow, .. } = path;
        if !(1..=LONGEST_NAME).contains(&name.len()) {
            return Err(format!("a name has 1 to {LONGEST_NAME} bytes"));
        }
        if !(1..=MOST_EGRESSES).contains(&path.egress.len()) {
            return Err(format!("a path has 1 to {MOST_EGRESSES} egresses"));
        }
        flaw(flow).map_or(Ok(()), Err)?;
        let rival = self
            .channels
            .map
            .get(flow)
            .and_then(|channel| channel.manual.as_ref());
        if let Some(rival) = rival.filter(|rival| rival.name != *name) {
            return Err(format!("the path {} carries {flow} already", rival.name));
        }
        let is_known = |prefix| {
            self.topology.site(Node::Router(prefix)).is_some() || self.router_at(prefix).is_some()
        };
        if let Some(stranger) = path
            .egress
            .iter()
            .chain(&path.ingress)
            .find(|&&prefix| !is_known(prefix))
        {
            return Err(format!(
                "no router has the BFR-prefix {stranger}; see `bierctl show topology`"
            ));
        }
        let local = self.local_ingresses(*flow).into_iter().map(|(at, _)| at);
        let ingresses = local.filter(|_| path.ingress.is_none()).chain(path.ingress);
        let first = path.egress[0];
        // The ingress keeps the path for a later PCE in END-POINTS, which has one family.
        if let Some(other) = (ingresses.chain(path.egress.iter().copied()))
            .find(|other| other.is_ipv4() != first.is_ipv4())
        {
            return Err(format!(
                "the BFR-prefixes {other} and {first} are of different families, which one path cannot hold"
            ));
        }
        let has_prefixes = self
            .sources
            .prefixes_in(flow.rd, flow.source)
            .next()
            .is_some();
        if path.ingress.is_none()
            && !has_prefixes
            && self.local_ingresses(*flow).is_empty()
            && self.asker.peers.is_empty()
        {
            return Err(format!(
                "no ingress is known for {flow}; give one with --ingress"
            ));
        }
        if self.channels.manual_names.contains_key(name) {
            self.delete_path(name)?;
        }
        // An operator who names an objective wants its tree, not the one that joins have grown.
        if path.objective.is_some() {
            self.forget_trees(*flow);
        }
        self.channels.set_manual(path.clone());
        Ok(())
    }

    fn forget_trees(&mut self, flow: Flow) {
        let installs = self
            .routers
            .values_mut()
            .filter_map(|router| router.installs.get_mut(&Key::Flow(flow)));
        installs.for_each(|install| install.afresh = true);
    }

    pub(super) fn delete_path(&mut self, name: &str) -> Result<(), String> {
        let flow = (self.channels.manual_names.remove(name))
            .ok_or_else(|| format!("no path named {name:?} was added"))?;
        let channel = self.channels.entry(flow);
        channel.manual = None;
        // Just after our start, its branches would be kept for routers that have not returned.
        if channel.members.is_empty() {
            self.forget_trees(flow);
        }
        self.channels.touch(flow);
        Ok(())
    }
}
