//! `bier-pce`, the controller's daemon.

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use clap::Parser;
use ipnet::IpNet;
use tracing::info;

use super::host::{Endpoints, Host, Order};
use super::options::{PceOptions, verdict};
use super::transport::{Listen, pceps};
use crate::api::Service;
use crate::config::domain::Domain;
use crate::config::pce::PceConfig;
use crate::model::stream::Protocol;
use crate::pce::Pce;

pub fn main() -> ExitCode {
    let PceOptions { config, check } = PceOptions::parse();
    match check {
        true => verdict(&config, load(&config).map(drop)),
        false => super::run(serve(&config)),
    }
}

fn load(file: &Path) -> anyhow::Result<(Arc<PceConfig>, Domain)> {
    let (config, domain) = crate::config::load_pce(file)?;
    if let Some(tls) = &config.pce.tls {
        pceps::check(&tls.identity()).with_context(|| format!("{}: pce.tls", file.display()))?;
    }
    Ok((config.into(), domain))
}

async fn serve(file: &Path) -> anyhow::Result<()> {
    let (config, domain) = load(file)?;
    let mut host = Host::start(&endpoints(&config))?;
    let mut pce = Pce::new(Instant::now(), config, domain);
    info!("bier-pce {} is ready", env!("CARGO_PKG_VERSION"));
    host.ready();
    loop {
        host.flush(&mut pce);
        let input = host.next(pce.deadline()).await;
        match host.dispatch(input, &mut pce) {
            Some(Order::Reload(reload)) => {
                let outcome = load(file).and_then(|(config, domain)| {
                    host.configure(&endpoints(&config))?;
                    pce.configure(Instant::now(), config, domain);
                    Ok(())
                });
                host.reloaded(reload, outcome);
            }
            Some(Order::Stop) => break,
            None => {}
        }
    }
    host.stop(&mut pce).await;
    info!("stopped; the routers go on forwarding on the trees that they have");
    Ok(())
}

fn endpoints(config: &PceConfig) -> Endpoints {
    let controller = &config.pce;
    let allow = || controller.allow.iter().map(|prefix| prefix.0);
    let pcep = controller.listen.iter().map(|&address| Listen {
        protocol: Protocol::Pcep,
        address,
        allow: allow().collect(),
        md5_keys: (controller.md5_key_file.iter())
            .flat_map(|key| allow().map(|peers| (peers, key.content.clone())))
            .collect(),
        tls: controller.tls.as_ref().map(|tls| tls.identity()),
    });
    let bgp = config.bgp.iter().flat_map(|bgp| {
        let neighbors = || (bgp.neighbors.iter()).map(|it| (IpNet::from(it.address), it));
        bgp.listen.iter().map(move |&address| Listen {
            protocol: Protocol::Bgp,
            address,
            allow: allow().chain(neighbors().map(|(peer, _)| peer)).collect(),
            md5_keys: neighbors()
                .filter_map(|(peer, it)| Some((peer, it.md5_key_file.as_ref()?.content.clone())))
                .collect(),
            tls: None,
        })
    });
    Endpoints {
        control_socket: controller.control_socket.clone(),
        metrics: config.metrics.listen,
        listeners: pcep.chain(bgp).collect(),
    }
}
