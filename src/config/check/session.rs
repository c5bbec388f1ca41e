//! The settings of PCEP and BGP sessions, which both daemons have.

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use super::{Checked, distinct, each, in_range, key_file, unicast, within};
use crate::config::error::{Fault, suggestion};
use crate::config::{Bgp, CodePointOverrides, KeyFile, Seconds, Tls};
use crate::pcep::{CodePoints, Draft};

pub fn timers(keepalive: Seconds, dead_timer: Seconds) -> Checked {
    let (keepalive, dead_timer) = (f64::from(keepalive), f64::from(dead_timer));
    in_range("keepalive", keepalive, 0.0..=255.0)?;
    in_range("dead-timer", dead_timer, 0.0..=255.0)?;
    // With no keepalives the dead timer is ignored (RFC 5440 section 7.3).
    require!(
        dead_timer == 0.0 || dead_timer.ceil() > keepalive.ceil(),
        "dead-timer",
        "{dead_timer} s would end the session between keepalives, which come every {} s; four times that is usual",
        keepalive.ceil()
    );
    Ok(())
}

pub fn count_interval(interval: Seconds) -> Checked {
    require!(
        !interval.0.is_zero(),
        "count-interval",
        "it must be above 0"
    );
    Ok(())
}

/// The last layer is the table in hand.
pub fn code_points(layers: &[&CodePointOverrides], offer: &[Draft]) -> Checked {
    CodePoints::resolve(layers, offer).map(drop).map_err(|bad| {
        let is_unknown = !CodePoints::KEYS.contains(&bad.key.as_str());
        let hint = is_unknown.then(|| suggestion(&bad.key, CodePoints::KEYS.iter().copied()));
        Fault::new(bad.cause + &hint.unwrap_or_default())
            .under(&bad.key)
            .under("code-points")
    })
}

pub fn md5_key(file: &mut Option<KeyFile>, directory: &Path) -> Checked {
    key_file(
        "md5-key-file",
        file.as_mut(),
        directory,
        libc::TCP_MD5SIG_MAXKEYLEN,
    )
}

pub fn tls(tls: &mut Option<Tls>, directory: &Path) -> Checked {
    let Some(tls) = tls else { return Ok(()) };
    pem_files(
        Some(&mut tls.ca),
        &mut tls.certificate,
        &mut tls.key,
        directory,
    )
}

pub fn pem_files(
    ca: Option<&mut KeyFile>,
    certificate: &mut KeyFile,
    key: &mut KeyFile,
    directory: &Path,
) -> Checked {
    for (key, file, marker) in [
        ("ca", ca, "CERTIFICATE-----"),
        ("certificate", Some(certificate), "CERTIFICATE-----"),
        ("key", Some(key), "PRIVATE KEY-----"),
    ] {
        let Some(file) = file else { continue };
        within("tls", key_file(key, &mut *file, directory, usize::MAX))?;
        if !String::from_utf8_lossy(file.content.expose()).contains(marker) {
            let wanted = marker.trim_end_matches('-').to_lowercase();
            let cause = format!("{} holds no {wanted} in PEM form", file.path.display());
            return Err(Fault::new(cause).under(key).under("tls"));
        }
    }
    Ok(())
}

pub fn source_address(source: Option<IpAddr>, peer: IpAddr) -> Checked {
    let alike = source.is_none_or(|source| source.is_ipv4() == peer.is_ipv4());
    require!(
        alike,
        "source-address",
        "it is not of the same family as {peer}"
    );
    Ok(())
}

/// `own` are this speaker's addresses, the first IPv4 one of which is its default router id.
pub fn bgp(bgp: &mut Bgp, own: impl IntoIterator<Item = IpAddr>, directory: &Path) -> Checked {
    in_range("as", bgp.asn, 1..=u32::MAX)?;
    require!(
        !matches!(bgp.hold_time, 1 | 2),
        "hold-time",
        "it is 0 or at least 3 (RFC 4271 section 4.2)"
    );
    bgp.router_id = bgp.router_id.or_else(|| {
        own.into_iter().find_map(|address| match address {
            IpAddr::V4(address) if !address.is_unspecified() => Some(address),
            _ => None,
        })
    });
    require!(
        bgp.router_id.is_some(),
        "router-id",
        "give one: there is no IPv4 address to take it from"
    );
    require!(
        bgp.router_id != Some(Ipv4Addr::UNSPECIFIED),
        "router-id",
        "it cannot be 0.0.0.0"
    );
    distinct("listen", "", &bgp.listen)?;
    distinct(
        "neighbors",
        "address",
        bgp.neighbors.iter().map(|neighbor| neighbor.address),
    )?;
    each("neighbors", &mut bgp.neighbors, |neighbor| {
        unicast("address", neighbor.address)?;
        in_range("as", neighbor.asn, 1..=u32::MAX)?;
        in_range("port", neighbor.port, 1..=u16::MAX)?;
        source_address(neighbor.source_address, neighbor.address)?;
        md5_key(&mut neighbor.md5_key_file, directory)
    })
}
