//! What is measured, and what modgate must reach.

use crate::floods::{self, Flood};
use crate::gateway::Program;
use crate::scenarios::{self, Measured};
use crate::{Result, reloads};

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

#[derive(Clone, Copy)]
pub enum Participants {
    ModgateAlone,
    EachInTurn,
    /// For long rows that timeouts and the wire decide, and not the processor.
    AllAtOnce,
}

#[derive(Clone, Copy)]
pub struct Figure {
    pub label: &'static str,
    pub unit: &'static str,
    pub decimals: usize,
    pub more_is_better: bool,
    pub must: Option<f64>,
    pub must_beat_mbusd: bool,
}

const fn lower_is_better(label: &'static str, unit: &'static str, decimals: usize, must: Option<f64>) -> Figure {
    Figure { label, unit, decimals, more_is_better: false, must, must_beat_mbusd: false }
}

const fn higher_is_better(label: &'static str, unit: &'static str, must: f64) -> Figure {
    Figure { more_is_better: true, ..lower_is_better(label, unit, 1, Some(must)) }
}

const fn ahead_of_mbusd(figure: Figure) -> Figure {
    Figure { must_beat_mbusd: true, ..figure }
}

/// What "flat" allows for the noise between two measurements.
const FLAT: Option<f64> = Some(1.25);
const FLOOD_ELSEWHERE: Figure =
    Figure { must: None, ..higher_is_better("the same flood at another process", "%", 0.0) };

pub const ROWS: [Row; 17] = [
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
