//! One HTTP exchange through hyper, for callers that block.

use std::error::Error;
use std::io::{self, BufRead, Read};
use std::net::{SocketAddr, TcpStream};
use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::{Buf, Bytes};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper::{Request, StatusCode, Version, header};
use hyper_util::rt::TokioIo;
use tokio::runtime::Runtime;
use tokio::time::timeout;
use tokio_util::io::InspectReader;

/// For a connection, and for each read. The feed has a heartbeat well within this.
pub const TIMEOUT: Duration = Duration::from_secs(10);
/// After Ctrl-Z, the timeout can end before the runtime has seen the bytes that came meanwhile.
const LAST_LOOK: Duration = Duration::from_millis(100);
const LONGEST_HEAD: usize = 64 * 1024;

pub enum Response {
    Http {
        status: StatusCode,
        status_line: String,
        body: Body,
    },
    /// A whole head came, but it is not valid HTTP.
    Malformed {
        status_line: String,
    },
}

/// Reads from the network only as fast as it is read itself.
pub struct Body {
    incoming: Incoming,
    unread: Bytes,
    runtime: Runtime,
}

/// The first bytes of the answer. hyper does not keep them, and they tell the user who answered.
#[derive(Clone, Default)]
struct Head(Arc<Mutex<Vec<u8>>>);

pub fn get(stream: TcpStream, path: &str) -> io::Result<Response> {
    // The gateway shows its traffic only to those who ask for it by address.
    let peer = stream.peer_addr()?;
    let host = SocketAddr::new(peer.ip(), peer.port()).to_string();
    let request = Request::get(path).version(Version::HTTP_10).header(header::HOST, host);
    let request = request.body(Empty::new()).map_err(io::Error::other)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let head = Head::default();
    match runtime.block_on(within_timeout(send(stream, request, head.clone())))? {
        Ok(response) => Ok(Response::Http {
            status: response.status(),
            status_line: head.status_line().unwrap_or_default(),
            body: Body { incoming: response.into_body(), unread: Bytes::new(), runtime },
        }),
        Err(error) => head.status_line().map(|status_line| Response::Malformed { status_line }).ok_or(error),
    }
}

async fn send(stream: TcpStream, request: Request<Empty<Bytes>>, head: Head) -> io::Result<hyper::Response<Incoming>> {
    stream.set_nonblocking(true)?;
    let stream = InspectReader::new(tokio::net::TcpStream::from_std(stream)?, move |bytes| head.record(bytes));
    let handshake = http1::Builder::new().max_buf_size(LONGEST_HEAD).handshake(TokioIo::new(stream));
    let (mut sender, connection) = handshake.await.map_err(explain)?;
    tokio::spawn(connection);
    sender.send_request(request).await.map_err(explain)
}

async fn within_timeout<T>(future: impl Future<Output = T>) -> io::Result<T> {
    let mut future = pin!(future);
    for limit in [TIMEOUT, LAST_LOOK] {
        if let Ok(output) = timeout(limit, &mut future).await {
            return Ok(output);
        }
    }
    Err(io::Error::other(format!("nothing came for {} s", TIMEOUT.as_secs())))
}

fn explain(error: hyper::Error) -> io::Error {
    let cause = std::iter::successors(error.source(), |&cause| cause.source());
    match cause.filter_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error()).next() {
        Some(code) => io::Error::from_raw_os_error(code),
        None if error.is_parse() => io::Error::other("what it sent is not HTTP"),
        None => io::Error::other("it closed the connection"),
    }
}

impl Head {
    fn record(&self, bytes: &[u8]) {
        let mut head = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let room = LONGEST_HEAD - head.len();
        head.extend(bytes.iter().take(room));
    }

    /// `None` unless the empty line that ends a head has come.
    fn status_line(&self) -> Option<String> {
        let head = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let head = String::from_utf8_lossy(&head);
        let mut lines = head.lines().map(str::trim_end);
        let first = lines.next()?;
        lines.any(str::is_empty).then(|| first.to_owned())
    }
}

impl BufRead for Body {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.unread.is_empty() {
            let Some(frame) = self.runtime.block_on(within_timeout(self.incoming.frame()))? else { break };
            self.unread = frame.map_err(explain)?.into_data().unwrap_or_default();
        }
        Ok(&self.unread)
    }

    fn consume(&mut self, size: usize) {
        self.unread.advance(size);
    }
}

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.fill_buf()?.read(buffer)?;
        self.consume(size);
        Ok(size)
    }
}
