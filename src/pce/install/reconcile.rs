//! Sends what brings one install from what the router has to what was planned.
//!
//! A tree goes as an ERO where the session has a BIER-TE path setup type that it fits, and else as
//! li's FIs on the source's registration. An ERO beats an FI at the router, so a change from one
//! to the other makes the new before it removes the old.

use super::record::{Install, Obstacle};
use super::sender::Sender;
use super::{ero, li};
use crate::pce::change::TreeKey;

pub fn reconcile(sender: &mut Sender, key: TreeKey, install: &mut Install) -> Result<(), Obstacle> {
    let withdraw_fis = |sender: &mut Sender, install: &mut Install| {
        key.flow()
            .map_or(Ok(()), |flow| li::withdraw_fis(sender, flow, install))
    };
    let wanted = install.wanted().cloned();
    if wanted.is_none() && !install.planned.stores_path {
        let fis = withdraw_fis(sender, install);
        return ero::remove(sender, install).and(fis);
    }
    let by_ero = match (&install.path, key.flow()) {
        (Some(path), _) => ero::update(sender, key, install, path),
        (None, Some(flow)) => ero::create(sender, flow, wanted.as_ref()),
        (None, None) => Err(Obstacle::Unencodable),
    };
    let may_use_fis = install.own_path().is_none() && sender.context.router.features.li;
    let is_up = install.path.as_ref().is_some_and(|path| path.up);
    match (by_ero, key.flow().zip(wanted)) {
        (Err(Obstacle::Unencodable | Obstacle::NoUpdates), Some((flow, tree))) if may_use_fis => {
            li::send_fis(sender, flow, install, tree)?;
            ero::remove(sender, install)
        }
        (Ok(()), _) if is_up && !sender.has_sent() => withdraw_fis(sender, install),
        (outcome, _) => outcome,
    }
}
