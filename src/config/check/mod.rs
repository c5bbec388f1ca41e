//! What a file must satisfy beyond its shape. Checking also fills in the defaults that depend on
//! other keys, reads key files, and makes paths relative to the config's directory.

/// Returns a fault on `$key` unless `$condition` holds.
macro_rules! require {
    ($condition:expr, $key:expr, $($cause:tt)+) => {
        if !$condition {
            return Err($crate::config::error::Fault::new(format!($($cause)+)).under($key));
        }
    };
}

mod agent;
mod domain;
mod interface;
mod pce;
mod session;
mod sub_domain;

use std::collections::HashSet;
use std::fmt::Display;
use std::hash::Hash;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use ipnet::IpNet;

pub(super) use self::{agent::agent, domain::domain, pce::pce};
use super::error::Fault;
use super::file::read_bounded;
use super::{KeyFile, Prefix};
use crate::bier::is_link_local_group;
use crate::model::Secret;

pub(super) type Checked = Result<(), Fault>;

/// Of a source's key, which rides in every registration.
const LONGEST_SOURCE_KEY: usize = 1024;

fn within(key: &str, checked: Checked) -> Checked {
    checked.map_err(|fault| fault.under(key))
}

fn each<T>(
    key: &str,
    items: impl IntoIterator<Item = T>,
    mut check: impl FnMut(T) -> Checked,
) -> Checked {
    for (index, item) in items.into_iter().enumerate() {
        check(item).map_err(|fault| fault.at(index).under(key))?;
    }
    Ok(())
}

/// No two items of the list `key` may have the same `field`.
fn distinct<T: Eq + Hash + Display>(
    key: &str,
    field: &str,
    values: impl IntoIterator<Item = T>,
) -> Checked {
    let mut seen = HashSet::new();
    each(key, values, |value| {
        require!(!seen.contains(&value), field, "{value} is listed twice");
        seen.insert(value);
        Ok(())
    })
}

fn in_range<T: PartialOrd + Display>(
    key: &str,
    value: impl Into<Option<T>>,
    range: RangeInclusive<T>,
) -> Checked {
    if let Some(value) = value.into() {
        let (low, high) = (range.start(), range.end());
        require!(
            range.contains(&value),
            key,
            "{value} is out of range: use {low} to {high}"
        );
    }
    Ok(())
}

fn unicast(key: &str, address: impl Into<Option<IpAddr>>) -> Checked {
    if let Some(address) = address.into() {
        let broadcast = address == IpAddr::from([255; 4]);
        let usable = !(address.is_multicast() || address.is_unspecified() || broadcast);
        require!(usable, key, "{address} is not a unicast address");
        let plain = address.to_canonical();
        require!(plain == address, key, "write {address} as {plain}");
    }
    Ok(())
}

fn multicast(key: &str, Prefix(group): Prefix) -> Checked {
    let inside = group.network().is_multicast() && group.broadcast().is_multicast();
    require!(inside, key, "{group} is not in 224.0.0.0/4 or ff00::/8");
    Ok(())
}

/// A group that can cross the domain, and a source that can send to it.
fn flow(source: Option<IpNet>, group: Prefix) -> Checked {
    multicast("group", group)?;
    let Prefix(group) = group;
    let local = is_link_local_group(group.network()) && is_link_local_group(group.broadcast());
    require!(
        !local,
        "group",
        "{group} is link-local, and never leaves its LAN"
    );
    if let Some(source) = source {
        senders("source", Prefix(source))?;
        let alike = source.addr().is_ipv4() == group.addr().is_ipv4();
        require!(
            alike,
            "source",
            "{source} and {group} are of different families"
        );
    }
    Ok(())
}

fn senders(key: &str, Prefix(prefix): Prefix) -> Checked {
    let groups = prefix.network().is_multicast();
    require!(
        !groups,
        key,
        "{prefix} is multicast, and a source is unicast"
    );
    Ok(())
}

/// A name that travels in PCEP or BGP-LS, and shows in tables.
fn label(key: &str, name: &str) -> Checked {
    let usable = (1..=255).contains(&name.len()) && !name.contains(char::is_control);
    require!(
        usable,
        key,
        "a name is 1 to 255 bytes long, with no control characters"
    );
    Ok(())
}

fn risk_groups(groups: &[u32]) -> Checked {
    let most = crate::pcep::model::LinkLoad::MOST_RISK_GROUPS;
    require!(
        groups.len() <= most,
        "risk-groups",
        "a link may be in at most {most}"
    );
    Ok(())
}

fn interface_name(key: &str, name: &str) -> Checked {
    let odd = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
    // An alternative name may be so long.
    let usable = (1..=127).contains(&name.len()) && !name.contains(odd);
    require!(
        usable,
        key,
        "{name:?} cannot name an interface: use 1 to 127 bytes, with no space, / or :"
    );
    Ok(())
}

fn resolve(key: &str, path: &mut PathBuf, directory: &Path) -> Checked {
    require!(!path.as_os_str().is_empty(), key, "the path is empty");
    *path = directory.join(&*path);
    Ok(())
}

fn control_socket(path: &mut PathBuf, directory: &Path) -> Checked {
    resolve("control-socket", path, directory)?;
    let fits = path.as_os_str().len() < 108;
    require!(
        fits,
        "control-socket",
        "{} is over the 107 bytes that a socket's path may have",
        path.display()
    );
    Ok(())
}

/// Reads a key of at most `longest` bytes. The line ending that editors add is no part of it.
fn key_file<'a>(
    key: &str,
    file: impl Into<Option<&'a mut KeyFile>>,
    directory: &Path,
    longest: usize,
) -> Checked {
    let Some(KeyFile { path, content }) = file.into() else {
        return Ok(());
    };
    resolve(key, path, directory)?;
    let shown = path.display();
    // Until it has been read, the name may be the key itself, pasted in the wrong place.
    let mut bytes = read_bounded(path, 1 << 20).map_err(|error| {
        Fault::new(format!("cannot read the file that this names: {error}")).under(key)
    })?;
    while bytes.pop_if(|byte| b"\r\n".contains(byte)).is_some() {}
    require!(!bytes.is_empty(), key, "{shown} is empty");
    require!(
        bytes.len() <= longest,
        key,
        "the key in {shown} is over {longest} bytes long"
    );
    *content = Secret::new(&bytes[..]);
    Ok(())
}
