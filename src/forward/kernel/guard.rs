//! Puts the program back on a port that has lost it, as to `tc qdisc del dev X clsact`.
//!
//! A thread sleeps until the kernel says that a link or its tc objects have changed, and then
//! looks at that link alone.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, PoisonError};

use aya::programs::ProgramFd;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rtnetlink::sys::{Socket, protocols::NETLINK_ROUTE};

use super::hook;
use super::slow_path::Ports;
use crate::forward::cannot;
use crate::forward::worker::{Bell, Worker};
use crate::model::Event;
use crate::model::tables::ForwardError;

const RETRY_MILLISECONDS: u16 = 1000;
/// Where both `tcmsg` and `ifinfomsg` have the ifindex, counting the netlink header.
const IFINDEX_OFFSET: usize = 20;
/// Notices read in one turn, so that a storm of them does not put off the repair.
const TURN: usize = 1024;

/// By ifindex.
type Problems = Arc<Mutex<BTreeMap<u32, String>>>;

pub struct Guard {
    _worker: Worker,
    problems: Problems,
}

struct Watch {
    notices: Socket,
    program: ProgramFd,
    ports: Ports,
    problems: Problems,
}

fn subscribe() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind_auto()?;
    socket.set_non_blocking(true)?;
    socket.add_membership(libc::RTNLGRP_TC)?;
    // A link that leaves the namespace and returns loses its qdiscs with no notice from tc.
    socket.add_membership(libc::RTNLGRP_LINK)?;
    Ok(socket)
}

impl Guard {
    pub fn start(program: &ProgramFd, ports: Ports) -> Result<Self, ForwardError> {
        let problems = Problems::default();
        let watch = Watch {
            notices: subscribe().map_err(cannot("follow the links' tc filters"))?,
            program: (program.try_clone()).map_err(cannot("share the eBPF program"))?,
            ports,
            problems: problems.clone(),
        };
        let _worker = Worker::spawn("tc-guard", |bell| watch.run(bell))?;
        Ok(Self { _worker, problems })
    }

    pub fn problems(&self) -> Vec<String> {
        let problems = self.problems.lock().unwrap_or_else(PoisonError::into_inner);
        problems.values().cloned().collect()
    }
}

impl Watch {
    fn run(self, bell: Bell) {
        let mut suspects = self.all_ports();
        loop {
            suspects.retain(|&ifindex| !self.repair(ifindex));
            let timeout = (!suspects.is_empty()).then_some(RETRY_MILLISECONDS);
            let notices = PollFd::new(self.notices.as_fd(), PollFlags::POLLIN);
            let mut fds = [bell.poll_fd(), notices];
            let _ = poll(&mut fds, PollTimeout::from(timeout));
            if fds[0].any() == Some(true) && !bell.answer() {
                return;
            }
            self.read_notices(&mut suspects);
        }
    }

    fn all_ports(&self) -> BTreeSet<u32> {
        let ports = self.ports.read().unwrap_or_else(PoisonError::into_inner);
        ports.keys().copied().collect()
    }

    fn read_notices(&self, suspects: &mut BTreeSet<u32>) {
        let (mut turn, mut overrun) = (0..TURN, false);
        // After an overrun the kernel drops silently until the socket has been emptied.
        while overrun || turn.next().is_some() {
            let mut head = [0; IFINDEX_OFFSET + 4];
            match self.notices.recv(&mut &mut head[..], 0) {
                Ok(_) => suspects.extend(head.last_chunk().copied().map(u32::from_ne_bytes)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(_) if overrun => break,
                Err(_) => overrun = true,
            }
        }
        if overrun {
            suspects.extend(self.all_ports());
        }
    }

    /// Says whether the link is in order.
    fn repair(&self, ifindex: u32) -> bool {
        // While this is held, the agent cannot give the port up.
        let ports = self.ports.read().unwrap_or_else(PoisonError::into_inner);
        let problem = ports.get(&ifindex).and_then(|port| {
            let name = &port.name;
            if hook::is_attached(ifindex).unwrap_or(false) {
                return None;
            }
            match hook::attach(ifindex, self.program.as_fd()) {
                Ok(()) => {
                    Event::FilterRestored {
                        interface: name.to_string(),
                    }
                    .emit();
                    None
                }
                Err(error) if error.raw_os_error() == Some(libc::ENODEV) => None,
                Err(error) => Some(format!(
                    "Nothing that arrives on {name} is forwarded: its tc filter was removed, and \
                     cannot be put back: {error}. See `tc filter show dev {name} ingress`."
                )),
            }
        });
        let mut problems = self.problems.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(problem) = problem else {
            problems.remove(&ifindex);
            return true;
        };
        if problems.insert(ifindex, problem.clone()).is_none() {
            Event::FilterLost { problem }.emit();
        }
        false
    }
}
