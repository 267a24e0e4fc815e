//! What a master tells its bus.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::engine::event::{AttemptEnd, Event, Heard};
use crate::engine::request::{ClientId, WireRequestId};
use crate::protocol::{Address, Frame};

#[derive(Debug)]
pub(in crate::engine) enum Report {
    /// For the views.
    Event(Event),
    Ended(Ended),
    /// A frame that is not ours had this address. A single write looks like its acknowledgement, so any such frame
    /// may be another master's write.
    MaybeWritten(Address),
    /// Somebody else's bytes took the line for this long, while it was free for us.
    LineTaken(Duration),
    Overheard(Overheard),
}

/// What a `listen_only` bus has learned from the line's master.
#[derive(Debug)]
pub(in crate::engine) enum Overheard {
    /// One of that master's attempts has ended.
    Attempt { client: ClientId, address: Address, end: AttemptEnd },
    /// A reply with values, which answers this read and no other. It ended at `heard`.
    Values { address: Address, request: Bytes, reply: Bytes, heard: Instant },
}

/// The end of an attempt or a broadcast.
#[derive(Debug)]
pub(in crate::engine) struct Ended {
    pub id: WireRequestId,
    pub end: AttemptEnd,
    /// It does not show whether the slave is there: the link broke, or a damaged reply was the last thing heard.
    pub is_unclear: bool,
    /// A reply came, but it may have been an earlier request's.
    pub is_ambiguous: bool,
    pub began: Instant,
    /// With a reply, when that arrived. It may have been told from the bytes around it only later.
    pub at: Instant,
    /// The silence that it needed before it, and the turnaround after a broadcast.
    pub overhead: Duration,
}

/// The reports of one call to a master, so they are bounded by the bytes of one read.
///
/// Events come first, and other masters' doings last: a write that was heard in the same read as a reply then
/// empties the cache after that reply has been stored.
#[derive(Debug, Default)]
pub(super) struct Reports {
    events: VecDeque<Event>,
    ended: VecDeque<Ended>,
    maybe_written: Vec<Address>,
    line_taken: Option<Duration>,
}

impl Reports {
    pub fn event(&mut self, event: Event) {
        self.events.push_back(event);
    }

    pub fn heard_frame(&mut self, what: Heard, frame: Frame, raw: Bytes) {
        if let Heard::ForeignRequest { address } | Heard::ForeignReply { address } = what {
            self.maybe_written.push(address);
        }
        self.event(Event::Heard { what, frame: Some(frame), raw });
    }

    /// For bytes that are no intact frame.
    pub fn heard_bytes(&mut self, what: Heard, raw: Bytes) {
        self.event(Event::Heard { what, frame: None, raw });
    }

    pub fn ended(&mut self, ended: Ended) {
        self.ended.push_back(ended);
    }

    pub fn line_taken(&mut self, duration: Duration) {
        self.line_taken = Some(duration);
    }

    pub fn poll(&mut self) -> Option<Report> {
        if let Some(event) = self.events.pop_front() {
            Some(Report::Event(event))
        } else if let Some(ended) = self.ended.pop_front() {
            Some(Report::Ended(ended))
        } else if let Some(address) = self.maybe_written.pop() {
            Some(Report::MaybeWritten(address))
        } else {
            self.line_taken.take().map(Report::LineTaken)
        }
    }
}
