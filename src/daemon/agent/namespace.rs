//! One agent to a network namespace.

use anyhow::bail;
use tracing::warn;

use crate::sys::claim::Claim;

/// Whatever their paths, two agents would take each other's hooks, or both forward each packet.
pub fn claim_namespace() -> anyhow::Result<Option<Claim>> {
    match Claim::take() {
        Ok(None) => bail!("another bierd is already running in this network namespace"),
        Ok(claim) => Ok(claim),
        Err(error) => {
            warn!("cannot tell whether another bierd runs in this network namespace: {error}");
            Ok(None)
        }
    }
}
