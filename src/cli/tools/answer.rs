//! What came of one request.

use std::time::Duration;

use bytes::Bytes;

#[derive(Debug)]
pub enum Answer {
    /// An exception, or a reply of the size or echo that the request implies.
    Reply { pdu: Bytes, took: Duration },
    /// A broadcast went out.
    Broadcast,
    /// The request went out, and this is why there is no reply.
    Unanswered(String),
    /// The line never fell silent, so nothing was sent.
    Jammed,
}
