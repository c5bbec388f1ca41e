//! Whether the routers that discover could be numbered together.

use super::files::{Files, Router};
use super::findings::{Findings, written};

pub fn check(files: &Files, findings: &mut Findings) {
    let routers = Vec::from_iter(
        files
            .routers
            .iter()
            .filter(|router| router.config.discovers()),
    );
    let key = |router: &Router| {
        let file = router.config.router.discovery_key_file.as_ref();
        file.map(|file| file.content.clone())
    };
    let pces = |router: &Router| {
        let all = router.config.pces.iter();
        all.map(|pce| (pce.address, pce.port)).collect::<Vec<_>>()
    };
    for &[a, b] in routers.array_windows() {
        if key(a) != key(b) {
            findings.error(format!("{a} and {b} do not have the same discovery key"));
        }
        let (ours, theirs) = (pces(a), pces(b));
        if ours.iter().min() != theirs.iter().min() && !ours.is_empty() && !theirs.is_empty() {
            findings.warn(format!(
                "{a} and {b} take their bits from different addresses, which must be those of one PCE"
            ));
        }
    }
    for router in routers {
        if router.config.pces.is_empty() {
            findings.error(format!(
                "{router} discovers, but has no [[pce]] to assign its bits"
            ));
        }
        let Some(own) = router.config.sub_domain(None) else {
            continue;
        };
        for controller in &files.controllers {
            let mut declared = controller.config.sub_domains.iter();
            let differs =
                declared.find(|it| it.id == own.id && (it.mode, it.bsl) != (own.mode, own.bsl));
            if let Some(theirs) = differs {
                findings.error(format!(
                    "{controller} numbers sub-domain {} with mode = {} and bsl = {}, which {router} does not have",
                    own.id,
                    written(theirs.mode),
                    theirs.bsl
                ));
            }
        }
    }
}
