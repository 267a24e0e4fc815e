//! [`BusState::record`] is the one place that decides what an event counts as.

use std::time::{Duration, Instant};

use super::BusState;
use crate::engine::{
    AttemptEnd, AttemptEnded, Client, Event, Finished, GiveUp, Heard, Merging, Outcome, Purpose, Source,
};
use crate::observe::state::near_miss::Unanswered;
use crate::observe::state::{Ratio, SlaveState};
use crate::protocol::{Address, Frame, Framing, pdu};

impl BusState {
    pub fn record(&mut self, now: Instant, event: &Event) {
        match event {
            Event::Sent(sent) if sent.is_broadcast => self.line.add(now, |line| line.broadcasts += 1),
            Event::Sent(sent) => {
                let wire_time = self.wire_time(&sent.raw);
                let slave = self.slave(now, sent.address);
                slave.sent(now, wire_time, sent);
                let has_answered = slave.last_answer.is_some();
                self.link_record.sent(now, sent.address, has_answered);
                self.open_attempts += 1;
                if self.open_attempts == 1 {
                    self.stray_bytes.clear();
                }
            }
            Event::AttemptEnded(attempt) => self.attempt_ended(now, attempt),
            Event::Heard { what, frame, raw } => self.heard(now, what, frame.as_ref(), raw),
            Event::Busy { client, duration } => self.busy(now, client.as_deref(), *duration),
            Event::Finished(finished) => self.finished(now, finished),
            Event::Health { address, online: true } => {
                self.offline.remove(address);
            }
            Event::Health { address, online: false } => {
                self.offline.insert(*address);
            }
            Event::Merging { address, what } => self.merging(now, *address, *what),
            Event::EchoLearned(_) => {}
        }
    }

    fn merging(&mut self, now: Instant, address: Address, what: Merging) {
        self.slave(now, address).count_read_ahead(now, |counts| counts.count_merging(what));
        self.blocks.record(now, address, what, self.settings.slave(address));
    }

    fn attempt_ended(&mut self, now: Instant, attempt: &AttemptEnded) {
        self.slave(now, attempt.address).attempt_ended(now, attempt);
        self.refreshed = (attempt.purpose == Purpose::Refresh).then_some(attempt.address);
        self.open_attempts = self.open_attempts.saturating_sub(1);
        let had_unusable_reply = std::mem::take(&mut self.had_unusable_reply);
        let had_damaged_reply = std::mem::take(&mut self.had_damaged_reply);
        match attempt.end {
            AttemptEnd::Answered { .. } => self.heard_a_slave(),
            AttemptEnd::Damaged | AttemptEnd::Timeout => self.attempt_failed(now, attempt),
            AttemptEnd::Void if self.settings.listen_only || pdu::has_no_reply(&attempt.request) => {}
            // A device may close its connection after a reply that could not be used. The close is then not the fault.
            AttemptEnd::Void if self.look_for_near_miss(now, attempt) || had_unusable_reply => {
                self.slave(now, attempt.address).replied_in_vain(now);
                self.link_record.carried();
            }
            AttemptEnd::Void if had_damaged_reply => {
                self.slave(now, attempt.address).replied_damaged(now, attempt);
                self.unanswered.count(true);
                self.link_record.carried();
            }
            AttemptEnd::Void if attempt.noise > 1 => {
                self.slave(now, attempt.address).missed_in_a_row += 1;
                self.unanswered.count(true);
                self.link_record.carried();
            }
            AttemptEnd::Void => {
                self.line.add(now, |line| line.cut_off += 1);
                self.link_record.cut_off(now, attempt.address);
            }
        }
    }

