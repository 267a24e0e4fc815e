//! Judges each frame that goes to a device: somebody asked for it, there, and still wants it.

use super::timeline::DATING_ERROR;
use super::{Kind, Oracle, Request, Run, RunReply};
use crate::gateway::devices::Reply;
use crate::gateway::frames::{Frame, REPORT_SERVER_ID, is_popular, is_query, word};
use crate::gateway::setup::{ALIAS, Route, Target};
use crate::pdus::is_read;
use crate::plan::Nanos;

impl Oracle<'_> {
    /// Returns the number of the run.
    pub fn sent(&mut self, now: Nanos, device: usize, frame: &Frame) -> usize {
        let (run, target) = (self.runs.len(), Target { device, address: frame.unit });
        self.trace(now, format_args!("    device {device} is sent run {run}: {frame:02x?}"));
        self.tally.add("transactions");
        self.tally.add(&format!("sent: {}", self.plant.devices[device].line.kind()));
        self.runs.push(Run { target, pdu: frame.pdu.clone(), sent: now, reply: None });
        let askers = self.requests_by_pdu.get(&frame.pdu).cloned().unwrap_or_default();
        if self.is_echo_probe(now, target, &frame.pdu) {
            self.tally.add("echo probes");
            if self.is_volatile(device, &frame.pdu) {
                self.breach(now, Kind::Unasked, format!("run {run}"));
            }
        } else if is_popular(&frame.pdu) {
            if !askers.iter().rev().any(|request| self.leads_to(now, *request, target)) {
                self.breach(now, Kind::Misrouted, format!("run {run}"));
            }
        } else if let Some(request) = self.asker(&askers, device) {
            if let Some(kind) = self.fault_in_sending(now, request, target) {
                self.breach_of(now, kind, request);
            }
            self.requests[request].runs.push(run);
        } else {
            self.breach(now, Kind::Unasked, format!("run {run}"));
        }
        run
    }

    /// A slave has begun a reply, which the machine has at `arrived`.
    pub fn replied(&mut self, now: Nanos, reply: &Reply, arrived: Nanos) {
        let device = self.runs[reply.run].target.device;
        self.trace(now, format_args!("    device {device} replies to run {}: {:02x?}", reply.run, reply.frame));
        self.runs[reply.run].reply = Some(RunReply { pdu: reply.frame.pdu.clone(), arrived, stall: reply.stall });
    }

    /// Whether the frame that is going to this device is a read, and a late reply to the same read has come meanwhile.
    /// The gateway takes that for the end of the exchange, and nothing is lost if the frame is cut off then.
    pub fn is_answered_while_sent(&self, device: usize) -> bool {
        let mut runs = self.runs.iter().rev().filter(|run| run.target.device == device);
        let Some(last) = runs.next().filter(|last| is_read(&last.pdu)) else { return false };
        let is_same = |run: &&Run| run.target == last.target && run.pdu == last.pdu;
        runs.filter(is_same).any(|run| run.reply.as_ref().is_some_and(|reply| reply.arrived > last.sent))
    }

    /// In a calm plant, a broadcast reaches each of its devices.
    pub(super) fn check_broadcast_was_sent(&mut self, now: Nanos, request: usize) {
        if self.requests[request].frame.unit == 0
            && let [Route::Broadcast(devices)] = &self.routes(now, request)[..]
        {
            if !devices.iter().all(|device| self.runs_on(request, *device) > 0) {
                if self.plant.is_calm && self.requests[request].copies > 0 {
                    self.breach_of(now, Kind::BroadcastLost, request);
                }
            } else if devices.len() > 1 {
                self.tally.add("broadcasts to several buses");
            }
        }
    }

    pub(super) fn runs_on(&self, request: usize, device: usize) -> usize {
        self.requests[request].runs.iter().filter(|run| self.runs[**run].target.device == device).count()
    }

    /// Of requests with the same PDU, as in 1, 0, 1, the first that is still to be sent.
    fn asker(&self, askers: &[usize], device: usize) -> Option<usize> {
        let is_waiting =
            |request: &&usize| self.runs_on(**request, device) == 0 && !self.requests[**request].is_refused;
        askers.iter().find(is_waiting).or(askers.last()).copied()
    }

    fn is_volatile(&self, device: usize, pdu: &[u8]) -> bool {
        is_read(pdu) && word(pdu, 1).is_some_and(|start| start < self.plant.devices[device].volatile_below)
    }

    fn leads_to(&self, now: Nanos, request: usize, target: Target) -> bool {
        self.routes(now, request).iter().any(|route| route.reaches(target))
    }

    /// A read of what a write to this slave names, or FC17, where `echo` is "auto".
    fn is_echo_probe(&self, now: Nanos, target: Target, pdu: &[u8]) -> bool {
        let is_probed = |request: &Request| match request.frame.pdu[0] {
            5 | 6 if pdu == REPORT_SERVER_ID => true,
            5 => pdu[0] == 1 && word(pdu, 1) == word(&request.frame.pdu, 1),
            6 => pdu[0] == 3 && word(pdu, 1) == word(&request.frame.pdu, 1),
            _ => false,
        };
        self.plant.devices[target.device].line.learns_echo
            && target.address != 0
            && (pdu == REPORT_SERVER_ID || (is_read(pdu) && word(pdu, 3) == Some(1)))
            && (0..self.requests.len())
                .rev()
                .any(|own| is_probed(&self.requests[own]) && self.leads_to(now, own, target))
    }

    fn fault_in_sending(&self, now: Nanos, index: usize, target: Target) -> Option<Kind> {
        let request = &self.requests[index];
        let routes = self.routes(now, index);
        // A listener that has gone answers its open requests as it would have. An alias is replaced on arrival.
        let entrance = self.connections[request.connection].entrance;
        let has_moved = matches!(routes.last(), Some(Route::To(current)) if *current != target)
            && request.frame.unit != ALIAS
            && !self.timeline.was_interrupted(self.plant, entrance, request.arrived, now);
        if !routes.iter().any(|route| route.reaches(target)) || (has_moved && request.runs.is_empty()) {
            return Some(Kind::Misrouted);
        }
        if request.is_refused && !request.may_be_renewed {
            return Some(Kind::SentAndRefused);
        }
        if is_read(&request.frame.pdu) {
            let is_volatile = self.is_volatile(target.device, &request.frame.pdu);
            let is_spent = is_volatile && self.runs_on(index, target.device) >= request.copies;
            return is_spent.then_some(Kind::SentTwice);
        }
        let runs = if target.address == 0 { self.runs_on(index, target.device) } else { request.runs.len() };
        let arrived = if request.may_be_renewed { request.last_arrived } else { request.arrived };
        let first_bit = now + self.plant.devices[target.device].line.delay_before();
        if runs >= request.most_runs {
            Some(Kind::SentTwice)
        } else if first_bit > self.timeline.latest_date(arrived) + self.entrance_of(request.connection).deadline {
            Some(Kind::SentAfterDeadline)
        } else if target.address != 0 && self.is_known_to_be_given_up(now, request) {
            Some(Kind::SentAfterGivingUp)
        } else {
            self.is_overtaken(index, target).then_some(Kind::SentOutOfOrder)
        }
    }

    fn is_known_to_be_given_up(&self, now: Nanos, request: &Request) -> bool {
        let Some(given_up) = request.given_up else { return false };
        // A frame on a serial line may be told from noise only by the silence behind it.
        let silence = if self.entrance_of(request.connection).is_serial() { DATING_ERROR } else { 0 };
        let is_unheard =
            !self.connections[request.connection].has_ended && self.may_be_unheard(request.connection, given_up);
        !is_unheard && now > self.timeline.latest_date(given_up) + silence
    }

    /// Whether a later write of the same connection has gone to this slave.
    fn is_overtaken(&self, index: usize, target: Target) -> bool {
        let request = &self.requests[index];
        let later = self.connections[request.connection].requests.iter().rev().take_while(|later| **later > index);
        let mut runs = later.flat_map(|later| &self.requests[*later].runs).map(|run| &self.runs[*run]);
        !request.may_be_renewed && runs.any(|run| run.target == target && !is_query(&run.pdu))
    }
}
