//! Asks a running gateway over HTTP, for `status`, `monitor` and `health`.

mod address;
mod response;

use std::io::{self, BufRead, Read};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::{fmt, iter};

use hyper::StatusCode;

use self::address::{Given, GivenParser, HttpAddress};
use self::response::{Body, Response};
use super::Failure;
use crate::config::Sources;
use crate::config::text::Printable;
use crate::observe::Status;

const LONGEST_LINE: u64 = 64 * 1024;
const MOST_FAULTS: usize = 20;
const LONGEST_STATUS: u64 = 32 * 1024 * 1024;

#[derive(Clone, clap::Args)]
pub struct HttpClient {
    /// Where the gateway serves HTTP [default: `bind` in [http] of its configuration, or else 127.0.0.1:9502]
    #[arg(long, value_name = "HOST:PORT", value_parser = GivenParser)]
    #[arg(default_value = "127.0.0.1:9502", hide_default_value = true)]
    http: Given,
    /// The gateway's configuration, to find that address in [default: /etc/modgate/modgate.toml]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[arg(skip)]
    chosen: OnceLock<HttpAddress>,
}

impl fmt::Display for HttpClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address().fmt(f)
    }
}

impl HttpClient {
    pub fn at(address: SocketAddr) -> Self {
        Self { http: Given(Some(address.into())), config: None, chosen: OnceLock::new() }
    }

    /// The status, and its JSON as it came.
    pub fn status(&self) -> Result<(Status, String), Failure> {
        let mut json = String::new();
        self.get("/status")?.take(LONGEST_STATUS).read_to_string(&mut json).map_err(|error| self.lost(&error))?;
        Ok((serde_json::from_str(&json).map_err(|error| self.not_a_modgate(error))?, json))
    }

    /// The body of a successful response.
    pub fn get(&self, path: &str) -> Result<Body, Failure> {
        let stream = self.address().connect().map_err(|error| {
            let first = self.configured().map(|first| format!("{first} or ")).unwrap_or_default();
            Failure::Runtime(format!(
                "cannot reach a gateway at {first}{self}: {error}. Check that modgate runs, and give the address of its \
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

    /// Without `--http`, the configured address if something listens there, and else the default.
    fn address(&self) -> &HttpAddress {
        self.chosen.get_or_init(|| {
            let configured = || self.configured().filter(|address| address.connect().is_ok());
            self.http.0.clone().or_else(configured).unwrap_or_default()
        })
    }

    /// A file that is broken or unreadable tells nothing, since a gateway may run all the same.
    fn configured(&self) -> Option<HttpAddress> {
        let bind = Sources { file: self.config.clone(), ..Sources::default() }.http_bind().ok()??;
        Some(bind.into()).filter(|address| self.http.0.is_none() && *address != HttpAddress::default())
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
