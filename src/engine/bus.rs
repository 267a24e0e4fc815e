//! One bus: takes requests, bytes and the time, and says what to send, when to wake and what happened.
//!
//! After any `handle_*` call, or at [`Bus::next_wake`], the owner calls [`Bus::handle_time`], sends what
//! [`Bus::start_attempt`] gives, and takes the events. Bytes that have arrived are handed in before the time is.

mod transaction;

use std::time::{Duration, Instant};

use bytes::Bytes;

use self::transaction::Transaction;
use super::cache::Cache;
use super::event::{Event, Finished, Source};
use super::health::{Admission, Health};
use super::master::Master;
use super::queue::{Entry, Kind, Queue};
use super::request::{ClientId, Outcome, Request, RequestId};
use super::settings::BusSettings;
use crate::protocol::{Address, LineSettings, pdu, size};

/// A link on which nothing at all has been heard for this long, and for this many attempts, may have wedged.
const WEDGED_AFTER: (Duration, u32) = (Duration::from_secs(30), 3);
/// The wire time assumed for a request on an MBAP bus, until it has run.
const NETWORK_ESTIMATE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    /// Requests wait for it.
    Opening,
    Up,
    /// Requests get 0A.
    Down,
}

/// A frame to send now. [`Bus::handle_sent`] follows, or the link goes down.
#[derive(Debug)]
pub struct Transmit {
    pub raw: Bytes,
    pub line: LineSettings,
}

#[derive(Debug)]
pub struct Bus {
    master: Master,
    queue: Queue,
    health: Health,
    cache: Cache,
    transaction: Option<Transaction>,
    link: LinkState,
    is_stopping: bool,
    /// Everything that waits is held until then, unless something changes.
    held_until: Option<Instant>,
    /// Since when other bytes on the line have kept a request from going out.
    jammed_since: Option<Instant>,
    /// Since when, and for how many attempts, not a byte has come.
    unheard: Option<(Instant, u32)>,
}

impl Bus {
    /// Its link is [`LinkState::Opening`].
    pub fn new(now: Instant, settings: BusSettings) -> Self {
        Self {
            master: Master::new(now, settings),
            queue: Queue::default(),
            health: Health::new(now),
            cache: Cache::default(),
            transaction: None,
            link: LinkState::Opening,
            is_stopping: false,
            held_until: None,
            jammed_since: None,
            unheard: None,
        }
    }

    /// Keeps the queue, slave health and missing replies. Only while not [`Bus::is_mid_transaction`], and not
    /// between MBAP and a serial framing, where address 0 means something else.
    pub fn reconfigure(&mut self, now: Instant, settings: BusSettings) {
        for address in self.health.reset_offline(|address| settings.slave(address).offline_after == 0) {
            self.master.events.push_back(Event::Health { address, online: true });
        }
        self.master.reconfigure(now, settings);
        self.cache.empty(None);
        self.held_until = None;
    }

    pub fn handle_request(&mut self, now: Instant, request: Request) {
        let kind = Kind::of(&request, self.master.is_serial());
        let entry = Entry { estimate: self.estimate(&request, kind), request, kind };
        let refusal = if self.is_stopping || now >= entry.request.deadline {
            Outcome::Busy
        } else if self.link == LinkState::Down {
            Outcome::NoPath
        } else if let Some(reply) = self.cached(now, &entry).filter(|_| self.may_overtake(&entry.request)) {
            return self.finish_from_cache(now, entry.request, reply);
        } else if self.admission(now, &entry) == Admission::Refused {
            self.health.note_refusal(now, &entry.request, kind);
            Outcome::Offline
        } else if !self.queue.has_room_for(entry.request.client.id) {
            Outcome::Busy
        } else {
            self.master.missing.note_waiting_request(entry.request.address, &entry.request.pdu);
            self.held_until = None;
            return self.queue.push(entry);
        };
        self.refuse(now, entry.request, refusal);
    }

    /// The client no longer wants this request. If it is on the wire it runs to its end, with no further attempt.
    pub fn handle_withdrawal(&mut self, now: Instant, client: ClientId, id: RequestId) {
        self.cancel(now, client, Some(id));
    }

