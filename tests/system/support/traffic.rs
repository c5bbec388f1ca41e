//! Hosts that send and receive numbered datagrams.

use std::ffi::OsString;
use std::net::{IpAddr, UdpSocket};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::Pid;
use nix::{setsockopt_impl, sockopt_impl};

use super::numbered::{self, PORT, Tally};
use super::{Node, ip, wait_for};

/// How long a stray or repeated datagram gets to show itself.
const SETTLE: Duration = Duration::from_millis(200);
/// A datagram too short to have a number.
const PROBE: &[u8] = b"probe";

impl Node {
    /// A sender on this host, with TTL 16 and 200 bytes of payload.
    pub fn sender(&self, group: &str) -> Sender {
        let (group, interface) = ((ip(group), PORT).into(), self.ifindex(self.interface));
        let socket = self
            .enter(|| numbered::sender(group, interface, 16))
            .expect("a sending socket");
        Sender {
            socket,
            size: 200,
            next: 0,
        }
    }

    /// The same, from one of the node's addresses.
    pub fn sender_from(&self, source: &str, group: &str) -> Sender {
        let socket = self.enter(|| UdpSocket::bind((ip(source), 0))).unwrap();
        let options = socket2::SockRef::from(&socket);
        options
            .bind_device(Some(self.interface.as_bytes()))
            .unwrap();
        match ip(group) {
            IpAddr::V4(_) => options.set_multicast_ttl_v4(16).unwrap(),
            IpAddr::V6(_) => options.set_multicast_hops_v6(16).unwrap(),
        }
        socket
            .connect((ip(group), PORT))
            .expect("a route to the group");
        Sender {
            socket,
            size: 200,
            next: 0,
        }
    }

    /// Joins a group from any source. Dropping the receiver leaves.
    pub fn join(&self, group: &str) -> Receiver {
        Receiver::new(self, None, ip(group), None)
    }

    pub fn join_source(&self, source: &str, group: &str) -> Receiver {
        Receiver::new(self, Some(ip(source)), ip(group), None)
    }

    pub fn join_except(&self, source: &str, group: &str) -> Receiver {
        Receiver::new(self, None, ip(group), Some(ip(source)))
    }
}

sockopt_impl!(
    BlockSourceV4,
    SetOnly,
    libc::IPPROTO_IP,
    libc::MCAST_BLOCK_SOURCE,
    OsString,
    sockopt::SetOsString
);
sockopt_impl!(
    BlockSourceV6,
    SetOnly,
    libc::IPPROTO_IPV6,
    libc::MCAST_BLOCK_SOURCE,
    OsString,
    sockopt::SetOsString
);

/// A thread that repeats a step until it is stopped or dropped.
pub(super) struct Worker<T> {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<T>>,
}

impl<T: Send + 'static> Worker<T> {
    pub fn spawn(mut state: T, mut step: impl FnMut(&mut T) + Send + 'static) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = thread::spawn(move || {
            while !stopped.load(Ordering::Relaxed) {
                step(&mut state);
            }
            state
        });
        Self {
            stop,
            thread: Some(thread),
        }
    }

    fn finish(mut self) -> T {
        self.stop.store(true, Ordering::Relaxed);
        self.thread
            .take()
            .unwrap()
            .join()
            .expect("a worker that did not panic")
    }
}

impl<T> Drop for Worker<T> {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// A veth queues a packet on the sender's CPU, so a sender that moves can overtake its own packets.
fn on_one_cpu(work: impl FnOnce()) {
    let this_thread = Pid::from_raw(0);
    let (allowed, mut present) = (sched_getaffinity(this_thread).unwrap(), CpuSet::new());
    present.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(this_thread, &present).unwrap();
    work();
    sched_setaffinity(this_thread, &allowed).unwrap();
}

/// Numbers its datagrams from 0, across all its bursts.
pub struct Sender {
    pub socket: UdpSocket,
    /// Bytes of payload, at least 8.
    pub size: usize,
    next: u64,
}

impl Sender {
    /// Sends probes, which receivers do not count, until each of these has had a fresh one.
    #[track_caller]
    pub fn reach(&self, receivers: &[&Receiver]) {
        let probes = || {
            receivers
                .iter()
                .map(|receiver| receiver.heard.lock().unwrap().probes)
                .collect::<Vec<_>>()
        };
        let before = probes();
        let probe = || {
            self.socket.send(PROBE).expect("a probe to be sent");
            probes()
                .iter()
                .zip(&before)
                .map(|(now, before)| now > before)
                .collect::<Vec<_>>()
        };
        wait_for("traffic to reach every receiver", probe, |reached| {
            !reached.contains(&false)
        });
    }

    /// Sends a burst of at most 10,000 a second, and returns its numbers.
    pub fn send(&mut self, count: u64) -> Range<u64> {
        let first = self.next;
        on_one_cpu(|| {
            for sent in 1..=count {
                self.send_one();
                if sent % 10 == 0 {
                    thread::sleep(Duration::from_millis(1));
                }
            }
        });
        first..self.next
    }

