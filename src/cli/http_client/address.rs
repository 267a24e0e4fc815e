//! Where a gateway serves HTTP.

use std::ffi::OsStr;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::str::FromStr;
use std::{fmt, io};

use clap::builder::TypedValueParser;
use clap::parser::ValueSource;
use clap::{Arg, Command, Error};

use super::response::TIMEOUT;
use crate::config::{DEFAULT_HTTP, parse};
use crate::link;

#[derive(Clone, PartialEq, Eq)]
pub struct HttpAddress {
    host: String,
    port: u16,
}

impl Default for HttpAddress {
    fn default() -> Self {
        Self::from(DEFAULT_HTTP)
    }
}

impl From<SocketAddr> for HttpAddress {
    /// A wildcard address is asked at 127.0.0.1: `[::]` takes IPv4 too, and many containers have no `::1`.
    fn from(bind: SocketAddr) -> Self {
        let host = if bind.ip().is_unspecified() { Ipv4Addr::LOCALHOST.into() } else { bind.ip() };
        Self { host: host.to_string(), port: bind.port() }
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

impl HttpAddress {
    /// Tries the host's addresses in turn.
    pub fn connect(&self) -> io::Result<TcpStream> {
        let mut failure = io::Error::other("the name has no address");
        for address in link::look_up(&self.host, self.port)? {
            match TcpStream::connect_timeout(&address, TIMEOUT) {
                Ok(stream) => return Ok(stream),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

/// The value of `--http`, or `None` if the flag was left out.
#[derive(Clone)]
pub struct Given(pub Option<HttpAddress>);

#[derive(Clone)]
pub struct GivenParser;

impl TypedValueParser for GivenParser {
    type Value = Given;

    fn parse_ref(&self, command: &Command, flag: Option<&Arg>, text: &OsStr) -> Result<Given, Error> {
        HttpAddress::from_str.parse_ref(command, flag, text).map(|address| Given(Some(address)))
    }

    fn parse_ref_(
        &self,
        command: &Command,
        flag: Option<&Arg>,
        text: &OsStr,
        source: ValueSource,
    ) -> Result<Given, Error> {
        if source == ValueSource::DefaultValue { Ok(Given(None)) } else { self.parse_ref(command, flag, text) }
    }
}
