//! The measurements. Unless one says otherwise, the line runs at 19200 baud, and a read is of 10 registers.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use crate::Result;
use crate::gateway::{Bus, Program};
use crate::load::{Load, Read};

pub const REGISTERS: u16 = 10;
pub const BAUD: u32 = 19200;
pub const FAST: u32 = 115_200;

pub struct Measured {
    pub values: Vec<f64>,
    pub requests: u64,
    pub cut_short: u64,
}

pub fn measured(load: &Load, values: &[f64]) -> Result<Measured> {
    Ok(Measured { values: values.to_vec(), requests: load.requests, cut_short: load.cut_short })
}

/// The median of five rounds, so that one disturbance of the machine does not decide a figure.
pub fn median(round: impl FnMut() -> Result<f64>) -> Result<f64> {
    let mut rounds = std::iter::repeat_with(round).take(5).collect::<Result<Vec<f64>>>()?;
    rounds.sort_by(f64::total_cmp);
    Ok(rounds[2])
}

pub fn in_turn(slaves: usize) -> impl Fn(usize) -> Read {
    move |turn| Read::new(1 + turn % slaves, 0, REGISTERS)
}

fn set_dead(bus: &Bus, addresses: RangeInclusive<u8>, dead: bool) {
    for address in addresses {
        bus.plant.with(address, |slave| slave.faults.dead = dead);
    }
}

pub fn wire_limit(program: &Program, baud: u32) -> Result<Measured> {
    let gateway = program.start(baud, 1, 8)?;
    let mut load = Load::new(&gateway)?;
    load.client(0, in_turn(8))?;
    let rate = median(|| load.run(1.0)?.steady_rate(0, 1))?;
    measured(&load, &[100.0 * rate * gateway.buses[0].limit(REGISTERS)])
}

pub fn same_registers(program: &Program) -> Result<Measured> {
    let gateway = program.start(BAUD, 1, 1)?;
    let mut load = Load::new(&gateway)?;
    for _ in 0..16 {
        load.client(0, in_turn(1))?;
    }
    let rate = median(|| load.run(1.0)?.steady_rate(0, 16))?;
    measured(&load, &[rate * gateway.buses[0].limit(REGISTERS)])
}

pub fn one_dead(program: &Program) -> Result<Measured> {
    let gateway = program.start(BAUD, 1, 8)?;
    let (bus, mut load) = (&gateway.buses[0], Load::new(&gateway)?);
    set_dead(bus, 8..=8, true);
    load.client(0, in_turn(8))?;
    load.run(20.0)?;
    let share = 100.0 * load.run(21.0)?.rate(0) * bus.limit(REGISTERS);

    // It returns at the worst moment: just after it was tried.
    let deadline = Instant::now() + Duration::from_secs(60);
    while !load.run(0.02)?.asked[0].contains(&8) && Instant::now() < deadline {}
    set_dead(bus, 8..=8, false);
    let returned = Instant::now();
    while Instant::now() < deadline {
        if let Some(answer) = load.run(0.1)?.answers.iter().find(|answer| answer.read.unit == 8) {
            return measured(&load, &[share, (answer.at - returned).as_secs_f64()]);
        }
    }
    Err("the slave was not served again within a minute".into())
}

pub fn ten_dead(program: &Program) -> Result<Measured> {
    let gateway = program.start(BAUD, 1, 30)?;
    let (bus, mut load) = (&gateway.buses[0], Load::new(&gateway)?);
    set_dead(bus, 21..=30, true);
    load.client(0, in_turn(30))?;
    // Finding them out takes half a minute, and their first tries, which come sooner, another minute.
    load.run(90.0)?;
    let share = 100.0 * load.run(55.0)?.rate(0) * bus.limit(REGISTERS);
    measured(&load, &[share])
}

/// The best that can be promised is to wait for the long read that is on the wire, and then go next.
pub fn light_beside_heavy(program: &Program) -> Result<Measured> {
    let gateway = program.start(BAUD, 1, 2)?;
    let (bus, mut load) = (&gateway.buses[0], Load::new(&gateway)?);
    for client in 0..8 {
        load.client(0, move |_| Read::new(2, client, 125))?;
    }
    // Its pauses vary, so that it meets the long reads at every stage.
    load.client(0, |turn| Read { after: Duration::from_millis(160 + turn as u64 * 37 % 160), ..Read::new(1, 0, 1) })?;
    load.run(3.0)?;
    let answers = load.run(10.0)?.answers;
    let longest = answers.iter().filter(|answer| answer.read.unit == 1).map(|answer| answer.wait).max();
    if !(0..8).all(|client| answers.iter().any(|answer| (answer.read.unit, answer.read.start) == (2, client))) {
        return Err("a heavy client was not served".into());
    }
    measured(
        &load,
        &[longest.ok_or("the light client was not served")?.as_secs_f64() / (bus.limit(125) + bus.limit(1))],
    )
}

pub fn footprint(program: &Program) -> Result<Measured> {
    let gateway = program.start(FAST, 1, 8)?;
    let before = gateway.usage()?.cpu;
    std::thread::sleep(Duration::from_secs(2));
    let idle = gateway.usage()?.cpu.saturating_sub(before) / 2;
    let mut load = Load::new(&gateway)?;
    load.client(0, in_turn(8))?;
    let span = load.run(4.0)?;
    let (cpu, wakeups) = (span.per_answer(span.cpu.as_micros() as f64)?, span.per_answer(span.wakeups as f64)?);
    measured(&load, &[cpu, wakeups, idle.as_micros() as f64, gateway.peak_mib()?])
}

/// No two connections of a bus read the same registers, so nothing is shared.
pub fn many_buses(program: &Program) -> Result<Measured> {
    let gateway = program.start(BAUD, 32, 8)?;
    let mut load = Load::new(&gateway)?;
    for client in 0..1000 {
        load.client(client % 32, move |turn| Read::new(1 + turn % 8, client / 32, REGISTERS))?;
    }
    load.scrape_every_second();
    load.run(2.0)?;
    let span = load.run(10.0)?;
    let slowest = (0..32).try_fold(f64::MAX, |slowest, bus| span.steady_rate(bus, 1).map(|rate| rate.min(slowest)))?;
    measured(&load, &[100.0 * slowest * gateway.buses[0].limit(REGISTERS), gateway.peak_mib()?])
}

/// CPU a request with the second number of connections and slaves, over that with the first. Both run at once, so
/// that whatever else the machine does costs them alike.
pub fn growth(program: &Program, sizes: [(usize, usize); 2]) -> Result<Measured> {
    let cost = |(connections, slaves): (usize, usize)| {
        let gateway = program.start(FAST, 1, slaves as u8)?;
        let mut load = Load::new(&gateway)?;
        for client in 0..connections {
            // Each asks all slaves in turn, and no two ask for the same registers.
            let (start, count) = (client % 200, REGISTERS - 2 + (client / 200 + client) as u16 % 5);
            load.client(0, move |turn| Read::new(1 + (client * 25 + turn) % slaves, start, count))?;
        }
        load.run(2.0)?;
        let span = load.run(10.0)?;
        measured(&load, &[span.per_answer(span.cpu.as_secs_f64())?])
    };
    let (small, large) = std::thread::scope(|scope| {
        let small = scope.spawn(|| cost(sizes[0]));
        let large = cost(sizes[1]);
        (small.join(), large)
    });
    let (small, large) = (small.map_err(|_| "it panicked")??, large?);
    let (requests, cut_short) = (small.requests + large.requests, small.cut_short + large.cut_short);
    Ok(Measured { values: vec![large.values[0] / small.values[0]], requests, cut_short })
}
