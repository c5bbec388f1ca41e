//! The PCC's records in the state file, which let a restart keep its LSPs and their numbers.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use tracing::warn;

use super::fi_table::FiTable;
use super::lsp::Body;
use super::lsp_db::LspDb;
use super::path::Path;
use super::peers::Peers;
use super::source::{FiKey, SourceKey};
use crate::bier::{Flow, Tree};
use crate::model::{Json, Records};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", rename_all_fields = "kebab-case")]
pub enum Saved {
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

/// A key, and its value; no value deletes the key.
pub type Record = (String, Option<Json>);

fn record(key: String, saved: Option<Saved>) -> Record {
    (key, saved.and_then(|saved| Json::of(&saved)))
}

pub fn delegate_record(delegate: Option<SocketAddr>) -> Record {
    record("delegate".into(), delegate.map(Saved::Delegate))
}

pub fn lsp_record(db: &LspDb, peers: &Peers, id: u32) -> Record {
    let saved = db.live(id).map(|lsp| {
        let owner = peers.address_of(lsp.owner);
        match &lsp.body {
            Body::Path(path) => Saved::Path {
                id,
                owner,
                path: path.clone(),
            },
            Body::Join(membership) => Saved::Join {
                id,
                sub_domain: membership.sub_domain,
                flow: membership.flow,
            },
            Body::Source(source) => Saved::Source {
                id,
                owner,
                key: source.key,
            },
        }
    });
    record(format!("lsp/{id}"), saved)
}

pub fn fi_record(fis: &FiTable, id: u32, key: FiKey) -> Record {
    let (flow, sub_domain) = key;
    let tree = fis.of(id).get(&key).map(|held| held.tree.clone());
    let saved = tree.map(|tree| Saved::Indication { id, flow, tree });
    record(format!("fi/{id}/{sub_domain}/{flow}"), saved)
}

/// Each key with its record, if that can be read. FIs come last, after their registrations.
pub fn read(mut records: Records) -> impl Iterator<Item = (String, Option<Saved>)> {
    let fis = Vec::from_iter(records.extract_if(.., |key, _| key.starts_with("fi/")));
    records.into_iter().chain(fis).map(|(key, value)| {
        let saved = value.parse();
        let saved = saved.inspect_err(|error| warn!(key, %error, "a saved record cannot be read"));
        (key, saved.ok())
    })
}
