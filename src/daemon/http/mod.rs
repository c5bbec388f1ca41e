//! HTTP: Prometheus's metrics on either daemon, and on the PCE its API and its map.
//!
//! `server` accepts and bounds the clients, and `guard` judges who may ask what. The handlers in
//! `routes` put their questions to the event loop as the control socket's clients do, so a table goes
//! out a page at a time, at its reader's pace.

mod error;
mod guard;
mod metrics;
mod openapi;
mod queries;
mod routes;
mod server;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use axum::Router;
use axum::middleware::from_fn_with_state;
use axum::routing::get;

pub use self::server::HttpServer;
use self::server::Site;
use super::inbox::Inbox;
use super::transport::pceps;
use crate::config::pce::Http;

pub fn serve_metrics(address: SocketAddr, inbox: Inbox) -> anyhow::Result<HttpServer> {
    let router = Router::new().route("/metrics", get(metrics::scrape));
    let router = router.fallback(async || (axum::http::StatusCode::NOT_FOUND, "try /metrics\n"));
    let site = Site {
        router: router.with_state(inbox),
        tls: None,
        // A script may read a scrape until the connection ends.
        keeps_alive: false,
    };
    HttpServer::open(address, site).with_context(|| format!("cannot serve metrics on {address}"))
}

pub fn serve_api(config: &Http, inbox: Inbox) -> anyhow::Result<HttpServer> {
    let guard = from_fn_with_state(Arc::new(config.clone()), guard::admit);
    let site = Site {
        router: routes::router(inbox).layer(guard),
        tls: acceptor(config)?,
        keeps_alive: true,
    };
    HttpServer::open(config.listen, site)
        .with_context(|| format!("cannot serve HTTP on {}", config.listen))
}

pub fn acceptor(config: &Http) -> anyhow::Result<Option<tokio_rustls::TlsAcceptor>> {
    let acceptor = config.tls.as_ref().map(|tls| {
        pceps::acceptor(
            tls.ca.as_ref().map(|ca| &ca.content),
            &tls.certificate.content,
            &tls.key.content,
        )
    });
    acceptor
        .transpose()
        .map_err(anyhow::Error::msg)
        .context("http.tls")
}
