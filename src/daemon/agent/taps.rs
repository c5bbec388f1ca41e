//! The packet sockets through which the agent hears and sends control frames.
//!
//! Each link has its own socket and task. They take turns at one short queue, so a flood on one
//! link overflows that link's socket, and holds up anything else by a batch or two. The answers to
//! probes and the hellos have sockets apart, so that a flood of reports cannot silence a neighbour.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::sync::Arc;

use tokio::io::Interest;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::JoinHandle;
use tracing::{debug, warn};

use crate::bier::hello;
use crate::model::network::Tap;
use crate::model::tables::INWARD;
use crate::sys::packet::PacketSocket;
use crate::sys::tap::{self, ControlFrames, Watched};

/// The most bytes that wait, and so are handled before the agent's other inputs get a turn. A
/// report costs by its records, of which one frame may have hundreds. A longer frame goes alone.
const QUEUE: usize = 8192;
const LARGEST_FRAME: usize = 65_536;
const HELLOS: ControlFrames = ControlFrames::Hellos {
    ethertype: hello::ETHERTYPE,
    group: hello::GROUP.0,
    protocol: hello::IP_PROTOCOL,
};

/// Frames between two looks at what a socket has lost. It loses none until it holds thousands.
const FRAMES_PER_LOOK: u32 = 64;

pub enum Heard {
    Frame(Vec<u8>),
    /// Sent by something else on this router.
    LocalFrame(Vec<u8>),
    /// So many reports were lost.
    Overflow(u32),
}

/// With its ifindex.
type Frame = (u32, Heard);

/// The readers' end of the queue.
#[derive(Clone)]
struct FrameSender {
    room: Arc<Semaphore>,
    frames: mpsc::UnboundedSender<(Frame, OwnedSemaphorePermit)>,
}

impl FrameSender {
    /// `None` once the queue has gone.
    async fn push(&self, ifindex: u32, heard: Heard) -> Option<()> {
        let size = match &heard {
            Heard::Frame(frame) | Heard::LocalFrame(frame) => frame.len().clamp(1, QUEUE) as u32,
            Heard::Overflow(_) => 1,
        };
        let place = self.room.clone().acquire_many_owned(size).await.ok()?;
        self.frames.send(((ifindex, heard), place)).ok()
    }
}

pub struct Taps {
    open: BTreeMap<(u32, ControlFrames), OpenTap>,
    /// By ifindex, for the links that have a tap for membership.
    inward: BTreeMap<u32, PacketSocket>,
    failed: BTreeMap<u32, io::Error>,
    sender: FrameSender,
    frames: mpsc::UnboundedReceiver<(Frame, OwnedSemaphorePermit)>,
}

struct OpenTap {
    socket: Arc<Watched<PacketSocket>>,
    reader: JoinHandle<Option<()>>,
}

impl Taps {
    pub fn new() -> Self {
        let (sender, frames) = mpsc::unbounded_channel();
        Self {
            open: BTreeMap::new(),
            inward: BTreeMap::new(),
            failed: BTreeMap::new(),
            sender: FrameSender {
                room: Arc::new(Semaphore::new(QUEUE)),
                frames: sender,
            },
            frames,
        }
    }

    pub fn set(&mut self, ifindex: u32, tap: Option<Tap>) {
        self.failed.remove(&ifindex);
        let Tap {
            membership,
            pim,
            probes,
            hellos,
        } = tap.unwrap_or_default();
        if !membership {
            self.inward.remove(&ifindex);
        } else if let Entry::Vacant(place) = self.inward.entry(ifindex)
            && let Ok(socket) = PacketSocket::inward_sender(ifindex)
        {
            // An agent that may not do this has no way inward either, and says so.
            place.insert(socket);
        }
        for (kind, is_wanted) in [
            (ControlFrames::Membership, membership),
            (ControlFrames::Pim, pim),
            (ControlFrames::Probes, probes),
            (HELLOS, hellos),
        ] {
            let old = self.open.remove(&(ifindex, kind));
            if !is_wanted {
                continue;
            }
            match old.map_or_else(|| OpenTap::new(ifindex, kind, self.sender.clone()), Ok) {
                Ok(open) => drop(self.open.insert((ifindex, kind), open)),
                Err(error) => {
                    warn!("cannot open a packet socket on interface #{ifindex}: {error}");
                    self.failed.insert(ifindex, error);
                }
            }
        }
    }

    pub fn problem(&self) -> Option<String> {
        let (ifindex, error) = self.failed.first_key_value()?;
        Some(format!(
            "No IGMP, MLD, PIM, probe or hello is heard on interface #{ifindex}, for its packet socket failed: {error}. Restart bierd with CAP_NET_RAW and enough file descriptors."
        ))
    }

