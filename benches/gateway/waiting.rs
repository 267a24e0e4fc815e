//! How long a client waits with `refresh` and with `priority`, and what a refresh costs another.

use std::thread::{self, sleep};
use std::time::Duration;

use crate::Result;
use crate::gateway::{Program, TIMEOUT_MS};
use crate::load::{Load, Read};
use crate::network::Device;
use crate::reader::{Reader, holding};
use crate::scenarios::{BAUD, Measured, REGISTERS, measured, median};

const METER_TAKES: Duration = Duration::from_millis(110);
const CLIENT_WAITS: Duration = Duration::from_millis(85);
/// Each of the two reads is refreshed once it has been asked twice.
const UNCOUNTED: usize = 4;
const COUNTED: usize = 40;

/// The share of a client's reads that are answered in time, in percent.
pub fn slow_meter(program: &Program) -> Result<Measured> {
    let meter = Device::start(METER_TAKES)?;
    let (_gateway, address) = program.start_before(meter.address, "cache = '1s'\nrefresh = '500ms'")?;
    let (mut reader, mut in_time) = (Reader::connect(address)?, 0);
    for (turn, start) in [0, 50].into_iter().cycle().take(UNCOUNTED + COUNTED).enumerate() {
        let wait = reader.read(holding(start, 2))?;
        in_time += u32::from(turn >= UNCOUNTED && wait <= CLIENT_WAITS);
        sleep(Duration::from_millis(100));
    }
    Ok(Measured { values: vec![100.0 * f64::from(in_time) / COUNTED as f64], requests: 0, cut_short: 0 })
}

/// The rate of a client that asks again at once while another slave is refreshed, in percent of that while it is not.
pub fn beside_refresh(program: &Program) -> Result<Measured> {
    let rate = |refresh: &str| {
        let keys = format!("slave.2 = {{ cache = '1s', refresh = '{refresh}' }}\n");
        let gateway = program.start_with(BAUD, 1, 2, &keys)?;
        let mut load = Load::new(&gateway)?;
        // The timer rounds this up, to between 2 and 3 ms.
        load.client(0, |_| Read { after: Duration::from_millis(2), ..Read::new(1, 0, REGISTERS) })?;
        load.client(0, |turn| Read { after: Duration::from_millis(100), ..Read::new(2, turn % 2 * 50, REGISTERS) })?;
        load.run(2.0)?;
        let rate = median(|| {
            let span = load.run(2.0)?;
            let answers = span.answers.iter().filter(|answer| answer.read.unit == 1).count();
            Ok(answers as f64 / (span.seconds - span.lateness[0]))
        })?;
        measured(&load, &[rate])
    };
    let (plain, refreshed) = (rate("off")?, rate("100ms")?);
    Ok(Measured { values: vec![100.0 * refreshed.values[0] / plain.values[0]], ..refreshed })
}

/// The best that can be promised is to wait for the attempt that is on the wire, and then go next.
pub fn priority_beside_absent_units(program: &Program) -> Result<Measured> {
    let keys = "offline_after = 0\n[listener.first]\nbind = '127.0.0.1:0'\npriority = 1\n";
    let gateway = program.start_with(BAUD, 1, 1, keys)?;
    let mut reader = Reader::connect(gateway.await_log("listener first: listening on ", 0)?.parse()?)?;
    let (bus, mut load) = (&gateway.buses[0], Load::new(&gateway)?);
    load.client(0, |turn| Read::new(20 + turn % 8, 0, REGISTERS))?;
    let asking = thread::spawn(move || {
        // Its pauses vary, so that it meets the other's attempts at every stage.
        let waits = (0..20).map(|turn| {
            sleep(Duration::from_millis(10 + turn * 37 % 200));
            reader.read(holding(0, REGISTERS))
        });
        waits.collect::<Result<Vec<Duration>>>()
    });
    let mut unanswered = 0;
    while !asking.is_finished() {
        unanswered += load.run(1.0)?.asked[0].iter().filter(|address| **address != 1).count();
    }
    let waits = asking.join().map_err(|_| "it panicked")??;
    if unanswered < waits.len() / 2 {
        return Err("the absent units were hardly asked".into());
    }
    let best = f64::from(TIMEOUT_MS) / 1000.0 + 2.0 * bus.limit(REGISTERS);
    measured(&load, &[waits.into_iter().max().unwrap_or_default().as_secs_f64() / best])
}
