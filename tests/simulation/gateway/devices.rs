//! The slaves of one device, and what goes wrong with them. A further kind of fault is a variant of [`Fault`].

use std::collections::BTreeMap;

use fastrand::Rng;

use super::frames::Frame;
use super::links::Link;
use super::plant::{Device, LATENCY, LONGEST_STALL, SECOND, SLAVES};
use crate::pdus;
use crate::plan::{MS, Nanos, one_in, pick};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The request runs, and its reply is lost.
    Lost,
    /// The reply comes after `timeout`, and within `late_window`.
    Late,
    /// The slave hears nothing for a while.
    Outage,
    /// The slave stops for any length of time, and then replies. It is beyond the limits.
    Stall,
}

pub const FAULTS: [Fault; 4] = [Fault::Lost, Fault::Late, Fault::Outage, Fault::Stall];

/// A request that has reached the device.
pub struct Heard<'a> {
    /// The oracle's number for it.
    pub run: usize,
    pub frame: &'a Frame,
    pub at: Nanos,
    pub may_stall: bool,
}

pub struct Reply {
    pub run: usize,
    pub frame: Frame,
    /// The run that began the stall which has held it up.
    pub stall: Option<usize>,
    /// If it cannot begin by then, it would be beyond the limits, and is lost instead.
    latest: Nanos,
    /// Which opening of the link it was asked on.
    opening: u64,
}

pub struct Slaves<'a> {
    device: &'a Device,
    random: Rng,
    slaves: Vec<Slave>,
    /// By the time at which each is ready, and its run.
    replies: BTreeMap<(Nanos, usize), Reply>,
}

/// It answers in order.
struct Slave {
    /// Whether it keeps the requests that come while it owes a reply, or drops them.
    queues: bool,
    deaf_until: Nanos,
    busy_until: Nanos,
}

impl<'a> Slaves<'a> {
    pub fn new(mut random: Rng, device: &'a Device) -> Self {
        let mut slaves: Vec<_> =
            (0..SLAVES).map(|_| Slave { queues: random.bool(), deaf_until: 0, busy_until: 0 }).collect();
        if !device.is_sound() && random.bool() {
            // It is absent.
            slaves[usize::from(SLAVES) - 1].deaf_until = Nanos::MAX;
        }
        Self { device, random, slaves, replies: BTreeMap::new() }
    }

    pub fn is_stalled(&self) -> bool {
        self.replies.values().any(|reply| reply.stall.is_some())
    }

    /// Returns the fault that the request meets.
    pub fn hear(&mut self, link: &Link, heard: &Heard<'_>) -> Option<Fault> {
        let Heard { run, frame, at, may_stall } = *heard;
        let Self { device, random, slaves, replies } = self;
        let slave = slaves.get_mut(usize::from(frame.unit).checked_sub(1)?)?;
        let owed = replies.values().rfind(|reply| reply.frame.unit == frame.unit);
        if at < slave.deaf_until || (owed.is_some() && !slave.queues) {
            return None;
        }
        let is_faulty = owed.is_none() && random.u8(..100) < device.fault_rate;
        let fault = is_faulty.then(|| pick(random, &FAULTS)).filter(|fault| may_stall || *fault != Fault::Stall);
        let delay = match fault {
            None if owed.is_some_and(|reply| reply.stall.is_some()) => random.u64(LATENCY..device.backlog_pace()),
            None => random.u64(link.line.silence()..LATENCY),
            Some(Fault::Lost) => return fault,
            Some(Fault::Outage) => {
                slave.deaf_until = at + random.u64(..3 * SECOND);
                return fault;
            }
            Some(Fault::Late) => random.u64(device.timeout..2 * device.timeout),
            Some(Fault::Stall) => {
                let longest = pick(random, &[3, 6, LONGEST_STALL]) * device.timeout;
                random.u64(device.timeout..longest)
            }
        };
        let stall = if fault == Some(Fault::Stall) { Some(run) } else { owed.and_then(|reply| reply.stall) };
        let pdu =
            if one_in(random, 12) { pdus::exception(random, &frame.pdu) } else { pdus::reply(random, &frame.pdu) };
        let limit = link.sent_at + 2 * device.timeout - link.line.time(link.line.chunk) - MS;
        let latest = if stall.is_some() { Nanos::MAX } else { limit };
        slave.busy_until = slave.busy_until.max(at) + delay;
        let reply = Reply { run, frame: Frame { pdu, ..*frame }, stall, latest, opening: link.openings };
        replies.insert((slave.busy_until, run), reply);
        fault
    }

    pub fn next_wake(&self, link: &Link) -> Option<Nanos> {
        self.replies.keys().next().map(|(ready, _)| link.free_at().max(*ready))
    }

    /// The reply that begins now, if any. A serial line knows nothing of connections; a Modbus TCP device does.
    pub fn take_reply(&mut self, now: Nanos, link: &Link) -> Option<Reply> {
        self.next_wake(link).filter(|wake| *wake <= now)?;
        let (_, reply) = self.replies.pop_first()?;
        (now <= reply.latest && (!link.line.has_ids() || reply.opening == link.openings)).then_some(reply)
    }
}
