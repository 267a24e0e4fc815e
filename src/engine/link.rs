//! When to open, close and reopen a link.
//!
//! A new [`LinkPolicy`] wants its link opened at once. The owner opens it whenever [`LinkPolicy::handle_time`] says
//! so, and reports how that went. After [`LinkPolicy::handle_loss`] or [`LinkPolicy::handle_move`] it closes the link.
//!
//! A closed connection is no outage: many devices close one that has been idle, or after each reply.

mod closing;

use std::time::{Duration, Instant};

use self::closing::{ClosingHabit, Usage};

/// How long requests wait for a link that is being opened.
const PATIENCE: Duration = Duration::from_secs(1);
/// The wait before a serial port is tried again.
const PORT_RETRY: Duration = Duration::from_millis(500);
/// The wait before connecting again doubles from this...
const SHORTEST_BACKOFF: Duration = Duration::from_millis(100);
/// ...up to this.
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);
/// A device is down once this many connections in a row have closed on a request with no reply.
const MOST_FAILURES: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkKind {
    Port,
    Connection,
    /// A UDP socket, which breaks only if nothing listens at the far end.
    Datagram,
}

/// Why an open link is given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// Reading or writing failed, or the other side closed it.
    Broken,
    /// It is open, and cannot be trusted or used any more.
    Stuck,
}

/// What follows the loss of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// It is opened again at once, and requests wait for it.
    Reopen,
    /// It counts as up, and the next request opens it again.
    OnDemand,
    /// It is down until a later try succeeds.
    Retry,
}

/// What the passing of time asks of the owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkAction {
    Open,
    /// Opening takes so long that requests are to wait no further.
    StopWaiting,
}

#[derive(Debug)]
pub struct LinkPolicy {
    kind: LinkKind,
    state: State,
    backoff: Duration,
    /// Connections in a row that have closed on a request with no reply.
    failures: u32,
    has_demand: bool,
    habit: ClosingHabit,
}

#[derive(Clone, Copy, Debug)]
enum State {
    Closed { opens_at: Instant, requests_wait: bool },
    AwaitingDemand,
    Opening { requests_wait_until: Option<Instant> },
    Open { since: Instant, usage: Usage },
}

impl LinkPolicy {
    pub fn new(now: Instant, kind: LinkKind) -> Self {
        Self {
            kind,
            state: State::Closed { opens_at: now, requests_wait: true },
            backoff: SHORTEST_BACKOFF,
            failures: 0,
            has_demand: false,
            habit: ClosingHabit::default(),
        }
    }

    pub fn kind(&self) -> LinkKind {
        self.kind
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Open { .. })
    }

    pub fn is_opening(&self) -> bool {
        matches!(self.state, State::Opening { .. })
    }

    /// Whether this is a socket that has failed since it last worked. A device may accept each connection only to
    /// close it.
    pub fn is_backing_off(&self) -> bool {
        self.kind != LinkKind::Port && self.backoff > SHORTEST_BACKOFF
    }

    /// Nothing is sent before this: a new connection needs its `connect_delay`, and a device that closes after
    /// replying needs the time to do so.
    pub fn usable_at(&self, connect_delay: Duration) -> Option<Instant> {
        let State::Open { since, usage } = self.state else { return None };
        Some(self.habit.closes_by(&usage).unwrap_or(since).max(since + connect_delay))
    }

    /// Whether the device would close this connection on the next request.
    pub fn is_spent(&self) -> bool {
        matches!(self.state, State::Open { usage, .. } if self.habit.is_spent(&usage))
    }

    /// Whether any request waits for the link or is on it.
    pub fn set_demand(&mut self, now: Instant, has_demand: bool) {
        self.has_demand = has_demand;
        if has_demand && matches!(self.state, State::AwaitingDemand) {
            self.state = State::Closed { opens_at: now, requests_wait: true };
        }
    }

    pub fn handle_time(&mut self, now: Instant) -> Option<LinkAction> {
        self.next_wake().filter(|wake| *wake <= now)?;
        if let State::Closed { requests_wait, .. } = self.state {
            self.state = State::Opening { requests_wait_until: requests_wait.then(|| now + PATIENCE) };
            return Some(LinkAction::Open);
        }
        self.state = State::Opening { requests_wait_until: None };
        Some(LinkAction::StopWaiting)
    }

    pub fn handle_opened(&mut self, now: Instant) {
        debug_assert!(self.is_opening());
        self.state = State::Open { since: now, usage: Usage::default() };
    }

    pub fn handle_open_failure(&mut self, now: Instant) {
        debug_assert!(self.is_opening());
        self.retry_later(now);
    }

    pub fn handle_attempt(&mut self) {
        if let State::Open { usage, .. } = &mut self.state {
            usage.open_attempts += 1;
        }
    }

    pub fn handle_attempt_end(&mut self, now: Instant, was_answered: bool) {
        let State::Open { usage, .. } = &mut self.state else { return };
        usage.open_attempts = usage.open_attempts.saturating_sub(1);
        if was_answered {
            usage.answers = usage.answers.saturating_add(1);
            usage.last_answer = Some(now);
            self.failures = 0;
            self.backoff = SHORTEST_BACKOFF;
        }
    }

    pub fn handle_loss(&mut self, now: Instant, loss: Loss) -> Recovery {
        let recovery = self.recovery(now, loss);
        match recovery {
            Recovery::Reopen => self.state = State::Closed { opens_at: now, requests_wait: true },
            Recovery::OnDemand => self.state = State::AwaitingDemand,
            Recovery::Retry => self.retry_later(now),
        }
        recovery
    }

    /// The link now leads elsewhere.
    pub fn handle_move(&mut self, now: Instant, kind: LinkKind) {
        *self = Self::new(now, kind);
    }

    pub fn next_wake(&self) -> Option<Instant> {
        match self.state {
            State::Closed { opens_at, .. } => Some(opens_at),
            State::Opening { requests_wait_until } => requests_wait_until,
            State::AwaitingDemand | State::Open { .. } => None,
        }
    }

    fn recovery(&mut self, now: Instant, loss: Loss) -> Recovery {
        let State::Open { since, usage } = self.state else { return Recovery::Retry };
        // Opening such a one again at once cannot become a storm of connections.
        let has_worked = usage.answers > 0 || now >= since + LONGEST_BACKOFF;
        match self.kind {
            LinkKind::Port if loss == Loss::Stuck => return Recovery::Reopen,
            LinkKind::Datagram if has_worked => return Recovery::Reopen,
            LinkKind::Port | LinkKind::Datagram => return Recovery::Retry,
            LinkKind::Connection => {}
        }
        if loss == Loss::Broken {
            self.habit.note_close(now, &usage);
        }
        // One that closes before a waiting request could be sent has closed on it too.
        let has_failed = usage.open_attempts > 0 || (self.has_demand && !has_worked);
        self.failures = self.failures.saturating_add(has_failed.into());
        if has_failed && self.failures >= MOST_FAILURES {
            Recovery::Retry
        } else if has_failed || has_worked {
            Recovery::Reopen
        } else {
            Recovery::OnDemand
        }
    }

    fn retry_later(&mut self, now: Instant) {
        let wait = if self.kind == LinkKind::Port { PORT_RETRY } else { self.backoff };
        self.backoff = (self.backoff * 2).min(LONGEST_BACKOFF);
        self.state = State::Closed { opens_at: now + wait, requests_wait: false };
    }
}
