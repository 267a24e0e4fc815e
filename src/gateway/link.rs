//! Keeps the link of a bus or a serial listener open, as its [`LinkPolicy`] decides.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::ids::LinkId;
use super::io::Io;
use super::report::LinkReport;
use crate::config::Endpoint;
use crate::engine::{LinkAction, LinkKind, LinkPolicy, LinkState, Look, Loss, Received, Recovery, Sending, Transmit};
use crate::protocol::LineSettings;

/// The machine, as the owner of one link lends it to that link.
pub(super) trait LinkIo {
    fn io(&mut self) -> &mut dyn Io;

    fn report(&mut self, report: LinkReport<'_>);
}

/// Each method that changes the link's state returns the new one, which the owner passes on to its state machine.
#[derive(Debug)]
pub(super) struct ManagedLink {
    id: LinkId,
    endpoint: Endpoint,
    line: LineSettings,
    policy: LinkPolicy,
    /// Its description, or why it is down. `None` until it has been tried once.
    status: Option<Result<String, String>>,
    /// Where the path of a port led when it was last opened.
    device: Option<PathBuf>,
    board_delay: Option<Duration>,
    is_sending: bool,
    /// Those of the last frame, or else those that it was opened with.
    sending_line: LineSettings,
    /// The slaves' own settings that the port has not taken, so 255 at most.
    refused_lines: Vec<LineSettings>,
    /// The next opening is worth a line in the log.
    is_news: bool,
    has_been_open: bool,
    has_new_status: bool,
}

impl ManagedLink {
    pub fn new(now: Instant, id: LinkId, endpoint: Endpoint, line: LineSettings) -> Self {
        let policy = LinkPolicy::new(now, kind(&endpoint));
        Self {
            id,
            endpoint,
            line,
            policy,
            status: None,
            device: None,
            board_delay: None,
            is_sending: false,
            sending_line: line,
            refused_lines: Vec::new(),
            is_news: true,
            has_been_open: false,
            has_new_status: false,
        }
    }

    pub fn is_untried(&self) -> bool {
        self.status.is_none()
    }

    /// The port that it has open, wherever its path leads by now.
    pub fn open_device(&self) -> Option<&Path> {
        self.device.as_deref().filter(|_| self.policy.is_open())
    }

    /// What `direction_delay_before = "board"` was when the port last opened.
    pub fn board_delay(&self) -> Option<Duration> {
        self.board_delay
    }

    pub fn refused_lines(&self) -> &[LineSettings] {
        &self.refused_lines
    }

    pub fn is_sending(&self) -> bool {
        self.is_sending
    }

    pub fn next_wake(&self) -> Option<Instant> {
        self.policy.next_wake()
    }

    /// Starts an opening that is due, and takes in one that has ended.
    pub fn keep_open(&mut self, owner: &mut impl LinkIo) -> Option<LinkState> {
        if std::mem::take(&mut self.has_new_status) {
            self.report_status(owner);
        }
        let now = owner.io().now();
        if !self.policy.is_opening() && self.policy.handle_time(now) == Some(LinkAction::Open) {
            self.sending_line = self.line;
            owner.io().open_link(self.id, &self.endpoint, self.line);
        }
        if !self.policy.is_opening() {
            return None;
        }
        match owner.io().poll_open(self.id) {
            Some(Ok(name)) => {
                self.policy.handle_opened(now);
                if let Endpoint::Serial(port) = &self.endpoint {
                    self.device = owner.io().resolve(&port.device);
                }
                if std::mem::replace(&mut self.has_been_open, true) {
                    owner.report(LinkReport::OpenedAgain);
                }
                if std::mem::take(&mut self.is_news) {
                    owner.report(LinkReport::Opened { name: &name, is_backing_off: self.policy.is_backing_off() });
                    if let Some(warning) = owner.io().opening_warning(self.id) {
                        owner.report(LinkReport::Warning(&warning));
                    }
                }
                self.board_delay = owner.io().board_delay(self.id);
                Some(self.set_status(owner, Ok(name)))
            }
            Some(Err(reason)) => {
                self.policy.handle_open_failure(now);
                Some(self.fail(owner, reason))
            }
            None => self.policy.handle_time(now).map(|_| self.set_status(owner, Err("still being opened".into()))),
        }
    }

    pub fn receive(&mut self, owner: &mut impl LinkIo, buffer: &mut [u8], look: Look) -> Received {
        if !self.policy.is_open() {
            return Received::Nothing;
        }
        match owner.io().read_link(self.id, buffer, look) {
            Ok(None) => Received::Nothing,
            Ok(Some(count)) if matches!(self.endpoint, Endpoint::Udp { .. }) => Received::Datagram(count),
            Ok(Some(count)) => Received::Bytes(count),
            Err(error) => Received::Broken(self.broke(owner, &error)),
        }
    }

    pub fn send(&mut self, owner: &mut impl LinkIo, frame: Transmit) -> Sending {
        debug_assert!(!self.is_sending);
        if !self.policy.is_open() {
            return Sending::Broken(LinkState::Down);
        }
        self.sending_line = frame.line;
        owner.io().write_link(self.id, frame);
        self.poll_sent(owner)
    }

