//! Clients of every kind of entrance, with their habits. A serial master listens before it speaks.

use std::collections::VecDeque;

use fastrand::Rng;

use super::frames::{self, Frame, REPORT_SERVER_ID, is_popular, is_query};
use super::links::Place;
use super::machine::Machine;
use super::oracle::Oracle;
use super::plant::{Broadcast, Entrance, MOST_OPEN, Plant, SECOND, SLAVES, Transport};
use super::process::Process;
use super::setup::ALIAS;
use crate::plan::{MS, Nanos, one_in, pick};
use crate::support::pdu::{NO_PATH, REFUSED, read, write};

/// No bus has it.
const UNKNOWN_UNIT: u8 = 99;
/// A client that has given up on this many requests takes a new connection, and so stays within the gateway's bounds.
const MOST_ABANDONED: usize = 8;

/// What a client acts on.
pub struct Scene<'a, 'p> {
    pub machine: &'a mut Machine,
    pub process: Option<&'a mut Process>,
    pub oracle: &'a mut Oracle<'p>,
}

pub struct Client<'a> {
    pub wake: Nanos,
    pub connection: Option<usize>,
    /// It finishes what it is sending, and then does nothing more.
    pub is_retired: bool,
    index: usize,
    entrance: &'a Entrance,
    random: Rng,
    habits: Habits,
    last_id: u16,
    asked_popular: bool,
    has_half_closed: bool,
    abandoned: usize,
    open: Vec<Open>,
    pieces: VecDeque<Piece>,
}

#[derive(Debug)]
struct Habits {
    depth: usize,
    /// If not, its transaction id is always 0.
    numbers: bool,
    patience: Nanos,
    longest_rest: Nanos,
    /// Of ten requests, how many are writes.
    writes: u8,
    polls: bool,
    splits: bool,
    /// Its driver leaves a 00 behind each frame.
    leaves_zero: bool,
}

struct Open {
    request: usize,
    frame: Frame,
    until: Nanos,
    may_repeat: bool,
}

struct Piece {
    at: Nanos,
    bytes: Vec<u8>,
    /// The request whose last byte it has.
    completes: Option<usize>,
}

impl Habits {
    fn new(random: &mut Rng, plant: &Plant, index: usize) -> Self {
        let line = &plant.entrances[index].line;
        let numbers = line.has_ids() && !one_in(random, 4);
        let is_patient = plant.is_calm || one_in(random, 3);
        Self {
            depth: if numbers && line.transport == Transport::Tcp { pick(random, &[1, 2, MOST_OPEN]) } else { 1 },
            numbers,
            patience: if is_patient { plant.longest_wait(index) + SECOND } else { random.u64(100 * MS..SECOND) },
            longest_rest: if plant.is_polled { 5 * MS } else { pick(random, &[5, 50, 300]) * MS },
            writes: pick(random, &[1, 4, 4, 10]),
            polls: plant.is_polled,
            splits: line.transport == Transport::Tcp && random.bool(),
            leaves_zero: line.transport == Transport::Port && one_in(random, 3),
        }
    }
}

impl<'a> Client<'a> {
    pub fn new(mut random: Rng, plant: &'a Plant, index: usize) -> Self {
        Self {
            wake: random.u64(20 * MS..100 * MS),
            connection: None,
            is_retired: false,
            index,
            entrance: &plant.entrances[index],
            habits: Habits::new(&mut random, plant, index),
            last_id: random.u16(..1000),
            random,
            asked_popular: false,
            has_half_closed: false,
            abandoned: 0,
            open: Vec::new(),
            pieces: VecDeque::new(),
        }
    }

    pub fn act(&mut self, scene: &mut Scene<'_, '_>) {
        let now = scene.machine.now;
        let free_at = scene.machine.links.get(&Place::Entrance(self.index)).map_or(0, |link| link.free_at());
        if let Some(piece) = self.pieces.pop_front() {
            self.deliver(scene, piece);
        } else if self.is_retired {
            self.wake = Nanos::MAX;
        } else if now < free_at {
            self.wake = free_at;
        } else if self.connection.is_none() {
            self.connect(scene);
        } else if let Some(overdue) = self.open.iter().position(|open| open.until <= now) {
            self.time_out(scene, overdue);
        } else if self.open.len() < self.habits.depth && !self.has_half_closed {
            self.ask(scene);
        } else {
            self.wake = self.open.iter().map(|open| open.until).min().unwrap_or(Nanos::MAX);
        }
    }

