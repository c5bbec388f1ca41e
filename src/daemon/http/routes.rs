//! What each URL of the PCE does.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::rejection::{JsonRejection, QueryRejection};
use axum::extract::{DefaultBodyLimit, Query, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response as HttpResponse};
use axum::routing::{MethodRouter, get, post};
use axum::{Extension, Json, Router};
use futures_util::{Stream, TryStreamExt, stream};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::Semaphore;

use super::error::Error;
use super::queries::{EventsQuery, Named, NewPath, Optimize, Place, TableQuery, WhyQuery};
use super::{metrics, openapi};
use crate::api::pce::{TreeRow, TreeState};
use crate::api::{Filter, ManualPath, Reply, Request, Table, check_packet};
use crate::bier::Flow;
use crate::daemon::inbox::{Inbox, Question, Response};
use crate::daemon::log::Monitor;

const LONGEST_BODY: usize = 256 << 10;
/// Streams of events stay for ever, so they may not take every place.
const MOST_STREAMS: usize = 32;
/// A new path's reply waits so many times so long for its trees.
const PATH_POLLS: u32 = 60;
const PATH_POLL: Duration = Duration::from_millis(50);

const MAP: [(&str, &str, &str); 6] = [
    (
        "/",
        "text/html; charset=utf-8",
        include_str!("map/index.html"),
    ),
    ("/map.css", "text/css", include_str!("map/map.css")),
    ("/main.js", "text/javascript", include_str!("map/main.js")),
    ("/model.js", "text/javascript", include_str!("map/model.js")),
    (
        "/layout.js",
        "text/javascript",
        include_str!("map/layout.js"),
    ),
    (
        "/drawing.js",
        "text/javascript",
        include_str!("map/drawing.js"),
    ),
];

type Answer = Result<HttpResponse, Error>;
type InQuery<T> = Result<Query<T>, QueryRejection>;
type InBody<T> = Result<Json<T>, JsonRejection>;

pub fn router(inbox: Inbox) -> Router {
    let mut router = Router::new()
        .route("/metrics", get(metrics::scrape))
        .route(
            "/api/v1/openapi.json",
            get(async || Json(openapi::description())),
        )
        .route(
            "/api/v1/status",
            get(async |State(inbox)| answer(&inbox, Request::Status).await),
        )
        .route("/api/v1/why", get(why))
        .route(
            "/api/v1/events",
            get(events).layer(Extension(Arc::new(Semaphore::new(MOST_STREAMS)))),
        )
        .route("/api/v1/paths", post(add_path).delete(delete_path))
        .route(
            "/api/v1/drains",
            get(drain_progress).post(drain).delete(undrain),
        )
        .route(
            "/api/v1/optimize",
            get(async |State(inbox)| answer(&inbox, Request::OptimizeProgress).await)
                .post(optimize),
        );
    for (name, table) in openapi::TABLES {
        router = router.route(&format!("/api/v1/{name}"), table_route(table));
    }
    for (path, kind, text) in MAP {
        router = router.route(path, get(async move || ([(CONTENT_TYPE, kind)], text)));
    }
    router
        .fallback(async || {
            Error::new(
                StatusCode::NOT_FOUND,
                "there is no such URL; see /api/v1/openapi.json",
            )
        })
        .method_not_allowed_fallback(async || {
            Error::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "this URL does not take that method; see /api/v1/openapi.json",
            )
        })
        .layer(DefaultBodyLimit::max(LONGEST_BODY))
        .with_state(inbox)
}

fn table_route(table: Table) -> MethodRouter<Inbox> {
    get(async move |State(inbox), query: InQuery<TableQuery>| {
        let filter = query?.0.into();
        answer(&inbox, Request::Show { table, filter }).await
    })
}

async fn ask(inbox: &Inbox, request: Request) -> Result<Body, Error> {
    let response = inbox.ask(|asker| Question::Request(request, asker)).await;
    match response.ok_or_else(Error::stopping)? {
        Response::Whole(Reply::Error(cause)) => Err(Error::bad(cause)),
        // A config can be megabytes, which the event loop's thread has no time to write out.
        Response::Whole(Reply::Ok(value)) => {
            tokio::task::spawn_blocking(move || value.to_string().into())
                .await
                .map_err(|_| Error::stopping())
        }
        Response::Table(listing) => Ok(Body::from_stream(
            inbox.clone().pages(listing).map_ok(Bytes::from),
        )),
    }
}

async fn answer(inbox: &Inbox, request: Request) -> Answer {
    Ok((
        [(CONTENT_TYPE, "application/json")],
        ask(inbox, request).await?,
    )
        .into_response())
}

/// For a reply that is known to be small.
async fn fetch<T: DeserializeOwned>(inbox: &Inbox, request: Request) -> Result<T, Error> {
    let bytes = axum::body::to_bytes(ask(inbox, request).await?, usize::MAX).await;
    serde_json::from_slice(&bytes.map_err(|_| Error::stopping())?).map_err(|_| Error::stopping())
}

