//! A Modbus TCP client.

use std::io;
use std::time::{Duration, Instant};

use bytes::Bytes;
use socket2::{SockRef, Socket};
use tokio_modbus::client::{Client, Context, tcp};
use tokio_modbus::prelude::SlaveContext;
use tokio_modbus::{Error, Request, Response, Slave};

use super::answer::Answer;
use super::value::pack_bits;
use crate::link::{self, OpenError};
use crate::observe::text::Millis;
use crate::protocol::function::DEVICE_IDENTIFICATION;
use crate::protocol::{Unit, matching, pdu};

/// How long a gateway has to refuse or acknowledge a broadcast. Most say nothing.
const BROADCAST_WAIT: Duration = Duration::from_secs(1);

pub struct TcpRequester {
    host: String,
    port: u16,
    timeout: Duration,
    /// Only a connection with no request open is kept, so that no reply can be taken for a later request's.
    idle: Option<Connection>,
}

struct Connection {
    client: Context,
    socket: Option<Socket>,
}

impl TcpRequester {
    pub async fn open(host: String, port: u16, timeout: Duration) -> Result<Self, OpenError> {
        Ok(Self { idle: Some(Connection::open(&host, port).await?), host, port, timeout })
    }

    pub async fn ask(&mut self, unit: u8, request: &[u8]) -> io::Result<Answer> {
        let mut connection = match self.idle.take().filter(Connection::is_usable) {
            Some(connection) => connection,
            None => Connection::open(&self.host, self.port).await.map_err(io::Error::other)?,
        };
        let is_broadcast = Unit(unit) == Unit::BROADCAST && pdu::function(request).is_plain_write();
        let limit = if is_broadcast { self.timeout.min(BROADCAST_WAIT) } else { self.timeout };
        let began = Instant::now();
        connection.client.set_slave(Slave(unit));
        let call = connection.client.call(Request::try_from(Bytes::copy_from_slice(request))?);
        let reply = match tokio::time::timeout(limit, call).await {
            Ok(Ok(Ok(response))) => encode(&response),
            Ok(Ok(Err(code))) => pdu::exception(request, code),
            Ok(Err(Error::Transport(error))) if !is_malformed(&error) => {
                return Err(io::Error::other(format!(
                    "{}:{} closed the connection. Check that it allows this machine, has a connection to spare, and \
                     does not expect TLS",
                    self.host, self.port
                )));
            }
            Ok(Err(_)) => Bytes::new(),
            Err(_) if is_broadcast => {
                connection.close_without_reset();
                return Ok(Answer::Broadcast);
            }
            Err(_) => {
                let advice = "Check the unit, raise --timeout, or add --framing rtu if this is a device server";
                return Ok(Answer::Unanswered(format!("did not answer within {}. {advice}", Millis(limit))));
            }
        };
        if !matching::answers(request, &reply, false) {
            let why = "sent a reply that does not fit the request. Check that this port speaks Modbus TCP. \
                       A device that bends it can be read through a gateway with quirks, such as wrong-length";
            return Ok(Answer::Unanswered(why.to_owned()));
        }
        self.idle = Some(connection);
        Ok(Answer::Reply { pdu: reply, took: began.elapsed() })
    }
}

impl Drop for TcpRequester {
    fn drop(&mut self) {
        if let Some(connection) = &self.idle {
            connection.close_without_reset();
        }
    }
}

impl Connection {
    async fn open(host: &str, port: u16) -> Result<Self, OpenError> {
        let stream = link::connect(host, port).await?;
        Ok(Self { socket: SockRef::from(&stream).try_clone().ok(), client: tcp::attach(stream) })
    }

    /// Whether the other side has neither closed it between two polls, nor sent anything unasked.
    fn is_usable(&self) -> bool {
        let is_quiet = |socket: &Socket| {
            socket.peek(&mut [std::mem::MaybeUninit::uninit()]).is_err_and(|e| e.kind() == io::ErrorKind::WouldBlock)
        };
        self.socket.as_ref().is_none_or(is_quiet)
    }

    /// Without this call, dropping the connection resets it, which tells a gateway not to send the requests that it
    /// still has queued for us.
    fn close_without_reset(&self) {
        if let Some(socket) = &self.socket {
            // A socket that refuses this has broken already.
            let _ = socket.set_linger(None);
        }
    }
}

/// Whether tokio-modbus could not decode a reply. It reports the end of the stream with whatever `errno` last held,
/// so any error with an OS code counts as a closed connection.
fn is_malformed(error: &io::Error) -> bool {
    error.raw_os_error().is_none() && matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof)
}

/// The PDU of a reply to any request that the tools make. tokio-modbus keeps its own encoder private.
fn encode(response: &Response) -> Bytes {
    let words = |words: &[u16]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<u8>>();
    let counted = |data: &[u8]| [&[data.len() as u8], data].concat();
    let data = match response {
        Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits) => counted(&pack_bits(bits)),
        Response::ReadHoldingRegisters(values) | Response::ReadInputRegisters(values) => counted(&words(values)),
        Response::WriteSingleCoil(address, on) => words(&[*address, if *on { 0xFF00 } else { 0 }]),
        Response::WriteSingleRegister(address, word)
        | Response::WriteMultipleCoils(address, word)
        | Response::WriteMultipleRegisters(address, word) => words(&[*address, *word]),
        Response::ReportServerId(id, runs, text) => {
            counted(&[&[*id, if *runs { 0xFF } else { 0 }], &text[..]].concat())
        }
        Response::ReadDeviceIdentification(identity) => {
            let (objects, more) = (&identity.device_id_objects, if identity.more_follows { 0xFF } else { 0 });
            let (code, level) = (identity.read_code.value(), identity.conformity_level.value());
            let mut data = vec![DEVICE_IDENTIFICATION, code, level, more, identity.next_object_id, objects.len() as u8];
            data.extend(objects.iter().flat_map(|object| [vec![object.id], counted(&object.value)].concat()));
            data
        }
        _ => return Bytes::new(),
    };
    [vec![response.function_code().value()], data].concat().into()
}
