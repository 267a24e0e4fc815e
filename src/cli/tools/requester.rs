//! Asks one request at a time, on a line or through a gateway.

use std::io;
use std::time::Duration;

use bytes::Bytes;

use super::answer::Answer;
use super::error::RequestError;
use super::line::{LineDiagnostics, LineRequester};
use super::tcp::TcpRequester;
use crate::cli::Failure;
use crate::config::Endpoint;
use crate::engine::BusSettings;
use crate::observe::text::Millis;
use crate::protocol::{Framing, pdu};

/// After its link has broken, the next request opens it again.
pub enum Requester {
    Line(Box<LineRequester>),
    Tcp(TcpRequester),
}

impl Requester {
    pub async fn open(endpoint: Endpoint, settings: BusSettings) -> Result<Self, Failure> {
        match endpoint {
            Endpoint::Tcp { host, port, .. } if settings.framing == Framing::Mbap => {
                TcpRequester::open(host, port, settings.defaults.timeout).await.map(Self::Tcp).map_err(io::Error::other)
            }
            endpoint => LineRequester::open(endpoint, settings).await.map(|line| Self::Line(Box::new(line))),
        }
        .map_err(Failure::runtime)
    }

    pub async fn ask(&mut self, unit: u8, request: &[u8]) -> io::Result<Answer> {
        match self {
            Self::Line(line) => line.ask(unit, request).await,
            Self::Tcp(tcp) => tcp.ask(unit, request).await,
        }
    }

    /// The reply, or `None` after a broadcast.
    pub async fn exchange(&mut self, unit: u8, request: &[u8]) -> Result<Option<Bytes>, RequestError> {
        self.take_diagnostics();
        match self.ask(unit, request).await {
            Ok(Answer::Reply { pdu, .. }) => match pdu::exception_code(&pdu) {
                Some(code) => Err(RequestError::exception(unit, request, code)),
                None => Ok(Some(pdu)),
            },
            Ok(Answer::Broadcast) => Ok(None),
            Ok(Answer::Unanswered(why)) => Err(RequestError::unanswered(request, &format!("unit {unit} {why}"))),
            Ok(Answer::Jammed) => Err(RequestError::jammed()),
            Err(error) => Err(RequestError::unanswered(request, &error.to_string())),
        }
    }

    /// Changes how a line is driven. A gateway has its own settings.
    pub fn configure(&mut self, settings: BusSettings) {
        if let Self::Line(line) = self {
            line.configure(settings);
        }
    }

    /// Listens to a line for this long, and adds what it hears to the diagnostics.
    pub async fn listen(&mut self, duration: Duration) -> io::Result<()> {
        match self {
            Self::Line(line) => line.listen(duration).await,
            Self::Tcp(_) => Ok(()),
        }
    }

    /// What has been heard besides replies, since the last call.
    pub fn take_diagnostics(&mut self) -> LineDiagnostics {
        match self {
            Self::Line(line) => std::mem::take(&mut line.diagnostics),
            Self::Tcp(_) => LineDiagnostics::default(),
        }
    }

    /// Holds a line until no late reply can still come, since the next command would take that reply for its own.
    /// If one did come, this returns a sentence about it for the user.
    pub async fn close(self) -> Option<String> {
        let Self::Line(line) = self else { return None };
        let (unit, after) = line.close().await.late.pop_first()?;
        Some(format!(
            "A reply from unit {unit} came late, after {}: try --timeout {}",
            Millis(after),
            Millis(2 * after)
        ))
    }
}
