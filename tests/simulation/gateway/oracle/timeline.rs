//! What has been done to the process: its pauses, its stops and its configurations.

use std::ops::RangeInclusive;

use crate::gateway::plant::{Plant, Transport};
use crate::gateway::setup::Setup;
use crate::plan::{MS, Nanos};

/// The gateway notices a pause by a timer, so it may misdate by this what came during one.
pub const DATING_ERROR: Nanos = 70 * MS;
/// What the lateness of that timer adds.
const TIMER_ERROR: Nanos = MS;

pub struct Timeline {
    pauses: Vec<RangeInclusive<Nanos>>,
    setups: Vec<Period>,
    /// From each stop to the next start.
    stops: Vec<RangeInclusive<Nanos>>,
}

struct Period {
    time: RangeInclusive<Nanos>,
    setup: Setup,
}

impl Timeline {
    pub fn new(setup: Setup) -> Self {
        Self { pauses: Vec::new(), setups: vec![Period { time: 0..=Nanos::MAX, setup }], stops: Vec::new() }
    }

    pub fn current(&self) -> &Setup {
        &self.setups.last().unwrap().setup
    }

    pub(super) fn pause(&mut self, from: Nanos, until: Nanos) {
        self.pauses.push(from..=until);
    }

    pub(super) fn reload(&mut self, now: Nanos, setup: Setup) {
        end(&mut self.setups.last_mut().unwrap().time, now);
        self.setups.push(Period { time: now..=Nanos::MAX, setup });
    }

    pub(super) fn stop(&mut self, now: Nanos) {
        self.stops.push(now..=Nanos::MAX);
    }

    pub(super) fn start(&mut self, now: Nanos) {
        if let Some(stop) = self.stops.last_mut() {
            end(stop, now);
        }
    }

    /// Those in force at some time in between.
    pub(super) fn setups(&self, from: Nanos, until: Nanos) -> impl Iterator<Item = &Setup> {
        self.setups.iter().filter(move |period| overlaps(&period.time, from, until)).map(|period| &period.setup)
    }

    /// For how long the process has run in between.
    pub fn running(&self, from: Nanos, until: Nanos) -> Nanos {
        let paused = self.pauses.iter().map(|pause| until.min(*pause.end()).saturating_sub(from.max(*pause.start())));
        until.saturating_sub(from) - paused.sum::<Nanos>()
    }

    pub(super) fn is_paused(&self, time: Nanos) -> bool {
        self.pause_at(time).is_some()
    }

    /// When the process can first have seen what came at this time.
    pub(super) fn seen(&self, time: Nanos) -> Nanos {
        self.pause_at(time).map_or(time, |pause| *pause.end())
    }

    /// The earliest date that it may give to what came at this time. Pauses in close succession look like one.
    pub(super) fn earliest_date(&self, time: Nanos) -> Nanos {
        let mut date = time;
        for pause in self.pauses.iter().rev().filter(|pause| *pause.start() <= time) {
            if *pause.end() < date {
                break;
            }
            date = pause.start().saturating_sub(DATING_ERROR + TIMER_ERROR);
        }
        date
    }

    pub(super) fn latest_date(&self, time: Nanos) -> Nanos {
        self.seen(time).min(time + DATING_ERROR)
    }

    pub(super) fn was_stopping(&self, from: Nanos, until: Nanos) -> bool {
        self.stops.iter().any(|stop| overlaps(stop, from, until))
    }

    /// Whether an entrance has had reason to let go of its clients in between.
    pub(super) fn was_interrupted(&self, plant: &Plant, entrance: usize, from: Nanos, until: Nanos) -> bool {
        let names: Vec<_> =
            self.setups(from, until).map(|setup| setup.listener(entrance).map(|own| own.name)).collect();
        let is_tcp = plant.entrances[entrance].line.transport == Transport::Tcp;
        self.was_stopping(from, until) || names.iter().any(|name| name.is_none() || (is_tcp && *name != names[0]))
    }

    /// Whether a listener has had a new path or alias in between.
    pub(super) fn was_respelled(&self, entrance: usize, from: Nanos, until: Nanos) -> bool {
        let spellings =
            self.setups(from, until).map(|setup| setup.listener(entrance).map(|own| (own.by_symlink, own.has_alias)));
        spellings.collect::<Vec<_>>().windows(2).any(|pair| pair[0] != pair[1])
    }

    fn pause_at(&self, time: Nanos) -> Option<&RangeInclusive<Nanos>> {
        self.pauses.iter().rfind(|pause| pause.contains(&time))
    }
}

fn end(time: &mut RangeInclusive<Nanos>, now: Nanos) {
    *time = *time.start()..=now;
}

fn overlaps(time: &RangeInclusive<Nanos>, from: Nanos, until: Nanos) -> bool {
    *time.start() <= until && from <= *time.end()
}
