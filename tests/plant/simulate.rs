use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{Mode, OFlags};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Client, Framing, Gateway, Process, assert_mentions, eventually, modgate, run};

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/config/examples/simulate/plant.toml");

/// Starts a simulation, and gives what it says of itself.
pub fn simulate(arguments: &[&str]) -> (Process, Value) {
    // The harness can wait for a line only on standard error.
    let script = ["-c", "exec \"$0\" simulate --json \"$@\" >&2", env!("CARGO_BIN_EXE_modgate")];
    let process = Process::spawn(Command::new("sh").args(script).args(arguments));
    let said = serde_json::from_str(&process.await_log(&["slaves"])).unwrap();
    (process, said)
}

pub fn connect(said: &Value) -> Client {
    Client::tcp(said["listen"].as_str().unwrap().parse().unwrap())
}

fn gateway(device: &str, bus: &str) -> Gateway {
    Gateway::start(&format!(
        "http.bind = '127.0.0.1:0'\nlistener.plant.bind = '127.0.0.1:0'\n[bus.line1]\ndevice = '{device}'\n{bus}"
    ))
}

pub fn ask(client: &mut Client, unit: u8, request: &[u8]) -> Vec<u8> {
    let sent = client.send(unit, request);
    client.receive(&sent)
}

fn link_in(folder: &TempDir) -> (PathBuf, String) {
    let link = folder.path().join("plant");
    (link.clone(), link.to_str().unwrap().to_owned())
}

#[test]
fn a_gateway_reads_a_files_slaves_in_either_framing() {
    for framing in ["rtu", "ascii"] {
        let (_simulation, said) = simulate(&["--slaves", SAMPLE, "--framing", framing, "--baud", "9600"]);
        let bus = format!("framing = '{framing}'\nbaud = 9600\ntimeout = '10s'");
        let gateway = gateway(said["device"].as_str().unwrap(), &bus);
        assert_eq!(ask(&mut gateway.client(), 1, &[3, 0, 10, 0, 1]), [3, 2, 0xFF, 0xCE]);
        assert_eq!(ask(&mut gateway.client(), 7, &[4, 0, 10, 0, 2]), [4, 4, 0x42, 0x48, 0, 0]);
        assert_eq!(ask(&mut gateway.client(), 1, &[3, 0, 2, 0, 1]), [0x83, 2]);
    }
}

#[test]
fn a_gateway_at_the_wrong_baud_rate_hears_garbage() {
    let (_simulation, said) = simulate(&["--baud", "9600", "--wrong-baud", "garbage"]);
    let gateway = gateway(said["device"].as_str().unwrap(), "timeout = '100ms'");
    assert_eq!(ask(&mut gateway.client(), 1, &[3, 0, 0, 0, 1]), [0x83, 0x0B]);
    eventually(|| gateway.metrics().get("noise_bytes_total").filter(|bytes| *bytes > 0.0).ok_or("no noise".into()));
}

#[test]
fn chosen_faults_reach_the_gateway() {
    let (_simulation, said) = simulate(&["--healthy", "--echo", "--fault", "5:damage_every=2"]);
    assert_eq!(said["slaves"][3], json!({ "address": 4, "name": "chiller", "faults": [] }));
    let gateway = gateway(said["device"].as_str().unwrap(), "timeout = '10s'");
    for _ in 0..2 {
        assert_eq!(ask(&mut gateway.client(), 5, &[3, 0, 0, 0, 1]), [3, 2, 0x01, 0xF4]);
    }
    gateway.await_metrics(&[("crc_errors_total slave=5", 1), ("stray_frames_total kind=echo", 3)]);
}

#[test]
fn connections_to_a_socket_share_the_slaves() {
    let (_simulation, said) = simulate(&["--listen", "127.0.0.1:0"]);
    let (mut writer, mut reader) = (connect(&said), connect(&said));
    ask(&mut writer, 1, &[6, 0, 9, 0, 42]);
    assert_eq!(ask(&mut reader, 1, &[3, 0, 9, 0, 1]), [3, 2, 0, 42]);
}

