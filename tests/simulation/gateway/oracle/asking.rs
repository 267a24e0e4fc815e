//! What clients do, and what they are owed for it.

use super::timeline::DATING_ERROR;
use super::{Connection, Kind, Oracle, Request};
use crate::gateway::frames::{Frame, is_query};
use crate::gateway::plant::{Broadcast, SECOND, Transport};
use crate::gateway::setup::Route;
use crate::plan::{MS, Nanos};
use crate::support::pdu::NO_PATH;

/// A client that closes within this of its last request still waits for its replies.
const HALF_CLOSE: Nanos = 100 * MS;
/// How long the reply to a UDP source's last write is kept.
const REPLAY: Nanos = 10 * SECOND;
/// What a reply that is ready may have to wait for: a frame that is being sent, or a request that is arriving.
pub(super) const REPLY_DELAY: Nanos = 120 * MS;

impl Oracle<'_> {
    pub fn connected(&mut self, now: Nanos, entrance: usize) -> usize {
        self.trace(now, format_args!("c{} comes to entrance {entrance}", self.connections.len()));
        let requests = Vec::new();
        self.connections.push(Connection {
            entrance,
            opened: now,
            requests,
            last_arrival: now,
            is_arriving: false,
            has_ended: false,
        });
        self.connections.len() - 1
    }

    /// The first byte of a new request has come. Returns its number.
    pub fn begins(&mut self, now: Nanos, connection: usize, frame: Frame) -> usize {
        let request = self.requests.len();
        self.trace(now, format_args!("c{connection} begins request {request}: {frame:02x?}"));
        self.tally.add("requests");
        self.requests_by_pdu.entry(frame.pdu.clone()).or_default().push(request);
        self.connections[connection].requests.push(request);
        self.connections[connection].is_arriving = true;
        self.requests.push(Request {
            connection,
            frame,
            began: now,
            arrived: now,
            last_arrived: now,
            copies: 0,
            may_be_renewed: false,
            most_runs: 1,
            runs: Vec::new(),
            owed: 0,
            is_excused: false,
            given_up: None,
            answered: None,
            is_refused: false,
        });
        request
    }

    pub fn begins_again(&mut self, now: Nanos, request: usize) {
        let connection = self.requests[request].connection;
        self.trace(now, format_args!("c{connection} begins request {request} again"));
        self.tally.add("clients: repeats");
        self.connections[connection].is_arriving = true;
    }

    /// The last byte of a request, or of a copy, has come.
    pub fn arrived(&mut self, now: Nanos, request: usize) {
        let connection = self.requests[request].connection;
        self.trace(now, format_args!("c{connection} has sent request {request}"));
        self.connections[connection].is_arriving = false;
        self.connections[connection].last_arrival = now;
        let has_ids = self.entrance_of(connection).line.has_ids();
        if self.requests[request].copies > 0 {
            self.weigh_copy(now, request);
        } else {
            self.requests[request].arrived = now;
            if let (false, &[.., before, _]) = (has_ids, &self.connections[connection].requests[..]) {
                self.give_up(now, before);
            }
        }
        let request = &mut self.requests[request];
        request.last_arrived = now;
        request.copies += 1;
        request.owed = if has_ids { request.owed + 1 } else { 1 };
    }

    pub fn reset(&mut self, now: Nanos, connection: usize) {
        self.trace(now, format_args!("c{connection} resets"));
        self.tally.add("clients: resets");
        self.connections[connection].has_ended = true;
        for request in self.connections[connection].requests.clone() {
            self.give_up(now, request);
        }
    }

    /// The client has closed its side.
    pub fn ended(&mut self, now: Nanos, connection: usize) {
        self.trace(now, format_args!("c{connection} closes its side"));
        self.connections[connection].has_ended = true;
        let last = self.connections[connection].last_arrival;
        let has_left = now > self.timeline.latest_date(last) + HALF_CLOSE;
        let is_seen_to_wait = self.timeline.seen(now) < self.timeline.earliest_date(last) + HALF_CLOSE
            && !self.may_be_unheard(connection, last);
        self.tally.add(if has_left { "clients: closes" } else { "clients: half-closes" });
        for request in self.connections[connection].requests.clone() {
            if has_left {
                self.give_up(now, request);
            } else if !is_seen_to_wait {
                self.stop_waiting(now, request);
            }
        }
        self.connections[connection].last_arrival = now;
    }

    /// The gateway has closed it.
    pub fn closed(&mut self, now: Nanos, connection: usize) {
        self.trace(now, format_args!("c{connection} is closed"));
        let Connection { entrance, opened, last_arrival, has_ended, .. } = self.connections[connection];
        if !has_ended && !self.timeline.was_interrupted(self.plant, entrance, opened, now) {
            let idle_timeout = self.plant.entrances[entrance].idle_timeout;
            if idle_timeout.is_some_and(|idle| now >= self.timeline.earliest_date(last_arrival) + idle) {
                self.tally.add("clients: closed as idle");
            } else {
                self.breach(now, Kind::NeedlessClosing, format!("connection {connection}"));
            }
        }
        // A reply is held for a copy that is arriving, which a listener that is closing reads no further.
        let is_held = self.connections[connection].is_arriving
            && !self.plant.entrances[entrance].line.has_ids()
            && self.may_be_unheard(connection, now);
        // Nor does it read a last request that would show the client's close to be a half-close.
        let seems_gone = has_ended && self.may_be_unheard(connection, last_arrival);
        for request in self.connections[connection].requests.clone() {
            if self.must_be_answered(request) && !is_held && !seems_gone {
                self.breach_of(now, Kind::NoReply, request);
            }
            self.requests[request].is_excused = true;
        }
    }

    /// From now on it need not be answered.
    pub(super) fn stop_waiting(&mut self, now: Nanos, request: usize) {
        if self.must_be_answered(request) && self.is_overdue(now, request) {
            self.breach_of(now, Kind::NoReply, request);
        }
        self.requests[request].is_excused = true;
    }

    pub(super) fn is_overdue(&self, now: Nanos, request: usize) -> bool {
        let Request { connection, last_arrived, .. } = self.requests[request];
        let entrance = self.connections[connection].entrance;
        let within = self.plant.entrances[entrance].answer_within.map(|within| within + REPLY_DELAY);
        self.timeline.running(last_arrived, now) > within.unwrap_or(self.plant.longest_wait(entrance))
    }

    pub(super) fn is_silent_broadcast(&self, request: usize) -> bool {
        let Request { connection, frame, .. } = &self.requests[request];
        let entrance = self.entrance_of(*connection);
        frame.unit == 0 && (entrance.is_serial() || (entrance.broadcast == Broadcast::Silent && !is_query(&frame.pdu)))
    }

    /// Whether the listener that had this client may have stopped reading before this came.
    pub(super) fn may_be_unheard(&self, connection: usize, arrived: Nanos) -> bool {
        let Connection { entrance, opened, .. } = self.connections[connection];
        let from = if self.entrance_of(connection).line.transport == Transport::Tcp { opened } else { arrived };
        self.timeline.was_interrupted(self.plant, entrance, from, self.timeline.seen(arrived))
    }

    fn give_up(&mut self, now: Nanos, request: usize) {
        self.stop_waiting(now, request);
        self.requests[request].given_up.get_or_insert(now);
    }

    pub(super) fn must_be_answered(&self, request: usize) -> bool {
        let Request { connection, arrived, last_arrived, owed, is_excused, .. } = self.requests[request];
        if owed == 0 || is_excused || self.is_silent_broadcast(request) {
            return false;
        }
        if self.entrance_of(connection).is_serial() {
            // It stays silent for another's unit, and once the deadline has passed.
            return self.plant.is_calm && self.routes(arrived, request) != [Route::Refused(NO_PATH)];
        }
        !self.may_be_unheard(connection, arrived) && !self.may_be_unheard(connection, last_arrived)
    }

    /// Decides whether the gateway must know this copy for a repeat.
    fn weigh_copy(&mut self, now: Nanos, index: usize) {
        let request = &self.requests[index];
        let (entrance, number) = (self.entrance_of(request.connection), self.connections[request.connection].entrance);
        let seen = self.timeline.seen(now);
        let is_forgotten = entrance.line.transport != Transport::Tcp
            && self.timeline.was_interrupted(self.plant, number, request.began, seen);
        // With transaction ids there is no last look, so the reply may go out before the copy is read.
        let may_cross = entrance.line.has_ids() && self.timeline.is_paused(now);
        // A serial listener drops the reply to a request whose deadline has passed.
        let may_be_dropped = entrance.is_serial()
            && seen + DATING_ERROR >= self.timeline.earliest_date(request.arrived) + entrance.deadline;
        let is_replayed = entrance.line.transport == Transport::Udp
            && request.frame.id != 0
            && !is_query(&request.frame.pdu)
            && request.answered.is_none_or(|answered| now < answered + REPLAY);
        let may_be_over = request.answered.is_some() || may_cross || may_be_dropped;
        // A port with a new path is opened again once the reply under way has left, which drops a queued request.
        // And a request for an alias is not the listener's until it has that alias.
        let may_be_reopened = entrance.is_serial()
            && request.runs.is_empty()
            && self.timeline.was_respelled(number, request.began.saturating_sub(entrance.deadline), seen);
        let request = &mut self.requests[index];
        request.may_be_renewed |= is_forgotten || may_be_over || may_be_reopened;
        request.most_runs += usize::from(is_forgotten || (may_be_over && !is_replayed));
    }
}
