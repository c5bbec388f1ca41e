//! Keeps the program on every port.
//!
//! A port may refuse the program at the start, or lose it later, as to `tc qdisc del dev X clsact`.
//! A thread sleeps until the kernel says that a link or its tc objects have changed, and then
//! looks at that link alone. It tries a port that refuses again every second, and no other.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rtnetlink::sys::{Socket, protocols::NETLINK_ROUTE};

use super::hook::{self, Programs};
use super::shared::{Ports, Shared};
use crate::forward::error::cannot;
use crate::forward::worker::{Bell, Worker};
use crate::model::Event;
use crate::model::tables::{ForwardError, Port};

const RETRY_MILLISECONDS: u16 = 1000;
/// Where both `tcmsg` and `ifinfomsg` have the ifindex, counting the netlink header.
const IFINDEX_OFFSET: usize = 20;
/// Notices read in one turn, so that a storm of them does not put off the repair.
const TURN: usize = 1024;

/// By ifindex.
type Problems = Shared<BTreeMap<u32, String>>;

pub struct Guard {
    _worker: Worker,
    problems: Problems,
}

struct Watch {
    notices: Socket,
    programs: Programs,
    ports: Ports,
    /// The ports that have yet to accept this agent's program. A filter there is an earlier agent's.
    not_taken: BTreeSet<u32>,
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
    /// Every port has been offered the program when this returns.
    pub fn start(programs: Programs, ports: Ports) -> Result<Self, ForwardError> {
        let problems = Problems::default();
        let every_port = ports.read().keys().copied().collect();
        let mut watch = Watch {
            notices: subscribe().map_err(cannot("follow the links' tc filters"))?,
            programs,
            ports,
            not_taken: every_port,
            problems: problems.clone(),
        };
        let mut suspects = watch.all_ports();
        suspects.retain(|&ifindex| !watch.repair(ifindex));
        let _worker = Worker::spawn("tc-guard", |bell| watch.run(suspects, bell))?;
        Ok(Self { _worker, problems })
    }

    pub fn problems(&self) -> Vec<String> {
        self.problems.read().values().cloned().collect()
    }
}

impl Watch {
    fn run(mut self, mut suspects: BTreeSet<u32>, bell: Bell) {
        loop {
            let timeout = (!suspects.is_empty()).then_some(RETRY_MILLISECONDS);
            let notices = PollFd::new(self.notices.as_fd(), PollFlags::POLLIN);
            let mut fds = [bell.poll_fd(), notices];
            let _ = poll(&mut fds, PollTimeout::from(timeout));
            if fds[0].any() == Some(true) && !bell.answer() {
                return;
            }
            self.read_notices(&mut suspects);
            suspects.retain(|&ifindex| !self.repair(ifindex));
        }
    }

    fn all_ports(&self) -> BTreeSet<u32> {
        self.ports.read().keys().copied().collect()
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
    fn repair(&mut self, ifindex: u32) -> bool {
        let Err(problem) = self.attach_if_needed(ifindex) else {
            self.not_taken.remove(&ifindex);
            self.problems.write().remove(&ifindex);
            return true;
        };
        let earlier = self.problems.write().insert(ifindex, problem.clone());
        if earlier.is_none() {
            Event::FilterLost { problem }.emit();
        }
        false
    }

    /// The error is a sentence for `status`.
    fn attach_if_needed(&self, ifindex: u32) -> Result<(), String> {
        // While this is held, the agent cannot give the port up.
        let ports = self.ports.read();
        let Some(port @ Port { name, .. }) = ports.get(&ifindex) else {
            return Ok(());
        };
        let was_taken = !self.not_taken.contains(&ifindex);
        if was_taken && hook::is_attached(ifindex, port).unwrap_or(false) {
            return Ok(());
        }
        match self.programs.attach(ifindex, port) {
            Ok(()) if was_taken => {
                let interface = name.clone();
                Event::FilterRestored { interface }.emit();
                Ok(())
            }
            Ok(()) => Ok(()),
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(()),
            Err(error) if was_taken => Err(format!(
                "Nothing that arrives on {name} is forwarded: its tc filter was removed, and \
                 cannot be put back: {error}. See `tc filter show dev {name} ingress`."
            )),
            Err(error) => Err(format!(
                "The forwarder does not run on every interface: cannot attach the eBPF program \
                 to {name}: {error}. See `tc filter show dev {name} ingress`."
            )),
        }
    }
}
