//! `modgate status` and `modgate monitor` on a terminal, beside what a pipe gets.

use std::fs::File;
use std::io::Read;
use std::process::Command;

use modgate::observe::http::Server;
use rustix::fs::{Mode, OFlags};
use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};
use rustix::termios::{Winsize, tcsetwinsize};

use crate::plant::{Plant, read};
use crate::support::{Process, assert_mentions, eventually, modgate, pdu, run};

const NAME: &str = "heat-meter-of-the-north-wing second floor";

struct Terminal {
    master: File,
    /// Kept open, so that what was written outlasts the process.
    _slave: File,
    shown: Vec<u8>,
    process: Process,
}

impl Terminal {
    fn run(name: &str, server: &Server, columns: u16) -> Self {
        let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        unlockpt(&master).unwrap();
        rustix::fs::fcntl_setfl(&master, OFlags::NONBLOCK).unwrap();
        tcsetwinsize(&master, Winsize { ws_row: 24, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 }).unwrap();
        let path = ptsname(&master, Vec::new()).unwrap().into_string().unwrap();
        let slave = rustix::fs::open(&path, OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty()).unwrap();
        let mut shell = Command::new("sh");
        shell.args(["-c", "exec \"$@\" >\"$0\" 2>&1", &path]).arg(modgate().get_program());
        shell.args([name, "--http", &server.address().to_string()]).env("LC_ALL", "C.UTF-8");
        Self { master: master.into(), _slave: slave.into(), shown: Vec::new(), process: Process::spawn(&mut shell) }
    }

    /// All that it has shown, once that has this text.
    fn await_text(&mut self, text: &str) -> String {
        eventually(|| {
            let has_ended = !self.process.is_running();
            // It ends with an error once nothing more is waiting.
            let _ = self.master.read_to_end(&mut self.shown);
            let shown = String::from_utf8_lossy(&self.shown).replace('\r', "");
            assert!(shown.contains(text) || !has_ended, "no {text:?} in\n{shown}");
            if shown.contains(text) && shown.ends_with('\n') { Ok(shown) } else { Err(shown) }
        })
    }
}

fn widest(text: &str) -> usize {
    text.lines().map(|line| line.chars().count()).max().unwrap()
}

fn words(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// A long name, exceptions, a scan, an alias and a timeout of a slave's own.
pub fn crowded_plant() -> Plant {
    let mut plant = Plant::new("", &format!("[bus.line1.slave.1]\nname = '{NAME}'\ntimeout = '2s'\nunit = 200"));
    plant.slaves(|heard| match heard.address {
        1 => heard.answer(),
        2 => heard.answer_with(&pdu::exception(&heard.pdu, 2)),
        _ => Vec::new(),
    });
    (10..=20).chain([30]).for_each(|unit| plant.ask(unit, &read(0)));
    plant.ask(2, &pdu::request(3, 40_001, 2));
    plant.ask(200, &pdu::request(3, 0, 100));
    plant.bus_observer.link_up(&format!("/dev/serial/by-id/{} \u{202e}", "usb-FTDI_".repeat(10)));
    plant
}

#[test]
fn a_pipe_gets_whole_lines_with_routes_timeouts_exceptions_and_one_row_for_a_scan() {
    let server = crowded_plant().serve();
    let address = server.address().to_string();
    let text = run(modgate().args(["status", "--http", &address]).env("LC_ALL", "C")).with_status(0).stdout;
    assert_mentions(&text, &[NAME, &format!("{} \\u{{202e}}\n", "usb-FTDI_".repeat(10))]);
    assert_mentions(
        &words(&text),
        &[
            "timeout 500ms, retries 1, late_window 500ms slave 1: timeout 2s",
            "12 addresses never answered (24 attempts, 24 timeouts): 10-20, 30",
            "2 02 illegal data address read holding registers 40001-40002 1 0s ago",
            "unit 200 -> bus line1, slave 1",
            "errors, 24 h | @| 24 in all",
        ],
    );
    assert!(text.is_ascii() && !text.lines().any(|line| line.starts_with("  15 ")), "{text}");
}

#[test]
fn status_fits_a_terminal_and_uses_a_wide_one() {
    let (crowded, merging) = (crowded_plant().serve(), crate::scheduling::merging_and_refreshing().serve());
    let outage = crate::history::with_an_outage().serve();
    let status = |server, columns| {
        let mut terminal = Terminal::run("status", server, columns);
        terminal.await_text("indings");
        terminal.process.wait().with_status(0);
        terminal.await_text("indings")
    };
    // A serial console tells no width.
    for (server, columns) in [(&crowded, 0), (&crowded, 80), (&merging, 80), (&outage, 80)] {
        let text = status(server, columns);
        assert!(widest(&text) <= 80, "{text}");
    }
    assert_mentions(&status(&crowded, 80), &["north-wing second\n  floor\n", "█| 24 in all"]);
    assert_mentions(&words(&status(&outage, 80)), &["History (UTC):", "offline bus line1: slave 2 is offline"]);
    assert_mentions(&status(&crowded, 200), &[NAME, "exceptions  mean"]);
}

#[test]
fn monitor_fits_a_terminal_with_whole_frames() {
    for (columns, rows) in [(80, 4), (200, 2)] {
        let mut plant = Plant::new("", "");
        let server = plant.serve();
        let mut terminal = Terminal::run("monitor", &server, columns);
        terminal.await_text("Following the traffic");
        plant.ask(1, &read(7));
        assert_eq!(terminal.await_text("f9 d5]").lines().count(), 1 + rows);
        plant.ask(1, &pdu::request(3, 0, 125));
        plant.ask(255, &read(0));
        let text = terminal.await_text("no_path");
        assert!(widest(&text) <= columns.into(), "{text}");
        let frame = plant.status().traffic.unwrap()[3].frame.clone().unwrap();
        assert_eq!(frame.len(), 3 * 255 - 1);
        assert_mentions(&words(&text), &[&format!("[{frame}]"), "10.0.0.1:4000", "fc 3", "9.0 ms"]);
    }
}
