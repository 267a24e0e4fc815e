//! What the slaves and the line make of a request. Stalls aside, the limits of docs/guarantees.md are kept here.

use std::collections::{BTreeMap, HashSet};

use fastrand::Rng;

use crate::line::{Key, Line, Role, Speech};
use crate::oracle::Run;
use crate::pdus;
use crate::plan::{ADDRESSES, Ids, MS, Nanos, Plan, Sabotage, Slave, characters, one_in, pick};
use crate::stalls::{Stall, Stalls};
use crate::support::frame::Framing;

/// Damage to a header never makes it that of another slave or function in use, since a damaged frame of the awaited
/// address, function and length counts as the reply. For the same reason, random noise holds no slave's address.
pub const ADDRESS_DAMAGE: u8 = 0x40;
const FUNCTION_DAMAGE: u8 = 0x60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Unheard,
    Lost,
    Late,
    Twice,
    OtherSlave,
    Misfit,
    Partial,
    Damaged,
    DroppedByte,
    Gap,
    StrayBytes,
    FalseHeader,
    FrameInPayload,
    StallAndQueue,
    StallAndDrop,
}

pub const FAULTS: [Fault; 15] = {
    use Fault::*;
    [
        Unheard,
        Lost,
        Late,
        Twice,
        OtherSlave,
        Misfit,
        Partial,
        Damaged,
        DroppedByte,
        Gap,
        StrayBytes,
        FalseHeader,
        FrameInPayload,
        StallAndQueue,
        StallAndDrop,
    ]
};

/// A TCP stream loses and damages no bytes.
const NETWORK_FAULTS: [Fault; 9] = {
    use Fault::*;
    [Unheard, Lost, Late, Twice, OtherSlave, Misfit, StrayBytes, StallAndQueue, StallAndDrop]
};

/// Any stray frame may answer a slave with `any-address`. And here it is a device of its own, which would stall apart
/// from the one whose address it bears.
const BEYOND_ANY_ADDRESS: [Fault; 5] =
    [Fault::Twice, Fault::OtherSlave, Fault::Misfit, Fault::StallAndQueue, Fault::StallAndDrop];

pub struct Plant {
    pub line: Line,
    /// Until when a slave is switched off.
    pub outages: BTreeMap<u8, Nanos>,
    /// Every frame that anybody has sent or spelled on purpose.
    pub frames: HashSet<(u8, Vec<u8>)>,
    pub stalls: Stalls,
    random: Rng,
    last_asked: Key,
}

/// A request on the wire.
struct Turn<'a> {
    plan: &'a Plan,
    slave: &'a Slave,
    transaction: u16,
    key: Key,
    faults: &'a [Fault],
}

impl Plant {
    pub fn new(random: Rng, plan: &Plan) -> Self {
        Self {
            line: Line::new(plan.batch, plan.fifo),
            outages: BTreeMap::new(),
            frames: HashSet::new(),
            stalls: Stalls::default(),
            random,
            last_asked: (0, 0),
        }
    }

    /// None, one, or two at once.
    pub fn choose_faults(&mut self, plan: &Plan) -> Vec<Fault> {
        let count = if self.random.u8(..100) < plan.fault_rate { pick(&mut self.random, &[1, 1, 2]) } else { 0 };
        if plan.sabotage == Some(Sabotage::NoDoubt) {
            return vec![Fault::StallAndQueue; count];
        }
        let choices = if plan.is_serial() { &FAULTS[..] } else { &NETWORK_FAULTS[..] };
        (0..count)
            .map(|_| if one_in(&mut self.random, 5) { Fault::Late } else { pick(&mut self.random, choices) })
            .filter(|fault| !plan.has_general_address() || !BEYOND_ANY_ADDRESS.contains(fault))
            .collect()
    }

