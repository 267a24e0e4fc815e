//! One bus: a scheduler that says what goes next, joined to a master that gets it there.
//!
//! # Contract
//!
//! - After any `handle_*` call, and at [`Bus::next_wake`], the owner calls [`Bus::handle_time`], sends what
//!   [`Bus::start_attempt`] gives, and takes the events.
//! - Bytes that have arrived are handed in before the time is, so that a late wake-up is not taken for a timeout.
//! - Each request finishes exactly once, with an [`Event::Finished`].
//! - Taking events changes nothing else.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use super::event::{AttemptEnd, Event};
pub use super::master::{LinkState, Transmit};
use super::master::{Master, MbapMaster, PassiveMaster, Report, SerialMaster, WedgeDetector};
use super::request::{ClientId, Request, RequestId};
use super::schedule::{Context, Next, Scheduler};
use super::settings::BusSettings;
use crate::protocol::{Address, Framing};

#[derive(Debug)]
pub struct Bus {
    settings: Arc<BusSettings>,
    scheduler: Scheduler,
    master: Box<dyn Master>,
    wedge: WedgeDetector,
    events: VecDeque<Event>,
    /// The scheduler's last word that nothing can go before then. It stands until [`Bus::reconsider`].
    held_until: Option<Instant>,
    /// The link is open, and not to be used before then.
    link_usable_at: Option<Instant>,
    /// A refresh was due at the last [`Bus::handle_time`], so it needs no further wake-up while the link opens.
    is_refresh_due: bool,
    /// With `listen_only`, requests wait here for the next step, so that a write which has arrived is heard first.
    awaiting_look: Vec<Request>,
}

impl Bus {
    /// Its link is [`LinkState::Opening`].
    pub fn new(now: Instant, settings: BusSettings) -> Self {
        let settings = Arc::new(settings);
        let master = new_master(now, &settings);
        Self {
            settings,
            scheduler: Scheduler::new(now),
            master,
            wedge: WedgeDetector::default(),
            events: VecDeque::new(),
            held_until: None,
            link_usable_at: None,
            is_refresh_due: false,
            awaiting_look: Vec::new(),
        }
    }

    /// Keeps the queue, slave health and missing replies. Only while not [`Bus::is_mid_transaction`], and not
    /// between MBAP and a serial framing, where address 0 means something else.
    pub fn reconfigure(&mut self, now: Instant, settings: BusSettings) {
        let settings = Arc::new(settings);
        if settings.listen_only == self.settings.listen_only {
            self.master.reconfigure(now, settings.clone());
        } else {
            self.replace_master(now, &settings);
        }
        self.settings = settings;
        self.schedule(now, Scheduler::reconfigure);
        self.advance(now);
        self.reconsider();
    }

    /// Lets no new transaction begin until those that are open have ended. With `max_in_flight`, a busy bus would
    /// otherwise never be between transactions.
    pub fn drain(&mut self) {
        self.scheduler.drain();
    }

    pub fn handle_request(&mut self, now: Instant, request: Request) {
        if self.settings.listen_only {
            self.awaiting_look.push(request);
            return;
        }
        let is_queued = self.schedule(now, |scheduler, context| scheduler.handle_request(context, request));
        if is_queued {
            self.reconsider();
        }
    }

    /// The client no longer wants this request. If it is on the wire it runs to its end, with no further attempt.
    pub fn handle_withdrawal(&mut self, now: Instant, client: ClientId, id: RequestId) {
        self.schedule(now, |scheduler, context| scheduler.handle_withdrawal(context, client, id));
        self.reconsider();
    }

    /// The client has gone: all its requests are withdrawn, but for broadcasts.
    pub fn handle_departure(&mut self, now: Instant, client: ClientId) {
        self.schedule(now, |scheduler, context| scheduler.handle_departure(context, client));
        self.reconsider();
    }

    /// The queued requests for which `applies` holds get 0A. One that has been sent makes no further attempt.
    pub fn refuse_queued(&mut self, now: Instant, applies: impl Fn(&Request) -> bool) {
        self.schedule(now, |scheduler, context| scheduler.refuse_where(context, applies));
        self.reconsider();
    }

