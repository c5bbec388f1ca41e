//! What the displays read, and how they name routers.

use std::net::IpAddr;

use crate::bgpls::Speaker;
use crate::pce::backlog::Backlog;
use crate::pce::change::TreeKey;
use crate::pce::drainer::Drainer;
use crate::pce::install::Install;
use crate::pce::knowledge::Knowledge;
use crate::pce::numbering::Numberer;
use crate::pce::protection::Protector;
use crate::pce::rates::Rates;
use crate::pce::routers::Router;
use crate::pce::sessions::Sessions;

/// Of routers, in one sentence.
const MOST_NAMES: usize = 8;

pub struct State<'a> {
    pub known: &'a Knowledge,
    pub backlog: &'a Backlog,
    pub numberer: &'a Numberer,
    pub protector: &'a Protector,
    pub drainer: &'a Drainer,
    pub rates: &'a Rates,
    pub sessions: &'a Sessions,
    pub speaker: &'a Speaker,
    /// The PCReqs that were answered.
    pub requests: u64,
}

/// One tree at one ingress.
#[derive(Clone, Copy)]
pub struct TreeAt<'a> {
    pub router: &'a Router,
    pub key: TreeKey,
    pub install: &'a Install,
}

pub fn trees(known: &Knowledge) -> impl Iterator<Item = TreeAt<'_>> {
    trees_after(known, None)
}

pub fn trees_after(
    known: &Knowledge,
    last: Option<(IpAddr, TreeKey)>,
) -> impl Iterator<Item = TreeAt<'_>> {
    known
        .installs
        .after(last)
        .filter_map(|(address, key, install)| {
            let router = known.routers.get(address)?;
            Some(TreeAt {
                router,
                key,
                install,
            })
        })
}

/// The name of the router whose session has this address.
pub fn name_at(known: &Knowledge, address: IpAddr) -> String {
    let prefix = known
        .routers
        .get(address)
        .map_or(address, |router| router.prefix);
    known.topology.router_name(prefix)
}

/// The first few names, and a count of the rest.
pub fn some_names(mut names: impl Iterator<Item = String>, separator: &str) -> String {
    let mut shown = Vec::from_iter(names.by_ref().take(MOST_NAMES));
    match names.count() {
        0 => {}
        more => shown.push(format!("{more} more")),
    }
    shown.join(separator)
}