    /// The oracle has found which request a reply is for.
    pub fn hear(&mut self, now: Nanos, request: usize, reply: &Frame) {
        let Some(index) = self.open.iter().position(|open| open.request == request) else { return };
        if self.entrance.line.transport == Transport::Udp && self.open[index].may_repeat && one_in(&mut self.random, 8)
        {
            // The network loses the reply.
            self.open[index].until = now + 200 * MS;
        } else {
            self.open.remove(index);
        }
        if self.pieces.is_empty() {
            self.rest(now);
            if matches!(reply.pdu[..], [_, REFUSED | NO_PATH]) {
                self.wake += self.random.u64(..100 * MS);
            }
        }
    }

    pub fn lose_connection(&mut self, now: Nanos) {
        (self.connection, self.has_half_closed, self.abandoned) = (None, false, 0);
        self.open.clear();
        self.pieces.clear();
        self.rest(now);
    }

    fn rest(&mut self, now: Nanos) {
        let rest = match self.entrance.idle_timeout {
            Some(idle) if one_in(&mut self.random, 25) => self.random.u64(idle / 2..2 * idle),
            _ => self.random.u64(MS..self.habits.longest_rest),
        };
        self.wake = now + rest;
    }

    fn connect(&mut self, scene: &mut Scene<'_, '_>) {
        let now = scene.machine.now;
        if self.entrance.line.transport != Transport::Tcp {
            self.connection = Some(scene.oracle.connected(now, self.index));
        } else if let Some(process) = scene.process.as_mut().filter(|process| process.listens_on(self.index)) {
            let connection = scene.oracle.connected(now, self.index);
            process.connect(scene.machine, self.index, connection);
            self.connection = Some(connection);
        } else {
            self.wake = now + 100 * MS;
        }
    }

    fn time_out(&mut self, scene: &mut Scene<'_, '_>, index: usize) {
        let now = scene.machine.now;
        let open = self.open.remove(index);
        if open.may_repeat && !self.has_half_closed && !one_in(&mut self.random, 3) {
            scene.oracle.begins_again(now, open.request);
            self.send(scene, open.request, &open.frame);
            self.open.push(Open { until: now + self.habits.patience, may_repeat: false, ..open });
            return;
        }
        self.abandoned += 1;
        // Under a constant id, the old reply could not be told from the next.
        let is_confusable = self.entrance.line.has_ids() && !self.habits.numbers;
        let must_leave = is_confusable || self.has_half_closed || self.abandoned >= MOST_ABANDONED;
        match self.entrance.line.transport {
            Transport::Tcp if must_leave || self.random.bool() => {
                if self.has_half_closed || self.random.bool() {
                    scene.machine.receive_segment(self.connection.unwrap(), |stream| stream.is_reset = true);
                    scene.oracle.reset(now, self.connection.unwrap());
                } else {
                    self.close_own_side(scene);
                }
                self.lose_connection(now);
            }
            Transport::Udp if must_leave => self.lose_connection(now),
            _ => {}
        }
    }

    fn close_own_side(&mut self, scene: &mut Scene<'_, '_>) {
        scene.machine.receive_segment(self.connection.unwrap(), |stream| stream.has_ended = true);
        scene.oracle.ended(scene.machine.now, self.connection.unwrap());
        self.has_half_closed = true;
    }

    fn ask(&mut self, scene: &mut Scene<'_, '_>) {
        let now = scene.machine.now;
        self.last_id += 1;
        let id = if self.habits.numbers { self.last_id } else { 0 };
        let (unit, mark) = (self.choose_unit(scene), scene.oracle.new_mark());
        let is_toggle =
            self.entrance.line.has_ids() && unit != 0 && self.open.is_empty() && one_in(&mut self.random, 30);
        let pdus = if is_toggle {
            scene.oracle.tally.add("clients: 1, 0, 1 under one id");
            [1, 0, 1].map(|value| write(mark, value)).to_vec()
        } else {
            vec![self.choose_pdu(unit, mark)]
        };
        for pdu in pdus {
            let frame = Frame { id, unit, pdu };
            let request = scene.oracle.begins(now, self.connection.unwrap(), frame.clone());
            if is_toggle {
                self.pieces.push_back(Piece {
                    at: now,
                    bytes: frame.encode(self.entrance.line.framing),
                    completes: Some(request),
                });
            } else {
                self.send(scene, request, &frame);
            }
            let is_silent = unit == 0 && self.entrance.broadcast == Broadcast::Silent && !is_query(&frame.pdu);
            if !is_silent || !self.entrance.line.has_ids() {
                let is_ignored = is_silent || (self.entrance.is_serial() && [0, UNKNOWN_UNIT].contains(&unit));
                let until = now + if is_ignored { 200 * MS } else { self.habits.patience };
                self.open.push(Open { request, frame, until, may_repeat: unit != 0 && !is_toggle });
            }
        }
    }

