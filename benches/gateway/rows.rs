//! What is measured, and what modgate must reach.

use std::time::Duration;

use crate::floods::{self, Flood};
use crate::gateway::{Kind, Program};
use crate::scenarios::{self, Measured};
use crate::{Result, listening, merging, network, reloads, waiting};

#[derive(Clone, Copy)]
pub struct Row {
    pub name: &'static str,
    pub participants: Participants,
    /// Gives one value for each figure.
    pub measure: fn(&Program) -> Result<Measured>,
    pub figures: &'static [Figure],
    /// The baud rate at which the benchmark's own overhead is measured with it.
    pub ceiling_at: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Participants {
    ModgateAlone,
    EachInTurn,
    /// For long rows that timeouts and the wire decide, and not the processor.
    AllAtOnce,
    /// Those that serve a Modbus TCP device, each in turn.
    Proxies,
}

impl Participants {
    pub fn include(self, kind: Kind) -> bool {
        match self {
            Self::ModgateAlone => kind == Kind::Modgate,
            Self::EachInTurn | Self::AllAtOnce => kind.serves_lines(),
            Self::Proxies => kind.serves_network_devices(),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Figure {
    pub label: &'static str,
    pub unit: &'static str,
    pub decimals: usize,
    pub more_is_better: bool,
    pub must: Option<f64>,
    pub must_beat: Option<Kind>,
}

const fn lower_is_better(label: &'static str, unit: &'static str, decimals: usize, must: Option<f64>) -> Figure {
    Figure { label, unit, decimals, more_is_better: false, must, must_beat: None }
}

const fn higher_is_better(label: &'static str, unit: &'static str, must: f64) -> Figure {
    Figure { more_is_better: true, ..lower_is_better(label, unit, 1, Some(must)) }
}

const fn times_the_limit(label: &'static str, must: f64) -> Figure {
    Figure { decimals: 2, ..higher_is_better(label, "×", must) }
}

const fn ahead_of_mbusd(figure: Figure) -> Figure {
    Figure { must_beat: Some(Kind::Mbusd), ..figure }
}

const fn share_of_direct(label: &'static str, must: Option<f64>) -> Figure {
    Figure { must, must_beat: Some(Kind::Proxy), ..higher_is_better(label, "%", 0.0) }
}

const fn added_latency(label: &'static str) -> Figure {
    Figure { must_beat: Some(Kind::Proxy), ..lower_is_better(label, " µs", 0, None) }
}

/// What "flat" allows for the noise between two measurements.
const FLAT: Option<f64> = Some(1.25);
const FLOOD_ELSEWHERE: Figure =
    Figure { must: None, ..higher_is_better("the same flood at another process", "%", 0.0) };

pub const ROWS: [Row; 28] = [
    Row {
        name: "wire-9600",
        participants: Participants::EachInTurn,
        measure: |program| scenarios::wire_limit(program, 9600),
        figures: &[ahead_of_mbusd(higher_is_better("share of the wire limit, 9600 baud", "%", 98.5))],
        ceiling_at: Some(9600),
    },
    Row {
        name: "wire-19200",
        participants: Participants::EachInTurn,
        measure: |program| scenarios::wire_limit(program, 19200),
        figures: &[ahead_of_mbusd(higher_is_better("share of the wire limit, 19200 baud", "%", 97.5))],
        ceiling_at: Some(19200),
    },
    Row {
        name: "wire-115200",
        participants: Participants::EachInTurn,
        measure: |program| scenarios::wire_limit(program, 115_200),
        figures: &[ahead_of_mbusd(higher_is_better("share of the wire limit, 115200 baud", "%", 93.0))],
        ceiling_at: Some(115_200),
    },
    Row {
        name: "shared",
        participants: Participants::EachInTurn,
        measure: scenarios::same_registers,
        figures: &[higher_is_better("16 clients, same registers: times the wire limit", "×", 14.0)],
        ceiling_at: None,
    },
    Row {
        name: "dead-1",
        participants: Participants::AllAtOnce,
        measure: scenarios::one_dead,
        figures: &[
            higher_is_better("1 of 8 slaves dead: share left to the living", "%", 90.0),
            lower_is_better("the dead slave is served after its return within", " s", 1, Some(11.0)),
        ],
        ceiling_at: None,
    },
    Row {
        name: "dead-10",
        participants: Participants::AllAtOnce,
        measure: scenarios::ten_dead,
        figures: &[higher_is_better("10 of 30 slaves dead: share left to the living", "%", 80.0)],
        ceiling_at: None,
    },
    Row {
        name: "fair",
        participants: Participants::AllAtOnce,
        measure: scenarios::light_beside_heavy,
        figures: &[lower_is_better("light client's longest wait, over the best possible", "×", 2, Some(1.1))],
        ceiling_at: None,
    },
    Row {
        name: "merge",
        participants: Participants::ModgateAlone,
        measure: |program| merging::inverter_sweep(program, 0),
        figures: &[times_the_limit("an inverter's 99 reads, merged: times the wire limit", 2.0)],
        ceiling_at: None,
    },
    Row {
        name: "merge-gap",
        participants: Participants::ModgateAlone,
        measure: |program| merging::inverter_sweep(program, 10),
        figures: &[times_the_limit("the same with `merge_gap = 10`", 2.9)],
        ceiling_at: None,
    },
    Row {
        name: "merge-no-gain",
        participants: Participants::ModgateAlone,
        measure: merging::cannot_gain,
        figures: &[higher_is_better("reads that cannot gain: share of the speed without merging", "%", 95.0)],
        ceiling_at: None,
    },
    Row {
        name: "merge-stale",
        participants: Participants::ModgateAlone,
        measure: merging::no_longer_asked,
        figures: &[higher_is_better("a read whose neighbours are no longer asked: the same", "%", 95.0)],
        ceiling_at: None,
    },
    Row {
        name: "refresh",
        participants: Participants::ModgateAlone,
        measure: waiting::slow_meter,
        figures: &[higher_is_better("reads of a 110 ms meter that are answered within 85 ms", "%", 100.0)],
        ceiling_at: None,
    },
    Row {
        name: "refresh-beside",
        participants: Participants::ModgateAlone,
        measure: waiting::beside_refresh,
        figures: &[higher_is_better("share left by refresh to a client that asks again within 3 ms", "%", 90.0)],
        ceiling_at: None,
    },
    Row {
        name: "priority",
        participants: Participants::ModgateAlone,
        measure: waiting::priority_beside_absent_units,
        figures: &[lower_is_better("a priority's longest wait, over the best possible", "×", 2, Some(1.1))],
        ceiling_at: None,
    },
    Row {
        name: "listen",
        participants: Participants::ModgateAlone,
        measure: listening::cpu_a_frame,
        figures: &[lower_is_better("CPU a frame of a `listen_only` bus", " µs", 0, None)],
        ceiling_at: None,
    },
    Row {
        name: "footprint",
        participants: Participants::EachInTurn,
        measure: scenarios::footprint,
        figures: &[
            ahead_of_mbusd(lower_is_better("CPU a request", " µs", 0, None)),
            lower_is_better("wake-ups a request", "", 1, None),
            lower_is_better("CPU a second when idle", " µs", 0, None),
            lower_is_better("peak memory, one bus", " MiB", 1, Some(8.0)),
        ],
        ceiling_at: None,
    },
    Row {
        name: "buses",
        participants: Participants::ModgateAlone,
        measure: scenarios::many_buses,
        figures: &[
            higher_is_better("32 buses, 1,000 connections: the slowest bus's share", "%", 95.0),
            lower_is_better("32 buses, 1,000 connections: peak memory", " MiB", 1, Some(32.0)),
        ],
        ceiling_at: None,
    },
    Row {
        name: "connections",
        participants: Participants::ModgateAlone,
        measure: |program| scenarios::growth(program, [(10, 8), (1000, 8)]),
        figures: &[lower_is_better("CPU a request, 1,000 connections over 10", "×", 2, FLAT)],
        ceiling_at: None,
    },
    Row {
        name: "slaves",
        participants: Participants::ModgateAlone,
        measure: |program| scenarios::growth(program, [(10, 8), (10, 247)]),
        figures: &[lower_is_better("CPU a request, 247 slaves over 8", "×", 2, FLAT)],
        ceiling_at: None,
    },
    Row {
        name: "tcp-1",
        participants: Participants::Proxies,
        measure: |program| network::against_direct(program, 1, Duration::ZERO, ""),
        figures: &[
            share_of_direct("TCP to TCP, 1 client: share of the direct rate", None),
            added_latency("TCP to TCP, 1 client: added latency"),
        ],
        ceiling_at: None,
    },
    Row {
        name: "tcp-16",
        participants: Participants::Proxies,
        measure: |program| network::against_direct(program, 16, Duration::ZERO, ""),
        figures: &[
            share_of_direct("TCP to TCP, 16 clients: share of the direct rate", None),
            added_latency("TCP to TCP, 16 clients: added latency"),
        ],
        ceiling_at: None,
    },
    Row {
        name: "tcp-in-flight",
        participants: Participants::Proxies,
        measure: |program| network::against_direct(program, 16, Duration::from_millis(20), "max_in_flight = 16"),
        figures: &[
            share_of_direct("16 clients of a 20 ms PLC: share of the direct rate", Some(90.0)),
            added_latency("16 clients of a 20 ms PLC: added latency"),
        ],
        ceiling_at: None,
    },
    Row {
        name: "flood-noise",
        participants: Participants::ModgateAlone,
        measure: |program| floods::share_kept(program, Flood::Noise),
        figures: &[higher_is_better("share left to a bus by 4.5 Mbit/s of noise", "%", 90.0), FLOOD_ELSEWHERE],
        ceiling_at: None,
    },
    Row {
        name: "flood-datagrams",
        participants: Participants::ModgateAlone,
        measure: |program| floods::share_kept(program, Flood::Datagrams),
        figures: &[
            higher_is_better("share left to a bus by datagrams of refused requests", "%", 90.0),
            FLOOD_ELSEWHERE,
        ],
        ceiling_at: None,
    },
    Row {
        name: "flood-pipelined",
        participants: Participants::ModgateAlone,
        measure: |program| floods::share_kept(program, Flood::Connections { at_once: 64 }),
        figures: &[higher_is_better("share left to a bus by 250 connections, pipelined", "%", 90.0), FLOOD_ELSEWHERE],
        ceiling_at: None,
    },
    Row {
        name: "flood-single",
        participants: Participants::ModgateAlone,
        measure: |program| floods::share_kept(program, Flood::Connections { at_once: 1 }),
        figures: &[
            higher_is_better("share left to a bus by 250 connections, one at a time", "%", 90.0),
            FLOOD_ELSEWHERE,
        ],
        ceiling_at: None,
    },
    Row {
        name: "reload",
        participants: Participants::ModgateAlone,
        measure: reloads::growth,
        figures: &[
            lower_is_better("CPU of a reload, 1,000 buses over 100", "×", 1, Some(20.0)),
            lower_is_better("with 1,000 buses, CPU on the buses' thread", " ms", 0, None),
        ],
        ceiling_at: None,
    },
    Row {
        name: "reload-memory",
        participants: Participants::ModgateAlone,
        measure: reloads::memory,
        figures: &[lower_is_better("memory after 25 reloads, over that at the start", "×", 2, Some(1.5))],
        ceiling_at: None,
    },
];