    /// Sends this many datagrams in one system call, as one GSO packet.
    pub fn send_coalesced(&mut self, count: u64) -> Range<u64> {
        let numbers = self.next..self.next + count;
        let all: Vec<u8> = numbers
            .clone()
            .flat_map(|number| numbered::datagram(number, self.size))
            .collect();
        let set_size =
            |size: usize| setsockopt(&self.socket, sockopt::UdpGsoSegment, &(size as i32)).unwrap();
        set_size(self.size);
        self.socket.send(&all).expect("a GSO packet to be sent");
        set_size(0);
        self.next = numbers.end;
        numbers
    }

    /// Goes on sending in the background, at up to `rate` datagrams a second.
    pub fn stream(self, rate: u32) -> Stream {
        let first = self.next;
        let worker = Worker::spawn(self, move |sender| {
            sender.send_one();
            thread::sleep(Duration::from_secs(1) / rate);
        });
        Stream { first, worker }
    }

    /// The same, as fast as it can.
    pub fn flood(self) -> Stream {
        let first = self.next;
        let worker = Worker::spawn(self, Self::send_one);
        Stream { first, worker }
    }

    fn send_one(&mut self) {
        self.socket
            .send(&numbered::datagram(self.next, self.size))
            .expect("a datagram to be sent");
        self.next += 1;
    }
}

pub struct Stream {
    first: u64,
    worker: Worker<Sender>,
}

impl Stream {
    /// Returns the numbers that were sent.
    pub fn stop(self) -> Range<u64> {
        self.first..self.worker.finish().next
    }
}

#[derive(Default)]
struct Heard {
    tally: Tally,
    probes: u64,
}

/// A joined socket, read in the background. It takes all that it hears for one numbered stream.
pub struct Receiver {
    what: String,
    heard: Arc<Mutex<Heard>>,
    _reader: Worker<Vec<u8>>,
}

impl Receiver {
    fn new(host: &Node, source: Option<IpAddr>, group: IpAddr, except: Option<IpAddr>) -> Self {
        let interface = host.ifindex(host.interface);
        let socket = host.enter(|| numbered::receiver(source, (group, PORT).into(), interface));
        let socket = socket.expect("a joined socket");
        match except.map(|source| numbered::source_request(interface, source, group)) {
            Some(request) if group.is_ipv4() => {
                setsockopt(&socket, BlockSourceV4, &request).unwrap()
            }
            Some(request) => setsockopt(&socket, BlockSourceV6, &request).unwrap(),
            None => {}
        }
        socket
            .set_read_timeout(Some(Duration::from_millis(50)))
            .unwrap();
        let heard = Arc::new(Mutex::new(Heard::default()));
        let shared = heard.clone();
        let reader = Worker::spawn(vec![0; 1 << 16], move |buffer| {
            if let Ok(length) = socket.recv(buffer) {
                let mut heard = shared.lock().unwrap();
                match &buffer[..length] {
                    PROBE => heard.probes += 1,
                    bytes => heard
                        .tally
                        .count(numbered::number_of(bytes), Instant::now()),
                }
            }
        });
        Self {
            what: format!("{group} at {}", host.name()),
            heard,
            _reader: reader,
        }
    }

    /// What has arrived since the join, or since the last `take` or `expect`.
    pub fn tally(&self) -> Tally {
        self.heard.lock().unwrap().tally.clone()
    }

    /// The tally, which then starts afresh.
    pub fn take(&self) -> Tally {
        std::mem::take(&mut self.heard.lock().unwrap().tally)
    }

    /// Waits until this many more datagrams have arrived.
    #[track_caller]
    pub fn wait_more(&self, count: u64) {
        let wanted = self.tally().received + count;
        wait_for(
            &self.what,
            || self.tally().received,
            |&received| received >= wanted,
        );
    }

    /// Asserts that exactly these numbers arrive, each once, intact and in order.
    #[track_caller]
    pub fn expect(&self, numbers: Range<u64>) {
        let tally = self.expect_in_any_order(numbers);
        assert_eq!(tally.reordered, 0, "{}: {tally:?}", self.what);
    }

    /// The same, for packets that may have come by two ways.
    #[track_caller]
    pub fn expect_in_any_order(&self, numbers: Range<u64>) -> Tally {
        assert!(!numbers.is_empty(), "nothing was sent");
        let last = Some(numbers.end - 1);
        wait_for(
            &format!("{numbers:?} of {}", self.what),
            || self.tally(),
            |tally| tally.last >= last,
        );
        thread::sleep(SETTLE);
        let tally = self.take();
        let whole = tally.lost + tally.duplicated + tally.damaged == 0
            && (tally.first, tally.last) == (Some(numbers.start), last);
        assert!(whole, "{}: expected {numbers:?}, got {tally:?}", self.what);
        tally
    }

    /// Forgets all that has arrived, or is about to.
    pub fn start_afresh(&self) {
        thread::sleep(SETTLE);
        self.take();
    }

    /// Asserts that nothing has arrived. Call it once another receiver or a counter has shown that
    /// the traffic has passed.
    #[track_caller]
    pub fn expect_nothing(&self) {
        thread::sleep(SETTLE);
        assert_eq!(
            self.take(),
            Tally::default(),
            "{} should be quiet",
            self.what
        );
    }
}
