//! When to open, close and reopen a link.
//!
//! A new [`LinkPolicy`] wants its link opened at once. The owner opens it whenever [`LinkPolicy::handle_time`] says
//! so, and reports how that went. After [`LinkPolicy::handle_loss`] or [`LinkPolicy::handle_move`] it closes the link.

use std::time::{Duration, Instant};

/// How long requests wait for a link that is being opened.
const PATIENCE: Duration = Duration::from_secs(1);
/// The wait before a serial port is tried again.
const PORT_RETRY: Duration = Duration::from_millis(500);
/// The wait before connecting again doubles from this...
const SHORTEST_BACKOFF: Duration = Duration::from_millis(100);
/// ...up to this.
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkKind {
    Port,
    Socket,
}

/// Why an open link is given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// Reading or writing failed, or the other side closed it.
    Broken,
    /// It is open, and cannot be trusted any more.
    Stuck,
}

/// What follows the loss of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// It is opened again at once, and requests wait for it.
    Reopen,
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
}

#[derive(Clone, Copy, Debug)]
enum State {
    Closed { opens_at: Instant, requests_wait: bool },
    Opening { requests_wait_until: Option<Instant> },
    Open { since: Instant, has_answered: bool },
}

impl LinkPolicy {
    pub fn new(now: Instant, kind: LinkKind) -> Self {
        Self { kind, state: State::Closed { opens_at: now, requests_wait: true }, backoff: SHORTEST_BACKOFF }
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
        self.kind == LinkKind::Socket && self.backoff > SHORTEST_BACKOFF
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
        self.state = State::Open { since: now, has_answered: false };
    }

    pub fn handle_open_failure(&mut self, now: Instant) {
        debug_assert!(self.is_opening());
        self.retry_later(now);
    }

    /// The far end has answered, so a connection that it closes is worth making again at once. Many devices close one
    /// that has been idle, or after each reply.
    pub fn handle_answer(&mut self) {
        if let State::Open { has_answered, .. } = &mut self.state {
            *has_answered = true;
        }
    }

    pub fn handle_loss(&mut self, now: Instant, loss: Loss) -> Recovery {
        let is_worth_reopening = match (self.kind, self.state) {
            (LinkKind::Port, _) => loss == Loss::Stuck,
            (LinkKind::Socket, State::Open { since, has_answered }) => has_answered || now >= since + LONGEST_BACKOFF,
            (LinkKind::Socket, _) => false,
        };
        if is_worth_reopening {
            *self = Self::new(now, self.kind);
            return Recovery::Reopen;
        }
        self.retry_later(now);
        Recovery::Retry
    }

    /// The link now leads elsewhere.
    pub fn handle_move(&mut self, now: Instant, kind: LinkKind) {
        *self = Self::new(now, kind);
    }

    pub fn next_wake(&self) -> Option<Instant> {
        match self.state {
            State::Closed { opens_at, .. } => Some(opens_at),
            State::Opening { requests_wait_until } => requests_wait_until,
            State::Open { .. } => None,
        }
    }

    fn retry_later(&mut self, now: Instant) {
        let wait = if self.kind == LinkKind::Socket { self.backoff } else { PORT_RETRY };
        self.backoff = (self.backoff * 2).min(LONGEST_BACKOFF);
        self.state = State::Closed { opens_at: now + wait, requests_wait: false };
    }
}
