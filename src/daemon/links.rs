//! The gateway's links, with what is under way on each polled in place of awaited.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::path::PathBuf;
use std::pin::{Pin, pin};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::task::JoinHandle;

use crate::config::Endpoint;
use crate::engine::{Look, Transmit};
use crate::gateway::LinkId;
use crate::link::{Link, OpenError, PortFacts, PortId, UartErrors};
use crate::protocol::LineSettings;

/// The UART's error counts are read at most this often while all is well.
const UART_INTERVAL: Duration = Duration::from_secs(1);

/// How long opening a port waits for its last owner in this process to close it.
const LONGEST_HANDOVER: Duration = Duration::from_secs(10);

type Operation<T> = Pin<Box<dyn Future<Output = T> + Send>>;

#[derive(Default)]
pub struct Links {
    slots: BTreeMap<LinkId, Slot>,
    closing: HashMap<LinkId, JoinHandle<()>>,
    /// By device. A reload can give a port to a bus while a listener still has it, and the other way round.
    owners: HashMap<PathBuf, Weak<Mutex<()>>>,
}

struct Slot {
    state: State,
    waker: Waker,
    uart_read: Instant,
    ownership: Ownership,
    facts: PortFacts,
    /// The last send failed because the port did not take its settings.
    has_refused_line: bool,
}

/// Held from opening a port until it has closed.
type Ownership = Option<OwnedMutexGuard<()>>;

enum State {
    Opening(Operation<(Result<Link, OpenError>, Ownership)>),
    Open(Box<Link>),
    /// The operation has the link meanwhile, and gives it back.
    Writing(Operation<(Box<Link>, io::Result<()>)>),
}

impl Links {
    pub fn open(&mut self, id: LinkId, endpoint: Endpoint, line: LineSettings, waker: Waker) {
        let closing = self.closing.remove(&id);
        let owner = self.owner_of(&endpoint);
        let opening = async move {
            if let Some(closing) = closing {
                closing.await.ok();
            }
            let ownership = match owner {
                Some(owner) => tokio::time::timeout(LONGEST_HANDOVER, owner.lock_owned()).await.ok(),
                None => None,
            };
            (Link::open(&endpoint, line).await, ownership)
        };
        self.slots.insert(
            id,
            Slot {
                state: State::Opening(Box::pin(opening)),
                waker,
                uart_read: Instant::now(),
                ownership: None,
                facts: PortFacts::default(),
                has_refused_line: false,
            },
        );
    }

    pub fn poll_open(&mut self, id: LinkId) -> Option<Result<String, String>> {
        let slot = self.slots.get_mut(&id)?;
        let State::Opening(opening) = &mut slot.state else { return None };
        let (opened, ownership) = poll(opening.as_mut(), &slot.waker)?;
        slot.ownership = ownership;
        match opened {
            Ok(link) => {
                let description = link.to_string();
                slot.facts = link.port_facts();
                slot.state = State::Open(Box::new(link));
                Some(Ok(description))
            }
            Err(error) => {
                self.slots.remove(&id);
                Some(Err(error.to_string()))
            }
        }
    }

    pub fn read(&mut self, id: LinkId, buffer: &mut [u8], look: Look) -> io::Result<Option<usize>> {
        let Some(Slot { state: State::Open(link), waker, .. }) = self.slots.get_mut(&id) else { return Ok(None) };
        let signalled = poll(pin!(link.receive(buffer)), waker).transpose()?;
        if signalled.is_none() && look == Look::Now { link.try_receive(buffer) } else { Ok(signalled) }
    }

    pub fn write(&mut self, id: LinkId, frame: Transmit) {
        let Some(mut slot) = self.slots.remove(&id) else { return };
        if let State::Open(mut link) = slot.state {
            slot.state = State::Writing(Box::pin(async move {
                let result = link.send_by(&frame.raw, frame.line, frame.send_by).await;
                (link, result)
            }));
        }
        self.slots.insert(id, slot);
    }

    pub fn poll_written(&mut self, id: LinkId) -> Option<io::Result<()>> {
        let Some(Slot { state, waker, has_refused_line, .. }) = self.slots.get_mut(&id) else {
            return Some(Err(not_open()));
        };
        let State::Writing(writing) = state else { return Some(Err(not_open())) };
        let (link, result) = poll(writing.as_mut(), waker)?;
        *state = State::Open(link);
        *has_refused_line = result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Unsupported);
        Some(result)
    }

    pub fn has_refused_line(&self, id: LinkId) -> bool {
        self.slots.get(&id).is_some_and(|slot| slot.facts.id.is_some() && slot.has_refused_line)
    }

    pub fn facts(&self, id: LinkId) -> Option<&PortFacts> {
        self.slots.get(&id).map(|slot| &slot.facts)
    }

    /// `None` unless the link is an open serial port.
    pub fn port(&self, id: LinkId) -> Option<PortId> {
        self.facts(id)?.id
    }

    pub fn ports(&self) -> BTreeMap<LinkId, PortId> {
        self.slots.iter().filter_map(|(id, slot)| Some((*id, slot.facts.id?))).collect()
    }

    pub fn has_unsent(&self, id: LinkId) -> bool {
        matches!(self.slots.get(&id), Some(Slot { state: State::Open(link), .. }) if link.has_unacknowledged())
    }

    /// The increase since the last call. Unless `is_urgent`, the driver is asked only now and then.
    pub fn uart_errors(&mut self, now: Instant, id: LinkId, is_urgent: bool) -> Option<UartErrors> {
        let slot = self.slots.get_mut(&id).filter(|slot| is_urgent || now >= slot.uart_read + UART_INTERVAL)?;
        let State::Open(link) = &mut slot.state else { return None };
        slot.uart_read = now;
        link.uart_errors()
    }

    pub fn close(&mut self, id: LinkId) {
        if self.closing.len() == self.closing.capacity() {
            self.closing.retain(|_, closing| !closing.is_finished());
        }
        let Some(Slot { state, ownership, .. }) = self.slots.remove(&id) else { return };
        let closing = async move {
            match state {
                State::Open(link) => link.close().await,
                State::Writing(writing) => writing.await.0.close().await,
                State::Opening(_) => {}
            }
            drop(ownership);
        };
        self.closing.insert(id, tokio::spawn(closing));
    }

    /// For the daemon to wait for before it exits.
    pub fn take_closing(&mut self) -> Vec<JoinHandle<()>> {
        self.closing.drain().map(|(_, closing)| closing).collect()
    }

    /// `None` for a socket, and for a port that does not exist.
    fn owner_of(&mut self, endpoint: &Endpoint) -> Option<Arc<Mutex<()>>> {
        let Endpoint::Serial(port) = endpoint else { return None };
        if self.owners.len() == self.owners.capacity() {
            self.owners.retain(|_, owner| owner.strong_count() > 0);
        }
        let known = self.owners.entry(port.device.canonicalize().ok()?).or_default();
        let owner = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&owner);
        Some(owner)
    }
}

fn poll<T>(operation: Pin<&mut (impl Future<Output = T> + ?Sized)>, waker: &Waker) -> Option<T> {
    match operation.poll(&mut Context::from_waker(waker)) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

fn not_open() -> io::Error {
    io::ErrorKind::NotConnected.into()
}
