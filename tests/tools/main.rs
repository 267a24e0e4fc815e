//! `ports`, `scan`, `read`, `write` and `monitor --device`, run as a user would against simulated slaves.
#![allow(clippy::unwrap_used)]

mod gateway;
mod monitor;
mod read;
mod scan;
#[path = "../support/mod.rs"]
mod support;
mod write;

use std::process::Command;

use modgate::protocol::{Framing, LineSettings};
use modgate::sim::{Faults, Options, Plant, Pty, Slave};
use serde_json::Value;
use support::{Finished, assert_mentions, modgate, run};

/// A reply that has to come in time gets this long, on however loaded a machine.
const LONG_TIMEOUT: &str = "--timeout 10s";

/// A simulated line. Holding register N of slave A holds 100 A + N, and input register N holds 200 A + N.
struct Bench {
    plant: Plant,
    pty: Pty,
}

impl Bench {
    fn new(addresses: &[u8]) -> Self {
        Self::with(addresses, Options::new(Framing::Rtu, LineSettings::DEFAULT))
    }

    fn with(addresses: &[u8], options: Options) -> Self {
        let plant = Plant::new(addresses.iter().map(|&address| (address, Slave::filled(address, "pump", 300))));
        Self { pty: Pty::open(plant.clone(), options).unwrap(), plant }
    }

    fn set_faults(&self, address: u8, faults: Faults) {
        self.plant.with(address, |slave| slave.faults = faults).unwrap();
    }

    fn holding(&self, address: u8, registers: std::ops::Range<u16>) -> Vec<u16> {
        self.plant.with(address, |slave| registers.map(|at| slave.holding_registers[&at]).collect()).unwrap()
    }

    fn command(&self, words: &str) -> Command {
        let mut command = command(words);
        command.arg("--device").arg(self.pty.path());
        command
    }

    #[track_caller]
    fn run(&self, words: &str, status: i32) -> Finished {
        run(&mut self.command(words)).with_status(status)
    }

    /// The address and PDU of each request since the last call.
    fn requests(&self) -> Vec<(u8, Vec<u8>)> {
        self.pty.line.take_record().recent.into_iter().map(|heard| (heard.address, heard.pdu.to_vec())).collect()
    }
}

fn command(words: &str) -> Command {
    let mut command = modgate();
    command.args(words.split_whitespace());
    command
}

fn echoing() -> Options {
    Options { echo: true, ..Options::new(Framing::Rtu, LineSettings::DEFAULT) }
}

#[track_caller]
fn parse(json: &str) -> Value {
    serde_json::from_str(json).unwrap_or_else(|error| panic!("{error} in {json:?}"))
}

#[test]
fn each_tool_has_examples_in_its_help_and_a_json_flag() {
    for tool in ["ports", "scan", "read", "write"] {
        let help = run(&mut command(&format!("{tool} --help"))).with_status(0).stdout;
        assert_mentions(&help, &["Examples:", &format!("  modgate {tool}"), "--json"]);
    }
}

#[test]
fn ports_lists_the_same_as_text_and_as_json_or_says_that_there_are_none() {
    let text = run(&mut command("ports")).with_status(0);
    let ports = parse(&run(&mut command("ports --json")).with_status(0).stdout);
    let ports = ports.as_array().unwrap();
    assert_eq!(text.stderr.contains("no serial ports"), ports.is_empty());
    let listed: Vec<_> = text.stdout.lines().filter(|line| line.starts_with("/dev/")).collect();
    assert_eq!(listed, ports.iter().map(|port| port["device"].as_str().unwrap()).collect::<Vec<_>>());
    assert!(ports.iter().all(|port| port["may_open"] == port["problem"].is_null()));
}
