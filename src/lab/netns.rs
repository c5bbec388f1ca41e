//! Running code in a named network namespace.

use std::fs::File;
use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use nix::sched::{CloneFlags, setns};

pub fn path(namespace: &str) -> PathBuf {
    Path::new("/run/netns").join(namespace)
}

/// Runs `work` on a thread in the namespace. Sockets that it opens stay there.
pub fn inside<T: Send>(namespace: &str, work: impl FnOnce() -> T + Send) -> io::Result<T> {
    let handle = File::open(path(namespace))?;
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            setns(&handle, CloneFlags::CLONE_NEWNET)?;
            Ok(work())
        });
        thread
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Every address in the namespace, with the name of its interface.
pub fn addresses(namespace: &str) -> io::Result<Vec<(String, IpAddr)>> {
    let listed = inside(namespace, || nix::ifaddrs::getifaddrs().map(Vec::from_iter))??;
    let addresses = listed.into_iter().filter_map(|entry| {
        let address = entry.address?;
        let v4 = address.as_sockaddr_in().map(|v4| v4.ip().into());
        let v6 = address.as_sockaddr_in6().map(|v6| v6.ip().into());
        Some((entry.interface_name, v4.or(v6)?))
    });
    Ok(addresses.collect())
}

pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}