    /// Puts the gateway's request on the line, and records in `run` what its slave makes of it.
    pub fn hear(&mut self, plan: &Plan, run: &mut Run, raw: &[u8], faults: &[Fault]) {
        let key = (run.address, run.request[0]);
        self.last_asked = key;
        self.line.label = match plan.ids {
            Ids::Own => None,
            Ids::Newest => Some([raw[0], raw[1]]),
            Ids::Zero => Some([0, 0]),
        };
        if plan.lacks_ids() {
            self.line.remove(|role| matches!(role, Role::Stray(other, _) if other == key));
        }
        let slave = plan.slave(run.address);
        let baud = slave.map_or(plan.baud, |slave| slave.baud);
        let request = Speech::new(Role::Echo(run.number), raw.to_vec(), run.at, pace(plan, baud));
        let ended = request.end();
        self.stalls.disturb(&mut self.line, run.at, ended);
        if plan.is_serial() && !self.line.seize(run.at, ended) {
            return;
        }
        if plan.echoes {
            self.frames.insert((run.address, run.request.clone()));
            self.line.put(request);
        }
        let is_on = self.outages.get(&run.address).is_none_or(|until| *until <= run.at);
        if let Some(slave) =
            slave.filter(|_| is_on && !faults.contains(&Fault::Unheard) && !pdus::has_no_reply(&run.request))
        {
            let transaction = u16::from_be_bytes([raw[0], raw[1]]);
            let turn = Turn { plan, slave, transaction, key, faults };
            match self.stalls.of(run.address, run.at) {
                Some(stall) if stall.queues => self.answer_after_stall(&turn, run, stall, stall.busy_until.max(ended)),
                Some(_) => {}
                None => match self.begin_stall(&turn, ended) {
                    Some(stall) => {
                        run.began_stall = true;
                        self.answer_after_stall(&turn, run, stall, stall.wakes);
                    }
                    None => self.answer(&turn, run, ended),
                },
            }
        }
    }

    /// A few bytes out of nowhere, or a babble.
    pub fn make_noise(&mut self, plan: &Plan, now: Nanos, duration: Nanos) {
        let pace = characters(plan.baud, 1);
        let bytes = self.noise(1 + (duration / pace).min(3000) as usize);
        let noise = Speech::new(Role::Noise, bytes, now, pace);
        self.stalls.disturb(&mut self.line, now, noise.end());
        if self.line.seize(now, noise.end()) {
            self.line.put(noise);
        }
    }

    /// A converter's text between two replies.
    pub fn send_heartbeat(&mut self, now: Nanos) {
        let count = self.random.usize(1..=40);
        let text = std::iter::repeat_with(|| self.random.alphanumeric() as u8).take(count).collect();
        self.line.put(Speech::new(Role::Noise, text, now, 0));
    }

    /// A second master's request, and its reply.
    pub fn interlope(&mut self, plan: &Plan, now: Nanos) {
        let random = &mut self.random;
        let (address, mark) = (pick(random, &ADDRESSES), random.u16(..));
        let request = if random.bool() { pdus::read(random, mark) } else { pdus::plain_write(random, mark) };
        let (reply, delay) = (pdus::reply(random, &request), random.u64(..100 * MS));
        let ended = self.stray(plan, address, plan.framing.encode(0, address, &request), request, now);
        self.stray(plan, address, plan.reply_frame(0, address, &reply), reply, ended + plan.t35(plan.baud) + delay);
    }

    /// A stall lasts from within the timeout to many times the window. Without a window, nothing is promised of it.
    fn begin_stall(&mut self, turn: &Turn<'_>, ended: Nanos) -> Option<Stall> {
        let Turn { plan, slave, faults, .. } = *turn;
        let queues = faults.contains(&Fault::StallAndQueue);
        let may_stall = plan.lacks_ids() && slave.late_window > 0 && !self.line.has_frame_of(slave.address);
        if !may_stall || !(queues || faults.contains(&Fault::StallAndDrop)) {
            return None;
        }
        let longest = (slave.timeout + slave.late_window) * pick(&mut self.random, &[2, 2, 4, 4, 10, 50]);
        let wakes = ended + self.random.u64(..longest);
        Some(Stall { wakes, busy_until: wakes, queues })
    }

