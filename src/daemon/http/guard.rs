//! Who may ask the API, and for how long.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::header::{self, HeaderName, HeaderValue};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;

use super::error::Error;
use super::server::LocalAddress;
use crate::config::pce::Http;

/// From a request's headers to the start of its reply.
const REQUEST_TIME: Duration = Duration::from_secs(15);

/// The map runs its own scripts and no others, whatever a router calls itself.
const HEADERS: [(HeaderName, &str); 3] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
];

pub async fn admit(
    State(config): State<Arc<Http>>,
    Extension(local): Extension<LocalAddress>,
    request: Request,
    next: Next,
) -> Response {
    let (headers, is_change) = (request.headers(), !request.method().is_safe());
    let checked = check_host(&config, local, headers).and_then(|()| {
        if is_change {
            check_token(&config, headers)
        } else {
            Ok(())
        }
    });
    let mut response = match checked {
        Ok(()) => tokio::time::timeout(REQUEST_TIME, next.run(request))
            .await
            .unwrap_or_else(|_| {
                let cause =
                    format!("the request was not whole, or not answered, within {REQUEST_TIME:?}");
                Error::new(StatusCode::REQUEST_TIMEOUT, cause).into_response()
            }),
        Err(refusal) => refusal.into_response(),
    };
    let challenge = (response.status() == StatusCode::UNAUTHORIZED)
        .then_some((header::WWW_AUTHENTICATE, "Bearer"));
    for (name, value) in HEADERS.into_iter().chain(challenge) {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

/// A page from elsewhere must not reach the API through an operator's browser, not even by a name
/// that has been pointed at our address.
fn check_host(config: &Http, local: LocalAddress, headers: &HeaderMap) -> Result<(), Error> {
    let text = |name| {
        headers
            .get(name)
            .map(|value: &HeaderValue| value.to_str().unwrap_or_default())
    };
    let host = text(header::HOST).unwrap_or_default();
    let authority = host
        .parse::<Authority>()
        .map_err(|_| Error::bad("the request has no usable Host"))?;
    let name = authority.host().trim_matches(['[', ']']);
    let listed = config
        .hosts
        .iter()
        .chain(config.tls.iter().flat_map(|tls| &tls.server_name));
    let is_ours = name
        .parse::<IpAddr>()
        .is_ok_and(|address| address == local.0 || address.is_loopback())
        || listed
            .map(String::as_str)
            .chain(["localhost"])
            .any(|own| own.eq_ignore_ascii_case(name));
    if !is_ours {
        let cause =
            format!("the Host {name:?} is not this PCE's; if it is, add it to `hosts` in [http]");
        return Err(Error::new(StatusCode::FORBIDDEN, cause));
    }
    match text(header::ORIGIN) {
        Some(origin)
            if origin
                .split_once("://")
                .is_none_or(|(_, its)| !its.eq_ignore_ascii_case(host)) =>
        {
            Err(Error::new(
                StatusCode::FORBIDDEN,
                format!("the Origin {origin:?} is another site"),
            ))
        }
        _ => Ok(()),
    }
}

fn check_token(config: &Http, headers: &HeaderMap) -> Result<(), Error> {
    let Some(token) = &config.token_file else {
        return Err(Error::new(
            StatusCode::FORBIDDEN,
            "the API only reads, for [http] has no token-file",
        ));
    };
    let given = headers
        .get(header::AUTHORIZATION)
        .and_then(|value| value.to_str().ok()?.split_once(' '));
    match given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
        Some((_, given)) if given.trim().as_bytes().ct_eq(token.content.expose()).into() => Ok(()),
        Some(_) => Err(Error::new(StatusCode::UNAUTHORIZED, "the token is wrong")),
        None => Err(Error::new(
            StatusCode::UNAUTHORIZED,
            "a change needs the header Authorization: Bearer TOKEN",
        )),
    }
}
