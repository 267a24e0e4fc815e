//! The tasks of one listener: each has a seat, through which it gets reloads and is asked to leave.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tokio::sync::{mpsc, watch};

use super::desk::{Mail, Mailbox, Setup};
use crate::engine::CloseReason;
use crate::engine::eviction::{self, Activity};

/// Connections that have been asked to leave and have not yet, beyond `max_connections`.
const MOST_LEAVING: usize = 16;

/// In all halls.
static SEATS: AtomicUsize = AtomicUsize::new(0);

pub struct Hall {
    state: Mutex<State>,
    /// Each seat holds a receiver.
    presence: watch::Sender<()>,
}

struct State {
    setup: Arc<Setup>,
    seats: HashMap<u64, Place>,
    taken: u64,
    closed: Option<CloseReason>,
}

struct Place {
    activity: Activity,
    mailbox: Mailbox,
    is_leaving: bool,
}

pub struct Seat {
    pub setup: Arc<Setup>,
    pub mailbox: Mailbox,
    pub mail: mpsc::UnboundedReceiver<Mail>,
    id: u64,
    hall: Arc<Hall>,
    _presence: watch::Receiver<()>,
}

impl Hall {
    pub fn new(setup: Arc<Setup>) -> Arc<Self> {
        let state = State { setup, seats: HashMap::new(), taken: 0, closed: None };
        Arc::new(Self { state: Mutex::new(state), presence: watch::Sender::new(()) })
    }

    pub fn setup(&self) -> Arc<Setup> {
        self.state().setup.clone()
    }

    pub fn reload(&self, setup: Arc<Setup>) {
        let mut state = self.state();
        state.seats.values().for_each(|place| drop(place.mailbox.send(Mail::Reload(setup.clone()))));
        state.setup = setup;
    }

    pub fn close(&self, reason: CloseReason) {
        let mut state = self.state();
        state.closed = Some(reason);
        state.seats.values_mut().for_each(|place| place.ask_to_leave(reason));
    }

    pub fn is_empty(&self) -> bool {
        self.presence.is_closed()
    }

    pub async fn emptied(&self) {
        self.presence.closed().await;
    }

    /// Whether there is room for a connection from `host`, if need be at the cost of another. `most_in_all` is how
    /// many the process has descriptors for.
    pub fn make_room(&self, host: IpAddr, most_in_all: usize) -> bool {
        let mut state = self.state();
        let is_short = SEATS.load(Ordering::Relaxed) >= most_in_all;
        if state.seats.len() < state.setup.config.max_connections && !is_short {
            return true;
        }
        let staying = state.staying();
        if state.seats.len() - staying.len() >= MOST_LEAVING {
            return false;
        }
        // Another listener's connections must not keep this one from having a first.
        let has_room = staying.is_empty() || (staying.len() < state.setup.config.max_connections && !is_short);
        has_room || state.evict(eviction::choose_to_close(Instant::now(), &staying, host))
    }

    /// Frees a descriptor, if a connection has no open request.
    pub fn shed(&self) {
        let mut state = self.state();
        let mut idle = state.staying();
        idle.retain(|activity| !activity.has_open_requests);
        state.evict(eviction::choose_to_close(Instant::now(), &idle, IpAddr::from([0; 4])));
    }

    pub fn take_seat(self: &Arc<Self>, host: IpAddr) -> Seat {
        let (mailbox, mail) = mpsc::unbounded_channel();
        let mut state = self.state();
        state.taken += 1;
        let activity = Activity::new(Instant::now(), state.taken, host);
        let mut place = Place { activity, mailbox: mailbox.clone(), is_leaving: false };
        state.closed.into_iter().for_each(|reason| place.ask_to_leave(reason));
        state.seats.insert(activity.id, place);
        SEATS.fetch_add(1, Ordering::Relaxed);
        let (setup, hall) = (state.setup.clone(), self.clone());
        Seat { setup, mailbox, mail, id: activity.id, hall, _presence: self.presence.subscribe() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn staying(&self) -> Vec<Activity> {
        self.seats.values().filter(|place| !place.is_leaving).map(|place| place.activity).collect()
    }

    fn evict(&mut self, activity: Option<Activity>) -> bool {
        let place = activity.and_then(|activity| self.seats.get_mut(&activity.id));
        place.map(|place| place.ask_to_leave(CloseReason::Evicted)).is_some()
    }
}

impl Place {
    fn ask_to_leave(&mut self, reason: CloseReason) {
        self.is_leaving = true;
        self.mailbox.send(Mail::Close(reason)).ok();
    }
}

impl Seat {
    pub fn note_use(&self, now: Instant, has_open_requests: bool) {
        if let Some(place) = self.hall.state().seats.get_mut(&self.id) {
            place.activity.note_use(now, has_open_requests);
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.hall.state().seats.remove(&self.id);
        SEATS.fetch_sub(1, Ordering::Relaxed);
    }
}
