//! TCP-MD5 signatures (RFC 2385).

use std::io;
use std::os::fd::AsFd;

use ipnet::IpNet;
use socket2::{SockAddr, SockAddrStorage};

use super::option::set_option;

/// `struct tcp_md5sig` of `linux/tcp.h`.
#[repr(C)]
struct Md5Sig {
    address: SockAddrStorage,
    flags: u8,
    prefix_length: u8,
    key_length: u16,
    ifindex: i32,
    key: [u8; libc::TCP_MD5SIG_MAXKEYLEN],
}

const _: () = assert!(size_of::<Md5Sig>() == 216);
const FLAG_PREFIX: u8 = 1;

/// Signs all segments to `peers`, and drops theirs unless signed. An empty key undoes that.
pub fn set_md5_key(socket: &impl AsFd, peers: IpNet, key: &[u8]) -> io::Result<()> {
    let mut option = Md5Sig {
        address: SockAddr::from(std::net::SocketAddr::new(peers.network(), 0)).as_storage(),
        flags: FLAG_PREFIX,
        prefix_length: peers.prefix_len(),
        key_length: key.len() as u16,
        ifindex: 0,
        key: [0; _],
    };
    option
        .key
        .get_mut(..key.len())
        .ok_or_else(|| io::Error::other("a TCP-MD5 key has at most 80 octets"))?
        .copy_from_slice(key);
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG_EXT, &option).map_err(|errno| {
        io::Error::other(format!(
            "the kernel refused the TCP-MD5 key: {}",
            errno.desc()
        ))
    })
}
