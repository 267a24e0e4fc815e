//! One bus of the gateway: its engine, its link, and the settings that wait for a transaction to end.

mod surroundings;

use std::collections::VecDeque;
use std::path::Path;
use std::time::{Duration, Instant};

use self::surroundings::Surroundings;
use super::agenda::Turn;
use super::ids::{BusId, LinkId};
use super::io::Io;
use super::link::{LinkIo, ManagedLink};
use super::report::{BusReport, LinkReport, Report};
use super::unconfirmed::Unconfirmed;
use crate::config;
use crate::engine::{Bus, BusSettings, Event, Finished};

/// How long a bus that ends waits for its missing replies, which its port's next owner would take for its own.
const LONGEST_SETTLING: Duration = Duration::from_secs(5);
/// How often it looks meanwhile whether the last byte has left.
const UNSENT_INTERVAL: Duration = Duration::from_millis(10);
/// A turn in which this many bytes were no reply of ours has met a flood. No slave's frame is as long.
const FLOOD_SIZE: usize = 600;

#[derive(Debug)]
pub(super) struct ManagedBus {
    pub engine: Bus,
    id: BusId,
    link: ManagedLink,
    /// The newest. The engine and the link get it between transactions.
    config: config::Bus,
    is_config_pending: bool,
    /// It ends once it has served what it has queued.
    is_ending: bool,
    /// It waits no longer than this for the line to settle.
    ends_by: Option<Instant>,
    delivery: DeliveryCheck,
    unconfirmed: Unconfirmed,
    reported_depth: usize,
}

/// When to look whether the kernel still holds a request that has had no reply. It must not deliver that later.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum DeliveryCheck {
    None,
    /// A broadcast has just been sent, and no reply will show that it has left.
    AfterBroadcast,
    At(Instant),
}

/// What a turn leaves for the gateway to deal with.
#[derive(Debug, Default)]
pub(super) struct BusOutcome {
    pub finished: VecDeque<Finished>,
    stray_bytes: usize,
}

impl BusOutcome {
    pub fn was_flooded(&self) -> bool {
        self.stray_bytes >= FLOOD_SIZE
    }
}

struct Owner<'a> {
    id: BusId,
    io: &'a mut dyn Io,
}

impl ManagedBus {
    pub fn new(io: &mut dyn Io, id: BusId, config: &config::Bus) -> Self {
        let now = io.now();
        let bus = Self {
            engine: Bus::new(now, config.settings.clone()),
            id,
            link: ManagedLink::new(now, LinkId::Bus(id), config.endpoint.clone(), config.settings.defaults.line),
            config: config.clone(),
            is_config_pending: false,
            is_ending: false,
            ends_by: None,
            delivery: DeliveryCheck::None,
            unconfirmed: Unconfirmed::default(),
            reported_depth: 0,
        };
        bus.introduce(io);
        bus
    }

    pub fn config(&self) -> &config::Bus {
        &self.config
    }

    pub fn open_device(&self) -> Option<&Path> {
        self.link.open_device()
    }

    pub fn is_untried(&self) -> bool {
        self.link.is_untried()
    }

    pub fn configure(&mut self, io: &mut dyn Io, config: &config::Bus) {
        let was_retired = std::mem::take(&mut self.is_ending);
        self.ends_by = None;
        if *config == self.config && !was_retired {
            return;
        }
        let is_renamed = was_retired || config.name != self.config.name;
        self.config = config.clone();
        self.is_config_pending = true;
        if config.settings.listen_only {
            self.engine.refuse_queued(io.now(), |_| true);
        }
        if is_renamed {
            self.introduce(io);
        }
        if !self.engine.is_mid_transaction() && !self.link.is_sending() {
            self.is_config_pending = false;
            apply(io, &mut self.engine, &mut self.link, config);
        }
    }

    pub fn is_ending(&self) -> bool {
        self.is_ending
    }

    pub fn retire(&mut self, io: &mut dyn Io) {
        self.is_ending = true;
        Owner { id: self.id, io }.tell(BusReport::Retired);
    }

    pub fn stop(&mut self, now: Instant) {
        self.is_ending = true;
        self.ends_by = Some(now + LONGEST_SETTLING);
        self.engine.handle_stop(now);
    }

    pub fn turn(&mut self, io: &mut dyn Io, outcome: &mut BusOutcome) -> Turn {
        outcome.stray_bytes = 0;
        let Self { engine, id, link, config, is_config_pending, delivery, unconfirmed, .. } = self;
        let owner = Owner { id: *id, io };
        let is_listening = engine.settings().listen_only;
        let mut surroundings =
            Surroundings { owner, link, config, is_config_pending, delivery, unconfirmed, outcome, is_listening };
        let has_more = surroundings.step(engine);
        let mut owner = Owner { id: self.id, io };
        if self.engine.queue_depth() != self.reported_depth {
            self.reported_depth = self.engine.queue_depth();
            owner.tell(BusReport::QueueDepth(self.reported_depth));
        }
        if self.link.is_sending() {
            return Turn::Sleep(None);
        }
        let mut settles_at = None;
        if self.is_ending && self.engine.queue_depth() == 0 && !self.engine.is_mid_transaction() {
            settles_at = self.settles_at(owner.io);
            if settles_at.is_none() {
                self.link.close(owner.io);
                owner.tell(BusReport::Ended);
                return Turn::Ended;
            }
        }
        if has_more {
            return Turn::Again;
        }
        let check = if let DeliveryCheck::At(at) = self.delivery { Some(at) } else { None };
        Turn::Sleep([self.engine.next_wake(), self.link.next_wake(), check, settles_at].into_iter().flatten().min())
    }

    /// Of a bus that has nothing left to send: when to look again whether it can end. `None` if it can now.
    fn settles_at(&mut self, io: &mut dyn Io) -> Option<Instant> {
        let now = io.now();
        let ends_by = *self.ends_by.get_or_insert(now + LONGEST_SETTLING);
        let settles_at = self.engine.settles_at().filter(|at| *at > now);
        let settles_at = settles_at.or_else(|| self.link.has_unsent(io).then(|| now + UNSENT_INTERVAL))?;
        (now < ends_by).then(|| settles_at.min(ends_by))
    }

    fn introduce(&self, io: &mut dyn Io) {
        let mut owner = Owner { id: self.id, io };
        owner.tell(BusReport::Named(&self.config.name));
        self.link.report_status(&mut owner);
        owner.tell(BusReport::QueueDepth(self.reported_depth));
        for address in self.engine.offline_slaves() {
            owner.tell(BusReport::Event(&Event::Health { address, online: false }));
        }
    }
}

impl Owner<'_> {
    fn tell(&mut self, report: BusReport<'_>) {
        self.io.report(self.io.now(), Report::Bus(self.id, report));
    }
}

impl LinkIo for Owner<'_> {
    fn io(&mut self) -> &mut dyn Io {
        self.io
    }

    fn report(&mut self, report: LinkReport<'_>) {
        self.tell(BusReport::Link(report));
    }
}

/// Between transactions only.
fn apply(io: &mut dyn Io, bus: &mut Bus, link: &mut ManagedLink, config: &config::Bus) {
    let mut new_state = link.configure(io, &config.endpoint, config.settings.defaults.line);
    if config.settings.listen_only {
        new_state = new_state.or_else(|| link.use_line_now(io));
    }
    let send_delay = link.board_delay().unwrap_or(config.settings.send_delay);
    bus.reconfigure(io.now(), BusSettings { send_delay, ..config.settings.clone() });
    if let Some(state) = new_state {
        bus.handle_link(io.now(), state);
    }
}
