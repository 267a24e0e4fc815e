//! How the link of a bus has been failing: not opening, breaking on requests, or not answering while it is new.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::tally::WINDOW_SPAN;
use crate::config::Endpoint;
use crate::gateway::LinkReport;
use crate::protocol::Address;

#[derive(Clone, Default)]
pub struct LinkRecord {
    pub endpoint: Option<Arc<Endpoint>>,
    /// Tries in a row to open it.
    pub failed_openings: u64,
    /// Why it was last given up.
    pub last_loss: Option<Arc<str>>,
    /// Whether anything has answered under the settings in force.
    pub has_worked: bool,
    breaks: Breaks,
    warm_up: WarmUp,
    is_open: bool,
    /// The last attempt ran its course, so that if the link is now given up, that is not the fault.
    has_carried: bool,
    last_down: Option<Instant>,
    last_asked: Option<Address>,
    /// The slave of the last attempt before it last went down.
    down_after: Option<Address>,
    /// Until its first reply.
    newcomer: Option<NewConnection>,
}

/// Since the last reply.
#[derive(Clone, Copy, Default)]
pub struct Breaks {
    /// Attempts that ended because the link broke.
    pub cut_off: u64,
    /// How often it was open, and then counted as down.
    pub drops: u64,
    last: Option<Instant>,
}

/// What became of the requests that came before each connection's first reply.
#[derive(Clone, Copy, Default)]
pub struct WarmUp {
    pub failed_attempts: u64,
    /// Those of them whose slave had answered before.
    pub failed_by_known_slaves: u64,
    pub failed_connections: u64,
    /// Of the last of those attempts.
    pub address: Option<Address>,
    /// The age of the oldest connection on which one was sent.
    pub failed_at: Duration,
    /// The age of the youngest connection on which a request was sent that got a reply.
    pub answered_at: Option<Duration>,
    last_failure: Option<Instant>,
}

#[derive(Clone, Copy)]
struct NewConnection {
    opened: Instant,
    /// When the last request was sent.
    age: Duration,
    has_failed: bool,
    /// The slave of that request has answered before.
    asks_known_slave: bool,
}

impl NewConnection {
    fn new(opened: Instant) -> Self {
        Self { opened, age: Duration::ZERO, has_failed: false, asks_known_slave: false }
    }
}

impl LinkRecord {
    pub fn is_tcp(&self) -> bool {
        matches!(self.endpoint.as_deref(), Some(Endpoint::Tcp { .. }))
    }

    /// Whether the newest connection has had no reply.
    pub fn is_unanswered(&self) -> bool {
        self.newcomer.is_some()
    }

    pub fn was_down_within(&self, span: Duration, now: Instant) -> bool {
        self.last_down.is_some_and(|down| now < down + span)
    }

    /// The slave after whose attempt it lately went down, though it can be opened.
    pub fn down_after(&self, now: Instant) -> Option<Address> {
        self.down_after.filter(|_| self.failed_openings == 0 && is_recent(self.last_down, now))
    }

    pub fn breaks(&self, now: Instant) -> Breaks {
        if is_recent(self.breaks.last, now) { self.breaks } else { Breaks::default() }
    }

    pub fn warm_up(&self, now: Instant) -> Option<WarmUp> {
        is_recent(self.warm_up.last_failure, now).then_some(self.warm_up)
    }

    pub fn set_endpoint(&mut self, endpoint: &Endpoint) {
        if self.endpoint.as_deref() != Some(endpoint) {
            *self = Self { endpoint: Some(Arc::new(endpoint.clone())), ..Self::default() };
        }
    }

    pub fn record(&mut self, now: Instant, report: &LinkReport<'_>) {
        match *report {
            LinkReport::Up(_) if !self.is_open => {
                (self.is_open, self.failed_openings, self.has_carried) = (true, 0, false);
                self.newcomer = Some(NewConnection::new(now));
            }
            LinkReport::OpenedAgain => self.newcomer = Some(NewConnection::new(now)),
            LinkReport::Retrying(..) if !self.is_open => self.failed_openings += 1,
            LinkReport::Down(_) => (self.last_down, self.down_after) = (Some(now), self.last_asked),
            LinkReport::Retrying(why, _) if self.has_carried => self.lost(why),
            LinkReport::Retrying(why, _) => {
                self.breaks = Breaks { drops: self.breaks(now).drops + 1, last: Some(now), ..self.breaks(now) };
                self.lost(why);
            }
            LinkReport::Reopening(why) | LinkReport::Closed(why) => self.lost(why),
            _ => {}
        }
    }

    fn lost(&mut self, why: &str) {
        self.is_open = false;
        if self.last_loss.as_deref() != Some(why) {
            self.last_loss = Some(why.into());
        }
    }

    pub(super) fn sent(&mut self, now: Instant, address: Address, has_answered: bool) {
        (self.has_carried, self.last_asked) = (false, Some(address));
        if let Some(newcomer) = &mut self.newcomer {
            newcomer.age = now.saturating_duration_since(newcomer.opened);
            newcomer.asks_known_slave = has_answered;
        }
    }

    /// An intact reply of any kind has come.
    pub(super) fn replied(&mut self) {
        (self.has_worked, self.breaks) = (true, Breaks::default());
        if let Some(NewConnection { age, .. }) = self.newcomer.take() {
            self.warm_up.answered_at = Some(self.warm_up.answered_at.map_or(age, |youngest| youngest.min(age)));
        }
    }

    pub(super) fn cut_off(&mut self, now: Instant, address: Address) {
        self.breaks = Breaks { cut_off: self.breaks(now).cut_off + 1, last: Some(now), ..self.breaks(now) };
        self.unanswered(now, address);
    }

    /// An attempt has failed, and not for the link.
    pub(super) fn carried(&mut self) {
        (self.breaks, self.has_carried) = (Breaks::default(), true);
    }

    pub(super) fn timed_out(&mut self, now: Instant, address: Address) {
        self.carried();
        self.unanswered(now, address);
    }

    fn unanswered(&mut self, now: Instant, address: Address) {
        let Some(newcomer) = &mut self.newcomer else { return };
        let warm_up = &mut self.warm_up;
        if !is_recent(warm_up.last_failure, now) {
            *warm_up = WarmUp { answered_at: warm_up.answered_at, ..WarmUp::default() };
        }
        warm_up.failed_attempts += 1;
        warm_up.failed_by_known_slaves += u64::from(newcomer.asks_known_slave);
        warm_up.failed_connections += u64::from(!std::mem::replace(&mut newcomer.has_failed, true));
        warm_up.failed_at = warm_up.failed_at.max(newcomer.age);
        (warm_up.address, warm_up.last_failure) = (Some(address), Some(now));
    }

    /// The bus has other settings.
    pub(super) fn forget_recent(&mut self) {
        (self.has_worked, self.breaks, self.warm_up) = Default::default();
    }
}

fn is_recent(time: Option<Instant>, now: Instant) -> bool {
    time.is_some_and(|time| now < time + WINDOW_SPAN)
}
