//! `bierd.toml` as a whole, its PCEs and its paths.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;

use super::{
    Checked, control_socket, distinct, each, flow, in_range, key_file, label, resolve, unicast,
    within,
};
use super::{interface, session, sub_domain};
use crate::bier::Mode;
use crate::config::CodePointOverrides;
use crate::config::agent::{self, AgentConfig, JoinsChoice, PathsChoice, Pce, Router};
use crate::config::error::Fault;
use crate::pcep::Draft;

const LONGEST_DISCOVERY_KEY: usize = 1024;

pub fn agent(config: &mut AgentConfig, directory: &Path) -> Checked {
    within("router", router(&mut config.router, directory))?;
    within("pcep", session::count_interval(config.pcep.count_interval))?;
    session::code_points(&[&config.code_points], &[])?;

    let most = AgentConfig::MAX_PCES;
    require!(
        config.pces.len() <= most,
        "pce",
        "at most {most} PCEs can be configured"
    );
    let peers = config
        .pces
        .iter()
        .map(|pce| SocketAddr::new(pce.address, pce.port));
    distinct("pce", "address", peers)?;
    if config.pces.is_empty() {
        session::code_points(&[&config.code_points], &Draft::all())?;
    }
    for entry in config.pces.iter().filter(|pce| pce.code_points.is_empty()) {
        session::code_points(&[&config.code_points], &entry.offer)?;
    }
    each("pce", &mut config.pces, |entry| {
        pce(entry, &config.code_points, directory)
    })?;

    sub_domain::all(&config.sub_domains, config.router.bfr_prefix)?;
    interface::all(config, directory)?;
    paths(config)?;

    if let Some(bgp) = &mut config.bgp {
        if !bgp.listen.is_empty() {
            let cause = "only bier-pce listens; bierd connects to its neighbors";
            return Err(Fault::new(cause).under("listen").under("bgp"));
        }
        within(
            "bgp",
            session::bgp(bgp, [config.router.bfr_prefix], directory),
        )?;
    }
    Ok(())
}

fn router(router: &mut Router, directory: &Path) -> Checked {
    let interval = router.echo_interval.0.as_secs_f64();
    require!(
        interval == 0.0 || (0.001..=1.0).contains(&interval),
        "echo-interval",
        "give 0.001 to 1 seconds, or 0 for no echoes"
    );
    unicast("bfr-prefix", router.bfr_prefix)?;
    if router.name.is_empty() {
        let host = nix::unistd::gethostname()
            .ok()
            .and_then(|name| name.into_string().ok());
        let host = host.filter(|name| !name.is_empty());
        router.name = host.unwrap_or_else(|| router.bfr_prefix.to_string());
    }
    label("name", &router.name)?;
    key_file(
        "discovery-key-file",
        router.discovery_key_file.as_mut(),
        directory,
        LONGEST_DISCOVERY_KEY,
    )?;
    control_socket(&mut router.control_socket, directory)?;
    resolve("state-dir", &mut router.state_dir, directory)?;
    resolve("pin-dir", &mut router.pin_dir, directory)
}

fn pce(pce: &mut Pce, shared: &CodePointOverrides, directory: &Path) -> Checked {
    unicast("address", pce.address)?;
    in_range("port", pce.port, 1..=u16::MAX)?;
    session::source_address(pce.source_address, pce.address)?;
    session::timers(pce.keepalive, pce.dead_timer)?;
    require!(
        !pce.offer.is_empty(),
        "offer",
        "give at least one of ietf, chen and li"
    );
    for (key, chosen, draft, name) in [
        ("paths", pce.paths == PathsChoice::Ietf, Draft::Ietf, "ietf"),
        ("paths", pce.paths == PathsChoice::Chen, Draft::Chen, "chen"),
        ("joins", pce.joins == JoinsChoice::Mri, Draft::Li, "li"),
        ("joins", pce.joins == JoinsChoice::Srp, Draft::Chen, "chen"),
    ] {
        require!(
            !chosen || pce.offer.contains(&draft),
            key,
            "this needs {name:?} in `offer`"
        );
    }
    session::code_points(&[shared, &pce.code_points], &pce.offer)?;
    session::md5_key(&mut pce.md5_key_file, directory)?;
    session::tls(&mut pce.tls, directory)
}

fn paths(config: &AgentConfig) -> Checked {
    distinct("path", "name", config.paths.iter().map(|path| &path.name))?;
    let mut owners = HashMap::new();
    each("path", &config.paths, |entry| {
        path(entry, config)?;
        let flow = entry.flow();
        match owners.insert(flow, &entry.name) {
            Some(other) => {
                Err(Fault::new(format!("path {other} already carries {flow}")).under("group"))
            }
            None => Ok(()),
        }
    })
}

fn path(path: &agent::Path, config: &AgentConfig) -> Checked {
    label("name", &path.name)?;
    for reserved in ["join/", "source/"] {
        require!(
            !path.name.starts_with(reserved),
            "name",
            "names that start with {reserved} are the agent's own"
        );
    }
    flow(path.source.map(|source| source.0), path.group)?;
    require!(
        config.label(path.rd).is_some(),
        "rd",
        "no interface is in VPN {}",
        path.rd
    );
    let sub_domain = sub_domain::edge(config, path.sub_domain)?;
    if !path.egress.is_empty() {
        require!(
            path.bits.is_empty(),
            "bits",
            "give `bits` or `egress`, not both"
        );
        distinct("egress", "", &path.egress)?;
        return each("egress", &path.egress, |&egress| unicast("", egress));
    }
    require!(
        !path.bits.is_empty(),
        "bits",
        "give `bits`, or `egress` for a PCE to compute them"
    );
    let Some(sub_domain) = sub_domain else {
        return Err(
            Fault::new("the PCE assigns this router's bits, so give `egress`").under("bits"),
        );
    };
    require!(
        path.delegate != Some(true),
        "delegate",
        "only a path with `egress` is delegated"
    );
    require!(
        path.objective.is_none(),
        "objective",
        "only a path with `egress` is computed"
    );
    each("bits", &path.bits, |&bit| {
        sub_domain::bit("", bit, sub_domain.bsl, sub_domain.max_si)
    })?;
    if sub_domain.mode == Mode::Te {
        let set = |bit: &u32| sub_domain.bsl.locate(*bit).0;
        let ours = |bit: &&u32| {
            sub_domain
                .adjacencies
                .iter()
                .any(|ours| ours.bit == Some(**bit))
        };
        let started: Vec<u32> = path.bits.iter().filter(ours).map(set).collect();
        if let Some(idle) = path.bits.iter().map(set).find(|si| !started.contains(si)) {
            let cause = format!(
                "none of its bits in set {idle} is an adjacency of this router, so that set's packets would go nowhere"
            );
            return Err(Fault::new(cause).under("bits"));
        }
    }
    Ok(())
}
