//! `bier-pce.toml`.

use std::collections::HashSet;
use std::path::Path;

use super::{Checked, LONGEST_SOURCE_KEY, control_socket, distinct, each, key_file, resolve};
use super::{senders, session, sub_domain, unicast, within};
use crate::bier::Mode;
use crate::config::Metrics;
use crate::config::error::Fault;
use crate::config::pce::{Controller, Http, PceConfig, Source};
use crate::model::Secret;
use crate::model::catalog::{LONGEST_NAME, MOST_ENTRIES};

/// Long enough not to be guessed over a network.
const SHORTEST_TOKEN: usize = 16;

pub fn pce(config: &mut PceConfig, directory: &Path) -> Checked {
    within("pce", controller(&mut config.pce, directory))?;
    session::code_points(&[&config.code_points], &config.pce.offer)?;
    let prefixes = config.sources.iter().map(|source| match source.rd.vpn() {
        Some(rd) => format!("{} in VPN {rd}", source.prefix.0),
        None => source.prefix.0.to_string(),
    });
    distinct("source", "prefix", prefixes)?;
    each("source", &mut config.sources, |entry| {
        source(entry, directory)
    })?;
    distinct(
        "sub-domain",
        "id",
        config.sub_domains.iter().map(|sub_domain| sub_domain.id),
    )?;
    require!(
        config.channels.len() <= MOST_ENTRIES,
        "channel",
        "there may be {MOST_ENTRIES} entries; give prefixes"
    );
    each("channel", &config.channels, |entry| {
        require!(
            entry
                .name
                .as_ref()
                .is_none_or(|name| (1..=LONGEST_NAME).contains(&name.len())),
            "name",
            "a name has 1 to {LONGEST_NAME} bytes"
        );
        require!(
            entry.priority <= Some(crate::config::pce::LOWEST_PRIORITY),
            "priority",
            "it must be from 0, the highest, to 7"
        );
        require!(entry.dscp <= Some(63), "dscp", "it must be from 0 to 63");
        require!(
            entry.packet_size != Some(0),
            "packet-size",
            "give the bytes of UDP payload in each packet, such as 1316"
        );
        let is_booked = config.channel_policy(entry.flow()).bandwidth.is_some();
        let has_narrower = || {
            config
                .channels
                .iter()
                .any(|other| other.bandwidth.is_some() && entry.flow().covers(&other.flow()))
        };
        require!(
            entry.police != Some(true) || is_booked || has_narrower(),
            "police",
            "it needs a bandwidth to hold the flow to"
        );
        super::flow(entry.source.map(|source| source.0), entry.group)
    })?;
    distinct(
        "channel",
        "group",
        config.channels.iter().map(|entry| entry.flow().to_string()),
    )?;
    let mut lengths = HashSet::new();
    each("sub-domain", &config.sub_domains, |entry| {
        sub_domain::bift_id(entry.bift_id, entry.encapsulation.unwrap_or_default(), 0)?;
        let told_apart = entry.mode == Mode::Bier || lengths.insert(entry.bsl);
        require!(
            told_apart,
            "bsl",
            "BGP-LS tells BIER-TE sub-domains apart by their BSL, so each needs its own"
        );
        Ok(())
    })?;
    if let Some(entry) = &mut config.http {
        within("http", http(entry, &config.metrics, directory))?;
    }
    if let Some(bgp) = &mut config.bgp {
        let own = config.pce.listen.iter().chain(&bgp.listen);
        let own: Vec<_> = own.map(|socket| socket.ip()).collect();
        within("bgp", session::bgp(bgp, own, directory))?;
    }
    Ok(())
}

fn controller(pce: &mut Controller, directory: &Path) -> Checked {
    require!(
        !pce.listen.is_empty(),
        "listen",
        "give at least one address and port"
    );
    distinct("listen", "", &pce.listen)?;
    require!(
        !pce.allow.is_empty(),
        "allow",
        "give the prefixes that routers may connect from"
    );
    require!(
        !pce.offer.is_empty(),
        "offer",
        "give at least one of ietf, chen and li"
    );
    control_socket(&mut pce.control_socket, directory)?;
    if let Some(topology) = &mut pce.topology {
        resolve("topology", topology, directory)?;
        if let Err(error) = topology.metadata() {
            let cause = format!("cannot read {}: {error}", topology.display());
            return Err(Fault::new(cause).under("topology"));
        }
    }
    session::timers(pce.keepalive, pce.dead_timer)?;
    session::count_interval(pce.count_interval)?;
    distinct("ask", "", pce.ask.iter().map(|other| other.0))?;
    each("ask", &pce.ask, |other| {
        require!(
            !pce.listen.contains(&other.0),
            "",
            "{} is this PCE itself",
            other.0
        );
        unicast("", other.0.ip())
    })?;
    session::md5_key(&mut pce.md5_key_file, directory)?;
    session::tls(&mut pce.tls, directory)
}

fn http(http: &mut Http, metrics: &Metrics, directory: &Path) -> Checked {
    require!(
        metrics.listen != Some(http.listen),
        "listen",
        "[metrics] has that address and port; this one serves /metrics too"
    );
    key_file("token-file", http.token_file.as_mut(), directory, 1024)?;
    if let Some(file) = &mut http.token_file {
        // An editor may have put a byte order mark before it, or a space after it.
        let token = file.content.expose();
        let token = token
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(token)
            .trim_ascii();
        require!(
            token.len() >= SHORTEST_TOKEN && token.iter().all(u8::is_ascii_graphic),
            "token-file",
            "a token is one word of at least {SHORTEST_TOKEN} ASCII characters; `openssl rand -hex 32` makes one"
        );
        file.content = Secret::new(token);
    }
    each("hosts", &http.hosts, |host| {
        let is_name = host
            .chars()
            .all(|it| it.is_ascii_alphanumeric() || "-._".contains(it));
        let is_address = host.parse::<std::net::IpAddr>().is_ok();
        require!(
            !host.is_empty() && is_name || is_address,
            "",
            "give a name or an address, with no scheme and no port"
        );
        Ok(())
    })?;
    match &mut http.tls {
        Some(tls) => session::pem_files(
            tls.ca.as_mut(),
            &mut tls.certificate,
            &mut tls.key,
            directory,
        ),
        None => Ok(()),
    }
}

fn source(source: &mut Source, directory: &Path) -> Checked {
    senders("prefix", source.prefix)?;
    distinct("ingress", "", &source.ingress)?;
    each("ingress", &source.ingress, |&ingress| unicast("", ingress))?;
    key_file(
        "key-file",
        source.key_file.as_mut(),
        directory,
        LONGEST_SOURCE_KEY,
    )
}
