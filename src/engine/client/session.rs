//! One client's requests: routing them, recognising repeats, and framing the replies.

mod giving_up;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::patience::{GiveUp, GiveUpSign, SHORTEST_REPEAT};
use super::replay::Replay;
use super::route::{Broadcast, Route, Routes};
use crate::engine::event::Finished;
use crate::engine::request::{Client, Outcome, Request, RequestId};
use crate::protocol::{Address, Frame, Framing, Unit, pdu};

/// Requests of one client that are with the buses at a time.
const MOST_OPEN: usize = 16;
/// Requests and repeats that are taken in, so that their deadlines run, before the client has to wait.
const MOST_HELD: usize = 64;

/// What a listener's configuration says about its clients' requests. It may change between calls.
#[derive(Clone, Copy, Debug)]
pub struct Policy<'a> {
    pub routes: &'a Routes,
    /// When a reload last gave each unit id another slave. A request from before that gets 0A.
    pub rerouted: &'a BTreeMap<Unit, Instant>,
    pub deadline: Duration,
    pub answer_within: Option<Duration>,
    pub pipelining: bool,
    pub weight: u32,
    pub priority: u8,
}

#[derive(Debug)]
pub enum Action {
    /// The bus's [`Finished`] comes back through [`Session::handle_finished`].
    Submit {
        bus: usize,
        request: Request,
    },
    Withdraw {
        id: RequestId,
    },
    /// A request ended here, short of the bus that it was for.
    Refused {
        bus: Option<usize>,
        finished: Finished,
    },
    /// The client repeated a request, which is not sent again.
    Repeated,
    /// The client has stopped waiting for a reply.
    GaveUp(GiveUp),
    Reply(Frame),
}

#[derive(Debug)]
pub struct Session {
    client: Arc<Client>,
    has_transaction_ids: bool,
    /// Oldest first. Those that are with a bus come before those that are not yet.
    requests: VecDeque<Open>,
    last_request_id: u64,
    actions: VecDeque<Action>,
    /// `None` on a transport that loses no reply.
    replay: Option<Replay>,
    /// It has sent a request close behind one that was open.
    has_pipelined: bool,
}

#[derive(Debug)]
struct Open {
    frame: Frame,
    id: RequestId,
    arrived: Instant,
    /// How many replies the client is owed: none once it is withdrawn.
    copies: usize,
    is_broadcast: bool,
    /// How many buses have yet to finish it. 0 until it is submitted.
    buses: usize,
    outcome: Option<Outcome>,
    /// How long it had been open when a client that seems to wait for each reply sent its next.
    overtaken_after: Option<Duration>,
}

impl Open {
    fn is_awaited(&self) -> bool {
        self.copies > 0 && !self.is_broadcast
    }
}

impl Session {
    pub fn new(client: Arc<Client>, framing: Framing, may_lose_replies: bool) -> Self {
        Self {
            client,
            has_transaction_ids: framing == Framing::Mbap,
            requests: VecDeque::new(),
            last_request_id: 0,
            actions: VecDeque::new(),
            replay: may_lose_replies.then(Replay::default),
            has_pipelined: false,
        }
    }

    pub fn client(&self) -> &Arc<Client> {
        &self.client
    }

    /// If not, the owner hands in no frame: it lets the client wait, or drops the datagram.
    pub fn has_room(&self) -> bool {
        self.requests.iter().map(|open| open.copies.max(1)).sum::<usize>() < MOST_HELD
    }

    pub fn has_open_requests(&self) -> bool {
        !self.requests.is_empty()
    }

    /// Whether `frame` is a copy of a request that awaits its reply.
    pub fn is_open(&self, frame: &Frame) -> bool {
        self.requests.iter().any(|open| open.copies > 0 && open.frame == *frame)
    }

    /// Its further requests bear the new name.
    pub fn rename_listener(&mut self, listener: Arc<str>) {
        let Client { id, address, ref role, .. } = *self.client;
        self.client = Arc::new(Client { id, listener, address, role: role.clone() });
    }

