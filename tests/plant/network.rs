//! The gateway in front of each simulated network device, with and without the setting that the device needs.

use serde_json::Value;

use crate::simulate::{ask, connect, simulate};
use crate::support::pdu::{BUSY, NO_RESPONSE, request};
use crate::support::{Client, Framing, Gateway, Process, eventually};

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/config/examples/simulate/converter.toml");
/// For requests that must succeed, however slow the machine is.
const PATIENT: &str = "timeout = '10s'";
/// For requests that must fail.
const HASTY: &str = "timeout = '100ms'\nlate_window = '0s'\nretries = 0\noffline_after = 0";

fn device(flags: &str) -> (Process, Value) {
    simulate(&["--healthy", "--listen", "127.0.0.1:0"].into_iter().chain(flags.split(' ')).collect::<Vec<_>>())
}

fn gateway(said: &Value, bus: &str) -> Gateway {
    gateway_with("", said, bus)
}

fn gateway_with(listener: &str, said: &Value, bus: &str) -> Gateway {
    Gateway::start(&format!(
        "http.bind = '127.0.0.1:0'\n[listener.plant]\nbind = '127.0.0.1:0'\n{listener}\n\
         [bus.net]\nconnect = {}\n{bus}",
        said["listen"]
    ))
}

fn read(register: u16) -> Vec<u8> {
    request(3, register, 1)
}

/// The reply of one of the demo's slaves.
fn value(unit: u8, register: u16) -> Vec<u8> {
    [[3, 2], (100 * u16::from(unit) + register).to_be_bytes()].concat()
}

#[track_caller]
fn assert_reads(client: &mut Client, unit: u8) {
    for register in 0..4 {
        assert_eq!(ask(client, unit, &read(register)), value(unit, register));
    }
}

#[test]
fn a_converters_late_reply_is_a_wrong_answer_only_without_the_late_window() {
    for (window, register) in [("0s", 1), ("10s", 2)] {
        let (_device, said) = device("--newest-id --max-in-flight 1 --fault late_every=2 --fault late_by=1200ms");
        let gateway = gateway(&said, &format!("timeout = '800ms'\nretries = 0\nlate_window = '{window}'"));
        let mut client = gateway.client();
        assert_eq!(ask(&mut client, 1, &read(0)), value(1, 0));
        client.is_refused(1, &read(1), NO_RESPONSE);
        assert_eq!(ask(&mut client, 1, &read(2)), value(1, register));
    }
}

#[test]
fn a_wrong_header_needs_its_quirk_and_the_log_and_a_finding_name_it() {
    let cases = [
        ("constant_id=700", "any-transaction-id"),
        ("id_offset=256", "any-transaction-id"),
        ("length_offset=-1", "wrong-length"),
        ("length_offset=2", "wrong-length"),
        ("answers_from=9", "any-address"),
    ];
    for (fault, quirk) in cases {
        let (_device, said) = device(&format!("--fault 1:{fault}"));
        let plain = gateway(&said, HASTY);
        plain.client().is_refused(1, &read(0), NO_RESPONSE);
        plain.await_log(&["dropped a reply", quirk]);
        eventually(|| {
            plain.client().is_refused(1, &read(0), NO_RESPONSE);
            let status: Value = serde_json::from_str(&plain.get("/status").body).unwrap();
            let findings = status["findings"].to_string();
            assert!(!findings.contains("lenient") && !findings.contains("late_replies"), "{fault}: {findings}");
            if findings.contains(quirk) { Ok(()) } else { Err(findings) }
        });
        let cured = gateway(&said, &format!("{PATIENT}\nslave.1.quirks = ['{quirk}']"));
        [1, 2].into_iter().for_each(|unit| assert_reads(&mut cured.client(), unit));
    }
}

