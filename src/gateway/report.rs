//! What the gateway tells of its work. `observe` turns it into metrics, status and the log.

use std::net::IpAddr;
use std::sync::Arc;

use super::ids::{BusId, ListenerId};
use crate::config::{Config, Listener};
use crate::engine::{Client, CloseReason, Event, Finished, GiveUp, LinkKind, Request};
use crate::protocol::{Address, LineSettings, OtherProtocol, Unit};

#[derive(Debug)]
pub enum Report<'a> {
    /// It comes before any other report under that configuration.
    Configured(&'a Config),
    Bus(BusId, BusReport<'a>),
    Listener(ListenerId, &'a Listener, ListenerReport<'a>),
}

#[derive(Debug)]
pub enum BusReport<'a> {
    /// The bus has started, or has a new name. Its link, its queue's depth and its offline slaves follow.
    Named(&'a str),
    Event(&'a Event),
    QueueDepth(usize),
    GaveUp(&'a GiveUp),
    /// The request for this slave that comes next is made of another protocol's bytes.
    Misread(Address),
    Link(LinkReport<'a>),
    /// A reload has removed it, and another bus may have its name. It serves what it has queued.
    Retired,
    Ended,
}

#[derive(Debug)]
pub enum ListenerReport<'a> {
    /// The listener has started, or has a new name.
    Named,
    Connected(&'a Arc<Client>),
    Disconnected(&'a Client, CloseReason),
    /// The host is not in `allow`.
    NotAllowed(IpAddr),
    /// No other client could give way to the host.
    Full(IpAddr),
    /// The host sent these bytes, which are no request.
    NotARequest(IpAddr, &'a [u8]),
    /// Once for each burst or datagram. The master on a serial listener has no address.
    Unreadable(Option<IpAddr>, Unreadable<'a>),
    /// A serial listener has heard an intact frame.
    Heard(LineFrame),
    /// Whether the reply to a request was sent. It follows once for each [`Finished`] that awaits delivery.
    Delivery {
        request: &'a Request,
        was_sent: bool,
    },
    /// A datagram's request was dropped, since its source has too many open.
    Overrun(IpAddr),
    /// A request ended short of the bus that it was for.
    Refused {
        bus: Option<&'a str>,
        finished: &'a Finished,
    },
    /// A client repeated a request, which is not sent again.
    Repeated,
    CannotReceive(&'a str),
    Link(LinkReport<'a>),
    Ended,
}

/// What a client sent in place of a request.
#[derive(Clone, Copy, Debug)]
pub enum Unreadable<'a> {
    Other(OtherProtocol),
    Garbage(&'a [u8]),
}

#[derive(Clone, Copy, Debug)]
pub enum LineFrame {
    OwnRequest,
    OtherRequest(Unit),
    OtherReply,
}

#[derive(Debug)]
pub enum LinkReport<'a> {
    /// With the link's description.
    Up(&'a str),
    /// With the reason.
    Down(&'a str),
    /// It has opened for the first time, or after a failure.
    Opened { name: &'a str, is_backing_off: bool },
    /// For each opening after the first, whether or not that is news.
    OpenedAgain,
    /// It has opened, and its user should know this.
    Warning(&'a str),
    /// The port did not take a slave's own settings, for this reason.
    LineRefused(LineSettings, &'a str),
    /// It was given up for this reason, and is opened again at once.
    Reopening(&'a str),
    /// It was given up for this reason, and the next request opens it again.
    Closed(&'a str),
    /// It has failed for this reason, and is tried again later.
    Retrying(&'a str, LinkKind),
}