    fn attempt_failed(&mut self, now: Instant, attempt: &AttemptEnded) {
        let (address, settings, is_timeout) = (attempt.address, &*self.settings, attempt.end == AttemptEnd::Timeout);
        let Some(slave) = self.slaves.get_mut(&address) else { return };
        if is_timeout {
            slave.timer.timed_out(now, attempt, settings.slave(address), settings.framing);
            if attempt.is_block {
                return;
            }
            self.link_record.timed_out(now, address);
        }
        // One stray byte is no garbage: a driver leaves it when it lets go of an unbiased line.
        self.unanswered.count(!is_timeout || attempt.noise > 1);
        self.look_for_near_miss(now, attempt);
    }

    /// Returns whether the bytes that this attempt brought back would have done with other settings.
    fn look_for_near_miss(&mut self, now: Instant, attempt: &AttemptEnded) -> bool {
        let (address, settings) = (attempt.address, &*self.settings);
        let Some(slave) = self.slaves.get_mut(&address) else { return false };
        let unanswered =
            Unanswered { address, transaction: slave.timer.transaction(), request: &attempt.request, settings };
        let near_miss = self.stray_bytes.explain(&unanswered);
        slave.note_near_miss(now, near_miss);
        near_miss.is_some()
    }

    fn heard(&mut self, now: Instant, what: &Heard, frame: Option<&Frame>, raw: &[u8]) {
        let wire_time = self.wire_time(raw);
        let is_placed =
            matches!(what, Heard::Reply { .. } | Heard::Late { .. } | Heard::Ambiguous { .. } | Heard::Echo);
        if !is_placed || self.may_be_copy(what, frame) {
            self.stray_bytes.add(raw);
        }
        self.had_unusable_reply |=
            matches!(what, Heard::Ambiguous { .. } | Heard::Mismatch { .. } | Heard::WrongLength { .. });
        self.had_damaged_reply |= self.open_attempts > 0 && matches!(what, Heard::Damaged { .. });
        match *what {
            Heard::Reply { address } => {
                self.slave(now, address).timer.replied(now, wire_time);
            }
            Heard::Late { address, after } => {
                let reply = frame.map_or(&[][..], |frame| &frame.pdu);
                self.slave(now, address).replied_late(now, wire_time, after, reply);
                self.heard_a_slave();
            }
            Heard::Ambiguous { address } => {
                self.line.add(now, |line| line.ambiguous_replies += 1);
                self.slave(now, address).missed_in_a_row = 0;
                self.heard_a_slave();
            }
            Heard::Mismatch { .. } | Heard::WrongLength { .. } if self.refuses_block(*what) => {
                self.line.add(now, |line| line.mismatches += 1);
                self.heard_a_slave();
            }
            Heard::Mismatch { address } => {
                self.line.add(now, |line| line.mismatches += 1);
                self.slave(now, address).mismatched(now);
                self.heard_a_slave();
            }
            Heard::WrongLength { address } => {
                self.line.add(now, |line| line.mismatches += 1);
                self.slave(now, address).misstated_length(now);
                self.heard_a_slave();
            }
            Heard::ForeignReply { address } => self.foreign_reply(now, address, wire_time),
            Heard::ForeignRequest { .. } => self.line.add(now, |line| line.foreign_requests += 1),
            Heard::Echo => self.line.add(now, |line| line.echoes += 1),
            Heard::Damaged { .. } => self.line.add(now, |line| line.damaged_frames += 1),
            Heard::Noise => self.line.add(now, |line| line.noise_bytes += raw.len() as u64),
        }
    }

    /// Whether a reply that counts as late has the id of its slave's open attempt, as an echo of that request has.
    fn may_be_copy(&self, what: &Heard, frame: Option<&Frame>) -> bool {
        let (Heard::Late { address, .. }, Some(frame)) = (what, frame) else { return false };
        let timer = self.slaves.get(address).map(|slave| &slave.timer);
        self.settings.framing == Framing::Mbap
            && timer.is_some_and(|timer| !timer.has_timed_out() && timer.transaction() == frame.transaction)
    }

