//! The PCC's records in the state file, which let a restart keep its LSPs and their numbers.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use tracing::warn;

use super::lsp::{Body, Indication, Lsp, Path, Source, SourceKey};
use super::peer::Slot;
use super::{LAST_PLSP_ID, Pcc};
use crate::agent::dataplane::Dataplane;
use crate::agent::receivers::Membership;
use crate::bier::{Flow, Tree};
use crate::model::{Json, Records};

/// A record that must be written again. Its value is built only when that is done.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Record {
    Delegate,
    Lsp(u32),
    Indication(u32, Flow, u8),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", rename_all_fields = "kebab-case")]
enum Saved {
    Delegate(SocketAddr),
    Path {
        id: u32,
        owner: Option<SocketAddr>,
        path: Box<Path>,
    },
    Join {
        id: u32,
        sub_domain: u8,
        flow: Flow,
    },
    Source {
        id: u32,
        owner: Option<SocketAddr>,
        key: SourceKey,
    },
    Indication {
        id: u32,
        flow: Flow,
        tree: Tree,
    },
}

/// A name as text where it is that, and otherwise as its octets.
pub mod name {
    use bytes::Bytes;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Name {
        Text(String),
        Octets(Vec<u8>),
    }

    pub fn serialize<S: Serializer>(name: &Bytes, to: S) -> Result<S::Ok, S::Error> {
        match str::from_utf8(name) {
            Ok(text) => text.serialize(to),
            Err(_) => name[..].serialize(to),
        }
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Bytes, D::Error> {
        Name::deserialize(from).map(|name| match name {
            Name::Text(text) => text.into(),
            Name::Octets(octets) => octets.into(),
        })
    }
}

impl Pcc {
    /// The next key to write, and its value; `None` for a value deletes the key.
    pub fn poll_save(&mut self) -> Option<(String, Option<Json>)> {
        let (key, saved) = match self.unsaved.pop_first()? {
            Record::Delegate => (
                "delegate".into(),
                self.address_of(self.delegate).map(Saved::Delegate),
            ),
            Record::Lsp(id) => (
                format!("lsp/{id}"),
                self.live(id).map(|lsp| self.saved_lsp(id, lsp)),
            ),
            Record::Indication(id, flow, sub_domain) => {
                let source = self.live(id).and_then(Lsp::source);
                let found = source.and_then(|source| source.indications.get(&(flow, sub_domain)));
                let saved = found.map(|found| Saved::Indication {
                    id,
                    flow,
                    tree: found.tree.clone(),
                });
                (format!("fi/{id}/{sub_domain}/{flow}"), saved)
            }
        };
        Some((key, saved.and_then(|saved| Json::of(&saved))))
    }

    fn saved_lsp(&self, id: u32, lsp: &Lsp) -> Saved {
        let owner = self.address_of(lsp.owner);
        match lsp.body {
            Body::Path(ref path) => Saved::Path {
                id,
                owner,
                path: path.clone(),
            },
            Body::Join(Membership { sub_domain, flow }) => Saved::Join {
                id,
                sub_domain,
                flow,
            },
            Body::Source(ref source) => Saved::Source {
                id,
                owner,
                key: source.key,
            },
        }
    }

    pub(super) fn address_of(&self, slot: Option<Slot>) -> Option<SocketAddr> {
        Some(self.peer(slot?)?.address())
    }

    /// Takes up the records of an earlier agent. Returns the keys of those that are of no use.
    ///
    /// Paths from the config are only listed here, for the config may have changed since.
    pub fn restore(&mut self, dataplane: &mut Dataplane, mut records: Records) -> Vec<String> {
        // FIs come last, when their registrations are there.
        let indications = Vec::from_iter(records.extract_if(.., |key, _| key.starts_with("fi/")));
        let mut useless = Vec::new();
        for (key, value) in records.into_iter().chain(indications) {
            let saved = value.parse();
            let saved =
                saved.inspect_err(|error| warn!(key, %error, "a saved record cannot be read"));
            if saved
                .ok()
                .and_then(|saved| self.restore_one(dataplane, saved))
                .is_none()
            {
                useless.push(key);
            }
        }
        for id in self.ids_where(|lsp| lsp.needs_owner()) {
            let owner = self.live(id).and_then(|lsp| lsp.owner);
            self.hand_over(id, owner);
        }
        self.unsaved.clear();
        useless
    }

    fn restore_one(&mut self, dataplane: &mut Dataplane, saved: Saved) -> Option<()> {
        match saved {
            Saved::Delegate(address) => self.delegate = Some(self.await_owner(address)?),
            Saved::Path { id, owner, path } if !self.paths.contains_key(&path.name) => {
                self.restore_lsp(id, owner, Body::Path(path.clone()))?;
                if self.live(id)?.is_initiated() {
                    self.force_path(dataplane, id, *path);
                }
            }
            Saved::Join {
                id,
                sub_domain,
                flow,
            } => {
                let membership = Membership { sub_domain, flow };
                self.unconfirmed_joins.insert(membership).then_some(())?;
                self.restore_lsp(id, None, Body::Join(membership))?;
            }
            Saved::Source { id, owner, key } if !self.sources.contains_key(&key) => {
                self.restore_lsp(id, owner, Body::Source(Box::new(Source::new(key))))?;
            }
            Saved::Indication { id, flow, tree } => {
                let (registration, key) = (self.live(id)?.source()?.key, (flow, tree.sub_domain));
                let indication = Indication {
                    tree,
                    stale_sets: Vec::new(),
                    receivers: None,
                };
                self.force_indication(dataplane, id, registration, key, indication);
            }
            Saved::Path { .. } | Saved::Source { .. } => return None,
        }
        Some(())
    }

    fn restore_lsp(&mut self, id: u32, owner: Option<SocketAddr>, body: Body) -> Option<()> {
        if !(1..=LAST_PLSP_ID).contains(&id) || self.lsps.contains_key(&id) {
            return None;
        }
        self.insert_at(id, body);
        self.last_plsp_id = self.last_plsp_id.max(id);
        self.lsps.get_mut(&id)?.owner = owner.and_then(|address| self.await_owner(address));
        Some(())
    }

    /// To a PCE, our restart is a failed session, and it has as long to come back.
    fn await_owner(&mut self, address: SocketAddr) -> Option<Slot> {
        let peer = self
            .peers
            .iter_mut()
            .find(|peer| peer.address() == address)?;
        peer.held_until = Some(self.now + self.config.pcep.redelegation_timeout.0);
        Some(peer.slot)
    }
}
