//! The packet sockets through which the agent hears and sends control frames.
//!
//! Each link has its own socket and task. They take turns at one bounded queue, so a flood on one
//! link overflows that link's socket and delays no other.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use tokio::io::Interest;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tracing::{debug, warn};

use crate::model::network::Tap;
use crate::sys::tap::{TapSocket, Watched};

/// The most frames that are handled before the agent's other inputs get a turn.
const QUEUE: usize = 128;
const LARGEST_FRAME: usize = 65_536;

type Frame = (u32, Vec<u8>);

pub struct Taps {
    open: BTreeMap<u32, OpenTap>,
    failed: BTreeMap<u32, io::Error>,
    sender: mpsc::Sender<Frame>,
    frames: mpsc::Receiver<Frame>,
}

struct OpenTap {
    socket: Arc<Watched<TapSocket>>,
    selected: Tap,
    reader: JoinHandle<()>,
}

impl Taps {
    pub fn new() -> Self {
        let (sender, frames) = mpsc::channel(QUEUE);
        Self {
            open: BTreeMap::new(),
            failed: BTreeMap::new(),
            sender,
            frames,
        }
    }

    pub fn set(&mut self, ifindex: u32, tap: Option<Tap>) {
        self.failed.remove(&ifindex);
        let old = self.open.remove(&ifindex);
        let Some(tap) = tap else { return };
        let open = old.map_or_else(|| OpenTap::new(ifindex, self.sender.clone()), Ok);
        match open.and_then(|open| open.select(tap)) {
            Ok(open) => _ = self.open.insert(ifindex, open),
            Err(error) => {
                warn!("cannot open a packet socket on interface #{ifindex}: {error}");
                self.failed.insert(ifindex, error);
            }
        }
    }

    pub fn problem(&self) -> Option<String> {
        let (ifindex, error) = self.failed.first_key_value()?;
        Some(format!(
            "No IGMP, MLD or probe is heard on interface #{ifindex}, for its packet socket failed: {error}. Restart bierd with CAP_NET_RAW and enough file descriptors."
        ))
    }

    /// The protocols repeat themselves, so a frame that cannot be sent is like one lost on the way.
    pub fn send(&self, ifindex: u32, frame: &[u8]) {
        if let Some(tap) = self.open.get(&ifindex)
            && let Err(error) = tap.socket.get_ref().send(frame)
        {
            debug!("cannot send on interface #{ifindex}: {error}");
        }
    }

    /// Waits for one frame or more. Cancelling this loses nothing.
    pub async fn next(&mut self) -> Vec<Frame> {
        let mut frames = Vec::new();
        self.frames.recv_many(&mut frames, QUEUE).await;
        frames
    }
}

impl OpenTap {
    fn new(ifindex: u32, frames: mpsc::Sender<Frame>) -> io::Result<Self> {
        let socket = Arc::new(Watched::new(TapSocket::open(ifindex)?)?);
        Ok(Self {
            reader: tokio::spawn(read(ifindex, socket.clone(), frames)),
            selected: Tap::default(),
            socket,
        })
    }

    fn select(mut self, tap: Tap) -> io::Result<Self> {
        let socket = self.socket.get_ref();
        socket.select(tap.membership, tap.probes)?;
        if tap.membership != self.selected.membership {
            socket.set_all_multicast(tap.membership)?;
        }
        self.selected = tap;
        Ok(self)
    }
}

impl Drop for OpenTap {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

async fn read(ifindex: u32, socket: Arc<Watched<TapSocket>>, frames: mpsc::Sender<Frame>) {
    let mut buffer = vec![0; LARGEST_FRAME];
    loop {
        let received = socket.async_io(Interest::READABLE, |tap| tap.receive(&mut buffer));
        // An error says once that the link went down. The socket works again when it comes up.
        if let Ok(length) = received.await
            && frames
                .send((ifindex, buffer[..length].to_vec()))
                .await
                .is_err()
        {
            return;
        }
    }
}
