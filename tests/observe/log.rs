//! The log: its forms, and the built daemon's stderr.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use modgate::observe::log::{bus_span, listener_span, repeated};
use rustix::process::Signal;
use serde_json::Value;
use tracing::Level;

use crate::plant::{Plant, read};
use crate::support::{Framing, Gateway, Line, Port, Process, assert_mentions, eventually, modgate, pdu};

pub fn config(port: &Port, log: &str) -> String {
    format!(
        "[log]\n{log}\n[http]\nbind = '127.0.0.1:0'\n[listener.plant]\nbind = '127.0.0.1:0'\n[bus.line1]\n{}",
        port.setting()
    )
}

#[test]
fn control_characters_cannot_start_a_line_or_steer_a_terminal() {
    let mut plant = Plant::new("", "");
    tracing::error!("a\nb\u{1b}[2J\u{202e}");
    assert_mentions(&plant.log("ERROR")[0], &["Z ERROR a\\nb\\u{1b}[2J\\u{202e}"]);

    let mut plant = Plant::new("", "[log]\nformat = 'json'");
    tracing::warn!("a\n\"b\"");
    let line: Value = serde_json::from_str(&plant.log("warn")[0]).unwrap();
    assert_eq!((&line["level"], &line["message"]), (&"warn".into(), &"a\\n\"b\"".into()));
    assert!(humantime::parse_rfc3339(line["time"].as_str().unwrap()).is_ok());
}

#[test]
fn a_line_begins_with_its_innermost_span_at_any_level_and_in_either_format() {
    let log_lines = || {
        tracing::error!("outside");
        let _listener = listener_span("plant").entered();
        tracing::error!("outer");
        bus_span("line1").in_scope(|| tracing::error!(count = 2_u64, audit = false, "inner"));
    };
    let mut plant = Plant::new("", "[log]\nlevel = 'error'");
    log_lines();
    let lines = plant.log("");
    let texts: Vec<_> = lines.iter().map(|line| line.split_once("Z ").unwrap().1).collect();
    assert_eq!(texts, ["ERROR outside", "ERROR listener plant: outer", "ERROR bus line1: inner"]);

    let mut plant = Plant::new("", "[log]\nformat = 'json'");
    log_lines();
    let line = &plant.log("inner")[0];
    assert!(line.starts_with(r#"{"time":""#), "{line}");
    assert!(line.ends_with(r#"Z","level":"error","message":"bus line1: inner","count":2,"audit":false}"#), "{line}");
}

#[test]
fn the_same_fault_on_two_buses_is_logged_once_for_each() {
    let mut plant = Plant::new("", "");
    for bus in ["a", "b", "a", "b"] {
        bus_span(bus).in_scope(|| repeated(Level::WARN, (), format_args!("it broke")));
    }
    let lines = plant.log("it broke");
    let texts: Vec<_> = lines.iter().map(|line| line.split_once(" WARN ").unwrap().1).collect();
    assert_eq!(texts, ["bus a: it broke", "bus b: it broke"]);
}

#[test]
fn an_audit_line_takes_no_prefix_from_a_span() {
    let mut plant = Plant::new("audit = true", "");
    bus_span("line1").in_scope(|| plant.ask(1, &pdu::write(0, 0)));
    assert_eq!(plant.log(" INFO audit: listener plant: ").len(), 1);
}

#[test]
fn a_repeated_fault_is_logged_once_and_its_repeats_are_told_before_the_end() {
    let port = Port::new();
    let mut gateway = Gateway::start(&config(&port, ""));
    let mut client = gateway.client();
    (0..50).for_each(|_| client.is_refused(255, &read(0), pdu::NO_PATH));
    gateway.signal(Signal::TERM);
    gateway.wait().with_status(0);
    let lines = gateway.log_lines(&["for unit 255, function 3, got exception 0A"]);
    let [first, summary] = &lines[..] else { panic!("{lines:#?}") };
    assert_mentions(first, &["WARN listener plant", "aliases = { 255 = 1 } in [listener.plant]"]);
    assert_mentions(summary, &["WARN 49 more times in the last minute: listener plant"]);
}

#[test]
fn a_reader_that_stops_holds_up_neither_the_bus_nor_a_scrape_and_learns_what_it_lost() {
    let port = Port::new();
    let mut line = Line::new(port.plug(), Framing::Rtu);
    let gateway = Gateway::start(&(config(&port, "level = 'debug'") + "\nbaud = 4000000"));
    let (mut client, http) = (gateway.client(), gateway.http_address());
    let scrape = || crate::http::response(crate::http::send("127.0.0.1", http, "GET /metrics HTTP/1.0", &[])).1;
    let blocked = gateway.block_log();
    while scrape().contains("modgate_log_lines_lost_total 0\n") {
        (0..50).for_each(|_| client.exchange(&mut line, 1, &pdu::write_many(0, 120)));
    }
    client.exchange(&mut line, 1, &read(0));
    drop(blocked);
    gateway.await_log(&["ERROR lost ", " of the log"]);
}

#[test]
fn lines_carry_their_priority_only_if_stderr_is_the_journal() {
    for is_journal in [true, false] {
        let (port, folder) = (Port::new(), tempfile::tempdir().unwrap());
        let (file, stderr) = (folder.path().join("modgate.toml"), folder.path().join("stderr"));
        std::fs::write(&file, config(&port, "")).unwrap();
        let identity = std::fs::File::create(&stderr).unwrap().metadata().unwrap();
        let mut shell = Command::new("sh");
        shell
            .args(["-c", "exec \"$@\" 2>>\"$0\""])
            .arg(&stderr)
            .arg(modgate().get_program())
            .args(["run", "-c"])
            .arg(file);
        shell.env("JOURNAL_STREAM", format!("{}:{}", identity.dev(), identity.ino() + u64::from(!is_journal)));
        let _daemon = Process::spawn(&mut shell);
        let line = eventually(|| {
            let log = std::fs::read_to_string(&stderr).unwrap();
            log.lines().find(|line| line.contains("listener plant: listening")).map(String::from).ok_or(log)
        });
        assert_eq!(line.starts_with("<6>listener plant"), is_journal, "{line}");
    }
}