    fn answer_after_stall(&mut self, turn: &Turn<'_>, run: &mut Run, stall: Stall, free: Nanos) {
        let Turn { plan, slave, key, .. } = *turn;
        let (reply, _) = self.reply(&Turn { faults: &[], ..*turn }, &run.request);
        let start = free + plan.t35(slave.baud) + self.random.u64(..20 * MS);
        let bytes = self.frame(plan, 0, slave.address, reply.clone());
        let speech = Speech::new(Role::Reply(key, run.number), bytes, start, pace(plan, slave.baud));
        let busy_until = self.line.arrival(speech.end());
        let is_said = self.line.put(speech);
        (run.reply, run.is_stalled) = (Some(reply), true);
        self.stalls.set(slave.address, Stall { busy_until, queues: stall.queues && is_said, ..stall });
    }

    fn answer(&mut self, turn: &Turn<'_>, run: &mut Run, ended: Nanos) {
        let Turn { plan, slave, key, transaction, .. } = *turn;
        let has = |fault| turn.faults.contains(&fault);
        let (reply, has_trap) = self.reply(turn, &run.request);
        let mut start = ended + plan.t35(slave.baud);
        let is_alone = !self.line.has_reply_for(key);
        if has(Fault::OtherSlave) {
            let (address, other) = (pick(&mut self.random, &ADDRESSES), pdus::reply(&mut self.random, &run.request));
            start = self.stray(plan, address, plan.reply_frame(transaction, address, &other), other, start);
        }
        if let Some(misfit) =
            pdus::misfit(&mut self.random, &run.request).filter(|_| has(Fault::Misfit) && !slave.lenient)
        {
            let bytes = self.frame(plan, transaction, slave.address, misfit);
            let speech = Speech::new(Role::Stray(key, None), bytes, start, pace(plan, slave.baud));
            start = speech.end();
            self.line.put(speech);
        }
        let in_time = slave.timeout - plan.batch - plan.t35(slave.baud) - characters(slave.baud, 8);
        start += match (has(Fault::Late), plan.lacks_ids()) {
            (true, true) => self.random.u64(in_time..slave.timeout + slave.late_window),
            (true, false) => self.random.u64(in_time..9 * slave.timeout),
            (false, _) if one_in(&mut self.random, 8) => self.random.u64(..in_time),
            (false, _) => self.random.u64(..MS),
        };
        let bytes = self.frame(plan, transaction, slave.address, reply.clone());
        let whole = Speech::new(Role::Reply(key, run.number), bytes, start, pace(plan, slave.baud));
        let (speech, first) = self.spoil(turn, whole.clone(), has_trap);
        let own_length = if plan.is_serial() { characters(slave.baud, whole.bytes.len() - 1) } else { 0 };
        let window_ends = ended + slave.timeout + own_length + slave.late_window;
        let is_in_window = self.line.arrival_of(&speech, first) < window_ends;
        let start = speech.end() + self.random.u64(..30 * MS);
        run.reply = Some(reply);
        if has(Fault::Lost) || (plan.lacks_ids() && !is_in_window) || !self.line.put(speech) {
            return;
        }
        run.is_clean = turn.faults.is_empty();
        // While another reply is missing, a duplicate would be counted in its place.
        if has(Fault::Twice) && (is_alone || !plan.lacks_ids()) && !has_trap {
            self.line.put(Speech { role: Role::Stray(key, Some(run.number)), start, ..whole });
        }
    }

    /// Also returns whether its payload spells an exception to the same request.
    fn reply(&mut self, turn: &Turn<'_>, request: &[u8]) -> (Vec<u8>, bool) {
        if one_in(&mut self.random, 10) {
            return (pdus::exception(&mut self.random, request), false);
        }
        let bent = pdus::misfit(&mut self.random, request).filter(|_| turn.slave.lenient && self.random.bool());
        let mut reply = bent.unwrap_or_else(|| pdus::reply(&mut self.random, request));
        let is_wanted = turn.faults.contains(&Fault::FrameInPayload) && turn.plan.framing == Framing::Rtu;
        let has_trap = is_wanted && pdus::is_read(request) && reply.len() >= 7;
        if has_trap {
            let (place, exception) =
                (self.random.usize(2..=reply.len() - 5), pdus::exception(&mut self.random, request));
            reply[place..place + 5].copy_from_slice(&self.frame(turn.plan, 0, turn.slave.address, exception));
        }
        (reply, has_trap)
    }

