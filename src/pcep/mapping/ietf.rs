//! draft-ietf-pce-bier-te: a router names itself in BIER-TE-IDENTIFIERS, under chen's type too.

use std::net::IpAddr;

use crate::pcep::model::{BfrInfo, LspStatus};
use crate::pcep::object::{Identifiers, Lsp};

pub fn read_bfr_prefix(lsp: &Lsp) -> Option<IpAddr> {
    let prefix = lsp.identifiers?.bfr_prefix;
    (!prefix.is_unspecified()).then_some(prefix)
}

pub fn read_bfr(lsp: &Lsp) -> Option<BfrInfo> {
    lsp.identifiers.map(|identifiers| BfrInfo {
        sub_domain: identifiers.sub_domain,
        bfr_id: identifiers.bfr_id,
        bsl: None,
    })
}

pub fn identifiers(lsp: &LspStatus) -> Option<Identifiers> {
    let bfr = lsp.bfr.filter(|_| lsp.setup.is_bier())?;
    Some(Identifiers {
        tunnel_id: lsp.plsp_id,
        bfr_prefix: lsp.bfr_prefix?,
        bfr_id: bfr.bfr_id,
        sub_domain: bfr.sub_domain,
    })
}
