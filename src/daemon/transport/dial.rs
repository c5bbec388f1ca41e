//! Outgoing connections.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use tokio::net::{TcpSocket, TcpStream};

use super::pceps;
use super::pump::Connection;
use crate::model::stream::Dial;
use crate::sys::tcp::set_md5_key;

const CONNECT_TIME: Duration = Duration::from_secs(5);

pub async fn connect(dial: Dial) -> Result<Connection, String> {
    let tls = dial
        .tls
        .as_ref()
        .map(|identity| pceps::client(identity, dial.remote.ip()))
        .transpose()?;
    let socket = match tokio::time::timeout(CONNECT_TIME, from_best_port(&dial)).await {
        Ok(Ok(socket)) => socket,
        Ok(Err(error)) => return Err(format!("cannot connect: {error}")),
        // A segment with a wrong, missing or unexpected signature is dropped in silence (RFC 2385).
        Err(_) if dial.md5_key.is_some() => {
            return Err("no answer: the peer is down, or does not have the same MD5 key".into());
        }
        Err(_) => {
            return Err("no answer: the peer is down or filtered, or wants an MD5 key".into());
        }
    };
    Connection::secure(socket, tls).await
}

async fn from_best_port(dial: &Dial) -> io::Result<TcpStream> {
    if let Some(port) = dial.source_port {
        match from_port(dial, port).await {
            Err(error) if is_about_the_port(&error) => {}
            outcome => return outcome,
        }
    }
    from_port(dial, 0).await
}

fn is_about_the_port(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable | ErrorKind::PermissionDenied
    )
}

async fn from_port(dial: &Dial, port: u16) -> io::Result<TcpStream> {
    let (socket, any) = match dial.remote {
        SocketAddr::V4(_) => (TcpSocket::new_v4()?, Ipv4Addr::UNSPECIFIED.into()),
        SocketAddr::V6(_) => (TcpSocket::new_v6()?, Ipv6Addr::UNSPECIFIED.into()),
    };
    if let Some(key) = &dial.md5_key {
        set_md5_key(&socket, dial.remote.ip().into(), key.expose())?;
    }
    socket.set_reuseaddr(true)?;
    let source = dial.source_address.unwrap_or(any);
    socket
        .bind(SocketAddr::new(source, port))
        .map_err(|error| io::Error::new(error.kind(), format!("source {source}: {error}")))?;
    let stream = socket.connect(dial.remote).await?;
    // With no listener on this host, TCP connects a socket to itself if the two ports are equal.
    if stream.local_addr()? == dial.remote {
        socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        return Err(ErrorKind::AddrInUse.into());
    }
    Ok(stream)
}
