//! How a request gets to its slave and the reply back. Each kind of link has a [`Master`] of its own.
//!
//! A master knows nothing of queues, retries or the cache.

mod attempt;
mod mbap;
mod missing;
mod passive;
mod report;
mod serial;
mod wedge;

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

pub(super) use self::mbap::MbapMaster;
pub(super) use self::missing::MissingReplies;
pub(super) use self::passive::PassiveMaster;
pub(super) use self::report::{Ended, Overheard, Report};
pub(super) use self::serial::SerialMaster;
pub(super) use self::wedge::WedgeDetector;
use super::request::WireRequest;
use super::settings::BusSettings;
use crate::protocol::{Address, LineSettings};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    /// Requests wait for it.
    Opening,
    Up,
    /// Requests get 0A.
    Down,
}

/// A frame to send now. The owner then tells the bus that it was sent, or that the link is down.
#[derive(Debug)]
pub struct Transmit {
    pub raw: Bytes,
    pub line: LineSettings,
    /// A link that has to wait before the first byte does not send it after this.
    pub send_by: Option<Instant>,
}

/// A request whose reply may still come when a bus begins or ceases to be `listen_only`.
#[derive(Debug)]
pub(super) struct Outstanding {
    pub address: Address,
    pub request: Bytes,
    pub asked: Instant,
    pub until: Instant,
    /// How many attempts have had no reply.
    pub count: u32,
}

/// What a scheduler needs to know of the wire to choose a request. It cannot send or receive through this.
pub(super) trait Wire {
    fn is_broadcast(&self, address: Address) -> bool;

    /// The wire time that this request and its reply should take.
    fn estimate(&self, address: Address, request: &[u8]) -> Duration;

    /// When a request to this slave may start, given the silence that the slave needs.
    fn ready_for(&self, address: Address) -> Instant;

    /// Until when this request must wait, because a missing reply could be taken for its answer.
    fn blocked_until(&self, now: Instant, address: Address, request: &[u8]) -> Option<Instant>;

    /// What must be sent before this request to show whether the adapter echoes, if anything.
    fn echo_probe(&self, _now: Instant, _address: Address, _request: &[u8]) -> Option<Bytes> {
        None
    }

    fn missing(&self) -> &MissingReplies;

    /// This request is queued. Repeats of another one must not keep it waiting for missing replies for ever.
    fn note_waiting_request(&mut self, address: Address, request: &[u8]);
}

/// # Contract
///
/// - [`Master::send`] is called only once [`Master::ready_at`] has come, and after [`Master::prepare_to_send`].
/// - Each attempt ends exactly once, with a [`Report::Ended`] that has its wire request's id.
/// - Each received byte ends up in exactly one `Event::Heard`, or in the `Event::Sent` of an overheard request.
/// - After each call that changes a master, its owner takes all the reports.
pub(super) trait Master: Wire + fmt::Debug + Send {
    /// Only with no attempt open, and with a framing that this master speaks.
    fn reconfigure(&mut self, now: Instant, settings: Arc<BusSettings>);

    /// Another kind of master takes its place, and gets these through [`Master::take_over`].
    fn hand_over(&mut self, now: Instant) -> Vec<Outstanding> {
        self.missing().outstanding(now)
    }

    fn take_over(&mut self, _now: Instant, _outstanding: Vec<Outstanding>) {}

    /// The process has been paused, and the bytes that came meanwhile are yet to be handed in.
    fn handle_pause(&mut self, _now: Instant) {}

    fn handle_link_up(&mut self, now: Instant);

    /// Ends every open attempt.
    fn handle_link_down(&mut self, now: Instant);

    fn handle_bytes(&mut self, now: Instant, bytes: &[u8]);

    fn handle_datagram(&mut self, now: Instant, bytes: &[u8]);

    fn handle_time(&mut self, now: Instant);

    /// When it could start a further attempt. `None` while it has no room for one.
    fn ready_at(&self) -> Option<Instant>;

    /// Sorts out what has been received, before the next request is chosen.
    fn prepare_to_send(&mut self, _now: Instant) {}

    fn send(&mut self, now: Instant, request: WireRequest) -> Transmit;

    /// The link took the last frame at `now`.
    fn handle_sent(&mut self, now: Instant);

    fn poll_report(&mut self) -> Option<Report>;

    fn next_wake(&self) -> Option<Instant>;

    /// When what it has sent no longer keeps the link in use, the missing replies aside.
    fn busy_until(&self) -> Option<Instant>;

    /// Whether replies can be had again only on a new connection.
    fn is_out_of_step(&self) -> bool {
        false
    }
}
