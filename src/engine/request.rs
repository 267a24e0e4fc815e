//! Who asks, what is asked of a bus, and how it ends.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use crate::protocol::pdu::{self, ExceptionCode};
use crate::protocol::{Address, Unit};

/// Never used twice in one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

/// Tells a request from its client's other requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

/// One connection, one UDP source, or the master on a serial listener.
#[derive(Debug, PartialEq, Eq)]
pub struct Client {
    pub id: ClientId,
    pub listener: Arc<str>,
    /// `None` on a serial listener. An IPv4 client of a dual-stack socket has its IPv4 address here.
    pub address: Option<SocketAddr>,
    /// From its certificate.
    pub role: Option<String>,
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.address {
            Some(address) => address.fmt(f),
            None => write!(f, "the master on {}", self.listener),
        }
    }
}

/// A request on its way to one bus.
#[derive(Clone, Debug)]
pub struct Request {
    pub client: Arc<Client>,
    pub id: RequestId,
    /// The id that the client used, after aliases.
    pub unit: Unit,
    /// On an RTU or ASCII bus, 0 is a broadcast.
    pub address: Address,
    pub pdu: Bytes,
    pub weight: u32,
    /// 0 to 9. A higher one goes first.
    pub priority: u8,
    pub arrived: Instant,
    /// No attempt starts after this.
    pub deadline: Instant,
    /// If it is still open by then, it gets its exception at once.
    pub answer_by: Option<Instant>,
}

impl Request {
    /// The first byte of each attempt must be on the wire before this.
    pub fn send_by(&self) -> Instant {
        self.answer_by.map_or(self.deadline, |answer_by| answer_by.min(self.deadline))
    }
}

/// Tells a wire request from the others of its bus. Its retries have the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WireRequestId(pub u64);

/// What a scheduler hands a master for one attempt. Its reply may serve the requests of several clients.
#[derive(Clone, Debug)]
pub(super) struct WireRequest {
    pub id: WireRequestId,
    /// The client whose turn it was. For a refresh, the last one to ask for that read.
    pub client: Arc<Client>,
    pub address: Address,
    pub pdu: Bytes,
    pub is_retry: bool,
    /// Its first byte is not to go out later. `None` for a probe or a refresh, which change nothing.
    pub send_by: Option<Instant>,
    pub purpose: Purpose,
    /// It is a merged read, for a client or as a refresh.
    pub is_block: bool,
}

impl WireRequest {
    /// Its first attempt, with no deadline.
    pub fn new(id: WireRequestId, client: Arc<Client>, address: Address, pdu: Bytes, purpose: Purpose) -> Self {
        Self { id, client, address, pdu, is_retry: false, send_by: None, purpose, is_block: false }
    }
}

/// Why a frame is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// It is a client's request, byte for byte.
    Request,
    /// It shows whether the adapter echoes, before a client's write.
    EchoProbe,
    /// It is a merged read, which covers a client's read and those that are expected to follow.
    Block,
    /// It reads again what clients keep asking for, alone or as a block.
    Refresh,
}

/// How a request ended: the `result` label of `modgate_requests_total`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Outcome {
    Ok,
    /// The slave's own.
    Exception,
    Broadcast,
    NoResponse,
    Offline,
    Busy,
    NoPath,
    Denied,
    Invalid,
    /// Its client gave up before it was sent.
    Cancelled,
    /// The slave replied, and the master on a serial listener had given up. No bus ends a request so.
    Abandoned,
}

impl Outcome {
    pub const ALL: [Self; 11] = [
        Self::Ok,
        Self::Exception,
        Self::Broadcast,
        Self::NoResponse,
        Self::Offline,
        Self::Busy,
        Self::NoPath,
        Self::Denied,
        Self::Invalid,
        Self::Cancelled,
        Self::Abandoned,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Exception => "exception",
            Self::Broadcast => "broadcast",
            Self::NoResponse => "no_response",
            Self::Offline => "offline",
            Self::Busy => "busy",
            Self::NoPath => "no_path",
            Self::Denied => "denied",
            Self::Invalid => "invalid",
            Self::Cancelled => "cancelled",
            Self::Abandoned => "abandoned",
        }
    }

    /// The exception that the gateway itself answers with, for the outcomes that have one.
    pub fn exception(self, request: &[u8]) -> Option<Bytes> {
        let code = match self {
            Self::Ok | Self::Exception | Self::Broadcast | Self::Cancelled | Self::Abandoned => return None,
            Self::NoResponse | Self::Offline => ExceptionCode::GatewayTargetDevice,
            Self::Busy => ExceptionCode::ServerDeviceBusy,
            Self::NoPath => ExceptionCode::GatewayPathUnavailable,
            Self::Invalid if request.first().is_some_and(|code| (1..pdu::EXCEPTION_FLAG).contains(code)) => {
                ExceptionCode::IllegalDataValue
            }
            Self::Denied | Self::Invalid => ExceptionCode::IllegalFunction,
        };
        Some(pdu::exception(request, code))
    }
}