    /// The client has gone: all its requests are withdrawn, but for broadcasts.
    pub fn handle_departure(&mut self, now: Instant, client: ClientId) {
        self.cancel(now, client, None);
        self.queue.leave(client);
    }

    pub fn handle_link(&mut self, now: Instant, state: LinkState) {
        self.link = state;
        (self.held_until, self.jammed_since, self.unheard) = (None, None, None);
        if state == LinkState::Up {
            return self.master.link_up(now);
        }
        self.master.link_down(now);
        self.advance(now);
        self.cache.empty(None);
        if state == LinkState::Down {
            self.refuse_queued(now, Outcome::NoPath, |_, _| true);
        }
    }

    /// Lets the attempt on the wire end, and refuses everything else with 06.
    pub fn handle_stop(&mut self, now: Instant) {
        self.is_stopping = true;
        self.refuse_queued(now, Outcome::Busy, |_, _| true);
        self.advance(now);
    }

    pub fn handle_sent(&mut self, now: Instant) {
        self.master.handle_sent(now);
    }

    pub fn handle_bytes(&mut self, now: Instant, bytes: &[u8]) {
        self.hear(now, bytes, false);
    }

    /// An MBAP frame ends with its datagram. A device server may cut RTU and ASCII frames anywhere.
    pub fn handle_datagram(&mut self, now: Instant, bytes: &[u8]) {
        self.hear(now, bytes, !self.master.is_serial());
    }

    pub fn handle_time(&mut self, now: Instant) {
        let events = self.master.events.len();
        self.master.handle_time(now);
        if self.master.events.len() != events {
            self.held_until = None;
        }
        self.advance(now);
        self.expire(now);
    }

    /// Whether [`Bus::start_attempt`] may give a frame. The owner then looks for bytes one last time.
    pub fn is_due(&self, now: Instant) -> bool {
        self.send_at().is_some_and(|at| at <= now)
    }

    pub fn start_attempt(&mut self, now: Instant) -> Option<Transmit> {
        if !self.is_due(now) {
            return None;
        }
        self.master.clear(now);
        self.advance(now);
        self.expire(now);
        if self.transaction.is_none() {
            self.choose(now);
        }
        self.attempt(now)
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.master.events.pop_front()
    }

    pub fn next_wake(&self) -> Option<Instant> {
        let deadline = self.queue.first_deadline().map(|(deadline, _)| deadline);
        [self.master.next_wake(), self.send_at(), deadline].into_iter().flatten().min()
    }

    pub fn settings(&self) -> &BusSettings {
        &self.master.settings
    }

    pub fn offline_slaves(&self) -> impl Iterator<Item = Address> {
        self.health.offline_slaves()
    }

    /// Until when a missing reply of ours may still come. That time may have passed.
    pub fn missing_until(&self) -> Option<Instant> {
        self.master.missing.ours_until()
    }

    pub fn queue_depth(&self) -> usize {
        self.queue.len()
    }

    pub fn is_mid_transaction(&self) -> bool {
        self.transaction.is_some()
    }

    /// Whether the link should be closed and opened again, which the owner reports with [`Bus::handle_link`].
    pub fn wants_reopening(&self, now: Instant) -> bool {
        let is_wedged =
            self.unheard.is_some_and(|(since, count)| now >= since + WEDGED_AFTER.0 && count >= WEDGED_AFTER.1);
        self.master.out_of_step || (is_wedged && !self.is_mid_transaction())
    }

    fn hear(&mut self, now: Instant, bytes: &[u8], ended: bool) {
        let is_foreign = self.master.is_serial() && !self.master.is_busy() && now >= self.master.turnaround_until();
        self.master.handle_bytes(now, bytes, ended);
        (self.held_until, self.unheard) = (None, None);
        self.advance(now);
        if is_foreign {
            let duration = self.master.line().duration(bytes.len());
            self.master.events.push_back(Event::Busy { client: None, duration });
            self.limit_wait_for_silence(now);
        }
    }