#[test]
fn a_socket_can_speak_rtu() {
    let (_simulation, said) = simulate(&["--listen", "127.0.0.1:0", "--framing", "rtu"]);
    let mut client = connect(&said).framed(Framing::Rtu);
    let sent = client.send(1, &[3, 0, 0, 0, 1]);
    client.expect(&sent, &[3, 2, 0, 100]);
}

#[test]
fn a_port_is_served_until_it_is_unplugged() {
    use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};
    let mut master = File::from(openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap());
    unlockpt(&master).unwrap();
    let port = ptsname(&master, Vec::new()).unwrap().into_string().unwrap();
    let _held = rustix::fs::open(&port, OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty()).unwrap();
    let (mut simulation, _) = simulate(&["--device", &port]);
    let mut reply = [0; 7];
    master.write_all(&Framing::Rtu.encode(0, 1, &[3, 0, 0, 0, 1])).unwrap();
    master.read_exact(&mut reply).unwrap();
    assert_eq!(reply[..], Framing::Rtu.encode(0, 1, &[3, 2, 0, 100]));
    drop(master);
    assert_mentions(&simulation.wait().with_status(1).stderr, &[&format!("modgate: {port}: ")]);
}

#[test]
fn the_link_replaces_a_killed_simulations_and_is_removed_at_the_end() {
    let folder = TempDir::new().unwrap();
    let (link, name) = link_in(&folder);
    drop(simulate(&["--link", &name]));
    assert!(link.is_symlink());
    let (mut simulation, _) = simulate(&["--link", &name]);
    assert_eq!(link.canonicalize().unwrap().parent(), Some(Path::new("/dev/pts")));
    simulation.signal(Signal::INT);
    simulation.wait().with_status(0);
    assert!(!link.is_symlink());
}

#[test]
fn the_link_never_replaces_a_file() {
    let folder = TempDir::new().unwrap();
    let (link, name) = link_in(&folder);
    std::fs::write(&link, "precious").unwrap();
    assert_mentions(&run(modgate().args(["simulate", "--link", &name])).with_status(1).stderr, &["another name"]);
    assert_eq!(std::fs::read_to_string(&link).unwrap(), "precious");
}

#[test]
fn it_lists_its_slaves_and_their_faults() {
    let finished = run(modgate().args(["simulate", "--duration", "1ms", "--fault", "1:pause=20ms"])).with_status(0);
    assert_mentions(&finished.stdout, &["at 19200 8E1", "1  boiler   pause=20ms", "4  chiller  dead", "modgate scan"]);
}

#[test]
fn bad_usage_is_refused_with_its_fix() {
    let cases = [
        (["--fault", "9:dead"], "choose among 1, 2, 3, 4, 5"),
        (["--framing", "tcp"], "add --listen"),
        (["--heartbeat", "1s"], "add --listen"),
        (["--fault", "length_offset"], "length_offset=1"),
        (["--format", "7E1"], "8 data bits"),
        (["--slaves", "/nonexistent.toml"], "no such file"),
    ];
    for (arguments, fix) in cases {
        assert_mentions(&run(modgate().arg("simulate").args(arguments)).with_status(2).stderr, &[fix]);
    }
}

#[test]
fn ranges_that_fill_every_table_of_every_slave_take_little_memory() {
    let tables = ["coils", "discrete_inputs", "holding_registers", "input_registers"];
    let values = tables.map(|table| format!("{table}.0-65535 = 1\n")).concat();
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("plant.toml");
    std::fs::write(&file, (1..=247).map(|address| format!("[slave.{address}]\n{values}")).collect::<String>()).unwrap();
    let (process, said) = simulate(&["--listen", "127.0.0.1:0", "--slaves", file.to_str().unwrap()]);
    assert_eq!(ask(&mut connect(&said), 247, &[3, 0xFF, 0xFF, 0, 1]), [3, 2, 0, 1]);
    // Even one byte for each address would be four times this.
    assert!(process.anonymous_kib() < 16 * 1024, "{} KiB", process.anonymous_kib());
}
