//! The one pass over all trees that `status` and the metrics make, for no planning is done meanwhile.

use super::holdup::holdup;
use super::state::TreeAt;
use crate::config::Rate;
use crate::pce::bookings::wire_rate;
use crate::pce::knowledge::Knowledge;

pub struct Roll<'a> {
    /// How many trees there are.
    pub computed: usize,
    notable: Vec<TreeAt<'a>>,
}

impl<'a> Roll<'a> {
    pub fn call(known: &'a Knowledge) -> Self {
        let (mut computed, mut notable) = (0, Vec::new());
        for router in known.routers.iter() {
            let start = notable.len();
            for (&key, install) in known.installs.unsorted_at(router.address) {
                let tree = TreeAt {
                    router,
                    key,
                    install,
                };
                computed += usize::from(install.wanted().is_some());
                if install.planned.caveats.is_some()
                    || is_held_up(tree)
                    || excess(known, tree).is_some()
                {
                    notable.push(tree);
                }
            }
            notable[start..].sort_unstable_by_key(|tree| tree.key);
        }
        Self { computed, notable }
    }

    /// The trees that have caveats, are held up or send too much, in order of router and key.
    pub fn notable(&self) -> impl Iterator<Item = TreeAt<'a>> {
        self.notable.iter().copied()
    }
}

/// By something that the operator has to mend.
pub fn is_held_up(tree: TreeAt) -> bool {
    holdup(tree).is_some_and(|holdup| holdup.advice.is_some())
}

/// What a flow sends and what it has booked, if the first is clearly more.
pub fn excess(known: &Knowledge, tree: TreeAt) -> Option<[Rate; 2]> {
    let (rate, flow, sub_domain) = (
        tree.install.rate?,
        tree.key.flow()?,
        tree.install.wanted()?.sub_domain,
    );
    let booked = known.bookings.terms(flow)?.rate;
    let sent = wire_rate(&known.topology, sub_domain, flow, &known.policy(flow), rate);
    // A packet more or less in a reading is no excess.
    (sent > booked + booked / 20 + sent / u64::from(rate.packets.max(1)))
        .then_some([sent, booked].map(Rate))
}
