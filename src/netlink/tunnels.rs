//! What else the kernel would do with a packet to the far end of a routed adjacency: keep to the
//! path's MTU, and apply IPsec.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use tokio::time::Instant;
use tracing::warn;

use super::ipsec::{self, Policies};
use super::routes::Origin;
use super::subscription::Subscription;
use crate::bier::header::MPLS_IN_UDP;
use crate::model::network::{Interest, NetworkEvent, TunnelPath};
use crate::sys::path_mtu::PathProbe;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);

pub struct Tunnels {
    ends: BTreeMap<IpAddr, End>,
    /// `None` on a kernel with no IPsec.
    notifications: Option<Subscription>,
    policies: Option<Policies>,
    next_probes: Instant,
}

#[derive(Default)]
struct End {
    probe: Option<(Origin, PathProbe)>,
    /// What the kernel said when the last probe was sent.
    probed_mtu: Option<u32>,
    reported: Option<TunnelPath>,
}

impl Tunnels {
    pub fn open() -> Self {
        Self {
            ends: BTreeMap::new(),
            notifications: Subscription::open_protocol(ipsec::PROTOCOL, &ipsec::GROUPS).ok(),
            policies: None,
            next_probes: Instant::now(),
        }
    }

    /// Waits until [`Self::update`] may have news.
    pub async fn changed(&self) {
        let policies = async {
            match &self.notifications {
                Some(notifications) => notifications.readable().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            () = policies => {}
            () = tokio::time::sleep_until(self.next_probes), if !self.ends.is_empty() => {}
        }
    }

    /// The agent forgets what it stops watching, so a new interest has every end reported.
    pub fn report_all(&mut self) {
        self.ends.values_mut().for_each(|end| end.reported = None);
    }

    pub fn update(&mut self, interest: &Interest, origin: Origin, events: &mut Vec<NetworkEvent>) {
        if let Some(notifications) = &mut self.notifications {
            let mut has_changed = false;
            let lost = notifications.read(|_, _| has_changed = true);
            self.policies
                .take_if(|_| has_changed || lost.unwrap_or(true));
        }
        self.ends.retain(|to, _| interest.tunnel_ends.contains(to));
        let is_due = self.next_probes <= Instant::now();
        if is_due {
            self.next_probes = Instant::now() + PROBE_INTERVAL;
        }
        for &remote in &interest.tunnel_ends {
            let needs_ipsec = interest
                .bfr_prefix
                .is_some_and(|local| self.policies().forbid_clear(local, remote));
            let end = self.ends.entry(remote).or_default();
            let mut mtu = end.reported.and_then(|path| path.mtu);
            if interest.routes.contains(&remote) && (is_due || end.reported.is_none()) {
                mtu = end.probe(origin, remote, mtu, needs_ipsec);
            }
            let path = TunnelPath { mtu, needs_ipsec };
            if end.reported.replace(path) != Some(path) {
                events.push(NetworkEvent::Tunnel(remote, path));
            }
        }
    }

    fn policies(&mut self) -> &Policies {
        let has_ipsec = self.notifications.is_some();
        self.policies.get_or_insert_with(|| {
            let warn = |error: &_| warn!("cannot read the IPsec policies: {error}");
            let read = has_ipsec.then(|| Policies::read().inspect_err(warn).ok());
            read.flatten().unwrap_or_default()
        })
    }
}

impl End {
    /// The kernel forgets a path's MTU after ten minutes. So a rise counts only once a probe of that
    /// size has drawn no error.
    fn probe(
        &mut self,
        origin: Origin,
        remote: IpAddr,
        known: Option<u32>,
        needs_ipsec: bool,
    ) -> Option<u32> {
        if self.probe.as_ref().is_none_or(|(from, _)| *from != origin) {
            let opened = PathProbe::open(origin.address, origin.vrf, (remote, MPLS_IN_UDP).into());
            self.probe = opened.ok().map(|probe| (origin, probe));
        }
        let (_, probe) = self.probe.as_ref().filter(|_| !needs_ipsec)?;
        let mtu = probe.mtu().ok()?;
        probe.send(mtu);
        let is_confirmed = self.probed_mtu.replace(mtu) == Some(mtu);
        known
            .filter(|&old| old < mtu && !is_confirmed)
            .or(Some(mtu))
    }
}
