//! What each path answers.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::{Method, Request, Response, StatusCode};

use super::body::{self, Body};
use super::{ServerState, feed};
use crate::config::text::Printable;

pub const FEED: &str = "/traffic";
pub const HEALTH: &str = "/healthz";
/// The page may run its own script and style and ask this server, and nothing else.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
const TEXT: &str = "text/plain; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn respond(state: &Arc<ServerState>, host: IpAddr, request: &Request<Incoming>) -> Response<Body> {
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        let mut response = refusal(StatusCode::METHOD_NOT_ALLOWED, "modgate's HTTP interface is read-only: use GET");
        response.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
        return response;
    }
    let observer = &state.observer;
    match request.uri().path() {
        "/metrics" => content(METRICS, body::in_parts(observer.metrics(Instant::now()))),
        HEALTH => probe(&observer.health_faults()),
        "/readyz" => probe(&observer.link_faults()),
        "/status" => {
            let mut status = observer.status();
            status.traffic = status.traffic.filter(|_| feed::check_access(state, host, request.headers()).is_ok());
            match crate::config::text::json(&status) {
                Ok(json) => content("application/json", body::whole(json + "\n")),
                Err(error) => refusal(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
            }
        }
        FEED => match feed::check_access(state, host, request.headers()) {
            Ok(()) => content("application/x-ndjson", feed::body(state.clone(), host)),
            Err(why) => refusal(StatusCode::FORBIDDEN, &why),
        },
        "/" => content("text/html; charset=utf-8", body::whole(include_str!("../page/index.html"))),
        "/page.css" => content("text/css; charset=utf-8", body::whole(include_str!("../page/page.css"))),
        "/page.js" => content(SCRIPT, body::whole(include_str!("../page/page.js"))),
        "/buses.js" => content(SCRIPT, body::whole(include_str!("../page/buses.js"))),
        "/clients.js" => content(SCRIPT, body::whole(include_str!("../page/clients.js"))),
        "/elements.js" => content(SCRIPT, body::whole(include_str!("../page/elements.js"))),
        "/plot.js" => content(SCRIPT, body::whole(include_str!("../page/plot.js"))),
        "/text.js" => content(SCRIPT, body::whole(include_str!("../page/text.js"))),
        "/traffic.js" => content(SCRIPT, body::whole(include_str!("../page/traffic.js"))),
        "/icon.svg" => content("image/svg+xml", body::whole(include_str!("../page/icon.svg"))),
        _ => refusal(
            StatusCode::NOT_FOUND,
            "no such page: there are /, /status, /traffic, /metrics, /healthz and /readyz",
        ),
    }
}

/// For the gateway's own machine, if `allow` leaves it out.
pub fn not_allowed(host: IpAddr) -> Response<Body> {
    let why = format!("{host} may ask only {HEALTH}; to let it in, add \"{host}\" to allow in its [http] section");
    refusal(StatusCode::FORBIDDEN, &why)
}

fn probe(faults: &[String]) -> Response<Body> {
    if faults.is_empty() {
        return content(TEXT, body::whole("ok\n"));
    }
    let lines: Vec<_> = faults.iter().map(|fault| Printable(fault).to_string()).collect();
    refusal(StatusCode::SERVICE_UNAVAILABLE, &lines.join("\n"))
}

fn refusal(status: StatusCode, why: &str) -> Response<Body> {
    let mut response = content(TEXT, body::whole(format!("{why}\n")));
    *response.status_mut() = status;
    response
}

fn content(media_type: &'static str, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