    /// The wait for silence lasts `timeout` at most, besides the slave's `pause`.
    fn limit_wait_for_silence(&mut self, now: Instant) {
        if self.send_at().is_none() {
            return self.jammed_since = None;
        }
        let since = *self.jammed_since.get_or_insert(now);
        let has_waited = |bus: &Self, request: &Request| {
            let slave = bus.master.settings.slave(request.address);
            now >= since.max(request.arrived) + slave.timeout + slave.pause
        };
        if self.transaction.as_ref().is_some_and(|transaction| has_waited(self, transaction.request())) {
            self.finish_transaction(now, None);
        }
        self.refuse_queued(now, Outcome::NoPath, |bus, entry| has_waited(bus, &entry.request));
    }

    fn send_at(&self) -> Option<Instant> {
        let has_work = self.transaction.is_some() || self.queue.len() > 0;
        let is_free = self.link == LinkState::Up && !self.master.is_busy() && !self.master.out_of_step;
        (has_work && is_free).then(|| self.master.ready_at()).map(|at| self.held_until.map_or(at, |held| held.max(at)))
    }

    fn estimate(&self, request: &Request, kind: Kind) -> Duration {
        let settings = &self.master.settings;
        let (framing, line) = (settings.framing, settings.slave(request.address).line);
        let wire = |pdu_size| line.duration(framing.frame_size(pdu_size));
        let reply_size = size::implied_by(&request.pdu).unwrap_or(pdu::LONGEST / 2).min(pdu::LONGEST);
        self.master.silence_before(request.address)
            + match kind {
                _ if !self.master.is_serial() => NETWORK_ESTIMATE,
                Kind::Broadcast => wire(request.pdu.len()) + settings.turnaround,
                _ => wire(request.pdu.len()) + line.t35() + wire(reply_size),
            }
    }

    fn admission(&self, now: Instant, entry: &Entry) -> Admission {
        self.health.admit(now, &entry.request, entry.kind, self.master.settings.slave(entry.request.address))
    }

    fn cached(&self, now: Instant, entry: &Entry) -> Option<Bytes> {
        let Kind::Read(Some(key)) = entry.kind else { return None };
        self.cache.get(now, key)
    }

    /// Whether no write to its slave waits, and nothing that its own connection asked that slave before.
    fn may_overtake(&self, request: &Request) -> bool {
        let (client, address) = (request.client.id, request.address);
        !self.queue.has_write_to(address)
            && !self.queue.of(client).any(|(_, entry)| entry.reaches(address))
            && !self.transaction.as_ref().is_some_and(|transaction| transaction.serves(client, address))
    }

    fn cancel(&mut self, now: Instant, client: ClientId, id: Option<RequestId>) {
        let is_meant = |request: &Request| request.client.id == client && id.is_none_or(|t| t == request.id);
        let meant =
            self.queue.of(client).filter(|(_, entry)| entry.kind != Kind::Broadcast && is_meant(&entry.request));
        let positions = meant.map(|(position, _)| position).collect();
        self.refuse_at(now, Outcome::Cancelled, positions);
        if let Some(transaction) = &mut self.transaction {
            transaction.abandon(is_meant);
        }
        self.advance(now);
    }

    fn expire(&mut self, now: Instant) {
        while let Some((_, position)) = self.queue.first_deadline().filter(|(deadline, _)| *deadline <= now) {
            self.refuse_at(now, Outcome::Busy, vec![position]);
        }
    }

    fn refuse_queued(&mut self, now: Instant, outcome: Outcome, applies: impl Fn(&Self, &Entry) -> bool) {
        let positions =
            self.queue.all().filter(|(_, entry)| applies(self, entry)).map(|(position, _)| position).collect();
        self.refuse_at(now, outcome, positions);
    }

    fn refuse_at(&mut self, now: Instant, outcome: Outcome, positions: Vec<u64>) {
        for position in positions {
            if let Some(entry) = self.queue.remove(position) {
                self.refuse(now, entry.request, outcome);
            }
            self.held_until = None;
        }
        if self.send_at().is_none() {
            self.jammed_since = None;
        }
    }

    fn refuse(&mut self, now: Instant, request: Request, outcome: Outcome) {
        self.master.events.push_back(Event::Finished(Finished::unsent(now, request, outcome)));
    }

    fn finish_from_cache(&mut self, now: Instant, request: Request, reply: Bytes) {
        let finished =
            Finished { reply: Some(reply), source: Source::Cache, ..Finished::unsent(now, request, Outcome::Ok) };
        self.master.events.push_back(Event::Finished(finished));
    }
}