    /// The engine could not match this reply to a request. If the slave's last attempt timed out and there is no other
    /// master, it is a late reply all the same, and a finding should say how slow it was. On Modbus TCP, a late reply
    /// would have been known by its id.
    fn foreign_reply(&mut self, now: Instant, address: Address, wire_time: Duration) {
        self.line.add(now, |line| line.foreign_replies += 1);
        if let Some(slave) = self.slaves.get_mut(&address)
            && slave.timer.has_timed_out()
            && !slave.timer.is_block()
            && self.settings.framing != Framing::Mbap
            && self.line.recent(now).foreign_requests == 0
        {
            slave.replied_late_unmatched(now, wire_time);
            self.heard_a_slave();
        }
    }

    /// An intact frame of any slave shows that the wiring and the line settings are right.
    fn heard_a_slave(&mut self) {
        self.link_record.replied();
        self.unanswered = Ratio::default();
    }

    fn busy(&mut self, now: Instant, client: Option<&Client>, duration: Duration) {
        self.line.add(now, |line| line.busy += duration);
        let Some(client) = client else { return };
        // A refresh is no client's: it serves all who ask for that read, and the last of them may have gone.
        if let Some(address) = self.refreshed.take() {
            self.line.add(now, |line| line.refreshing += duration);
            self.slave(now, address).count_read_ahead(now, |counts| counts.refresh_time += duration);
        } else if let Some(index) = self.listener_index(client) {
            self.hosts.count_bus_time(now, index, client, duration);
            if let Some(priorities) = &mut self.priorities
                && let Some(listener) = self.listeners.get(index)
            {
                priorities.line_taken(now, listener, duration);
            }
        }
    }

    fn finished(&mut self, now: Instant, finished: &Finished) {
        let request = &finished.request;
        self.request_durations.observe(finished.duration);
        if let Some(wait) = finished.queue_wait {
            self.queue_waits.observe(wait);
        }
        if let Some(priorities) = &mut self.priorities {
            priorities.finished(now, finished);
        }
        match finished.source {
            Source::Shared => self.line.add(now, |line| line.shared_reads += 1),
            Source::Cache => self.line.add(now, |line| line.cache_hits += 1),
            Source::Wire | Source::Gateway => {}
        }
        if finished.outcome == Outcome::NoPath {
            self.line.add(now, |line| line.no_path += 1);
        }
        // A slave counts as asked even if nothing was sent to it.
        if request.address != Address::BROADCAST || self.settings.framing == Framing::Mbap {
            self.slave(now, request.address);
        }
        self.polls.finished(now, finished, &self.settings);
        if !finished.awaits_delivery() {
            self.count_result(now, finished);
        }
    }

    /// Once for each request.
    pub fn count_result(&mut self, now: Instant, finished: &Finished) {
        let client = &finished.request.client;
        if let Some(index) = self.listener_index(client) {
            self.requests.entry(client.listener.clone()).or_default().count(finished);
            self.hosts.count_request(now, index, finished);
            self.failures.finished(now, index, finished, self.queue_depth);
        }
    }

    pub fn gave_up(&mut self, now: Instant, give_up: &GiveUp) {
        if let Some(index) = self.listener_index(&give_up.request.client) {
            self.failures.gave_up(now, index, give_up, self.queue_depth);
        }
    }

    /// The state of a slave that is being asked.
    fn slave(&mut self, now: Instant, address: Address) -> &mut SlaveState {
        let slave = &mut **self.slaves.entry(address).or_default();
        // Its series have been gone, so they start from zero, whether or not a scrape saw the gap.
        if slave.is_stale(now) && !self.settings.slaves.contains_key(&address) {
            *slave = SlaveState::default();
        }
        slave.asked(now);
        slave
    }

    fn wire_time(&self, frame: &[u8]) -> Duration {
        match self.settings.framing {
            Framing::Mbap => Duration::ZERO,
            _ => self.settings.defaults.line.duration(frame.len()),
        }
    }
}
