//! What reloads cost. Each bus has a listener and eight slaves, and all ports but one are missing.

use std::thread::sleep;
use std::time::Duration;

use crate::Result;
use crate::gateway::{Gateway, Program};
use crate::scenarios::{BAUD, Measured, median};

/// The median CPU time of one reload, in seconds.
struct Cost {
    all_threads: f64,
    main_thread: f64,
}

pub fn growth(program: &Program) -> Result<Measured> {
    let (small, large) = (cost(program, 100)?, cost(program, 1000)?);
    Ok(without_requests(&[large.all_threads / small.all_threads, 1000.0 * large.main_thread]))
}

pub fn memory(program: &Program) -> Result<Measured> {
    let gateway = start(program, 100)?;
    let at_start = gateway.anonymous_mib()?;
    for reload in 1..=25 {
        gateway.reload(&missing_buses(100, reload))?;
        // The missing ports are tried again meanwhile, on other threads.
        sleep(Duration::from_millis(100));
    }
    Ok(without_requests(&[gateway.anonymous_mib()? / at_start]))
}

fn cost(program: &Program, buses: usize) -> Result<Cost> {
    let (gateway, mut reloads) = (start(program, buses)?, 0);
    let mut cost_by = |used: fn(&Gateway) -> Result<Duration>| {
        median(|| {
            reloads += 1;
            let more = missing_buses(buses, reloads);
            let before = used(&gateway)?;
            gateway.reload(&more)?;
            Ok(used(&gateway)?.saturating_sub(before).as_secs_f64())
        })
    };
    let all_threads = cost_by(|gateway| Ok(gateway.usage()?.cpu))?;
    Ok(Cost { all_threads, main_thread: cost_by(Gateway::main_thread_cpu)? })
}

fn start(program: &Program, buses: usize) -> Result<Gateway> {
    let gateway = program.start_with(BAUD, 1, 1, &missing_buses(buses, 0))?;
    gateway.await_log("is ready", 0)?;
    Ok(gateway)
}

/// All of `buses` but the first. Each reload changes the settings of each.
///
/// The listeners have an address of their own, where they cannot get a port that was set aside for the first bus or HTTP.
fn missing_buses(buses: usize, reload: usize) -> String {
    let slaves: String = (1..=8).map(|address| format!("slave.{address}.name = 'meter'\n")).collect();
    let timeout = 500 + reload;
    let bus = |number| {
        format!(
            "[listener.port{number}]\nbind = '127.0.0.2:0'\nbuses = ['line{number}']\n\
             [bus.line{number}]\ndevice = 'missing{number}'\ntimeout = '{timeout}ms'\n{slaves}"
        )
    };
    (1..buses).map(bus).collect()
}

fn without_requests(values: &[f64]) -> Measured {
    Measured { values: values.to_vec(), requests: 0, cut_short: 0 }
}
