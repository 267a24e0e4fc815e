//! `monitor` on a line, with no daemon.

use std::net::TcpListener;
use std::time::Duration;

use modgate::protocol::{Framing, LineSettings};
use modgate::sim::{Options, WrongSpeed};
use rustix::fs::{Mode, OFlags};
use rustix::process::Signal;
use rustix::termios::tcgetattr;

use crate::support::holder::Holder;
use crate::support::{self, Finished, Line, Port, Process, assert_mentions, eventually, run};
use crate::{Bench, command, parse};

fn on_port(port: &Port, flags: &str) -> Process {
    Process::spawn(command(&format!("monitor {flags} --device")).arg(port.path()))
}

#[track_caller]
fn stop_after(mut monitor: Process, words: &str) -> Finished {
    eventually(|| monitor.output().contains(words).then_some(()).ok_or(format!("no {words:?} in the output")));
    monitor.signal(Signal::INT);
    monitor.wait().with_status(0)
}

/// The counts in a slave's row of the summary.
#[track_caller]
fn counts(summary: &str, slave: &str) -> String {
    let row = summary.lines().find(|row| row.starts_with(&format!("{slave} "))).unwrap();
    Vec::from_iter(row.split_whitespace().skip(1).take(6)).join(" ")
}

#[test]
fn it_finds_the_baud_rate_and_the_framing_and_sends_nothing() {
    for (framing, baud) in [(Framing::Rtu, 38400), (Framing::Ascii, 19200)] {
        let plain = Options::new(framing, LineSettings { baud, format: framing.usual_format() });
        let master = Some(Duration::from_millis(200));
        let bench = Bench::with(&[1, 2], Options { master, wrong_speed: WrongSpeed::Garbage, ..plain });
        let ended = stop_after(Process::spawn(&mut bench.command("monitor")), "values 400 401 402 403");
        let keyword = framing.keyword();
        let (flags, keys) =
            (format!("--baud {baud} --format "), format!("framing = \"{keyword}\", listen_only = true"));
        assert_mentions(&ended.stderr, &[&format!("Found {baud} baud, framing {keyword}."), &flags, &keys]);
        assert_mentions(&ended.stderr, &["cannot tell the parity"]);
        assert_eq!(bench.requests(), []);
    }
}

#[test]
fn it_filters_the_lines_counts_all_and_puts_the_port_back() {
    let port = Port::new();
    let mut line = Line::new(port.plug(), support::Framing::Rtu);
    let terminal =
        rustix::fs::open(port.path(), OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty()).unwrap();
    let other_user = Holder::of(&port.path());
    let settings = || format!("{:?}", tcgetattr(&terminal).unwrap());
    let before = settings();
    let monitor = on_port(&port, "--baud 4800 --timeout 1min --json --slave 2");
    monitor.await_log(&["Listening to tty at 4800 8E1 rtu"]);
    assert_ne!(settings(), before);
    let read = [3, 0, 0, 0, 2];
    line.send(1, &read);
    line.wire.send(&support::Framing::Rtu.damaged(1, &[3, 4, 0, 1, 0, 2]));
    for (address, pdu) in [(1, &read[..]), (1, &[3, 4, 0, 1, 0, 2]), (0, &[6, 0, 1, 0, 1]), (3, &read)] {
        line.send(address, pdu);
    }
    line.send(2, &read);
    line.send(2, &[0x83, 2]);

    let ended = stop_after(monitor, "exception");
    let events = Vec::from_iter(ended.stdout.lines().map(|json| parse(json)["event"].clone()));
    assert_eq!(events, ["request", "exception"]);
    assert_eq!(
        ["1", "2", "3"].map(|slave| counts(&ended.stderr, slave)),
        ["2 1 0 1 0 0", "1 0 1 0 0 0", "1 0 0 0 1 0"]
    );
    assert_mentions(&ended.stderr, &["the port is also open in", &other_user.name(), "1 broadcast,"]);
    assert_eq!(settings(), before);
    line.wire.assert_nothing_came();
}

#[test]
fn a_silent_line_is_explained_and_a_hangup_ends_the_search() {
    let port = Port::new();
    let mut wire = port.plug();
    let mut monitor = on_port(&port, "");
    monitor.await_log(&["The line is silent", "modgate scan", "Still listening"]);
    monitor.signal(Signal::HUP);
    assert_mentions(&monitor.wait().with_status(1).stderr, &["the baud rate was not found"]);
    wire.assert_nothing_came();
}

#[test]
fn garbage_is_explained_and_unplugging_is_a_failure() {
    let port = Port::new();
    let mut wire = port.plug();
    let mut monitor = on_port(&port, "--baud 9600");
    monitor.await_log(&["Listening to"]);
    wire.send(&[0xF8; 9]);
    eventually(|| monitor.output().contains("noise").then_some(()).ok_or("no noise".into()));
    port.unplug(wire);
    assert_mentions(&monitor.wait().with_status(1).stderr, &["9 bytes came, but no intact frame", "unplugged"]);
}

#[test]
fn it_listens_behind_a_device_server() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let flags = format!("monitor --framing ascii --timeout 1min --device-server {}", server.local_addr().unwrap());
    let monitor = Process::spawn(&mut command(&flags));
    let mut line = Line::accept(&server, support::Framing::Ascii);
    line.send(7, &[3, 0, 0, 0, 1]);
    line.send(7, &[3, 2, 0x12, 0x34]);
    assert_eq!(counts(&stop_after(monitor, "values 4660").stderr, "7"), "1 1 0 0 0 0");
    assert_eq!(line.wire.take_rest(), [0u8; 0]);
}

#[test]
fn flags_that_do_not_fit_are_refused_before_anything_is_opened() {
    for (words, cause) in [
        ("monitor --baud 9600", "--device"),
        ("monitor --direction rts", "--device"),
        ("monitor --device /no/port --http 127.0.0.1:1", "--http"),
        ("monitor --device /no/port --client 127.0.0.1", "--client"),
        ("monitor --device /no/port --device-server 127.0.0.1:1", "--device-server"),
        ("monitor --device /no/port --bus line1", "leave out --bus"),
        ("monitor --device /no/port --framing tcp", "ascii"),
        ("monitor --device /no/port --baud 9600 --format 7E1", "RTU needs 8 data bits"),
        ("simulate --master 1s --listen 127.0.0.1:0", "add --framing rtu"),
        ("simulate --master 1s --device /no/port", "--device"),
    ] {
        assert_mentions(&run(&mut command(words)).with_status(2).stderr, &[cause]);
    }
}
