//! Starts the peers.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::support::{Finished, Gateway, Process, assert_mentions, run};

/// What client.py prints if all its requests reach slave.py.
pub const FULL_SESSION: &str = "\
input registers [2005, 2006]
discrete inputs [0, 1, 0, 1]
write register done
write registers done
mask register done
holding registers [1009, 7, 8, 65535, 242]
write coil done
write coils done
coils [1, 0, 1, 1]
past the end exception 2
";

pub const HTTP: &str = "[http]\nbind = '127.0.0.1:0'\n";
pub const ON_TCP: &str = "bind = '127.0.0.1:0'";

/// A gateway with one listener, `plant`, and one bus that is up.
pub fn gateway(listener: &str, bus: &str) -> Gateway {
    let config = format!("{HTTP}[listener.plant]\ndeadline = '15s'\n{listener}\n[bus.line1]\ntimeout = '15s'\n{bus}");
    let gateway = Gateway::start(&config);
    gateway.await_metric("bus_up", 1);
    gateway
}

/// Two pseudo-terminals that socat joins like a null-modem cable.
pub struct Cable {
    pub near: PathBuf,
    pub far: PathBuf,
    _socat: Process,
    _folder: TempDir,
}

impl Cable {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let ends = ["near", "far"].map(|name| folder.path().join(name));
        let addresses = ends.each_ref().map(|end| format!("pty,raw,echo=0,link={}", end.display()));
        let socat = Process::spawn(Command::new("socat").args(["-d", "-d"]).args(addresses));
        socat.await_log(&["starting data transfer loop"]);
        let [near, far] = ends;
        Self { near, far, _socat: socat, _folder: folder }
    }

    /// The line of configuration that puts the gateway on the near end.
    pub fn setting(&self) -> String {
        format!("device = '{}'", self.near.display())
    }
}

/// A pymodbus slave on the far end of a cable.
pub fn serial_slave(framing: &str) -> (Cable, Process) {
    let cable = Cable::new();
    let slave = slave_on(framing, &cable.far);
    (cable, slave)
}

pub fn slave_on(framing: &str, port: &Path) -> Process {
    let slave = Process::spawn(python("slave.py").arg(framing).arg(port));
    slave.await_log(&["serving on"]);
    slave
}

/// A pymodbus Modbus TCP slave, and the line of configuration that leads to it.
pub fn tcp_slave() -> (String, Process) {
    let slave = Process::spawn(python("slave.py").arg("socket"));
    (slave.await_log(&["serving on"]).replace("serving on ", "connect = '") + "'", slave)
}

pub fn pymodbus_client(transport: &str, framer: &str, server: SocketAddr) -> Command {
    let mut command = python("client.py");
    command.args([transport, framer, &server.port().to_string()]);
    command
}

#[track_caller]
pub fn assert_pymodbus_reads_and_writes(transport: &str, framer: &str, server: SocketAddr) {
    assert_eq!(run(&mut pymodbus_client(transport, framer, server)).with_status(0).stdout, FULL_SESSION);
}

/// `link` is mbpoll's options for the way to the gateway, and lastly the host or the device.
#[track_caller]
pub fn assert_mbpoll_reads_and_writes(link: &str) {
    let mbpoll = |options: &str, values: &str| -> Finished {
        run(Command::new("mbpoll").args(format!("-0 -1 -o 10 {options} {link} {values}").split_whitespace()))
    };
    let read = |options: &str| -> Vec<String> {
        let output = mbpoll(options, "").with_status(0).stdout;
        let values = output.lines().filter(|line| line.starts_with('['));
        values.map(|line| line.split_whitespace().nth(1).unwrap().into()).collect()
    };
    assert_eq!(read("-t 3 -r 0 -c 125"), (2000..2125).map(|n| n.to_string()).collect::<Vec<_>>());
    mbpoll("-t 4 -r 50", "7").with_status(0);
    mbpoll("-t 4 -r 51", "8 9").with_status(0);
    assert_eq!(read("-t 4 -r 49 -c 5"), ["1049", "7", "8", "9", "1053"]);
    mbpoll("-t 0 -r 50", "1 0 1").with_status(0);
    assert_eq!(read("-t 0 -r 49 -c 4"), ["0", "1", "0", "1"]);
    assert_mentions(&mbpoll("-t 4 -r 5000", "").stderr, &["Illegal data address"]);
}

fn python(script: &str) -> Command {
    let mut command = Command::new("python3");
    command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/peers").join(script));
    command
}
