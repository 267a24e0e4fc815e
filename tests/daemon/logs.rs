//! The log's formats and levels, and its limits.

use rustix::process::Signal;

use crate::setup::{DEAD, Plant};
use crate::support::pdu::{NO_PATH, read, write, write_many};
use crate::support::{Client, Line, eventually};

fn logging(settings: &str) -> Plant {
    Plant::with_config(|port| format!("[log]\n{settings}\n{}", Plant::config(port, "", "baud = 921600")))
}

fn digits(log: &str) -> String {
    log.to_lowercase().replace(' ', "")
}

#[test]
fn frames_are_logged_in_hex_at_debug_level_only() {
    for (level, shown) in [("debug", true), ("info", false)] {
        let mut plant = logging(&format!("level = '{level}'"));
        plant.exchange(1, &read(0x1234));
        plant.gateway.signal(Signal::TERM);
        let finished = plant.gateway.wait();
        for frame in ["010312340002", "01030401031234"] {
            assert_eq!(digits(&finished.stderr).contains(frame), shown, "{frame} in {}", finished.stderr);
        }
        assert_eq!(finished.stdout, "");
        assert!(!finished.stderr.contains('\x1b'), "colours in a pipe");
    }
}

#[test]
fn each_line_of_the_json_log_is_an_object_with_a_level_and_a_message() {
    let mut plant = logging("format = 'json'\nlevel = 'debug'");
    plant.exchange(1, &read(0));
    plant.time_out(DEAD, &read(0));
    plant.client.is_refused(255, &read(0), NO_PATH);
    plant.gateway.await_log(&["255", "aliases"]);
    for line in plant.gateway.log().lines() {
        let entry: serde_json::Value = serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}"));
        assert!(entry["level"].is_string() && entry["message"].is_string(), "{line}");
    }
}

#[test]
fn a_repeated_fault_is_logged_once() {
    let mut plant = Plant::start("allow = ['127.0.0.1']", &format!("slave.{DEAD}.offline_after = 0"));
    for _ in 0..30 {
        plant.client.is_refused(255, &read(0), NO_PATH);
        Client::tcp_from("127.0.0.9", plant.gateway.address("plant")).wire.expect_closed();
    }
    for _ in 0..5 {
        plant.time_out(DEAD, &read(0));
    }
    for fault in [&["255", "aliases"][..], &["127.0.0.9"], &["line1", "slave 20"]] {
        plant.gateway.await_log(fault);
        // A slow run may see the first summary too.
        assert!(plant.gateway.log_lines(fault).len() <= 2, "{}", plant.gateway.log());
    }
}

#[test]
fn a_log_that_nobody_reads_does_not_stop_the_bus() {
    let mut plant = logging("level = 'debug'");
    let http = plant.gateway.http_address();
    let blocked = plant.gateway.block_log();
    overfill_the_log(&mut plant.client, &mut plant.line);
    let mut probe = Client::tcp(http).wire;
    probe.send(b"GET /healthz HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n");
    probe.expect(b"HTTP/1.1 200");
    drop(blocked);

    eventually(|| {
        plant.exchange(1, &write(0xABCD, 0xEF01));
        digits(&plant.gateway.log()).contains("abcdef01").then_some(()).ok_or("the log did not resume".into())
    });
}

#[test]
fn a_log_that_nobody_reads_does_not_hold_up_the_stop() {
    let mut plant = logging("level = 'debug'");
    let blocked = plant.gateway.block_log();
    overfill_the_log(&mut plant.client, &mut plant.line);
    plant.gateway.signal(Signal::TERM);
    plant.gateway.await_end();
    drop(blocked);
    plant.gateway.wait().with_status(0);
}

/// Each of these requests logs about 1 kB at debug level, and a pipe holds 64.
fn overfill_the_log(client: &mut Client, line: &mut Line) {
    for _ in 0..300 {
        client.exchange(line, 1, &write_many(0, 123));
    }
}