#[test]
fn stray_bytes_and_an_exceptions_wrong_length_need_no_setting() {
    for offset in [-1i8, 1] {
        let (_device, said) = device(&format!("--fault leaked_crc --fault exception_length_offset={offset}"));
        let mut direct = connect(&said);
        direct.send(1, &read(5000));
        direct.wire.expect(&[0, 1, 0, 0, 0, 3u8.wrapping_add_signed(offset), 1, 0x83, 2, 0xC0, 0xF1]);
        let gateway = gateway(&said, PATIENT);
        let mut client = gateway.client();
        client.is_refused(1, &read(5000), 2);
        assert_reads(&mut client, 1);
        gateway.await_metrics(&[("attempts_total", 5)]);
    }
}

#[test]
fn a_heartbeat_is_skipped_and_the_log_does_not_blame_the_wiring() {
    let (_device, said) = device("--heartbeat 5ms");
    let gateway = gateway(&said, PATIENT);
    assert!(!gateway.await_log(&["skipped bytes", "heartbeat"]).contains("baud"));
    assert_reads(&mut gateway.client(), 1);
    gateway.await_metrics(&[("attempts_total", 4)]);
}

#[test]
fn a_device_that_closes_after_each_reply_loses_no_read() {
    let (_device, said) = device("--close-after-reply");
    let mut direct = connect(&said);
    assert_eq!(ask(&mut direct, 1, &read(0)), value(1, 0));
    direct.wire.expect_closed();
    assert_reads(&mut gateway(&said, PATIENT).client(), 1);
}

#[test]
fn a_device_that_closes_idle_connections_loses_no_read() {
    let (_device, said) = device("--close-idle 200ms");
    let gateway = gateway(&said, PATIENT);
    for _ in 0..2 {
        // The gateway's connection has been idle for longer than this one.
        connect(&said).wire.expect_closed();
        assert_reads(&mut gateway.client(), 1);
    }
}

#[test]
fn a_device_that_needs_silence_after_connecting_needs_connect_delay() {
    let (_device, said) = device("--connect-delay 60s");
    gateway(&said, HASTY).client().is_refused(1, &read(0), NO_RESPONSE);
    let (_device, said) = device("--connect-delay 300ms");
    assert_reads(&mut gateway(&said, &format!("{PATIENT}\nretries = 0\nconnect_delay = '1s'")).client(), 1);
}

#[test]
fn several_requests_are_open_at_once_only_if_the_gateway_and_the_device_allow_it() {
    let refusal = |code| vec![0x83, code];
    let cases = [(2, 2, "10s", value(2, 0)), (2, 1, "10s", refusal(BUSY)), (1, 2, "100ms", refusal(NO_RESPONSE))];
    for (of_device, of_gateway, timeout, reply) in cases {
        let (_device, said) = device(&format!("--max-in-flight {of_device} --fault 1:delay=60s"));
        let bus = format!("max_in_flight = {of_gateway}\nretries = 0\n{PATIENT}\nslave.2.timeout = '{timeout}'");
        let gateway = gateway_with("deadline = '500ms'", &said, &bus);
        let mut slow = gateway.client();
        slow.send(1, &read(0));
        gateway.await_metric("attempts_total", 1);
        assert_eq!(ask(&mut gateway.client(), 2, &read(0)), reply);
    }
}

#[test]
fn clients_share_the_samples_one_connection_through_a_gateway_with_the_quirks_that_it_names() {
    let (_device, said) = simulate(&["--slaves", SAMPLE, "--listen", "127.0.0.1:0", "--max-connections", "1"]);
    let quirks = "slave.2.quirks = ['wrong-length']\nslave.3.quirks = ['any-transaction-id']\n\
                  slave.4.quirks = ['any-address']";
    let mut gateway = gateway(&said, &format!("{PATIENT}\n{quirks}"));
    let mut clients = [gateway.client(), gateway.client()];
    for (unit, value) in [(1, 2301u16), (2, 87), (3, 16), (4, 2298)] {
        assert_eq!(ask(&mut clients[usize::from(unit % 2)], unit, &read(0))[2..], value.to_be_bytes());
    }
    connect(&said).wire.expect_closed();

    gateway.signal(rustix::process::Signal::TERM);
    gateway.wait().with_status(0);
    let mut direct = connect(&said);
    direct.send(3, &read(0));
    direct.wire.expect(&Framing::Mbap.encode(0, 3, &[3, 2, 0, 16]));
}
