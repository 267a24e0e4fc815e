//! What the commissioning tools print with `--json`, against the released files of simulated slaves.
//!
//! `ports` shows what the machine has, so the test of `names/ports.txt` is beside that command's code.

use serde_json::Value;

use super::fixture;
use super::names::Names;
use crate::support::{Process, eventually, modgate, run};

/// A running `modgate simulate`.
struct Simulator {
    process: Process,
    /// The flags that lead a tool to it.
    target: Vec<String>,
}

impl Simulator {
    fn on_terminal(file: &str) -> Self {
        Self::start(file, &[])
    }

    fn on_socket(file: &str) -> Self {
        Self::start(file, &["--listen", "127.0.0.1:0"])
    }

    fn start(file: &str, flags: &[&str]) -> Self {
        let file = fixture(&format!("simulate/{file}"));
        let process = Process::spawn(modgate().args(["simulate", "--json", "--slaves"]).arg(file).args(flags));
        let said: Value = eventually(|| serde_json::from_str(&process.output()).map_err(|_| process.log()));
        let target = match said["listen"].as_str() {
            Some(address) => vec!["--connect", address],
            None => vec!["--device", said["device"].as_str().unwrap(), "--baud", "19200", "--timeout", "10s"],
        };
        Self { target: target.into_iter().map(String::from).collect(), process }
    }

    #[track_caller]
    fn tool(&self, command_line: &str, status: i32) -> String {
        run(modgate().args(command_line.split(' ')).arg("--json").args(&self.target)).with_status(status).stdout
    }
}

#[test]
fn every_field_that_simulate_prints_and_every_key_of_its_file_is_kept() {
    let mut names = Names::default();
    names.add_json(&Simulator::on_terminal("every-key.toml").process.output());
    names.add_json(&Simulator::on_socket("plant.toml").process.output());
    names.assert_includes_released("simulate");
}

#[test]
fn every_field_that_read_prints_is_kept() {
    let simulator = Simulator::on_socket("plant.toml");
    let mut names = Names::default();
    for what in ["--coil 0", "--discrete 0", "--input 0", "--holding 0 --type f32", "--holding 100 --type text"] {
        names.add_json(&simulator.tool(&format!("read {what}"), 0));
    }
    names.add_json(&simulator.tool("read --holding 9999", 1));
    names.assert_includes_released("read");
}

#[test]
fn every_field_that_write_prints_is_kept() {
    let simulator = Simulator::on_socket("plant.toml");
    let mut names = Names::default();
    names.add_json(&simulator.tool("write --unit 1 --holding 100 7", 0));
    names.add_json(&simulator.tool("write --unit 1 --coil 9999 on", 1));
    names.assert_includes_released("write");
}

#[test]
fn every_field_that_scan_prints_is_kept() {
    let mut names = Names::default();
    names.add_json(&Simulator::on_terminal("plant.toml").tool("scan --units 1", 0));
    names.add_json(&Simulator::on_socket("plant.toml").tool("scan --units 7", 0));
    names.assert_includes_released("scan");
}