    fn choose_unit(&mut self, scene: &Scene<'_, '_>) -> u8 {
        let buses = &scene.oracle.timeline.current().buses;
        match self.random.u8(..40) {
            _ if self.habits.polls => buses[0].offset + 1,
            // Under a constant id, a silent broadcast's exception could not be told from the next request's.
            0 | 1 | 5 if self.habits.numbers || !self.entrance.line.has_ids() => 0,
            2 => UNKNOWN_UNIT,
            3 | 4 => ALIAS,
            _ => {
                buses[self.random.usize(..buses.len())].offset + pick(&mut self.random, &[1, 1, 1, 1, 2, 2, 3, SLAVES])
            }
        }
    }

    fn choose_pdu(&mut self, unit: u8, mark: u16) -> Vec<u8> {
        let random = &mut self.random;
        let pdu = if self.habits.polls {
            read(mark)
        } else if unit == 0 && one_in(random, 6) {
            REPORT_SERVER_ID.to_vec()
        } else if random.u8(..10) < self.habits.writes || (unit == 0 && random.bool()) {
            frames::marked_write(random, mark)
        } else if !self.asked_popular && one_in(random, 3) {
            // Never twice in a row, which would be a repeat.
            frames::popular_read(random)
        } else {
            frames::marked_query(random, mark)
        };
        self.asked_popular = is_popular(&pdu);
        pdu
    }

    /// The first piece goes at once.
    fn send(&mut self, scene: &mut Scene<'_, '_>, request: usize, frame: &Frame) {
        let (line, mut at) = (&self.entrance.line, scene.machine.now);
        let bytes = frame.encode(line.framing);
        let size = match line.transport {
            Transport::Port => line.chunk,
            _ if self.habits.splits && one_in(&mut self.random, 3) => {
                scene.oracle.tally.add("clients: split requests");
                self.random.usize(bytes.len().div_ceil(2)..bytes.len())
            }
            _ => bytes.len(),
        };
        for piece in bytes.chunks(size) {
            self.pieces.push_back(Piece { at, bytes: piece.to_vec(), completes: None });
            at += if self.entrance.is_serial() { line.time(size) } else { self.random.u64(1..40 * MS) };
        }
        let last = self.pieces.back_mut().unwrap();
        last.completes = Some(request);
        if self.habits.leaves_zero {
            scene.oracle.tally.add("clients: a 00 behind the frame");
            let at = last.at + line.time(1);
            if self.random.bool() {
                last.bytes.push(0);
            } else {
                self.pieces.push_back(Piece { at, bytes: vec![0], completes: None });
            }
        }
        let first = self.pieces.pop_front().unwrap();
        self.deliver(scene, first);
    }

    fn deliver(&mut self, scene: &mut Scene<'_, '_>, piece: Piece) {
        let (now, connection) = (scene.machine.now, self.connection.unwrap());
        let transport = self.entrance.line.transport;
        match transport {
            Transport::Tcp => scene.machine.receive_segment(connection, |stream| stream.input.extend(piece.bytes)),
            Transport::Udp => scene.machine.receive_from(self.index, connection, piece.bytes),
            Transport::Port => scene.machine.receive(Place::Entrance(self.index), piece.bytes),
        }
        if let Some(request) = piece.completes {
            scene.oracle.arrived(now, request);
        }
        if let Some(next) = self.pieces.front() {
            self.wake = next.at;
            return;
        }
        if transport == Transport::Tcp && one_in(&mut self.random, 40) {
            self.close_own_side(scene);
        }
        self.wake = now + self.random.u64(MS..5 * MS);
    }
}