    pub fn handle_frame(&mut self, now: Instant, arrived: Instant, frame: Frame, policy: Policy<'_>) {
        if self.take_as_repeat(arrived, &frame, policy.routes) {
            let waited_for = |open: &Open| open.frame == frame && arrived >= open.arrived + SHORTEST_REPEAT;
            if let Some(index) = self.requests.iter().rposition(|open| open.is_awaited() && waited_for(open)) {
                self.note_give_up_of(index, arrived, GiveUpSign::Repeat, policy);
            }
            return self.actions.push_back(Action::Repeated);
        }
        if policy.pipelining {
            self.note_overtaking(arrived, &frame, policy);
        } else {
            self.note_give_up(arrived, GiveUpSign::NewRequest, policy);
            self.withdraw(now, policy);
        }
        if let Some(replay) = &mut self.replay {
            replay.note_request(&frame);
        }
        self.last_request_id += 1;
        let is_broadcast = policy.routes.would_broadcast(policy.routes.unit(Unit(frame.address)), &frame.pdu);
        let id = RequestId(self.last_request_id);
        let (outcome, overtaken_after) = (None, None);
        self.requests.push_back(Open {
            frame,
            id,
            arrived,
            copies: 1,
            is_broadcast,
            buses: 0,
            outcome,
            overtaken_after,
        });
        self.submit(now, policy, MOST_OPEN);
    }

    pub fn handle_finished(&mut self, now: Instant, finished: Finished, policy: Policy<'_>) {
        let Some(index) = self.requests.iter().position(|open| open.id == finished.request.id) else { return };
        let open = &mut self.requests[index];
        // 06 and 0A promise that nothing was sent, so a broadcast that reached only some buses gets 0B.
        let outcome = match open.outcome {
            Some(other) if other != finished.outcome && (went_out(other) || went_out(finished.outcome)) => {
                Outcome::NoResponse
            }
            _ => finished.outcome,
        };
        open.outcome = Some(outcome);
        open.buses -= 1;
        if open.buses == 0 {
            let has_failed = matches!(outcome, Outcome::NoResponse | Outcome::Busy);
            if let Some(after) = open.overtaken_after.filter(|_| has_failed && open.is_awaited()) {
                let sign = GiveUpSign::NewRequest;
                self.actions.push_back(Action::GaveUp(GiveUp { request: finished.request, sign, after }));
            }
            let reply = if open.is_broadcast { outcome.exception(&open.frame.pdu) } else { finished.reply };
            self.answer(now, index, outcome, reply, policy);
            self.submit(now, policy, MOST_OPEN);
        }
    }

    /// No request so far will be answered, and none but a broadcast sent.
    pub fn withdraw(&mut self, now: Instant, policy: Policy<'_>) {
        for index in (0..self.requests.len()).rev() {
            let open = &mut self.requests[index];
            if open.copies == 0 || (open.is_broadcast && self.has_transaction_ids) {
                continue;
            }
            open.copies = 0;
            match (open.is_broadcast, open.buses) {
                (true, _) => {}
                (false, 0) => self.refuse(now, index, Outcome::Cancelled, policy),
                (false, _) => self.actions.push_back(Action::Withdraw { id: open.id }),
            }
        }
    }