    /// Stops refreshing each read whose last request is not `is_allowed` any more.
    pub fn retain_refreshes(&mut self, is_allowed: impl Fn(&Request) -> bool) {
        self.scheduler.retain_refreshes(is_allowed);
    }

    /// The process has been paused, so a reply that is read now may be old, and is not cached. The owner tells this
    /// before it hands in the bytes that came meanwhile.
    pub fn handle_pause(&mut self, now: Instant) {
        self.scheduler.handle_pause();
        self.master.handle_pause(now);
    }

    pub fn handle_link(&mut self, now: Instant, state: LinkState) {
        self.wedge.reset();
        self.scheduler.set_link(state);
        if state == LinkState::Up {
            self.master.handle_link_up(now);
        } else {
            self.master.handle_link_down(now);
            self.advance(now);
            self.schedule(now, Scheduler::handle_link_lost);
        }
        self.reconsider();
    }

    /// Requests wait until then, within their deadlines.
    pub fn set_link_usable_at(&mut self, time: Option<Instant>) {
        self.link_usable_at = time;
    }

    /// Lets the attempt on the wire end, and refuses everything else with 06.
    pub fn handle_stop(&mut self, now: Instant) {
        self.schedule(now, Scheduler::handle_stop);
        self.reconsider();
    }

    /// The link has taken the frame that [`Bus::start_attempt`] gave.
    pub fn handle_sent(&mut self, now: Instant) {
        self.master.handle_sent(now);
    }

    pub fn handle_bytes(&mut self, now: Instant, bytes: &[u8]) {
        self.master.handle_bytes(now, bytes);
        self.after_receiving(now);
    }

    pub fn handle_datagram(&mut self, now: Instant, bytes: &[u8]) {
        self.master.handle_datagram(now, bytes);
        self.after_receiving(now);
    }

    pub fn handle_time(&mut self, now: Instant) {
        let open_before = self.scheduler.open_work();
        self.master.handle_time(now);
        self.advance(now);
        self.answer_from_overheard(now);
        self.schedule(now, Scheduler::expire);
        if self.scheduler.open_work() != open_before {
            self.reconsider();
        }
        self.is_refresh_due = self.scheduler.refresh_at(&self.settings).is_some_and(|at| at <= now);
    }

    /// Whether [`Bus::start_attempt`] may give a frame. The owner then looks for bytes one last time.
    pub fn is_due(&self, now: Instant) -> bool {
        self.send_at().is_some_and(|at| at <= now)
    }