    /// After [`Sending::Pending`].
    pub fn poll_sent(&mut self, owner: &mut impl LinkIo) -> Sending {
        let written = owner.io().poll_written(self.id);
        self.is_sending = written.is_none();
        match written {
            None => Sending::Pending,
            Some(Ok(())) => Sending::Done,
            Some(Err(reason)) if self.sending_line != self.line && owner.io().has_refused_line(self.id) => {
                Sending::Broken(self.note_refused_line(owner, &reason))
            }
            Some(Err(error)) => Sending::Broken(self.broke(owner, &error)),
        }
    }

    pub fn has_unsent(&self, io: &mut dyn Io) -> bool {
        self.policy.is_open() && io.has_unsent(self.id)
    }

    pub fn policy(&mut self) -> &mut LinkPolicy {
        &mut self.policy
    }

    /// Replaces a connection that its device would close on the next request. That is no news.
    pub fn renew_if_spent(&mut self, io: &mut dyn Io) -> Option<LinkState> {
        self.policy.is_spent().then(|| {
            io.close_link(self.id);
            self.policy.handle_loss(io.now(), Loss::Stuck);
            LinkState::Opening
        })
    }

    /// An unchanged endpoint stays open.
    pub fn configure(&mut self, io: &mut dyn Io, endpoint: &Endpoint, line: LineSettings) -> Option<LinkState> {
        // A port takes its new settings with its next frame.
        if let (Endpoint::Serial(port), Some(Ok(name))) = (&self.endpoint, &mut self.status)
            && line != self.line
        {
            *name = port.describe(line);
            self.has_new_status = true;
        }
        self.line = line;
        self.refused_lines.clear();
        if *endpoint == self.endpoint {
            return None;
        }
        self.reopen(io, endpoint, line);
        Some(LinkState::Opening)
    }

    /// A port takes new line settings with its next frame. One that sends none is opened again for them.
    pub fn use_line_now(&mut self, io: &mut dyn Io) -> Option<LinkState> {
        (self.policy.kind() == LinkKind::Port && self.sending_line != self.line).then(|| {
            self.reopen(io, &self.endpoint.clone(), self.line);
            LinkState::Opening
        })
    }

    /// With new settings.
    pub fn reopen(&mut self, io: &mut dyn Io, endpoint: &Endpoint, line: LineSettings) {
        io.close_link(self.id);
        self.policy.handle_move(io.now(), kind(endpoint));
        self.endpoint = endpoint.clone();
        self.board_delay = None;
        self.line = line;
        self.is_news = true;
    }

    /// Closes the link, which discards what it has not sent, and opens it again.
    pub fn give_up(&mut self, owner: &mut impl LinkIo, loss: Loss, why: String) -> LinkState {
        owner.io().close_link(self.id);
        match self.policy.handle_loss(owner.io().now(), loss) {
            Recovery::Reopen => {
                owner.report(LinkReport::Reopening(&why));
                LinkState::Opening
            }
            Recovery::OnDemand => {
                owner.report(LinkReport::Closed(&why));
                LinkState::Opening
            }
            Recovery::Retry => self.fail(owner, why),
        }
    }

    pub fn close(&self, io: &mut dyn Io) {
        io.close_link(self.id);
    }

    pub fn report_status(&self, owner: &mut impl LinkIo) {
        match &self.status {
            Some(Ok(name)) => owner.report(LinkReport::Up(name)),
            Some(Err(reason)) => owner.report(LinkReport::Down(reason)),
            None => {}
        }
    }

    /// Opening the port again ends the attempt at once, and the other slaves' requests stay queued.
    fn note_refused_line(&mut self, owner: &mut impl LinkIo, reason: &str) -> LinkState {
        let line = self.sending_line;
        self.refused_lines.push(line);
        owner.report(LinkReport::LineRefused(line, reason));
        self.give_up(owner, Loss::Stuck, format!("the port did not take {line}"))
    }

    fn broke(&mut self, owner: &mut impl LinkIo, error: &str) -> LinkState {
        let name = self.status.clone().and_then(Result::ok).unwrap_or_default();
        let why = match self.policy.kind() {
            LinkKind::Connection | LinkKind::Datagram => format!("lost the connection to {name}: {error}"),
            LinkKind::Port => format!("lost {name}: {error}. Check that the adapter is plugged in"),
        };
        self.give_up(owner, Loss::Broken, why)
    }

    fn fail(&mut self, owner: &mut impl LinkIo, reason: String) -> LinkState {
        owner.report(LinkReport::Retrying(&reason, self.policy.kind()));
        // Another adapter may come in its place.
        self.refused_lines.clear();
        self.is_news = true;
        self.set_status(owner, Err(reason))
    }

    fn set_status(&mut self, owner: &mut impl LinkIo, status: Result<String, String>) -> LinkState {
        let state = if status.is_ok() { LinkState::Up } else { LinkState::Down };
        self.status = Some(status);
        self.report_status(owner);
        state
    }
}

fn kind(endpoint: &Endpoint) -> LinkKind {
    match endpoint {
        Endpoint::Serial(_) => LinkKind::Port,
        Endpoint::Tcp { .. } => LinkKind::Connection,
        Endpoint::Udp { .. } => LinkKind::Datagram,
    }
}
