//! Listening sockets, and who may use them.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::{self, Poll};

use anyhow::Context;
use ipnet::IpNet;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Instant;
use tokio_rustls::TlsAcceptor;
use tracing::{error, warn};

use super::pceps;
use crate::daemon::server::ACCEPT_PAUSE;
use crate::model::Secret;
use crate::model::stream::{Protocol, TlsIdentity};
use crate::sys::tcp::set_md5_key;

const BACKLOG: i32 = 1024;

#[derive(Clone, Debug, PartialEq)]
pub struct Listen {
    pub protocol: Protocol,
    pub address: SocketAddr,
    pub allow: Vec<IpNet>,
    /// The longest prefix that holds a peer gives its key.
    pub md5_keys: Vec<(IpNet, Secret)>,
    pub tls: Option<TlsIdentity>,
}

/// What a peer had to prove. Our own certificate is no part of it, so renewing that ends no session.
#[derive(PartialEq)]
pub struct Credentials {
    md5_key: Option<Secret>,
    ca: Option<Secret>,
}

impl Listen {
    /// Whether a connection to this local address comes here.
    pub(super) fn covers(&self, local: SocketAddr) -> bool {
        let ip = self.address.ip();
        self.address.port() == local.port()
            && (ip == local.ip() || ip.is_unspecified() && ip.is_ipv4() == local.is_ipv4())
    }

    /// `None` if the peer is not allowed.
    pub(super) fn credentials(&self, peer: IpAddr) -> Option<Credentials> {
        self.allow.iter().find(|allowed| allowed.contains(&peer))?;
        let keys = self.keys().filter(|(peers, _)| peers.contains(&peer));
        let key = keys.max_by_key(|(peers, _)| peers.prefix_len());
        Some(Credentials {
            md5_key: key.map(|(_, key)| key.clone()),
            ca: self.tls.as_ref().map(|tls| tls.ca.clone()),
        })
    }

    fn keys(&self) -> impl Iterator<Item = &(IpNet, Secret)> {
        self.md5_keys
            .iter()
            .filter(|(peers, _)| peers.addr().is_ipv4() == self.address.is_ipv4())
    }
}

/// A connection, with what its listener asks of it.
pub struct Incoming {
    pub socket: TcpStream,
    pub peer: IpAddr,
    pub protocol: Protocol,
    /// `None` if the peer is not allowed.
    pub credentials: Option<Credentials>,
    pub tls: Option<TlsAcceptor>,
}

struct Listener {
    config: Listen,
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
}

impl Listener {
    fn open(config: &Listen) -> anyhow::Result<Self> {
        let tls = config.tls.as_ref().map(pceps::server).transpose();
        let domain = Domain::for_address(config.address);
        let socket = Socket::new(domain, Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        if config.address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        for (peers, key) in config.keys() {
            set_md5_key(&socket, *peers, key.expose())?;
        }
        socket.bind(&config.address.into())?;
        socket.listen(BACKLOG)?;
        Ok(Self {
            config: config.clone(),
            tls: tls.map_err(anyhow::Error::msg)?,
            socket: TcpListener::from_std(socket.into())?,
        })
    }

    fn poll_accept(&self, context: &mut task::Context) -> Poll<io::Result<Incoming>> {
        self.socket
            .poll_accept(context)
            .map_ok(|(socket, remote)| Incoming {
                socket,
                peer: remote.ip(),
                protocol: self.config.protocol,
                credentials: self.config.credentials(remote.ip()),
                tls: self.tls.clone(),
            })
    }
}

#[derive(Default)]
pub struct Listeners {
    open: Vec<Listener>,
    paused_until: Option<Instant>,
}

impl Listeners {
    /// On an error the old listeners are put back.
    pub fn configure(&mut self, wanted: &[Listen]) -> anyhow::Result<()> {
        let old: Vec<_> = self.open.iter().map(|open| open.config.clone()).collect();
        self.replace(wanted).inspect_err(|_| {
            if let Err(error) = self.replace(&old) {
                error!("{error:#}");
            }
        })
    }

    /// A changed listener is opened anew, which drops a backlog accepted under the old keys.
    fn replace(&mut self, wanted: &[Listen]) -> anyhow::Result<()> {
        self.open.retain(|open| wanted.contains(&open.config));
        for config in wanted {
            if !self.open.iter().any(|open| open.config == *config) {
                let context = || format!("cannot listen on {}", config.address);
                self.open
                    .push(Listener::open(config).with_context(context)?);
            }
        }
        Ok(())
    }

    pub async fn accept(&mut self) -> Incoming {
        loop {
            if let Some(until) = self.paused_until {
                tokio::time::sleep_until(until).await;
                self.paused_until = None;
            }
            match self.any_connection().await {
                Ok(connection) => return connection,
                Err(error) => {
                    warn!("cannot accept a connection: {error}");
                    self.paused_until = Some(Instant::now() + ACCEPT_PAUSE);
                }
            }
        }
    }

    async fn any_connection(&mut self) -> io::Result<Incoming> {
        // The listeners take turns to be polled first, so that a busy one starves no other.
        if !self.open.is_empty() {
            self.open.rotate_left(1);
        }
        poll_fn(|context| {
            let mut polls = self.open.iter().map(|open| open.poll_accept(context));
            polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
        })
        .await
    }
}