    /// Starts the next attempt, if one can go now. The owner must send its frame.
    pub fn start_attempt(&mut self, now: Instant) -> Option<Transmit> {
        if !self.is_due(now) {
            return None;
        }
        if self.wedge.is_wedged(now) {
            self.drain();
        }
        self.master.prepare_to_send(now);
        self.advance(now);
        self.schedule(now, Scheduler::expire);
        let (transmit, held_until) = match self.schedule(now, Scheduler::next_attempt) {
            Next::Send(request) => (Some(self.master.send(now, request)), None),
            Next::NotBefore(time) => (None, Some(time)),
            Next::Nothing => (None, None),
        };
        self.held_until = held_until;
        self.take_reports(now);
        debug_assert!(!self.is_due(now) || transmit.is_some(), "a bus that stays due would spin");
        transmit
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn next_wake(&self) -> Option<Instant> {
        let needs_link = !self.scheduler.is_link_up() && !self.is_refresh_due;
        let refresh_at = needs_link.then(|| self.scheduler.refresh_at(&self.settings)).flatten();
        let look = self.awaiting_look.first().map(|request| request.arrived);
        [look, self.master.next_wake(), self.send_at(), self.scheduler.next_expiry(&self.settings), refresh_at]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn settings(&self) -> &BusSettings {
        &self.settings
    }

    pub fn offline_slaves(&self) -> impl Iterator<Item = Address> {
        self.scheduler.offline_slaves()
    }

    /// When the last byte has left, `turnaround` is over, and no missing reply is within its `late_window`. That time
    /// may have passed. An open attempt counts as if it were to go unanswered.
    pub fn settles_at(&self) -> Option<Instant> {
        self.master.busy_until().max(self.master.missing().ours_until())
    }

    pub fn queue_depth(&self) -> usize {
        self.scheduler.queue_depth()
    }

    /// Whether anything waits for the link or is on it. A bus that listens always needs it.
    pub fn has_demand(&self) -> bool {
        self.queue_depth() > 0 || self.is_mid_transaction() || self.is_refresh_due || self.settings.listen_only
    }

    pub fn is_mid_transaction(&self) -> bool {
        self.scheduler.is_mid_transaction()
    }

    /// Whether the link should be closed and opened again, which the owner reports with [`Bus::handle_link`].
    pub fn wants_reopening(&self, now: Instant) -> bool {
        self.master.is_out_of_step() || (self.wedge.is_wedged(now) && !self.is_mid_transaction())
    }

    fn answer_from_overheard(&mut self, now: Instant) {
        for request in std::mem::take(&mut self.awaiting_look) {
            self.schedule(now, |scheduler, context| scheduler.answer_from_overheard(context, request));
        }
    }

    /// The new one is told of the replies that may still come.
    fn replace_master(&mut self, now: Instant, settings: &Arc<BusSettings>) {
        self.refuse_queued(now, |_| true);
        let outstanding = self.master.hand_over(now);
        self.take_reports(now);
        self.answer_from_overheard(now);
        self.wedge.reset();
        self.master = new_master(now, settings);
        self.master.take_over(now, outstanding);
    }

    fn after_receiving(&mut self, now: Instant) {
        // A Modbus TCP device that sends only heartbeats may have wedged all the same. There, only frames count.
        if self.settings.framing != Framing::Mbap {
            self.wedge.reset();
        }
        self.advance(now);
        self.reconsider();
    }

    /// Takes in what the master has to tell, and ends the transactions that have no further attempt to make.
    fn advance(&mut self, now: Instant) {
        self.take_reports(now);
        self.schedule(now, Scheduler::end_spent_transactions);
    }

    fn take_reports(&mut self, now: Instant) {
        while let Some(report) = self.master.poll_report() {
            match report {
                Report::Event(event) => {
                    if matches!(event, Event::Heard { frame: Some(_), .. }) {
                        self.wedge.reset();
                    }
                    self.events.push_back(event);
                }
                Report::Ended(ended) => {
                    if ended.end == AttemptEnd::Timeout {
                        self.wedge.note_timeout(ended.began);
                    }
                    self.schedule(now, |scheduler, context| scheduler.handle_attempt_end(context, ended));
                    self.reconsider();
                }
                Report::MaybeWritten(address) => self.scheduler.handle_foreign_write(&self.settings, address),
                Report::Overheard(overheard) => {
                    self.schedule(now, |scheduler, context| scheduler.handle_overheard(context, overheard));
                }
                Report::LineTaken(duration) => {
                    self.schedule(now, |scheduler, context| scheduler.handle_line_taken(context, duration));
                }
            }
        }
    }

    /// The requests or the line have changed, so the scheduler is asked again what goes next.
    fn reconsider(&mut self) {
        self.held_until = None;
    }

    fn send_at(&self) -> Option<Instant> {
        let ready = if self.scheduler.wants_to_send() {
            self.master.ready_at()?
        } else if self.scheduler.is_link_up() {
            self.scheduler.refresh_at(&self.settings)?.max(self.master.ready_at()?)
        } else {
            return None;
        };
        let ready = self.link_usable_at.map_or(ready, |usable| usable.max(ready));
        Some(self.held_until.map_or(ready, |held| held.max(ready)))
    }

    /// Calls the scheduler, and lends it the rest of the bus.
    fn schedule<T>(&mut self, now: Instant, call: impl FnOnce(&mut Scheduler, &mut Context<'_>) -> T) -> T {
        let mut context = Context { now, settings: &self.settings, wire: &mut *self.master, events: &mut self.events };
        call(&mut self.scheduler, &mut context)
    }
}

fn new_master(now: Instant, settings: &Arc<BusSettings>) -> Box<dyn Master> {
    match settings.framing {
        Framing::Rtu | Framing::Ascii if settings.listen_only => Box::new(PassiveMaster::new(now, settings.clone())),
        Framing::Rtu | Framing::Ascii => Box::new(SerialMaster::new(now, settings.clone())),
        Framing::Mbap => Box::new(MbapMaster::new(now, settings.clone())),
    }
}
