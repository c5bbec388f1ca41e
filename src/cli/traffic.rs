//! `bierctl lab send` and `bierctl lab receive`.

use std::io::{self, ErrorKind, Write};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use nix::sys::signal::Signal;
use nix::sys::signalfd::{SfdFlags, SignalFd};
use serde_json::json;

use super::output::Output;
use super::render;
use crate::config::Seconds;
use crate::lab::traffic::{self, NUMBER, PORT, Tally};

const TICK: Duration = Duration::from_millis(50);

#[derive(Args)]
struct Channel {
    group: IpAddr,
    #[arg(long, default_value_t = PORT)]
    port: u16,
    /// [default: the one that the routing table gives]
    #[arg(long)]
    interface: Option<String>,
}

impl Channel {
    fn resolve(&self) -> Result<(SocketAddr, u32)> {
        ensure!(
            self.group.is_multicast(),
            "{} is not a multicast group",
            self.group
        );
        let index = |name: &str| {
            nix::net::if_::if_nametoindex(name)
                .with_context(|| format!("there is no interface {name}"))
        };
        let interface = self.interface.as_deref().map_or(Ok(0), index)?;
        Ok(((self.group, self.port).into(), interface))
    }

    fn explain(&self, error: io::Error) -> anyhow::Error {
        match error.raw_os_error() {
            Some(libc::ENODEV | libc::ENETUNREACH) if self.interface.is_none() => {
                anyhow!("this host has no route to the group; add one, or give --interface")
            }
            _ => error.into(),
        }
    }
}

#[derive(Args)]
pub struct Send {
    #[command(flatten)]
    channel: Channel,
    /// How many datagrams
    #[arg(long, default_value_t = 1000)]
    count: u32,
    /// Datagrams a second
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    /// Bytes of UDP payload
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u16).range(NUMBER as i64..))]
    size: u16,
    /// TTL or hop limit
    #[arg(long, default_value_t = 16)]
    ttl: u8,
}

#[derive(Args)]
pub struct Receive {
    #[command(flatten)]
    channel: Channel,
    /// Join this source only
    #[arg(long)]
    source: Option<IpAddr>,
    /// Expect datagrams 0 to COUNT-1: end at the last, and fail unless each came once, in order
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Leave the group and end after this long, or on Ctrl-C
    #[arg(long, default_value = "10", value_name = "SECONDS")]
    duration: Seconds,
}

pub fn send(options: &Send, output: Output) -> Result<()> {
    let (group, interface) = options.channel.resolve()?;
    let failed = || format!("cannot send to {group}");
    let socket = traffic::sender(group, interface, options.ttl.into())
        .map_err(|error| options.channel.explain(error))
        .with_context(failed)?;
    let start = Instant::now();
    for number in 0..options.count {
        let due = Duration::from_secs(number.into()) / options.rate;
        std::thread::sleep(due.saturating_sub(start.elapsed()));
        socket
            .send(&traffic::datagram(number.into(), options.size.into()))
            .with_context(failed)?;
    }
    output.print(&json!({ "sent": options.count }), render::any)
}

pub fn receive(options: &Receive, output: Output) -> Result<()> {
    let (group, interface) = options.channel.resolve()?;
    let alike = options
        .source
        .is_none_or(|source| source.is_ipv4() == group.is_ipv4());
    ensure!(alike, "the source and the group are of different families");
    let socket = traffic::receiver(options.source, group, interface)
        .map_err(|error| options.channel.explain(error))
        .with_context(|| format!("cannot join {}", group.ip()))?;
    let tally = listen(&socket, options).context("cannot receive")?;
    output.print(&json!(tally), render::any)?;
    ensure!(tally.received > 0, "nothing arrived");
    if let Some(count) = options.count {
        let whole = tally.received == count && tally.last == Some(count - 1) && tally.is_clean();
        ensure!(
            whole,
            "the {count} datagrams did not each arrive once and in order"
        );
    }
    Ok(())
}

/// Counts until the time is up, the last datagram has come, or the user interrupts.
fn listen(socket: &UdpSocket, options: &Receive) -> io::Result<Tally> {
    let endings = Signal::SIGINT | Signal::SIGTERM;
    endings.thread_block()?;
    let ending = SignalFd::with_flags(&endings, SfdFlags::SFD_NONBLOCK)?;
    let _ = writeln!(io::stderr(), "Joined {}.", options.channel.group);
    socket.set_read_timeout(Some(TICK))?;
    let mut deadline = Instant::now() + options.duration.0;
    let mut tally = Tally::default();
    let mut buffer = vec![0; usize::from(u16::MAX)];
    while Instant::now() < deadline && ending.read_signal()?.is_none() {
        match socket.recv(&mut buffer) {
            Ok(length) => tally.count(traffic::number_of(&buffer[..length]), Instant::now()),
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(error) => return Err(error),
        }
        if options
            .count
            .is_some_and(|count| tally.last >= Some(count - 1))
        {
            // Long enough for a copy of the last one to show.
            deadline = deadline.min(Instant::now() + 2 * TICK);
        }
    }
    Ok(tally)
}
