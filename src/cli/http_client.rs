//! Asks a running gateway over HTTP, for `status`, `monitor` and `health`.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;
use std::{fmt, iter};

use super::Failure;
use crate::config::text::Printable;
use crate::config::{DEFAULT_HTTP, parse};
use crate::observe::Status;

/// For a connection, and for each read. The feed has a heartbeat well within this.
const TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_LINE: u64 = 64 * 1024;
const MOST_HEADERS: usize = 100;
const MOST_FAULTS: usize = 20;
const LONGEST_STATUS: u64 = 32 * 1024 * 1024;

#[derive(Clone, clap::Args)]
pub struct HttpClient {
    /// Where the gateway serves HTTP: `bind` in its [http] section
    #[arg(long, value_name = "HOST:PORT", default_value_t)]
    http: HttpAddress,
}

#[derive(Clone)]
struct HttpAddress(String, u16);

impl Default for HttpAddress {
    fn default() -> Self {
        Self(DEFAULT_HTTP.ip().to_string(), DEFAULT_HTTP.port())
    }
}

impl FromStr for HttpAddress {
    type Err = String;

    /// Also takes the address as a browser shows it.
    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = parse::host_and_port(text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/'));
        let (host, port) =
            parsed.map_err(|_| format!("give a host and a port, such as {DEFAULT_HTTP} or [::1]:9502"))?;
        Ok(Self(host, port))
    }
}

impl fmt::Display for HttpAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(host, port) = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

impl fmt::Display for HttpClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.http.fmt(f)
    }
}

impl HttpClient {
    pub fn at(address: SocketAddr) -> Self {
        Self { http: HttpAddress(address.ip().to_string(), address.port()) }
    }

    /// The status, and its JSON as it came.
    pub fn status(&self) -> Result<(Status, String), Failure> {
        let mut json = String::new();
        self.get("/status")?.take(LONGEST_STATUS).read_to_string(&mut json).map_err(|error| self.lost(&error))?;
        Ok((serde_json::from_str(&json).map_err(|error| self.not_a_modgate(error))?, json))
    }

    /// The body of a successful response. In HTTP/1.0 it has no chunks, and ends with the connection.
    pub fn get(&self, path: &str) -> Result<BufReader<TcpStream>, Failure> {
        let mut response = self.send(path).map_err(|error| {
            Failure::Runtime(format!(
                "cannot reach a gateway at {self}: {error}. Check that modgate runs, and give the address of its \
                 [http] section with --http"
            ))
        })?;
        let head = iter::repeat_with(|| read_line(&mut response)).take(MOST_HEADERS);
        let head: Vec<_> = head
            .take_while(|line| !line.as_ref().is_ok_and(String::is_empty))
            .collect::<Result<_, _>>()
            .map_err(|error| {
                Failure::Runtime(format!(
                    "{self} did not answer: {error}. Check that this is modgate's HTTP port, not its Modbus port, and \
                 that allow in its [http] section has this machine's address"
                ))
            })?;
        let status = head.first().map_or("", String::as_str);
        match status.split(' ').nth(1) {
            Some("200") => Ok(response),
            Some("403") => {
                let why = read_line(&mut response).unwrap_or_default();
                Err(Failure::Runtime(format!("{self} refused: {}", Printable(why))))
            }
            Some("503") => {
                let lines = iter::from_fn(|| read_line(&mut response).ok()).take(MOST_FAULTS);
                let faults: String = lines.map(|line| format!("\n  {}", Printable(line))).collect();
                Err(Failure::Runtime(format!("{self} reports a fault:{faults}")))
            }
            _ => Err(self.not_a_modgate(format_args!("it answered {status:?}"))),
        }
    }

    pub fn lost(&self, error: &io::Error) -> Failure {
        Failure::Runtime(format!("lost the gateway at {self}: {error}"))
    }

    pub fn not_a_modgate(&self, why: impl fmt::Display) -> Failure {
        let why = Printable(why);
        Failure::Runtime(format!("{self} is not a modgate of this version: {why}. Check the address in --http"))
    }

    fn send(&self, path: &str) -> io::Result<BufReader<TcpStream>> {
        let mut stream = Err(io::Error::other("the name has no address"));
        for address in (&*self.http.0, self.http.1).to_socket_addrs()? {
            stream = stream.or_else(|_| TcpStream::connect_timeout(&address, TIMEOUT));
        }
        let mut stream = stream?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        // The gateway shows its traffic only to those who ask for it by address.
        let peer = stream.peer_addr()?;
        let request = format!("GET {path} HTTP/1.0\r\nHost: {}\r\n\r\n", SocketAddr::new(peer.ip(), peer.port()));
        stream.write_all(request.as_bytes())?;
        Ok(BufReader::new(stream))
    }
}

/// One whole line, without its end.
pub fn read_line(reader: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    match reader.take(LONGEST_LINE).read_until(b'\n', &mut line) {
        Ok(_) if line.ends_with(b"\n") => Ok(String::from_utf8_lossy(&line).trim_end().into()),
        Ok(size) if size as u64 == LONGEST_LINE => Err(io::Error::other("it sent an endless line")),
        Ok(_) => Err(io::Error::other("it closed the connection")),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            Err(io::Error::other(format!("nothing came for {} s", TIMEOUT.as_secs())))
        }
        Err(error) => Err(error),
    }
}
