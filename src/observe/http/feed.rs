//! `/traffic`, and who may see plant data.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Frame;
use hyper::header::{self, HeaderMap};
use hyper::http::uri::Authority;
use tokio::time::{Instant, Sleep};

use super::ServerState;
use super::body::Body;
use crate::observe::lock;
use crate::observe::traffic::Reader;

/// A reader that has caught up looks again after this long, so that no bus spends a system call on waking it.
const POLL: Duration = Duration::from_millis(50);
/// An empty line tells a reader that the daemon lives, and shows the daemon that a reader has gone.
const HEARTBEAT: Duration = Duration::from_secs(2);

/// Says why this request may not see traffic, if it may not.
///
/// Another site's page, open in a browser on an allowed host, connects from an allowed address. It is recognised by
/// its `Origin` header or, if it has pointed its own name at this server (DNS rebinding), by its `Host` header.
pub fn check_access(state: &ServerState, host: IpAddr, headers: &HeaderMap) -> Result<(), String> {
    if !state.shows_traffic_to(host) {
        return Err(format!("{host} may not read the traffic; to allow it, add \"{host}\" to traffic_allow in [http]"));
    }
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let authority = text(header::HOST.as_str());
    if !authority.is_none_or(needs_no_lookup) {
        return Err("the traffic is shown only under the gateway's IP address or localhost, not under a name".into());
    }
    let is_own_origin = text(header::ORIGIN.as_str())
        .is_none_or(|origin| origin.split_once("://").is_some_and(|(_, origin)| Some(origin) == authority));
    if !is_own_origin || text("sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none")) {
        return Err("the traffic is not shown to a page from another site".into());
    }
    Ok(())
}

fn needs_no_lookup(authority: &str) -> bool {
    authority.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host();
        host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}

impl ServerState {
    fn shows_traffic_to(&self, host: IpAddr) -> bool {
        let config = lock(&self.config);
        config.allow.contains(host) && config.traffic_allow.contains(host)
    }
}

/// One JSON object to a line, for as long as the reader stays and is allowed.
pub fn body(state: Arc<ServerState>, host: IpAddr) -> Body {
    let (reader, pause) = (state.observer.traffic(), Box::pin(tokio::time::sleep(Duration::ZERO)));
    Feed { state, host, reader, pause, heartbeat: Instant::now() }.boxed_unsync()
}

struct Feed {
    state: Arc<ServerState>,
    host: IpAddr,
    reader: Reader,
    pause: Pin<Box<Sleep>>,
    heartbeat: Instant,
}

impl hyper::body::Body for Feed {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        loop {
            ready!(self.pause.as_mut().poll(cx));
            if !self.state.shows_traffic_to(self.host) {
                return Poll::Ready(None);
            }
            let (items, now) = (self.reader.read(), Instant::now());
            if items.is_empty() {
                self.pause.as_mut().reset(now + POLL);
            }
            if !items.is_empty() || now >= self.heartbeat {
                self.heartbeat = now + HEARTBEAT;
                let lines: Vec<_> = items.iter().filter_map(|item| crate::config::text::json(item).ok()).collect();
                return Poll::Ready(Some(Ok(Frame::data((lines.join("\n") + "\n").into()))));
            }
        }
    }
}
