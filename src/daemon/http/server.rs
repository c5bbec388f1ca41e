//! Accepts HTTP clients, and bounds their number and their time.

use std::io;
use std::net::{IpAddr, Shutdown, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use socket2::{SockRef, Socket};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::error::Error;
use crate::daemon::server::{Clients, Server};

const MOST_CLIENTS: usize = 64;
/// Those that are only being told that there is no room. Any more wait to be accepted.
const MOST_REFUSED: usize = 64;
const LONGEST_HEAD: usize = 16 << 10;
/// For a handshake, for a request's headers, and between two requests.
const HEAD_TIME: Duration = Duration::from_secs(10);
/// For a client that takes nothing of what is sent.
const STALL_TIME: Duration = Duration::from_secs(30);
/// A browser opens its stream of events again by itself.
const LONGEST_CONNECTION: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct Site {
    pub router: Router,
    pub tls: Option<TlsAcceptor>,
    /// A connection may carry more than one request.
    pub keeps_alive: bool,
}

/// The address that a client has connected to.
#[derive(Clone, Copy)]
pub struct LocalAddress(pub IpAddr);

/// Dropping it ends its connections too, so that none keeps an old token or certificate.
pub struct HttpServer {
    socket: Socket,
    _server: Server,
    _alive: watch::Sender<()>,
}

impl HttpServer {
    pub fn open(address: SocketAddr, site: Site) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let socket = listener.try_clone()?.into();
        let (listener, (alive, ended)) = (TcpListener::from_std(listener)?, watch::channel(()));
        let server = Server::spawn(async move {
            let mut clients = Clients::at_most(MOST_CLIENTS + MOST_REFUSED);
            let places = Arc::new(Semaphore::new(MOST_CLIENTS));
            loop {
                let client = listener.accept().await.map(|(stream, _)| {
                    let (site, places, mut ended) = (site.clone(), places.clone(), ended.clone());
                    async move {
                        tokio::select! {
                            served = timeout(LONGEST_CONNECTION, serve(stream, site, &places)) => served?,
                            _ = ended.changed() => Ok(()),
                        }
                    }
                });
                clients.serve(client).await;
            }
        });
        Ok(Self {
            socket,
            _server: server,
            _alive: alive,
        })
    }
}

impl Drop for HttpServer {
    fn drop(&mut self) {
        // This frees the port at once, whereas the task closes its socket some time later.
        let _ = self.socket.shutdown(Shutdown::Read);
    }
}

async fn serve(stream: TcpStream, site: Site, places: &Semaphore) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_user_timeout(Some(STALL_TIME))?;
    let place = places.try_acquire();
    let router = if place.is_ok() {
        site.router.layer(Extension(LocalAddress(
            stream.local_addr()?.ip().to_canonical(),
        )))
    } else {
        let cause = || format!("{MOST_CLIENTS} clients are connected already");
        Router::new().fallback(async move || Error::new(StatusCode::SERVICE_UNAVAILABLE, cause()))
    };
    let may_stay = site.keeps_alive && place.is_ok();
    match site.tls {
        Some(tls) => {
            converse(
                timeout(HEAD_TIME, tls.accept(stream)).await??,
                router,
                may_stay,
            )
            .await
        }
        None => converse(stream, router, may_stay).await,
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
    may_stay: bool,
) -> io::Result<()> {
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIME);
    builder
        .keep_alive(may_stay)
        .half_close(true)
        .max_buf_size(LONGEST_HEAD)
        .title_case_headers(true);
    let connection =
        builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    connection.await.map_err(io::Error::other)
}
