//! libmodbus's own unit tests, from its RTU client through a serial listener and a bus to its RTU server.
//!
//! Its client waits 600 ms for replies that take 550, so this is a target of its own, beside which no other test runs.

#![allow(clippy::unwrap_used, reason = "a panic fails the test")]

#[path = "../peers/programs.rs"]
#[allow(dead_code, reason = "the other peers use the rest")]
mod programs;
#[path = "../support/mod.rs"]
mod support;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::programs::{Cable, HTTP};
use crate::support::{Gateway, Process, assert_mentions, eventually, run, tools};

/// Where Debian's libmodbus-dev puts the sources.
const EXAMPLES: &str = "/usr/share/doc/libmodbus-dev/examples";
/// What the two programs are written for.
const LINE: &str = "baud = 115200\nformat = '8N1'";
const SERVER_ID: u8 = 17;

#[test]
fn the_unit_tests_of_libmodbus_pass_whole_from_rtu_to_rtu() {
    if !tools::present(&["cc", "socat", &format!("{EXAMPLES}/unit-test.h")]) {
        return;
    }
    let (folder, panel, line) = (TempDir::new().unwrap(), Cable::new(), Cable::new());
    let server = compile("unit-test-server", "/dev/ttyUSB0", &line.far, folder.path());
    let client = compile("unit-test-client", "/dev/ttyUSB1", &panel.far, folder.path());
    let server = Process::spawn(Command::new(server).arg("rtu"));
    await_open(&server, &line.far);
    // The server gives replies of the wrong size on purpose, and takes half a second over each malformed request.
    let gateway = Gateway::start(&format!(
        "{HTTP}[listener.panel]\n{}\n{LINE}\nunits = {SERVER_ID}\n\
         [bus.line1]\n{}\n{LINE}\nlenient = true\ntimeout = '1s'\n",
        panel.setting(),
        line.setting()
    ));
    gateway.await_metrics(&[("bus_up", 1), ("listener_up", 1)]);

    // It sleeps for longer in all than `run` waits. Each of its own waits has a timeout.
    let output = Command::new(client).arg("rtu").output().unwrap();
    assert_mentions(&String::from_utf8_lossy(&output.stdout), &["ALL TESTS PASS WITH SUCCESS"]);
    assert!(output.status.success());
}

/// The program has its port in its source, and that is all that is changed.
fn compile(name: &str, its_port: &str, port: &Path, folder: &Path) -> PathBuf {
    let source = fs::read_to_string(format!("{EXAMPLES}/{name}.c")).unwrap();
    assert!(source.contains(its_port), "{name}.c no longer names {its_port}");
    let (copy, program) = (folder.join(format!("{name}.c")), folder.join(name));
    fs::write(&copy, source.replace(its_port, port.to_str().unwrap())).unwrap();
    let includes = ["-I", EXAMPLES, "-I", "/usr/include/modbus"];
    run(Command::new("cc").args(includes).arg(copy).arg("-lmodbus").arg("-o").arg(&program)).with_status(0);
    program
}

/// The server says nothing that could be waited for, since its output is buffered.
fn await_open(process: &Process, port: &Path) {
    let port = port.canonicalize().unwrap();
    eventually(|| {
        let mut descriptors = fs::read_dir(format!("/proc/{}/fd", process.id())).unwrap().flatten();
        let is_open = descriptors.any(|fd| fs::read_link(fd.path()).is_ok_and(|target| target == port));
        is_open.then_some(()).ok_or_else(|| "the server has not opened its port".into())
    });
}
