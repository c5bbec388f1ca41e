//! Finds other programs' filters that take a port's packets before ours sees them.
//!
//! Most filters that run first pass our packets on, so their presence alone is no fault. A packet
//! socket hears a link before tc does. On a port with such filters, one counts for a moment beside
//! the program, and the two counts should agree.

use std::collections::BTreeMap;
use std::io;

use aya::maps::{Array, MapData};
use aya::programs::{ProgramError, SchedClassifier, TcAttachType};
use nix::poll::{PollTimeout, poll};

use super::hook;
use super::layout::Witness;
use super::shared::{Ports, Shared};
use crate::forward::filter::{Lane, interesting_frames};
use crate::forward::worker::{Bell, Worker};
use crate::model::tables::ForwardError;
use crate::sys::packet::PacketSocket;
use crate::sys::tc::{self, Side};

/// The kernel gives no notice of a new TCX program, so the ports are looked at this often.
const PAUSE_MILLISECONDS: u16 = 2000;
const COUNTING_MILLISECONDS: u16 = 500;
/// A frame may be between the socket and the program when a count ends, but hardly twice running.
const STRIKES: u8 = 2;

/// By ifindex.
type Problems = Shared<BTreeMap<u32, String>>;

pub struct Rivals {
    _worker: Worker,
    problems: Problems,
}

struct Watch {
    witness: Array<MapData, Witness>,
    ports: Ports,
    strikes: BTreeMap<u32, u8>,
    problems: Problems,
}

impl Rivals {
    pub fn start(witness: Array<MapData, Witness>, ports: Ports) -> Result<Self, ForwardError> {
        let problems = Problems::default();
        let watch = Watch {
            witness,
            ports,
            strikes: BTreeMap::new(),
            problems: problems.clone(),
        };
        let _worker = Worker::spawn("tc-rivals", |bell| watch.run(&bell))?;
        Ok(Self { _worker, problems })
    }

    pub fn problems(&self) -> Vec<String> {
        self.problems.read().values().cloned().collect()
    }
}

/// Says whether to carry on.
fn pause(bell: &Bell, milliseconds: u16) -> bool {
    poll(&mut [bell.poll_fd()], PollTimeout::from(milliseconds)) != Ok(1)
}

fn filters_ahead(ifindex: u32, name: &str) -> Vec<String> {
    let mut found = match SchedClassifier::query_tcx(name, TcAttachType::Ingress) {
        Ok((_, programs)) => Vec::from_iter(programs.iter().map(|program| {
            let name = program.name_as_str().unwrap_or_default();
            format!("the TCX program {} {name:?}", program.id())
        })),
        // Listing needs CAP_NET_ADMIN, and looking at what is listed CAP_SYS_ADMIN.
        Err(ProgramError::SyscallError(error)) if error.call == "bpf_prog_get_fd_by_id" => {
            vec!["a TCX program".into()]
        }
        Err(_) => Vec::new(),
    };
    let filters = tc::ahead_of(hook::filter(ifindex, Side::Ingress)).unwrap_or_default();
    let describe = |(priority, kind)| format!("the tc filter {kind:?} of priority {priority}");
    found.extend(filters.into_iter().map(describe));
    found
}

impl Watch {
    fn run(mut self, bell: &Bell) {
        while pause(bell, PAUSE_MILLISECONDS) {
            let ports = self.ports.read();
            let names =
                BTreeMap::from_iter(ports.iter().map(|(&at, port)| (at, port.name.clone())));
            drop(ports);
            self.strikes.retain(|at, _| names.contains_key(at));
            for (ifindex, name) in names {
                self.examine(ifindex, &name, bell);
            }
            let is_struck = |at: &u32| self.strikes.get(at) >= Some(&STRIKES);
            self.problems.write().retain(|at, _| is_struck(at));
        }
    }

    fn examine(&mut self, ifindex: u32, name: &str, bell: &Bell) {
        let ahead = filters_ahead(ifindex, name);
        let counts = (!ahead.is_empty()).then(|| self.count(ifindex, bell).unwrap_or_default());
        match counts {
            // A quiet link proves nothing either way.
            Some((0, _)) => {}
            Some((arrived, seen)) if seen < arrived => {
                let strikes = self.strikes.entry(ifindex).or_default();
                *strikes = STRIKES.min(*strikes + 1);
                let problem = format!(
                    "Packets that arrive on {name} are taken before they can be forwarded, by {}. \
                     Have it pass them on with `continue` (TC_ACT_UNSPEC), or move it behind our \
                     priority, 37. See `bpftool net show dev {name}`.",
                    ahead.join(" or ")
                );
                if *strikes == STRIKES {
                    self.problems.write().insert(ifindex, problem);
                }
            }
            _ => _ = self.strikes.remove(&ifindex),
        }
    }

    /// The frames that arrived, and those that the program saw over a slightly longer time.
    fn count(&mut self, ifindex: u32, bell: &Bell) -> io::Result<(u64, u64)> {
        let watching = |ifindex: u32| Witness {
            ifindex: ifindex.into(),
            frames: 0,
        };
        self.witness
            .set(0, watching(ifindex), 0)
            .map_err(io::Error::other)?;
        let socket = PacketSocket::two_way(ifindex, |it| interesting_frames(it, Lane::All))?;
        socket.keep_nothing()?;
        pause(bell, COUNTING_MILLISECONDS);
        let (arrived, _) = socket.take_statistics()?;
        drop(socket);
        let seen = self.witness.get(&0, 0).map_err(io::Error::other)?.frames;
        self.witness
            .set(0, watching(0), 0)
            .map_err(io::Error::other)?;
        Ok((arrived.into(), seen))
    }
}
