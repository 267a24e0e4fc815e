//! The routes and timeouts in force.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::config::Listener;
use crate::engine::{Broadcast, Ranges, SlaveSettings};
use crate::observe::text::seconds;
use crate::protocol::Unit;

/// Of a bus, or of a slave that differs from its bus.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Timing {
    pub timeout_seconds: f64,
    pub retries: u8,
    pub late_window_seconds: f64,
    pub pause_seconds: f64,
    pub cache_seconds: f64,
}

/// What a listener does with a request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Routing {
    pub routes: Vec<RouteStatus>,
    /// `silent` or `reply`. `off` also where there is no bus to broadcast on.
    pub broadcast: String,
    pub read_only: bool,
    /// How many access rules it has.
    pub rules: usize,
    pub deadline_seconds: f64,
    pub answer_within_seconds: Option<f64>,
    pub idle_timeout_seconds: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteStatus {
    /// The ids that a client may send, aliases included, such as `1-10,15`.
    pub units: String,
    pub bus: String,
    /// `None` where each id is the address.
    pub slave: Option<u8>,
}

impl Timing {
    pub(super) fn new(settings: &SlaveSettings) -> Self {
        Self {
            timeout_seconds: seconds(settings.timeout),
            retries: settings.retries,
            late_window_seconds: seconds(settings.late_window),
            pause_seconds: seconds(settings.pause),
            cache_seconds: seconds(settings.cache),
        }
    }
}

impl Routing {
    /// `bus_names` are in the order of the configuration.
    pub(super) fn new(listener: &Listener, bus_names: &[Arc<str>]) -> Self {
        let routes = &listener.routes;
        let mut ids = BTreeMap::<(usize, Option<u8>), Vec<u8>>::new();
        for id in 0..=u8::MAX {
            if let Some(target) = routes.targets.get(&routes.unit(Unit(id))) {
                ids.entry((target.bus, Some(target.address.0).filter(|address| *address != id))).or_default().push(id);
            }
        }
        let grouped = ids.into_iter().filter_map(|((bus, slave), ids)| {
            Some(RouteStatus { units: Ranges::from_iter(ids).to_string(), bus: bus_names.get(bus)?.to_string(), slave })
        });
        let broadcast = match routes.broadcast {
            _ if routes.broadcast_buses.is_empty() => "off",
            Broadcast::Silent => "silent",
            Broadcast::Reply => "reply",
            Broadcast::Off => "off",
        };
        Self {
            routes: grouped.collect(),
            broadcast: broadcast.into(),
            read_only: routes.access.read_only,
            rules: routes.access.rules.len(),
            deadline_seconds: seconds(listener.deadline),
            answer_within_seconds: listener.answer_within.map(seconds),
            idle_timeout_seconds: listener.idle_timeout.map(seconds),
        }
    }
}
