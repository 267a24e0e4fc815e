//! Listening to a line on which mbpoll is the master of a pymodbus slave.

use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::programs::{ON_TCP, gateway, slave_on};
use crate::support::{Port, Process, Wire, assert_mentions, eventually, modgate, run, tools};

/// Three pseudo-terminals that the test joins like two wires.
struct SharedLine {
    master_port: Port,
    listener_port: Port,
    master: Wire,
    slave: Wire,
    listener: Wire,
    _slave: (Process, Port),
}

impl SharedLine {
    fn new() -> Self {
        let [master_port, slave_port, listener_port] = [(); 3].map(|()| Port::new());
        let [master, slave, listener] = [&master_port, &slave_port, &listener_port].map(Port::plug);
        let process = slave_on("rtu", &slave_port.path());
        Self { master_port, listener_port, master, slave, listener, _slave: (process, slave_port) }
    }

    /// Carries the bytes until mbpoll has ended.
    #[track_caller]
    fn mbpoll(&mut self, options: &str, value: &str, status: i32) {
        let line = format!("-m rtu -b 9600 -P none -0 -1 {options} {} {value}", self.master_port.path().display());
        let mut mbpoll = Process::spawn(Command::new("mbpoll").args(line.split_whitespace()));
        eventually(|| {
            let has_ended = !mbpoll.is_running();
            carry(&mut self.master, [&mut self.listener, &mut self.slave]);
            carry(&mut self.slave, [&mut self.listener, &mut self.master]);
            has_ended.then_some(()).ok_or("mbpoll still runs".into())
        });
        mbpoll.wait().with_status(status);
    }

    /// FC6 twice, so that four equal frames follow each other; FC5; an exception; an absent slave; FC3.
    fn play_session(&mut self) {
        self.mbpoll("-o 10 -t 4 -r 50", "7", 0);
        self.mbpoll("-o 10 -t 4 -r 50", "7", 0);
        self.mbpoll("-o 10 -t 0 -r 3", "1", 0);
        self.mbpoll("-o 10 -t 4 -r 5000", "", 1);
        self.mbpoll("-o 0.2 -a 9 -t 4 -r 0", "", 1);
        self.mbpoll("-o 10 -t 4 -r 49 -c 3", "", 0);
    }
}

fn carry(from: &mut Wire, to: [&mut Wire; 2]) {
    let mut bytes = Vec::new();
    while from.wait_for(1, std::time::Duration::ZERO) {
        bytes.extend(from.take(1));
    }
    to.into_iter().for_each(|wire| wire.send(&bytes));
}

#[test]
fn monitor_follows_mbpoll_and_pymodbus_and_tshark_reads_its_capture() {
    if !tools::present(&["mbpoll", "pymodbus", "tshark"]) {
        return;
    }
    let (mut line, capture) = (SharedLine::new(), NamedTempFile::new().unwrap());
    let mut command = modgate();
    command.args(["monitor", "--json", "--baud", "9600", "--timeout", "15s", "--pcap"]).arg(capture.path());
    let mut monitor = Process::spawn(command.arg("--device").arg(line.listener_port.path()));
    monitor.await_log(&["Listening to"]);
    line.play_session();
    eventually(|| monitor.output().contains("values 1049 7 1051").then_some(()).ok_or(monitor.output()));
    monitor.signal(Signal::INT);
    let ended = monitor.wait().with_status(0);
    line.listener.assert_nothing_came();

    let lines = ended.stdout.lines().map(|json| serde_json::from_str::<Value>(json).unwrap());
    let events =
        lines.map(|line| format!("{} {} {}", line["slave"], line["function"], line["event"].as_str().unwrap()));
    assert_eq!(
        Vec::from_iter(events).join(", "),
        "1 6 request, 1 6 reply, 1 6 request, 1 6 reply, 1 5 request, 1 5 reply, 1 3 request, 1 3 exception, \
         9 3 request, 9 3 timeout, 1 3 request, 1 3 reply"
    );
    let summary = Vec::from_iter(ended.stderr.split_whitespace()).join(" ");
    assert_mentions(&summary, &["longest 1 5 4 1 0 0 0 ", " ms 9 1 0 0 0 1 0 - - ", "0 stray frames, 0 noise bytes"]);

    let fields = ["-Tfields", "-Eseparator=|", "-embtcp.unit_id", "-emodbus.func_code", "-emodbus.request_frame"];
    let table = run(Command::new("tshark").args(["-n", "-r"]).arg(capture.path()).args(fields)).with_status(0).stdout;
    assert_eq!(
        Vec::from_iter(table.lines()),
        ["1|6|", "1|6|1", "1|6|", "1|6|3", "1|5|", "1|5|5", "1|3|", "1|3|", "9|3|", "1|3|", "1|3|10"]
    );
}

#[test]
fn a_listening_gateway_counts_them_and_serves_what_it_overheard() {
    if !tools::present(&["mbpoll", "pymodbus"]) {
        return;
    }
    let mut line = SharedLine::new();
    let bus = format!("{}\nbaud = 9600\nlisten_only = true\ncache = '1min'", line.listener_port.setting());
    let gateway = gateway(ON_TCP, &bus);
    line.play_session();
    gateway.await_metrics(&[
        ("attempts_total", 6),
        ("slave_response_seconds_count", 5),
        ("exceptions_total", 1),
        ("timeouts_total", 1),
        ("retries_total", 0),
        ("crc_errors_total", 0),
        ("noise_bytes_total", 0),
    ]);
    let mut client = gateway.client();
    let mut ask = |request: &[u8]| {
        let sent = client.send(1, request);
        client.receive(&sent)
    };
    assert_eq!(ask(&[3, 0, 50, 0, 1]), [3, 2, 0, 7]);
    assert_eq!(ask(&[3, 0, 50, 0, 3]), [0x83, 0x0A]);
    assert_eq!(ask(&[6, 0, 50, 0, 8]), [0x86, 1]);
    line.listener.assert_nothing_came();
}
