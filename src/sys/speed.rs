//! A link's speed. Sysfs has it too, but may show another namespace's links.

use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

const ETHTOOL_GSET: u32 = 1;

/// The kernel's `struct ethtool_cmd`.
#[derive(Default)]
#[repr(C)]
struct Settings {
    command: u32,
    modes: [u32; 2],
    speed_low: u16,
    middle: [u16; 7],
    speed_high: u16,
    rest: [u16; 7],
}

/// In bits a second.
pub fn of_link(name: &str) -> Option<u64> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok()?;
    let mut settings = Settings {
        command: ETHTOOL_GSET,
        ..Settings::default()
    };
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_data: (&raw mut settings).cast(),
        },
    };
    let room = &mut request.ifr_name[..libc::IFNAMSIZ - 1];
    for (place, byte) in room.iter_mut().zip(name.bytes()) {
        *place = byte as _;
    }
    // SAFETY: the request points to settings of the size that this command fills.
    let outcome = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
    let megabits = u32::from(settings.speed_high) << 16 | u32::from(settings.speed_low);
    let is_known = outcome == 0 && ![0, u32::MAX].contains(&megabits);
    is_known.then_some(u64::from(megabits) * 1_000_000)
}