async fn why(State(inbox): State<Inbox>, query: InQuery<WhyQuery>) -> Answer {
    let (source, group, rd) = match query?.0 {
        WhyQuery {
            name: None,
            source: Some(source),
            group: Some(group),
            rd,
        } => (source, group, rd.unwrap_or_default()),
        WhyQuery {
            name: Some(name),
            source: None,
            group: None,
            rd: None,
        } => {
            let flow: Flow = fetch(&inbox, Request::Resolve { name }).await?;
            (flow.source.addr(), flow.group.addr(), flow.rd)
        }
        _ => return Err(Error::bad("give source and group, or else a name")),
    };
    check_packet(source, group).map_err(Error::bad)?;
    answer(
        &inbox,
        Request::Why {
            source,
            group,
            rd,
            follow: true,
        },
    )
    .await
}

async fn events(
    Extension(places): Extension<Arc<Semaphore>>,
    query: InQuery<EventsQuery>,
) -> Result<Sse<impl Stream<Item = Result<Event, Infallible>>>, Error> {
    let monitor = Monitor::new(query?.debug);
    let full = |_| {
        Error::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("{MOST_STREAMS} streams of events are open already"),
        )
    };
    let place = places.try_acquire_owned().map_err(full)?;
    let events = stream::unfold((monitor, place), async |(mut monitor, place)| {
        let event = Event::default().data(monitor.next().await?.to_string());
        Some((Ok(event), (monitor, place)))
    });
    // A write is how a client that has gone is noticed.
    Ok(Sse::new(events).keep_alive(KeepAlive::new().interval(Duration::from_secs(2))))
}

async fn add_path(State(inbox): State<Inbox>, body: InBody<NewPath>) -> Answer {
    let Json(new) = body?;
    let flow =
        ManualPath::flow(new.rd, new.source.map(|it| it.0), new.group.0).map_err(Error::bad)?;
    let booking = ManualPath::booking(new.bandwidth, new.priority).map_err(Error::bad)?;
    let names = new.ingress.iter().chain(&new.egress).cloned().collect();
    let mut egress: Vec<_> = fetch(&inbox, Request::FindRouters { names }).await?;
    let ingress = new.ingress.map(|_| egress.remove(0));
    let path = ManualPath {
        name: new.name,
        flow,
        sub_domain: new.sub_domain,
        ingress,
        egress,
        objective: new.objective,
        booking,
    };
    fetch::<String>(&inbox, Request::PathAdd(path)).await?;

    let filter = Filter {
        source: Some(flow.source),
        group: Some(flow.group),
        limit: Some(1024),
        ..Filter::default()
    };
    let (mut trees, mut states) = (Value::Null, Vec::new());
    for _ in 0..PATH_POLLS {
        tokio::time::sleep(PATH_POLL).await;
        trees = fetch(
            &inbox,
            Request::Show {
                table: Table::Paths,
                filter: filter.clone(),
            },
        )
        .await?;
        let rows = Vec::<TreeRow>::deserialize(&trees).unwrap_or_default();
        states = Vec::from_iter(
            rows.into_iter()
                .map(|row| (row.state, row.problem.is_some())),
        );
        if !states.is_empty() && states.iter().all(|(state, _)| *state != TreeState::Pending) {
            break;
        }
    }
    let is_served =
        !states.is_empty() && states.iter().all(|state| *state == (TreeState::Up, false));
    Ok((
        if is_served {
            StatusCode::CREATED
        } else {
            StatusCode::ACCEPTED
        },
        Json(trees),
    )
        .into_response())
}

async fn delete_path(State(inbox): State<Inbox>, query: InQuery<Named>) -> Answer {
    answer(
        &inbox,
        Request::PathDel {
            name: query?.0.name,
        },
    )
    .await
}

async fn drain(State(inbox): State<Inbox>, body: InBody<Place>) -> Answer {
    let Place { router, peer } = body?.0;
    answer(&inbox, Request::Drain { router, peer }).await
}

async fn drain_progress(State(inbox): State<Inbox>, query: InQuery<Place>) -> Answer {
    let Place { router, peer } = query?.0;
    answer(&inbox, Request::DrainProgress { router, peer }).await
}

async fn undrain(State(inbox): State<Inbox>, query: InQuery<Place>) -> Answer {
    let Place { router, peer } = query?.0;
    answer(&inbox, Request::Undrain { router, peer }).await
}

async fn optimize(
    State(inbox): State<Inbox>,
    body: Result<Option<Json<Optimize>>, JsonRejection>,
) -> Answer {
    let Optimize {
        source,
        group,
        name,
        dry_run,
    } = body?.map(|body| body.0).unwrap_or_default();
    let [source, group] = [source, group].map(|prefix| prefix.map(|prefix| prefix.0));
    let filter = Filter {
        source,
        group,
        name,
        ..Filter::default()
    };
    answer(&inbox, Request::Optimize { filter, dry_run }).await
}
