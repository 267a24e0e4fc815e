//! One plant from start to end: time jumps to whoever acts next, and the oracle sees all that passes.

use fastrand::Rng;

use super::clients::{Client, Scene};
use super::devices::{Fault, Heard, Slaves};
use super::frames::Frame;
use super::links::Place;
use super::machine::{Effect, Machine};
use super::oracle::{Kind, Oracle};
use super::plant::{Plant, SECOND, Transport};
use super::process::Process;
use super::reloads::EDITS;
use super::setup::{Bus, Listener, Sabotage, Setup};
use crate::plan::{MS, Nanos, pick};

/// The clients stop when either is reached.
const TRANSACTIONS: u64 = 400;
const LONGEST_RUN: Nanos = 60 * SECOND;
/// How late the gateway's timer may fire.
const LATENESS: Nanos = MS;
/// A stop waits 5 s for the buses, and 2 s for the clients.
const LONGEST_STOP: Nanos = 7 * SECOND + 10 * LATENESS;

pub struct World<'a> {
    plant: &'a Plant,
    sabotage: Sabotage,
    random: Rng,
    machine: Machine,
    /// `None` between a stop and the next start.
    process: Option<Process>,
    /// The process does nothing before this.
    resumes: Option<Nanos>,
    stopping_since: Option<Nanos>,
    devices: Vec<Slaves<'a>>,
    clients: Vec<Client<'a>>,
    oracle: Oracle<'a>,
    next_mishap: Option<Nanos>,
    mishap_interval: Nanos,
}

impl<'a> World<'a> {
    pub fn new(mut random: Rng, plant: &'a Plant, sabotage: Sabotage, is_traced: bool) -> Self {
        Self {
            plant,
            sabotage,
            machine: Machine::new(plant),
            process: None,
            resumes: Some(0),
            stopping_since: None,
            devices: plant.devices.iter().map(|device| Slaves::new(random.fork(), device)).collect(),
            clients: plant.clients.iter().map(|entrance| Client::new(random.fork(), plant, *entrance)).collect(),
            oracle: Oracle::new(plant, Setup::new(&mut random, plant), is_traced),
            next_mishap: (!plant.is_calm).then_some(200 * MS),
            mishap_interval: pick(&mut random, &[400, 1500, 5000]) * MS,
            random,
        }
    }

