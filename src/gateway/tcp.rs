//! A TCP or TLS listener's connections, and who gives way when it is full.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use super::agenda::Turn;
use super::connection::Connection;
use super::context::Context;
use super::ids::{ConnectionId, Task};
use super::report::ListenerReport;
use crate::engine::eviction::{self, Activity};
use crate::engine::{ClientId, CloseReason, Finished, Session};

/// Connections that have been asked to leave and have not yet, beyond `max_connections`.
const MOST_LEAVING: usize = 16;
/// How many connections are tried for one newcomer, if each turns out to have just sent a request.
const MOST_SPARED: usize = 8;

#[derive(Debug, Default)]
pub(super) struct Connections(BTreeMap<ClientId, Connection>);

impl Connections {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn session(&self, client: ClientId) -> Option<&Session> {
        self.0.get(&client).map(Connection::session)
    }

    /// `is_short` says that the process has no descriptor to spare. `None` if no other connection can give way.
    pub fn accept(
        &mut self,
        cx: &mut Context<'_>,
        address: SocketAddr,
        role: Option<String>,
        is_short: bool,
        paused_since: Option<Instant>,
    ) -> Option<ConnectionId> {
        if !self.make_room(cx, address.ip(), is_short) {
            cx.tell(ListenerReport::Full(address.ip()));
            return None;
        }
        let mut connection = Connection::open(cx, address, role);
        if let Some(start) = paused_since {
            connection.handle_pause(start);
        }
        let id = connection.id();
        self.0.insert(id.client, connection);
        cx.shared.agenda.wake(Task::Connection(id));
        Some(id)
    }

    /// Frees a descriptor, if a connection has no open request.
    pub fn shed(&mut self, cx: &mut Context<'_>) {
        let mut idle = self.staying();
        idle.retain(|activity| !activity.has_open_requests);
        self.evict(cx, idle, IpAddr::from([0; 4]));
    }

    /// Each looks at its new settings. With a reason, it takes no further request and then ends.
    pub fn wake_all(&mut self, cx: &mut Context<'_>, closing: Option<CloseReason>) {
        for connection in self.0.values_mut() {
            if let Some(reason) = closing {
                connection.drain(reason);
            }
            cx.shared.agenda.wake(Task::Connection(connection.id()));
        }
    }

    pub fn has_left(&mut self, cx: &mut Context<'_>, client: ClientId) -> bool {
        self.0.get_mut(&client).is_some_and(|connection| connection.has_left(cx))
    }

    /// Returns each connection's task, and whether it has open requests.
    pub fn handle_pause(&mut self, start: Instant) -> impl Iterator<Item = (Task, bool)> {
        self.0.values_mut().map(move |connection| {
            connection.handle_pause(start);
            (Task::Connection(connection.id()), connection.session().has_open_requests())
        })
    }

    pub fn handle_finished(&mut self, cx: &mut Context<'_>, finished: Finished) {
        if let Some(connection) = self.0.get_mut(&finished.request.client.id) {
            connection.handle_finished(cx, finished);
            cx.shared.agenda.wake(Task::Connection(connection.id()));
        }
    }

    pub fn turn(&mut self, cx: &mut Context<'_>, client: ClientId) -> Turn {
        let turn = self.0.get_mut(&client).map_or(Turn::Ended, |connection| connection.turn(cx));
        if turn == Turn::Ended {
            self.0.remove(&client);
        }
        turn
    }

    fn make_room(&mut self, cx: &mut Context<'_>, host: IpAddr, is_short: bool) -> bool {
        let most = cx.setup.config.max_connections;
        if self.len() < most && !is_short {
            return true;
        }
        let staying = self.staying();
        if self.len() - staying.len() >= MOST_LEAVING {
            return false;
        }
        // Another listener's connections must not keep this one from having a first.
        staying.is_empty() || (staying.len() < most && !is_short) || self.evict(cx, staying, host)
    }

    fn staying(&self) -> Vec<Activity> {
        self.0.values().filter_map(Connection::activity).collect()
    }

    fn evict(&mut self, cx: &mut Context<'_>, mut candidates: Vec<Activity>, newcomer: IpAddr) -> bool {
        for _ in 0..MOST_SPARED {
            let Some(chosen) = eviction::choose_to_close(cx.now(), &candidates, newcomer) else { break };
            let Some(connection) = self.0.get_mut(&chosen.id) else { break };
            cx.shared.agenda.wake(Task::Connection(connection.id()));
            if chosen.has_open_requests || !connection.has_news(cx) {
                connection.drain(CloseReason::Evicted);
                return true;
            }
            for spared in candidates.iter_mut().filter(|candidate| candidate.id == chosen.id) {
                spared.note_use(cx.now(), true);
            }
        }
        false
    }
}
