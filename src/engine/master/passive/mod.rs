//! The master of a `listen_only` bus. It is never ready to send. It follows the line's real master, and reports that
//! one's attempts as a serial master reports its own.

mod awaited;
mod item;
mod pairing;
mod receiver;
mod rtu;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::awaited::Awaited;
use self::item::Item;
use self::receiver::Receiver;
use super::missing::MissingReplies;
use super::report::Report;
use super::{Master, Outstanding, Transmit, Wire};
use crate::engine::driver::READ_SIZE;
use crate::engine::event::AttemptEnd;
use crate::engine::request::{Client, ClientId, WireRequest};
use crate::engine::settings::BusSettings;
use crate::protocol::Address;

#[derive(Debug)]
pub(in crate::engine) struct PassiveMaster {
    settings: Arc<BusSettings>,
    receiver: Receiver,
    awaited: Awaited,
    reports: VecDeque<Report>,
    /// Stands for the line's master in the events.
    client: Arc<Client>,
    last_id: u64,
    /// When the last frame or noise ended.
    quiet_since: Instant,
    /// Up to here the line has been reported as busy or free.
    accounted_until: Instant,
    /// Since the last intact frame, bytes were unreadable or the link was opened. So a request may have been missed.
    has_lost_step: bool,
    /// The bytes that are read may have waited in the kernel through a pause of the process, so their age is unknown.
    backlog: Option<Backlog>,
    /// Always empty, since nothing is sent.
    own_missing: MissingReplies,
}

#[derive(Debug)]
struct Backlog {
    noticed: Instant,
    /// How many bytes the current step has read.
    read: usize,
}

impl PassiveMaster {
    pub fn new(now: Instant, settings: Arc<BusSettings>) -> Self {
        // No listener's name has a space.
        let client = Client { id: ClientId(u64::MAX), listener: "the line".into(), address: None, role: None };
        Self {
            receiver: Receiver::new(now, settings.framing),
            settings,
            awaited: Awaited::default(),
            reports: VecDeque::new(),
            client: Arc::new(client),
            last_id: 0,
            quiet_since: now,
            accounted_until: now,
            has_lost_step: true,
            backlog: None,
            own_missing: MissingReplies::default(),
        }
    }

    /// Takes everything that can be told by now. With `ended`, that is all that is held.
    fn decode(&mut self, ended: bool) {
        loop {
            match self.receiver.next(&self.settings, &self.awaited, ended) {
                Item::Frame(readings) => self.hear_frame(readings),
                Item::Unreadable(length) => self.hear_unreadable(length),
                Item::Pending { may_write } => {
                    self.reports.extend(may_write.map(Report::MaybeWritten));
                    return;
                }
            }
        }
    }

    /// When the open attempt has timed out. Bytes that came in time are judged first, since they may be its reply.
    fn due(&self) -> Option<Instant> {
        let due = self.awaited.open()?.due;
        self.receiver.first_arrival().is_none_or(|first| first > due).then_some(due)
    }

    /// From now on, bytes may be missed.
    fn stop_following(&mut self, now: Instant) {
        self.decode(true);
        self.end_unanswered(now, Some(AttemptEnd::Void));
        self.lose_step();
    }
}

impl Wire for PassiveMaster {
    fn is_broadcast(&self, address: Address) -> bool {
        address == Address::BROADCAST
    }

    fn estimate(&self, _address: Address, _request: &[u8]) -> Duration {
        Duration::ZERO
    }

    fn ready_for(&self, _address: Address) -> Instant {
        self.quiet_since
    }

    fn blocked_until(&self, _now: Instant, _address: Address, _request: &[u8]) -> Option<Instant> {
        None
    }

    fn missing(&self) -> &MissingReplies {
        &self.own_missing
    }

    fn note_waiting_request(&mut self, _address: Address, _request: &[u8]) {}
}

impl Master for PassiveMaster {
    fn reconfigure(&mut self, now: Instant, settings: Arc<BusSettings>) {
        if (settings.framing, settings.defaults.line) != (self.settings.framing, self.settings.defaults.line) {
            self.stop_following(now);
            self.receiver = Receiver::new(now, settings.framing);
        }
        self.settings = settings;
    }

    fn hand_over(&mut self, now: Instant) -> Vec<Outstanding> {
        self.stop_following(now);
        self.awaited.outstanding(now)
    }

    fn take_over(&mut self, _now: Instant, outstanding: Vec<Outstanding>) {
        for request in outstanding {
            self.awaited.inherit(request);
        }
    }

    fn handle_link_up(&mut self, now: Instant) {
        self.quiet_since = now;
        self.accounted_until = now;
    }

    fn handle_link_down(&mut self, now: Instant) {
        self.stop_following(now);
    }

    fn handle_pause(&mut self, now: Instant) {
        self.backlog = Some(Backlog { noticed: now, read: 0 });
    }

    fn handle_bytes(&mut self, now: Instant, bytes: &[u8]) {
        if let Some(backlog) = &mut self.backlog {
            backlog.read += bytes.len();
            self.awaited.note_noise();
        }
        self.receiver.push(now, self.settings.defaults.line, bytes);
        self.decode(false);
    }

    fn handle_datagram(&mut self, now: Instant, bytes: &[u8]) {
        self.handle_bytes(now, bytes);
    }

    fn handle_time(&mut self, now: Instant) {
        // The backlog ends with a step that finds no bytes. After a long one, the kernel may have run out of room.
        if let Some(backlog) = self.backlog.take().filter(|backlog| backlog.read > 0) {
            if backlog.read >= READ_SIZE {
                self.lose_step();
            }
            self.handle_pause(now);
        }
        if self.receiver.silent_at(&self.settings, &self.awaited).is_some_and(|at| at <= now) {
            self.decode(true);
        }
        if let Some(due) = self.due().filter(|due| *due <= now) {
            self.end_unanswered(due, None);
        }
    }

    fn ready_at(&self) -> Option<Instant> {
        None
    }

    fn send(&mut self, _now: Instant, _request: WireRequest) -> Transmit {
        debug_assert!(false, "a master that is never ready was given a request");
        Transmit { raw: Bytes::new(), line: self.settings.defaults.line, send_by: None }
    }

    fn handle_sent(&mut self, _now: Instant) {}

    fn poll_report(&mut self) -> Option<Report> {
        self.reports.pop_front()
    }

    fn next_wake(&self) -> Option<Instant> {
        let backlog = self.backlog.as_ref().map(|backlog| backlog.noticed);
        [self.receiver.silent_at(&self.settings, &self.awaited), self.due(), backlog].into_iter().flatten().min()
    }

    fn busy_until(&self) -> Option<Instant> {
        None
    }
}
