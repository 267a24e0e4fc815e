//! Judges each reply that a client gets: it is traced to a run, or it is the gateway's own and has a cause.

use super::asking::REPLY_DELAY;
use super::{Kind, Oracle, Run};
use crate::gateway::frames::{Frame, is_popular, is_query};
use crate::gateway::plant::Broadcast;
use crate::gateway::setup::{Route, Target};
use crate::pdus::is_read;
use crate::plan::Nanos;
use crate::support::pdu::{BUSY, NO_PATH, NO_RESPONSE, REFUSED, read};

/// In RTU, with the longest PDU that a byte count can state.
const LONGEST_FRAME: usize = 261;

impl Oracle<'_> {
    /// Returns the request that the client takes it for.
    pub fn answered(&mut self, now: Nanos, connection: usize, answer: &Frame) -> Option<usize> {
        self.trace(now, format_args!("c{connection} gets {answer:02x?}"));
        let candidates = self.candidates(now, connection, answer);
        let Some(&first) = candidates.first() else {
            let is_old = !self.entrance_of(connection).line.has_ids() && self.connections[connection].is_arriving;
            let kind = if is_old { Kind::OldReply } else { Kind::ExtraReply };
            let line = self.entrance_of(connection).line.kind();
            self.breach(now, kind, format!("{answer:02x?} to connection {connection}, {line}"));
            return None;
        };
        let request = candidates.into_iter().find(|own| self.judge(now, *own, answer).is_ok()).unwrap_or(first);
        match self.judge(now, request, answer) {
            Ok(()) if self.is_overdue(now, request) => self.breach_of(now, Kind::SlowReply, request),
            Ok(()) => self.count(request, answer),
            Err(Kind::WrongAnswer) if self.may_be_echo(request, answer) => {
                self.note(now, "echoes taken for an acknowledgement after a probe was cut off");
            }
            Err(Kind::WrongAnswer) => self.explain_wrong_answer(now, request, answer),
            Err(kind) => self.breach_of(now, kind, request),
        }
        let own = &mut self.requests[request];
        own.owed -= 1;
        own.answered = Some(now);
        own.is_refused |= own_exception(answer).is_some_and(|code| code != NO_RESPONSE);
        Some(request)
    }

    /// The open requests that a client could take this reply for.
    fn candidates(&self, now: Nanos, connection: usize, answer: &Frame) -> Vec<usize> {
        let own = &self.connections[connection];
        let requests = match (self.entrance_of(connection).line.has_ids(), own.is_arriving) {
            (true, _) => &own.requests[..],
            (false, true) => &[],
            (false, false) => &own.requests[own.requests.len().saturating_sub(1)..],
        };
        let is_open =
            |request: &usize| self.requests[*request].owed > 0 && self.requests[*request].frame.id == answer.id;
        let mut open: Vec<usize> = requests.iter().copied().filter(is_open).collect();
        // Under a constant id, one that the gateway never heard may still be open.
        open.sort_by_key(|request| (!self.must_be_answered(*request)).then(|| self.is_overdue(now, *request)));
        open
    }

    fn count(&mut self, request: usize, answer: &Frame) {
        let line = self.entrance_of(self.requests[request].connection).line;
        if let Some(code) = own_exception(answer) {
            self.tally.add(&format!("answers: {code:02X}"));
        } else {
            self.tally.add("answers: passed");
            self.tally.add(&format!("passed: {}", line.kind()));
        }
    }

    fn judge(&self, now: Nanos, index: usize, answer: &Frame) -> Result<(), Kind> {
        let request = &self.requests[index];
        let entrance = self.entrance_of(request.connection);
        ensure(answer.unit == request.frame.unit && answer.pdu[0] & 0x7F == request.frame.pdu[0], Kind::WrongAnswer)?;
        ensure(entrance.line.has_ids() || !self.is_silent_broadcast(index), Kind::ExtraReply)?;
        let routes = self.routes(now, index);
        if let Some(code) = own_exception(answer) {
            // A read may have run any number of times before a copy of it became a new request.
            let runs = if is_read(&request.frame.pdu) { request.runs.len().min(1) } else { request.runs.len() };
            ensure(code == NO_RESPONSE || runs < request.most_runs, Kind::SentAndRefused)?;
            return ensure(self.has_cause(now, index, &routes, code), Kind::NeedlessRefusal);
        }
        if request.frame.unit == 0 {
            let is_sent = |route: &Route| match route {
                Route::Broadcast(devices) => devices.iter().all(|device| self.runs_on(index, *device) > 0),
                _ => false,
            };
            let is_acknowledgement = request.frame.pdu.get(..5) == Some(&answer.pdu[..]);
            let is_right = entrance.broadcast == Broadcast::Reply && is_acknowledgement && routes.iter().any(is_sent);
            return ensure(is_right, Kind::WrongAnswer);
        }
        let run = self.source_of(now, index, &routes, answer).ok_or(Kind::WrongAnswer)?;
        self.judge_age(now, index, run)
    }

    /// The run of this request that gave this answer.
    fn source_of(&self, now: Nanos, index: usize, routes: &[Route], answer: &Frame) -> Option<usize> {
        let request = &self.requests[index];
        let gave_it = |run: &usize| {
            let run = &self.runs[*run];
            has_given(run, now, answer)
                && run.pdu == request.frame.pdu
                && routes.iter().any(|route| route.reaches(run.target))
        };
        if is_popular(&request.frame.pdu) {
            (0..self.runs.len()).rfind(gave_it)
        } else {
            request.runs.iter().copied().rfind(gave_it)
        }
    }

    fn judge_age(&self, now: Nanos, index: usize, source: usize) -> Result<(), Kind> {
        let (request, run) = (&self.requests[index], &self.runs[source]);
        let (device, heard) = (&self.plant.devices[run.target.device], run.reply.as_ref().unwrap().arrived);
        if is_read(&run.pdu) {
            let slave = [run.target, Target { address: 0, ..run.target }];
            let mut later = self.runs[source..].iter().take_while(|later| later.sent < request.arrived);
            ensure(!later.any(|later| slave.contains(&later.target) && !is_query(&later.pdu)), Kind::Stale)?;
            ensure(request.arrived <= self.timeline.seen(heard) + device.cache + REPLY_DELAY, Kind::Stale)?;
        }
        let held = self.timeline.running(heard.max(request.last_arrived), now);
        // A cached answer may wait for its turn.
        let may_be_cached = is_popular(&run.pdu) || (is_read(&run.pdu) && request.copies > 1 && device.cache > 0);
        // Until the echo is known, that of FC24 looks like the start of a long reply, whose rest is waited for.
        let looks_longer = run.pdu[0] == 24 && device.line.echoes && device.line.learns_echo;
        let allowed = REPLY_DELAY + if looks_longer { device.line.time(LONGEST_FRAME) } else { 0 };
        ensure(!device.is_sound() || may_be_cached || held <= allowed, Kind::SlowReply)
    }

    fn has_cause(&self, now: Nanos, index: usize, routes: &[Route], code: u8) -> bool {
        let request = &self.requests[index];
        let entrance = self.entrance_of(request.connection);
        let age = now - self.timeline.earliest_date(request.arrived);
        // A frame that could not begin in time is not sent.
        let age = age + self.plant.longest(|device| device.line.delay_before());
        let is_cut_short = entrance.answer_within.is_some_and(|within| age >= within);
        let is_faulty = |device: &usize| !self.plant.devices[*device].is_sound();
        let meets_faults = routes.iter().any(|route| match route {
            Route::To(target) => is_faulty(&target.device),
            Route::Broadcast(devices) => devices.iter().any(is_faulty),
            Route::Refused(_) => false,
        });
        let is_stopping = self.timeline.was_stopping(request.arrived, now);
        match code {
            _ if routes.contains(&Route::Refused(code)) => true,
            _ if self.plant.is_calm => false,
            BUSY => is_cut_short || age >= entrance.deadline || is_stopping,
            NO_PATH => meets_faults || self.is_rerouted(now, index),
            // A broadcast may have reached only some of its buses.
            NO_RESPONSE => meets_faults || is_cut_short || (request.frame.unit == 0 && !request.runs.is_empty()),
            _ => false,
        }
    }

    /// Whether a reload has given its unit another slave, whatever the access rules say.
    fn is_rerouted(&self, now: Nanos, index: usize) -> bool {
        let request = &self.requests[index];
        let entrance = self.connections[request.connection].entrance;
        let pdu = if request.frame.unit == 0 { request.frame.pdu.clone() } else { read(0) };
        let setups = || self.timeline.setups(self.timeline.earliest_date(request.arrived), now);
        let has_moved = |unit| {
            let frame = Frame { id: request.frame.id, unit, pdu: pdu.clone() };
            let routes: Vec<_> = setups().map(|setup| setup.route(self.plant, entrance, &frame)).collect();
            routes.iter().any(|route| *route != routes[0])
        };
        // A request under an alias waits as one for the unit that the alias named then.
        has_moved(request.frame.unit) || setups().any(|setup| has_moved(setup.unit(entrance, request.frame.unit)))
    }

    /// Whether it is a copy of a write whose echo probe was on a link that broke. That is a stated limit of "auto".
    fn may_be_echo(&self, index: usize, answer: &Frame) -> bool {
        let request = &self.requests[index];
        let Some(&number) = request.runs.last().filter(|_| answer.pdu == request.frame.pdu) else { return false };
        let write = &self.runs[number];
        let line = self.plant.devices[write.target.device].line;
        let probe = self.runs[..number].iter().rfind(|run| run.target.device == write.target.device);
        let was_cut_off = |probe: &Run| {
            let is_between = |(at, device): &(Nanos, usize)| {
                *device == write.target.device && (probe.sent..=write.sent).contains(at)
            };
            probe.target == write.target && probe.sent >= request.arrived && self.lost_links.iter().any(is_between)
        };
        line.echoes && line.learns_echo && probe.is_some_and(was_cut_off)
    }

    /// Each stall of a slave on a serial line may cause one.
    fn explain_wrong_answer(&mut self, now: Nanos, request: usize, answer: &Frame) {
        let routes = self.routes(now, request);
        let source = self.runs.iter().rfind(|run| {
            has_given(run, now, answer)
                && !self.plant.devices[run.target.device].line.has_ids()
                && routes.iter().any(|route| route.reaches(run.target))
        });
        let stall = source.and_then(|run| run.reply.as_ref()?.stall);
        match stall.map(|stall| *self.victims.entry(stall).or_insert(request)) {
            Some(victim) if victim == request => self.note(now, "wrong answers that a stall excuses"),
            Some(_) => self.breach_of(now, Kind::OutOfStep, request),
            None => self.breach_of(now, Kind::WrongAnswer, request),
        }
    }
}

fn has_given(run: &Run, now: Nanos, answer: &Frame) -> bool {
    run.reply.as_ref().is_some_and(|reply| reply.arrived <= now && reply.pdu == answer.pdu)
}

/// No slave here gives these codes.
fn own_exception(answer: &Frame) -> Option<u8> {
    match answer.pdu[..] {
        [0x80..=0xFF, code @ (REFUSED | BUSY | NO_PATH | NO_RESPONSE)] => Some(code),
        _ => None,
    }
}

fn ensure(holds: bool, otherwise: Kind) -> Result<(), Kind> {
    if holds { Ok(()) } else { Err(otherwise) }
}
