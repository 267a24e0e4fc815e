//! What the engine tells of its work. Metrics, status, findings, logs and the traffic feed are views of these.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::request::{Client, Outcome, Purpose, Request, WireRequestId};
use crate::protocol::{Address, Frame, ReadRange};

/// Something that happened on one bus.
#[derive(Clone, Debug)]
pub enum Event {
    /// A frame was handed to the link: an attempt, or a broadcast. On a `listen_only` bus, the other master sent it.
    Sent(Sent),
    /// Each attempt ends exactly once, before its requests finish. A broadcast is no attempt.
    AttemptEnded(AttemptEnded),
    /// Every other received byte is in exactly one of these. `frame` is there if the bytes are an intact frame.
    Heard { what: Heard, frame: Option<Frame>, raw: Bytes },
    /// The line was taken for this long, silences and timeouts included. `None`: by somebody else's bytes. That of
    /// an attempt follows its end, before any other attempt ends.
    Busy { client: Option<Arc<Client>>, duration: Duration },
    /// A slave went offline or came back.
    Health { address: Address, online: bool },
    /// With `echo = "auto"`, the traffic showed whether the adapter hears itself.
    EchoLearned(bool),
    /// What `merge_reads` has gained or cost with this slave.
    Merging { address: Address, what: Merging },
    /// Each request that a bus was given finishes exactly once.
    Finished(Finished),
}

/// The wire time that merging has saved is the sum of each `saved`, less the sum of each `cost`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merging {
    /// The slave has answered a block that was planned for so many `reads`. It follows that attempt's end. `cost` is
    /// the wire time beyond that of the one read which was due.
    Answered { block: ReadRange, reads: usize, cost: Duration },
    /// The slave has refused a block with this exception, or given no reply that could be used.
    Failed { block: ReadRange, exception: Option<u8>, cost: Duration },
    /// A read that would have needed the wire was cut from the reply to a longer one.
    Cut { saved: Duration },
}

#[derive(Clone, Debug)]
pub struct Sent {
    pub id: WireRequestId,
    pub client: Arc<Client>,
    pub address: Address,
    pub pdu: Bytes,
    pub raw: Bytes,
    pub is_broadcast: bool,
    pub is_retry: bool,
    pub purpose: Purpose,
    /// It is a merged read, for a client or as a refresh.
    pub is_block: bool,
}

#[derive(Clone, Debug)]
pub struct AttemptEnded {
    pub id: WireRequestId,
    pub client: Arc<Client>,
    pub address: Address,
    pub request: Bytes,
    pub end: AttemptEnd,
    /// How long the line had been silent before the request.
    pub silence: Duration,
    /// Bytes heard meanwhile that were in no frame.
    pub noise: usize,
    pub purpose: Purpose,
    /// It is a merged read, for a client or as a refresh.
    pub is_block: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AttemptEnd {
    /// With a reply or the slave's exception, as a PDU and as it was on the wire. `response` runs from the end of the
    /// request to the end of the reply.
    Answered { reply: Bytes, raw: Bytes, response: Duration },
    /// With a reply whose CRC or LRC was wrong.
    Damaged,
    /// With none.
    Timeout,
    /// The link broke, the request was one that has no reply (FC8/4), or what came was [`Heard::Ambiguous`]. It is
    /// not held against the slave.
    Void,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Heard {
    /// The reply that ended the attempt.
    Reply {
        address: Address,
    },
    /// The reply to an attempt that had been given up; it began about `after` the end of its request.
    Late {
        address: Address,
        after: Duration,
    },
    /// A reply that fits both the open request and an earlier one that went unanswered, with no other after it.
    Ambiguous {
        address: Address,
    },
    /// The adapter's copy of our own frame.
    Echo,
    /// An intact frame of the awaited address and function that does not fit the request. `lenient` would pass it.
    Mismatch {
        address: Address,
    },
    /// A Modbus TCP reply whose header disagrees with its PDU about its length. Only `wrong-length` can pass it.
    WrongLength {
        address: Address,
    },
    /// An intact request that is not ours: there is another master.
    ForeignRequest {
        address: Address,
    },
    /// An intact reply that nobody here waits for: a duplicate, or one to another master.
    ForeignReply {
        address: Address,
    },
    /// The address, function and length of an awaited reply, with a wrong checksum.
    Damaged {
        address: Address,
    },
    Noise,
}

impl Heard {
    pub fn address(self) -> Option<Address> {
        match self {
            Self::Reply { address }
            | Self::Late { address, .. }
            | Self::Ambiguous { address }
            | Self::Mismatch { address }
            | Self::WrongLength { address }
            | Self::ForeignRequest { address }
            | Self::ForeignReply { address }
            | Self::Damaged { address } => Some(address),
            Self::Echo | Self::Noise => None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Finished {
    /// Its `address` is 0 if it was refused for having no route.
    pub request: Request,
    pub outcome: Outcome,
    /// The slave's PDU or the gateway's exception. `None` for a broadcast that went out and a cancelled request.
    pub reply: Option<Bytes>,
    pub source: Source,
    /// The wire request that was sent for it, if any was.
    pub served_by: Option<WireRequestId>,
    /// From its arrival to its first attempt, if it had one.
    pub queue_wait: Option<Duration>,
    /// From its arrival to now.
    pub duration: Duration,
}

impl Finished {
    /// Whether it has a slave's reply for the master on a serial listener. Its result is then not known until that
    /// reply has been sent or dropped.
    pub fn awaits_delivery(&self) -> bool {
        self.request.client.address.is_none() && matches!(self.outcome, Outcome::Ok | Outcome::Exception)
    }

    /// A request of which nothing was sent.
    pub fn unsent(now: Instant, request: Request, outcome: Outcome) -> Self {
        let (reply, duration) = (outcome.exception(&request.pdu), now.saturating_duration_since(request.arrived));
        Self { request, outcome, reply, source: Source::Gateway, served_by: None, queue_wait: None, duration }
    }
}

/// Where an answer came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A transaction of its own.
    Wire,
    /// The transaction of another connection's identical read.
    Shared,
    Cache,
    /// Nothing was sent.
    Gateway,
}
