//! Holds the gateway to its promises, from what its clients and its line see and nothing else.

mod allowances;
mod answers;
mod order;
mod sending;

use std::collections::{BTreeMap, VecDeque};

use self::allowances::Allowances;
use self::order::Progress;
use crate::clients::Ask;
use crate::line::Role;
use crate::pdus;
use crate::plan::{Nanos, Plan};
use crate::support::pdu::{INVALID, NO_PATH};
use crate::tally::Tally;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    /// An answer is what its slave replied to this very request.
    RightAnswer,
    /// A read's values are from after it came, and after the last write, but for what the settings allow.
    Fresh,
    /// A write goes out once, and a read no more often than `retries` allows.
    SentOnce,
    /// Nothing goes out unasked, after its deadline, or after its client has given up.
    Wanted,
    /// 06 and 0A mean that nothing was sent, and no refusal comes without its cause.
    TrueRefusal,
    OneReply,
    Order,
    /// t3.5, `pause` and `turnaround`.
    Silence,
    /// A clean exchange succeeds, and nobody starves.
    Service,
    Counters,
}

#[derive(Debug)]
pub struct Breach {
    pub promise: Promise,
    #[expect(dead_code, reason = "it is printed")]
    pub evidence: String,
}

pub fn ensure(holds: bool, promise: Promise, evidence: impl FnOnce() -> String) -> Result<(), Breach> {
    if holds { Ok(()) } else { Err(Breach { promise, evidence: evidence() }) }
}

/// A request that the gateway put on the line, and what its slave made of it.
#[derive(Debug, Default)]
pub struct Run {
    pub number: usize,
    pub at: Nanos,
    pub address: u8,
    pub request: Vec<u8>,
    /// If the slave ran it.
    pub reply: Option<Vec<u8>>,
    /// The reply is whole and in time.
    pub is_clean: bool,
    /// Its slave stalled over it, or over an earlier one that it then waited behind.
    pub is_stalled: bool,
    pub began_stall: bool,
    is_probe: bool,
    /// Its timeout, or the loss of the link.
    open_until: Nanos,
    /// Its slave may have been in doubt, so that its reply may be held.
    may_be_held: bool,
    /// When bytes of the reply last reached the gateway.
    heard: Option<Nanos>,
    /// Its reply, if late, may answer the same read again.
    may_answer_repeat: bool,
}

/// A client's request that may still be sent or answered.
#[derive(Debug)]
struct Open {
    /// In the order of arrival.
    number: u64,
    connection: u64,
    listener: usize,
    ask: Ask,
    arrived: Nanos,
    deadline: Nanos,
    answer_by: Option<Nanos>,
    /// How often the link had been lost when an echo probe was last sent for it.
    probed_on: Option<u64>,
    /// The exception of a request that must never be sent.
    refusal: Option<u8>,
    /// Replies that must come, and whether an exception may though none must.
    owed: usize,
    may_be_refused: bool,
    is_answered: bool,
    is_prompt: bool,
    /// Its connection had nothing else open.
    is_alone: bool,
    /// How many runs there had been when it came.
    runs_before: usize,
    /// Those that were certainly made for it.
    runs: Vec<usize>,
}

#[derive(Default)]
pub struct Oracle {
    pub runs: Vec<Run>,
    pub tally: Tally,
    /// The sum of the clients' weights.
    pub weights: u64,
    pub is_link_down: bool,
    /// The gateway calls its next frame an echo probe. The oracle checks that it may be one.
    pub is_probe_announced: bool,
    allowances: Allowances,
    open: Vec<Open>,
    /// By connection and address.
    progress: BTreeMap<(u64, u8), Progress>,
    /// By address: the number of the newest write that has been sent, and the last run of a write.
    written: BTreeMap<u8, (u64, usize)>,
    /// The last bytes that reached the gateway.
    stream: VecDeque<u8>,
    last_heard: Nanos,
    /// When the last request leaves the wire, unless a reply shows that it has.
    sent_until: Nanos,
    /// When the link last broke, or the line carried anything but the echo and the clean reply of the last request.
    disturbed: Option<Nanos>,
    /// The longest that the plant lets any request so far keep the next one waiting.
    longest_turn: Nanos,
}

impl Oracle {
    pub fn awaited_by(&self, connection: u64) -> usize {
        self.of(connection).filter(|open| open.owed > 0).count()
    }

    pub fn awaits(&self, connection: u64, ask: &Ask) -> bool {
        self.of(connection).any(|open| open.owed > 0 && open.ask == *ask)
    }

    /// Whether a further request is surely among its connection's 16, with one that the oracle has struck off
    /// still on the wire.
    pub fn is_prompt(&self, connection: u64) -> bool {
        self.of(connection).count() < 15
    }