    /// Also returns where the frame itself begins. Only a frame's header and length show what is its payload, so
    /// one with a trap keeps those.
    fn spoil(&mut self, turn: &Turn<'_>, mut speech: Speech, has_trap: bool) -> (Speech, usize) {
        let (has, framing) = (|fault| turn.faults.contains(&fault), turn.plan.framing);
        let (bytes, header) = (&mut speech.bytes, if framing == Framing::Ascii { 5 } else { 2 });
        let mut before = Vec::new();
        if has(Fault::FalseHeader) {
            before = bytes[..self.random.usize(1..=header + 1)].to_vec();
        }
        if has(Fault::Damaged) {
            let (address, function) = turn.key;
            match self.random.u8(..8) {
                _ if has_trap => *bytes.last_mut().unwrap() ^= 1,
                0 => {
                    bytes[..header].copy_from_slice(&framing.encode(0, address ^ ADDRESS_DAMAGE, &[function])[..header])
                }
                1 => bytes[..header]
                    .copy_from_slice(&framing.encode(0, address, &[function ^ FUNCTION_DAMAGE])[..header]),
                _ => {
                    let place = self.random.usize(header..bytes.len());
                    bytes[place] ^= 1 << self.random.u8(..8);
                }
            }
        }
        if has(Fault::DroppedByte) && !has_trap {
            bytes.remove(self.random.usize(header..bytes.len()));
        }
        if has(Fault::Partial) {
            bytes.truncate(self.random.usize(1..bytes.len()));
        }
        if has(Fault::StrayBytes) {
            let counts = [self.random.usize(..4), self.random.usize(..4)];
            // A converter's id is put on the first two bytes. Stray ones behind a reply are before the next.
            before.extend(self.noise(if turn.plan.ids == Ids::Own { counts[0] } else { 0 }));
            bytes.extend(self.noise(counts[1]));
        }
        if has(Fault::Gap) && !has_trap {
            speech.gap = (
                before.len() + self.random.usize(1..bytes.len().max(2)),
                self.random.u64(..2 * turn.slave.char_timeout),
            );
        }
        let first = before.len();
        speech.bytes.splice(..0, before);
        (speech, first)
    }

    /// Sends an intact frame unless the gateway awaits one like it. Returns when it ends.
    fn stray(&mut self, plan: &Plan, address: u8, bytes: Vec<u8>, pdu: Vec<u8>, start: Nanos) -> Nanos {
        let key = (address, pdu[0]);
        let may_be_awaited = plan.has_general_address() || key == self.last_asked || self.line.has_reply_for(key);
        if self.stalls.of(address, start).is_some() || may_be_awaited {
            return start;
        }
        self.frames.insert((address, pdu));
        let speech = Speech::new(Role::Stray(key, None), bytes, start, pace(plan, plan.baud));
        let end = speech.end();
        self.line.put(speech);
        end
    }

    fn frame(&mut self, plan: &Plan, transaction: u16, address: u8, pdu: Vec<u8>) -> Vec<u8> {
        let bytes = plan.reply_frame(transaction, address, &pdu);
        self.frames.insert((address, pdu));
        bytes
    }

    fn noise(&mut self, count: usize) -> Vec<u8> {
        let byte = || if one_in(&mut self.random, 4) { pick(&mut self.random, &[0, 0xFF]) } else { self.random.u8(..) };
        std::iter::repeat_with(byte).filter(|byte| !ADDRESSES.contains(byte)).take(count).collect()
    }
}

fn pace(plan: &Plan, baud: u64) -> Nanos {
    if plan.is_paced { characters(baud, 1) } else { 0 }
}
