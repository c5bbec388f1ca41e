//! The far side of TUN and TAP devices, as a VPN or a virtual machine holds it.

#![allow(unsafe_code)]

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::poll::{PollFd, PollFlags, poll};

use super::Node;
use super::traffic::Worker;

impl Node {
    fn open_tun(&self, name: &str, flags: i32) -> File {
        let mut request = [0u8; size_of::<libc::ifreq>()];
        request[..name.len()].copy_from_slice(name.as_bytes());
        let flags = (flags | libc::IFF_NO_PI) as u16;
        request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
        self.enter(|| {
            let file = OpenOptions::new()
                .read(true)
                .write(true)
                .open("/dev/net/tun")
                .unwrap();
            // SAFETY: the request has the size and the layout of an `ifreq`.
            let outcome =
                unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
            assert_eq!(outcome, 0, "{}", std::io::Error::last_os_error());
            file
        })
    }

    /// What is written to the file arrives on the link. Each frame follows a virtio header.
    pub fn guest_port(&self, name: &str) -> File {
        self.open_tun(name, libc::IFF_TAP | libc::IFF_VNET_HDR)
    }
}

/// Two TUN devices, between which a thread carries IP packets. They last as long as this does.
pub struct Vpn {
    is_cut: Arc<AtomicBool>,
    _relay: Worker<Vec<u8>>,
}

impl Vpn {
    pub fn between(ends: [(&Node, &str); 2]) -> Self {
        let files = ends.map(|(node, name)| {
            let file = node.open_tun(name, libc::IFF_TUN);
            node.sh(&format!("ip link set {name} mtu 9000 txqueuelen 10000 up"));
            file
        });
        let is_cut = Arc::new(AtomicBool::new(false));
        let drops = is_cut.clone();
        let _relay = Worker::spawn(vec![0; 1 << 16], move |buffer| {
            let mut fds = files
                .each_ref()
                .map(|file| PollFd::new(file.as_fd(), PollFlags::POLLIN));
            let _ = poll(&mut fds, 50u8);
            for (from, fd) in fds.iter().enumerate() {
                if fd.any() == Some(true)
                    && let Ok(length) = (&files[from]).read(buffer)
                    && !drops.load(Relaxed)
                {
                    // A device that is down refuses it.
                    let _ = (&files[1 - from]).write(&buffer[..length]);
                }
            }
        });
        Self { is_cut, _relay }
    }

    /// Silently, with both devices up.
    pub fn cut(&self, is_cut: bool) {
        self.is_cut.store(is_cut, Relaxed);
    }
}