    /// The protocols repeat themselves, so a frame that cannot be sent is like one lost on the way.
    pub fn send(&self, ifindex: u32, frame: &[u8]) {
        let mut sockets = self
            .open
            .range((ifindex, ControlFrames::Membership)..=(ifindex, HELLOS));
        let socket = match ifindex & INWARD {
            0 => sockets.next().map(|(_, tap)| tap.socket.get_ref()),
            _ => self.inward.get(&(ifindex & !INWARD)),
        };
        let send = |socket: &PacketSocket| socket.send([frame].into_iter());
        // A link that has been down leaves an error behind, which the first call collects.
        if let Some(socket) = socket
            && let Err(error) = send(socket).or_else(|_| send(socket))
        {
            debug!("cannot send on interface #{ifindex}: {error}");
        }
    }

    /// Waits for one frame or more. Cancelling this loses nothing.
    pub async fn next(&mut self) -> Vec<Frame> {
        let mut frames = Vec::new();
        self.frames.recv_many(&mut frames, QUEUE).await;
        frames.into_iter().map(|(frame, _place)| frame).collect()
    }
}

impl OpenTap {
    fn new(ifindex: u32, kind: ControlFrames, sender: FrameSender) -> io::Result<Self> {
        let socket = Arc::new(Watched::new(tap::open(ifindex, kind)?)?);
        Ok(Self {
            reader: tokio::spawn(read(ifindex, kind, socket.clone(), sender)),
            socket,
        })
    }
}

impl Drop for OpenTap {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

async fn read(
    ifindex: u32,
    kind: ControlFrames,
    socket: Arc<Watched<PacketSocket>>,
    sender: FrameSender,
) -> Option<()> {
    let mut buffer = vec![0; LARGEST_FRAME];
    loop {
        for _ in 0..FRAMES_PER_LOOK {
            let receive = |tap: &PacketSocket| match tap.receive_one(&mut buffer)? {
                (frame, false) => Ok(Heard::Frame(frame.into())),
                (frame, true) => Ok(Heard::LocalFrame(frame.into())),
            };
            // An error says once that the link went down. The socket works again when it comes up.
            if let Ok(heard) = socket.async_io(Interest::READABLE, receive).await {
                sender.push(ifindex, heard).await?;
            }
        }
        let (_, lost) = socket.get_ref().take_statistics().unwrap_or_default();
        if lost > 0 && matches!(kind, ControlFrames::Membership | ControlFrames::Pim) {
            sender.push(ifindex, Heard::Overflow(lost)).await?;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;
    use std::time::Duration;

    use nix::sched::{CloneFlags, unshare};

    use super::*;

    /// Only as much of IGMP as the socket's filter looks at.
    fn frame(length: usize) -> Vec<u8> {
        let mut frame = vec![0; length];
        (frame[12], frame[23]) = (0x08, 2);
        frame
    }

    #[tokio::test]
    async fn a_flood_comes_in_small_batches_and_another_link_gets_its_turn() {
        unshare(CloneFlags::CLONE_NEWNET).expect("this test needs to make a network namespace");
        // Asking makes Linux act on the new carrier now.
        let script = "echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
            ip link add va index 10 mtu 9000 type veth peer name vb index 11 mtu 9000
            ip link set va up; ip link set vb up; ip link show va; ip link show vb";
        let made = Command::new("sh").args(["-ec", script]).output().unwrap();
        assert!(made.status.success(), "{made:?}");
        let mut taps = Taps::new();
        let tap = Tap {
            membership: true,
            ..Tap::default()
        };
        taps.set(10, Some(tap));
        taps.set(11, Some(tap));
        (0..100).for_each(|_| taps.send(10, &frame(1500)));
        taps.send(10, &frame(9000));

        let mut links = Vec::new();
        while links.len() < 102 {
            let batch = tokio::time::timeout(Duration::from_secs(60), taps.next());
            let batch = batch.await.expect("every frame");
            if links.is_empty() {
                taps.send(11, &frame(60));
            }
            let length = |(_, heard): &Frame| match heard {
                Heard::Frame(frame) => frame.len(),
                _ => panic!("only frames that arrive"),
            };
            let bytes: usize = batch.iter().map(length).sum();
            assert!(bytes <= QUEUE || batch.len() == 1, "{bytes} bytes");
            links.extend(batch.iter().map(|(ifindex, _)| *ifindex));
        }
        assert!(links[..20].contains(&10), "{links:?}");
    }
}
