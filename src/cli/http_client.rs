//! Asks a running gateway over HTTP, for `status`, `monitor` and `health`.

mod response;

use std::io::{self, BufRead, Read};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::str::FromStr;
use std::{fmt, iter};

use hyper::StatusCode;

use self::response::{Body, Response, TIMEOUT};
use super::Failure;
use crate::config::text::Printable;
use crate::config::{DEFAULT_HTTP, parse};
use crate::link;
use crate::observe::Status;

const LONGEST_LINE: u64 = 64 * 1024;
const MOST_FAULTS: usize = 20;
const LONGEST_STATUS: u64 = 32 * 1024 * 1024;

#[derive(Clone, clap::Args)]
pub struct HttpClient {
    /// Where the gateway serves HTTP: `bind` in its [http] section
    #[arg(long, value_name = "HOST:PORT", default_value_t)]
    http: HttpAddress,
}

#[derive(Clone)]
struct HttpAddress {
    host: String,
    port: u16,
}

impl Default for HttpAddress {
    fn default() -> Self {
        Self::from(DEFAULT_HTTP)
    }
}

impl From<SocketAddr> for HttpAddress {
    fn from(address: SocketAddr) -> Self {
        Self { host: address.ip().to_string(), port: address.port() }
    }
}

impl FromStr for HttpAddress {
    type Err = String;

    /// Also takes the address as a browser shows it.
    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = parse::host_and_port(text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/'));
        let (host, port) =
            parsed.map_err(|_| format!("give a host and a port, such as {DEFAULT_HTTP} or [::1]:9502"))?;
        Ok(Self { host, port })
    }
}

impl fmt::Display for HttpAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&link::host_and_port(&self.host, self.port))
    }
}

impl fmt::Display for HttpClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.http.fmt(f)
    }
}

impl HttpClient {
    pub fn at(address: SocketAddr) -> Self {
        Self { http: address.into() }
    }

    /// The status, and its JSON as it came.
    pub fn status(&self) -> Result<(Status, String), Failure> {
        let mut json = String::new();
        self.get("/status")?.take(LONGEST_STATUS).read_to_string(&mut json).map_err(|error| self.lost(&error))?;
        Ok((serde_json::from_str(&json).map_err(|error| self.not_a_modgate(error))?, json))
    }

    /// The body of a successful response.
    pub fn get(&self, path: &str) -> Result<Body, Failure> {
        let stream = self.connect().map_err(|error| {
            Failure::Runtime(format!(
                "cannot reach a gateway at {self}: {error}. Check that modgate runs, and give the address of its \
                 [http] section with --http"
            ))
        })?;
        let response = response::get(stream, path).map_err(|error| {
            Failure::Runtime(format!(
                "{self} did not answer: {error}. Check that this is modgate's HTTP port, not its Modbus port, and \
                 that allow in its [http] section has this machine's address"
            ))
        })?;
        match response {
            Response::Http { status: StatusCode::OK, body, .. } => Ok(body),
            Response::Http { status: StatusCode::FORBIDDEN, mut body, .. } => {
                let why = read_line(&mut body).unwrap_or_default();
                Err(Failure::Runtime(format!("{self} refused: {}", Printable(why))))
            }
            Response::Http { status: StatusCode::SERVICE_UNAVAILABLE, mut body, .. } => {
                let lines = iter::from_fn(|| read_line(&mut body).ok()).take(MOST_FAULTS);
                let faults: String = lines.map(|line| format!("\n  {}", Printable(line))).collect();
                Err(Failure::Runtime(format!("{self} reports a fault:{faults}")))
            }
            Response::Http { status_line, .. } | Response::Malformed { status_line } => {
                Err(self.not_a_modgate(format_args!("it answered {status_line:?}")))
            }
        }
    }

    pub fn lost(&self, error: &io::Error) -> Failure {
        Failure::Runtime(format!("lost the gateway at {self}: {error}"))
    }

    pub fn not_a_modgate(&self, why: impl fmt::Display) -> Failure {
        let why = Printable(why);
        Failure::Runtime(format!("{self} is not a modgate of this version: {why}. Check the address in --http"))
    }

    /// Tries the host's addresses in turn.
    fn connect(&self) -> io::Result<TcpStream> {
        let mut failure = io::Error::other("the name has no address");
        for address in (self.http.host.as_str(), self.http.port).to_socket_addrs()? {
            match TcpStream::connect_timeout(&address, TIMEOUT) {
                Ok(stream) => return Ok(stream),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

/// One whole line, without its end.
pub fn read_line(reader: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    match reader.take(LONGEST_LINE).read_until(b'\n', &mut line) {
        Ok(_) if line.ends_with(b"\n") => Ok(String::from_utf8_lossy(&line).trim_end().into()),
        Ok(size) if size as u64 == LONGEST_LINE => Err(io::Error::other("it sent an endless line")),
        Ok(_) => Err(io::Error::other("it closed the connection")),
        Err(error) => Err(error),
    }
}