    pub fn asked(&mut self, now: Nanos, plan: &Plan, (connection, listener): (u64, usize), ask: Ask) {
        let settings = &plan.listeners[listener];
        let mut own = self.open.iter_mut().filter(|open| open.connection == connection);
        if let Some(open) = own.find(|open| open.owed > 0 && open.ask == ask) {
            open.owed += usize::from(settings.is_numbered);
            return self.tally.add("repeated requests");
        }
        if !settings.pipelining {
            self.withdraw(connection, !settings.is_numbered);
        }
        let may_broadcast = plan.is_serial() && settings.broadcast != "off" && !pdus::is_read(&ask.pdu);
        let refusal = match ask.unit {
            0 if may_broadcast => None,
            0 | 255 => Some(NO_PATH),
            _ if pdus::is_read(&ask.pdu) && ask.pdu.len() != 5 => Some(INVALID),
            _ => None,
        };
        let is_silent = ask.unit == 0 && settings.broadcast == "silent" && !pdus::is_read(&ask.pdu);
        self.tally.add("requests");
        if ask.unit == 0 && refusal.is_none() {
            self.tally.add("broadcasts asked");
        }
        self.open.push(Open {
            number: self.tally.get("requests"),
            connection,
            listener,
            ask,
            arrived: now,
            deadline: now + settings.deadline.min(settings.answer_within.unwrap_or(Nanos::MAX)),
            answer_by: settings.answer_within.map(|within| now + within),
            probed_on: None,
            refusal,
            owed: usize::from(!is_silent),
            may_be_refused: is_silent && settings.is_numbered,
            is_answered: false,
            is_prompt: self.is_prompt(connection),
            is_alone: self.of(connection).count() == 0,
            runs_before: self.runs.len(),
            runs: Vec::new(),
        });
    }

    /// The connection's requests are no longer wanted. Its broadcasts still are, and perhaps their replies.
    pub fn withdraw(&mut self, connection: u64, all_replies: bool) {
        self.open.retain(|open| open.connection != connection || open.is_broadcast());
        for open in self.open.iter_mut().filter(|open| open.connection == connection && all_replies) {
            (open.owed, open.may_be_refused) = (0, false);
        }
    }

    /// For each byte that reaches the gateway.
    pub fn heard(&mut self, now: Nanos, role: Role) {
        let is_last = |number| number + 1 == self.runs.len();
        if !matches!(role, Role::Echo(run) if is_last(run))
            && !matches!(role, Role::Reply(_, run) if is_last(run) && self.runs[run].is_clean)
        {
            self.disturbed = Some(now);
        }
        if let (Role::Reply(key, _) | Role::Stray(key, _), Some(last)) = (role, self.runs.last())
            && key == (last.address, last.request[0])
        {
            self.sent_until = self.sent_until.min(now);
        }
        if let Role::Reply(_, run) | Role::Stray(_, Some(run)) = role {
            self.runs[run].heard = Some(now);
        }
        if let Role::Reply((address, _), _) | Role::Stray((address, _), _) = role {
            self.allowances.last_heard.insert(address, now);
        }
    }

    /// Noise may drown a reply long before a deep FIFO lets the gateway hear any of it.
    pub fn noise_began(&mut self, now: Nanos, plan: &Plan) {
        if plan.fifo > 1 {
            self.disturbed = Some(now);
        }
    }

    pub fn delivered(&mut self, now: Nanos, bytes: &[u8]) {
        self.last_heard = now;
        self.tally.add_many("bytes heard", bytes.len() as u64);
        self.stream.extend(bytes);
        self.stream.drain(..self.stream.len().saturating_sub(2048));
    }

    pub fn link(&mut self, now: Nanos, is_down: bool) {
        (self.disturbed, self.is_link_down) = (Some(now), is_down);
        let newest = self.runs.len().saturating_sub(1);
        for run in self.runs.iter_mut().filter(|run| run.number == newest || now < run.open_until) {
            (run.is_clean, run.open_until) = (false, now);
        }
    }

    /// When the gateway has nothing left to do.
    pub fn close(&self) -> Result<(), Breach> {
        let unanswered = self.open.iter().find(|open| open.owed > 0);
        ensure(unanswered.is_none(), Promise::OneReply, || format!("no reply to {unanswered:?}"))
    }

    fn of(&self, connection: u64) -> impl Iterator<Item = &Open> {
        self.open.iter().filter(move |open| open.connection == connection)
    }
}

impl Run {
    /// A duplicate can make a gateway that learns believe in an echo for a while, which is the safe mistake.
    fn may_pass_for_echo(&self, plan: &Plan) -> bool {
        plan.learns_echo && !plan.echoes && self.reply.as_ref() == Some(&self.request)
    }
}

impl Open {
    fn is_like(&self, run: &Run) -> bool {
        run.address == self.ask.unit && run.request == self.ask.pdu
    }

    fn is_broadcast(&self) -> bool {
        self.ask.unit == 0 && !pdus::is_read(&self.ask.pdu)
    }
}
