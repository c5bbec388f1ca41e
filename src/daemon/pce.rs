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
use super::runtime;
use super::transport::{Listen, pceps};
use crate::api::Service;
use crate::config::Bgp;
use crate::config::domain::Domain;
use crate::config::pce::{Controller, PceConfig};
use crate::model::stream::Protocol;
use crate::pce::Pce;

pub fn main() -> ExitCode {
    let PceOptions { config, check } = PceOptions::parse();
    if check {
        verdict(&config, load(&config).map(drop))
    } else {
        runtime::run(serve(&config))
    }
}

fn load(file: &Path) -> anyhow::Result<(Arc<PceConfig>, Domain)> {
    let (config, domain) = crate::config::load_pce(file)?;
    if let Some(tls) = &config.pce.tls {
        pceps::check(&tls.identity()).with_context(|| format!("{}: pce.tls", file.display()))?;
    }
    if let Some(http) = &config.http {
        super::http::acceptor(http).with_context(|| file.display().to_string())?;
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
    let mut listeners = pcep_listeners(controller);
    if let Some(bgp) = &config.bgp {
        listeners.extend(bgp_listeners(controller, bgp));
    }
    Endpoints {
        control_socket: controller.control_socket.clone(),
        metrics: config.metrics.listen,
        http: config.http.clone(),
        listeners,
    }
}

fn allowed_prefixes(controller: &Controller) -> Vec<IpNet> {
    controller.allow.iter().map(|prefix| prefix.0).collect()
}

/// One MD5 key serves every router that is allowed.
fn pcep_listeners(controller: &Controller) -> Vec<Listen> {
    let allow = allowed_prefixes(controller);
    let md5_keys = match &controller.md5_key_file {
        Some(key) => allow
            .iter()
            .map(|&peers| (peers, key.content.clone()))
            .collect(),
        None => Vec::new(),
    };
    let listener = |&address| Listen {
        protocol: Protocol::Pcep,
        address,
        allow: allow.clone(),
        md5_keys: md5_keys.clone(),
        tls: controller.tls.as_ref().map(|tls| tls.identity()),
    };
    controller.listen.iter().map(listener).collect()
}

/// The listed neighbours may connect too, each with its own MD5 key.
fn bgp_listeners(controller: &Controller, bgp: &Bgp) -> Vec<Listen> {
    let mut allow = allowed_prefixes(controller);
    let mut md5_keys = Vec::new();
    for neighbor in &bgp.neighbors {
        let peer = IpNet::from(neighbor.address);
        allow.push(peer);
        if let Some(key) = &neighbor.md5_key_file {
            md5_keys.push((peer, key.content.clone()));
        }
    }
    let listener = |&address| Listen {
        protocol: Protocol::Bgp,
        address,
        allow: allow.clone(),
        md5_keys: md5_keys.clone(),
        tls: None,
    };
    bgp.listen.iter().map(listener).collect()
}