    /// The client has given up. The owner carries out the last actions, and tells the buses of its departure.
    pub fn handle_departure(&mut self, now: Instant, policy: Policy<'_>) {
        self.withdraw(now, policy);
        self.requests.iter_mut().for_each(|broadcast| broadcast.copies = 0);
        self.submit(now, policy, usize::MAX);
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    fn take_as_repeat(&mut self, arrived: Instant, frame: &Frame, routes: &Routes) -> bool {
        // Without transaction ids, a second reply would be taken for that of the next request.
        let more = usize::from(self.has_transaction_ids);
        if let Some(open) = self.original_of(frame, routes) {
            open.copies += more;
            return true;
        }
        let Some(answer) = self.replay.as_mut().and_then(|replay| replay.answer_for(arrived, frame)) else {
            return false;
        };
        self.actions.extend(answer.reply.map(|pdu| Action::Reply(Frame { pdu, ..*frame })));
        true
    }

    /// The open request that `frame` repeats.
    ///
    /// A copy of a read or a broadcast is a new request once its transaction id has gone to any other. A copy of a
    /// write is a new one only if another write to that slave came between them under that id: on, off, on.
    fn original_of(&mut self, frame: &Frame, routes: &Routes) -> Option<&mut Open> {
        let unit_of = |frame: &Frame| routes.unit(Unit(frame.address));
        let is_write = !pdu::is_read(&frame.pdu) && !routes.would_broadcast(unit_of(frame), &frame.pdu);
        for open in self.requests.iter_mut().rev().filter(|open| open.frame.transaction == frame.transaction) {
            if open.copies > 0 && open.frame == *frame {
                return Some(open);
            }
            let reaches_slave = open.is_broadcast || unit_of(&open.frame) == unit_of(frame);
            if !is_write || (reaches_slave && !pdu::is_read(&open.frame.pdu)) {
                return None;
            }
        }
        None
    }

    fn submit(&mut self, now: Instant, policy: Policy<'_>, most_open: usize) {
        while let Some(index) = self.requests.iter().take(most_open).position(|open| open.buses == 0) {
            let open = &self.requests[index];
            let request = self.request(open, policy);
            let is_rerouted = policy.rerouted.get(&Unit(open.frame.address)).is_some_and(|at| open.arrived < *at);
            let route = if is_rerouted {
                Route::Refused(Outcome::NoPath, None)
            } else {
                policy.routes.route(&self.client, request.unit, &request.pdu)
            };
            let buses = match &route {
                Route::To(target) => std::slice::from_ref(&target.bus),
                Route::Broadcast(buses) => buses,
                Route::Refused(outcome, _) => {
                    self.refuse(now, index, *outcome, policy);
                    continue;
                }
            };
            self.actions.extend(buses.iter().map(|bus| Action::Submit { bus: *bus, request: request.clone() }));
            self.requests[index].buses = buses.len();
            self.requests[index].is_broadcast = matches!(route, Route::Broadcast(_));
        }
    }

    fn request(&self, open: &Open, policy: Policy<'_>) -> Request {
        let unit = policy.routes.unit(Unit(open.frame.address));
        Request {
            client: self.client.clone(),
            id: open.id,
            unit,
            address: policy.routes.targets.get(&unit).map_or(Address::BROADCAST, |target| target.address),
            pdu: open.frame.pdu.clone(),
            weight: policy.weight,
            priority: policy.priority,
            arrived: open.arrived,
            deadline: open.arrived + policy.deadline,
            answer_by: policy.answer_within.map(|within| open.arrived + within),
        }
    }

    fn refuse(&mut self, now: Instant, index: usize, outcome: Outcome, policy: Policy<'_>) {
        let finished = Finished::unsent(now, self.request(&self.requests[index], policy), outcome);
        let (bus, reply) = (policy.routes.targets.get(&finished.request.unit).map(|to| to.bus), finished.reply.clone());
        self.actions.push_back(Action::Refused { bus, finished });
        self.answer(now, index, outcome, reply, policy);
    }

    fn answer(&mut self, now: Instant, index: usize, outcome: Outcome, reply: Option<Bytes>, policy: Policy<'_>) {
        let Some(Open { frame, copies, is_broadcast, .. }) = self.requests.remove(index) else { return };
        let reply = match (is_broadcast, policy.routes.broadcast) {
            (true, Broadcast::Reply) if outcome == Outcome::Broadcast => pdu::acknowledgement(&frame.pdu)
                .map(|acknowledgement| frame.pdu.slice_ref(acknowledgement))
                .or_else(|| Outcome::NoResponse.exception(&frame.pdu)),
            // The client waits for nothing, and would take an exception for the answer to its next request.
            (true, Broadcast::Silent) if !self.has_transaction_ids => None,
            _ => reply,
        };
        if let Some(replay) = self.replay.as_mut().filter(|_| went_out(outcome)) {
            replay.note_answer(now, &frame, reply.clone());
        }
        let reply = reply.map(|pdu| Frame { pdu, ..frame });
        self.actions.extend(reply.into_iter().flat_map(|reply| std::iter::repeat_n(reply, copies)).map(Action::Reply));
    }
}

fn went_out(outcome: Outcome) -> bool {
    matches!(outcome, Outcome::Ok | Outcome::Exception | Outcome::Broadcast | Outcome::NoResponse)
}