    pub fn run(mut self) -> Oracle<'a> {
        while self.oracle.tally.get("transactions") < TRANSACTIONS && self.machine.now < LONGEST_RUN {
            self.step();
        }
        self.next_mishap = None;
        for client in &mut self.clients {
            client.is_retired = true;
        }
        let wait = (0..self.plant.entrances.len()).map(|entrance| self.plant.longest_wait(entrance)).max().unwrap();
        let end = self.resumes.unwrap_or(self.machine.now) + wait + SECOND;
        while self.machine.now < end {
            self.step();
        }
        self.oracle.close(self.machine.now);
        self.oracle
    }

    fn step(&mut self) {
        let now = self.next_wake().max(self.machine.now);
        self.machine.now = now;
        self.machine.advance();
        for device in 0..self.devices.len() {
            self.let_reply(device);
        }
        if self.resumes.take_if(|resumes| *resumes <= now).is_some() {
            self.resume();
        }
        self.run_process();
        if let Some(client) = self.clients.iter_mut().find(|client| client.wake <= now) {
            let process = self.process.as_mut();
            client.act(&mut Scene { machine: &mut self.machine, process, oracle: &mut self.oracle });
            self.run_process();
        }
        if self.next_mishap.is_some_and(|mishap| mishap <= now) {
            self.next_mishap = Some(now + self.random.u64(1..self.mishap_interval));
            self.mishap();
            self.run_process();
        }
    }

    fn next_wake(&mut self) -> Nanos {
        let timer = self.process.as_ref().and_then(|process| process.next_wake(&self.machine));
        let process = self.resumes.or(timer.map(|timer| timer + self.random.u64(..LATENESS)));
        let links = (0..).map(|device| &self.machine.links[&Place::Device(device)]);
        let devices = self
            .devices
            .iter()
            .zip(links)
            .flat_map(|(slaves, link)| slaves.next_wake(link).into_iter().chain(link.closes_at));
        let clients = self.clients.iter().map(|client| client.wake);
        let others = [process, self.machine.next_wake(), self.next_mishap].into_iter().flatten();
        others.chain(devices).chain(clients).fold(self.machine.now + SECOND, Nanos::min)
    }

    fn let_reply(&mut self, device: usize) {
        let now = self.machine.now;
        let link = self.machine.link(Place::Device(device));
        if let Some(reply) = self.devices[device].take_reply(now, link) {
            let ends = link.speak(now, &reply.frame.encode(link.line.framing));
            self.oracle.replied(now, &reply, ends);
            link.closes_at = link.closes_at.or(self.plant.devices[device].closes_after.map(|lag| ends + lag));
        }
        if link.closes_at.take_if(|at| *at <= now).is_some() {
            self.oracle.note(now, "closes after a reply");
            let returns_at = link.returns_at;
            self.machine.break_link(Place::Device(device), returns_at);
        }
    }

    /// Until it has nothing more to do at this time.
    fn run_process(&mut self) {
        let now = self.machine.now;
        for steps in 0.. {
            assert!(steps < 10_000, "the gateway spins");
            let Some(process) = self.process.as_mut().filter(|_| self.resumes.is_none()) else { return };
            let has_stepped = process.step(&mut self.machine);
            let running = self.stopping_since.map(|since| self.oracle.timeline.running(since, now));
            if process.has_stopped() || running.is_some_and(|running| running > LONGEST_STOP) {
                if !process.has_stopped() {
                    self.oracle.breach(now, Kind::SlowStop, String::new());
                }
                self.machine.exit();
                self.process = None;
                self.resumes = Some(now + pick(&mut self.random, &[5, 30, 500]) * MS);
            }
            while let Some(effect) = self.machine.effects.pop_front() {
                self.take(effect);
            }
            if !has_stepped {
                return;
            }
        }
    }

    fn take(&mut self, effect: Effect) {
        let now = self.machine.now;
        match effect {
            Effect::Sent { place: Place::Device(device), bytes, ends } => self.pass_request(device, &bytes, ends),
            Effect::Sent { place: Place::Entrance(entrance), bytes, .. } => {
                let master = self.plant.clients.iter().position(|own| *own == entrance).unwrap();
                self.pass_replies(self.clients[master].connection.expect("a reply before any request"), &bytes);
            }
            Effect::Replied { connection, bytes } => self.pass_replies(connection, &bytes),
            Effect::Closed { connection } => {
                self.oracle.closed(now, connection);
                if let Some(client) = self.client_on(connection) {
                    client.lose_connection(now);
                }
            }
            Effect::CutOff(Place::Device(device)) if self.oracle.is_answered_while_sent(device) => {}
            Effect::CutOff(place) => self.oracle.breach(now, Kind::FrameCutOff, format!("{place:?}")),
            Effect::OpenedTwice(place) => self.oracle.breach(now, Kind::OwnPortBusy, format!("{place:?}")),
        }
    }

    fn pass_request(&mut self, device: usize, bytes: &[u8], at: Nanos) {
        let now = self.machine.now;
        let frames = Frame::decode_all(self.plant.devices[device].line.framing, bytes);
        let Some([frame]) = frames.as_deref() else {
            return self.oracle.breach(now, Kind::Garbled, format!("{bytes:02x?} to device {device}"));
        };
        let run = self.oracle.sent(now, device, frame);
        // A new process, or a new bus, can know nothing of a stall that began before it.
        let may_stall = self.stopping_since.is_none() && self.oracle.timeline.current().has_device(device);
        let link = self.machine.link(Place::Device(device));
        if now < link.opened_at + self.plant.devices[device].connect_delay {
            self.oracle.breach(now, Kind::SentTooSoon, format!("{frame:02x?} to device {device}"));
        }
        let fault = self.devices[device].hear(link, &Heard { run, frame, at, may_stall });
        if let Some(fault) = fault {
            self.oracle.note(now, &format!("fault: {fault:?}"));
        }
        self.tempt_fate(if fault == Some(Fault::Late) { 2 } else { 200 });
    }

    fn pass_replies(&mut self, connection: usize, bytes: &[u8]) {
        let now = self.machine.now;
        let Some(frames) = Frame::decode_all(self.oracle.entrance_of(connection).line.framing, bytes) else {
            return self.oracle.breach(now, Kind::Garbled, format!("{bytes:02x?} to connection {connection}"));
        };
        for frame in frames {
            if let Some(request) = self.oracle.answered(now, connection, &frame)
                && let Some(client) = self.client_on(connection)
            {
                client.hear(now, request, &frame);
            }
        }
        self.tempt_fate(200);
    }

    fn client_on(&mut self, connection: usize) -> Option<&mut Client<'a>> {
        self.clients.iter_mut().find(|client| client.connection == Some(connection))
    }

    /// Once in `rarity` times, a mishap comes just as a frame has been handed over.
    fn tempt_fate(&mut self, rarity: u8) {
        if self.next_mishap.is_some() && self.random.u8(..rarity) == 0 {
            self.next_mishap = Some(self.machine.now + self.random.u64(1..2 * MS));
        }
    }

    fn resume(&mut self) {
        if self.process.is_none() {
            let toml = self.oracle.timeline.current().toml(self.plant, self.sabotage);
            self.process = Some(Process::start(&mut self.machine, &toml));
            self.stopping_since = None;
            self.oracle.started(self.machine.now);
            return;
        }
        // A signal may have come during the pause.
        match self.random.u8(..20) {
            _ if self.next_mishap.is_none() => {}
            0 | 1 => self.reload(),
            2 => self.stop(),
            _ => {}
        }
        self.machine.is_blind = self.random.bool();
    }

    fn mishap(&mut self) {
        match self.random.u8(..12) {
            0 => self.break_link(),
            _ if self.resumes.is_some() => {}
            1 => self.stop(),
            2..=6 => self.reload(),
            _ => self.pause(),
        }
    }

    fn break_link(&mut self) {
        let (now, device) = (self.machine.now, self.random.usize(..self.devices.len()));
        if !self.plant.devices[device].is_sound() {
            let length = pick(&mut self.random, &[0, 50, 1500]) * MS;
            self.oracle.link_lost(now, device, length);
            self.machine.break_link(Place::Device(device), now + length);
        }
    }

    fn pause(&mut self) {
        let longest = pick(&mut self.random, &[20, 80, 80, 80, 300, 300, 300, 1000, 1000, 3000, 3000, 15_000]) * MS;
        let until = self.machine.now + self.random.u64(1..longest);
        self.resumes = Some(until);
        self.oracle.paused(self.machine.now, until);
    }

    fn stop(&mut self) {
        if self.stopping_since.is_none() && !self.devices.iter().any(Slaves::is_stalled) {
            self.stopping_since = Some(self.machine.now);
            self.oracle.stopping(self.machine.now);
            self.process.as_mut().unwrap().stop(&mut self.machine);
        }
    }

    fn reload(&mut self) {
        let mut setup = self.oracle.timeline.current().clone();
        let mut edits = Vec::new();
        for _ in 0..self.random.usize(1..=3) {
            let (edit, mut edited) = (pick(&mut self.random, &EDITS), setup.clone());
            if edited.edit(&mut self.random, self.plant, edit).is_some() && self.can_load(&edited) {
                setup = edited;
                edits.push(edit);
            }
        }
        if self.stopping_since.is_none() {
            for edit in edits {
                self.oracle.note(self.machine.now, &format!("reload: {edit:?}"));
            }
            let toml = setup.toml(self.plant, self.sabotage);
            self.oracle.reloaded(self.machine.now, setup);
            self.process.as_mut().unwrap().reload(&mut self.machine, &toml);
        }
    }

    fn can_load(&self, setup: &Setup) -> bool {
        let current = self.oracle.timeline.current();
        // A UDP socket cannot be bound while a listener that was removed still has it.
        let is_taken = |new: &Listener| {
            self.plant.entrances[new.entrance].line.transport == Transport::Udp
                && current.listener(new.entrance).is_none()
                && self.machine.listeners.values().any(|own| *own == new.entrance)
        };
        // Connections would follow a listener that left its address for another, and a client has one entrance.
        let is_moved = |new: &Listener| {
            current.listeners.iter().any(|old| old.name == new.name && setup.listener(old.entrance).is_none())
        };
        // While an adapter is unplugged, nothing shows that two paths lead to it.
        let is_disguised = |new: &Bus| {
            self.machine.links[&Place::Device(new.device)].returns_at > self.machine.now
                && !current.buses.iter().any(|old| old.device == new.device && old.by_symlink == new.by_symlink)
        };
        let forgets_stall = |device: usize| self.devices[device].is_stalled() && !setup.has_device(device);
        !(setup.listeners.iter().any(|new| is_taken(new) || is_moved(new))
            || setup.buses.iter().any(is_disguised)
            || (0..self.devices.len()).any(forgets_stall))
    }
}
