//! The tools with `--connect`.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;

use modgate::protocol::{Framing, LineSettings};
use modgate::sim::{Line, Options, Plant, Slave};
use serde_json::json;

use crate::scan::addresses;
use crate::support::{Finished, Gateway, assert_mentions, eventually, run};
use crate::{Bench, command, parse};

#[track_caller]
fn through(address: SocketAddr, words: &str, status: i32) -> Finished {
    run(&mut command(&format!("{words} --connect {address}"))).with_status(status)
}

/// Unit 3 is routed and absent; those above have no route.
fn gateway(bench: &Bench, listener_keys: &str) -> Gateway {
    Gateway::start(&format!(
        "http.bind = \"off\"\n[listener.main]\nbind = \"127.0.0.1:0\"\n{listener_keys}\n\
         [bus.main]\ndevice = {:?}\nunits = \"1-3\"\necho = false\ntimeout = \"5s\"\n\
         [bus.main.slave.3]\ntimeout = \"20ms\"\n",
        bench.pty.path()
    ))
}

/// Serves each connection in turn with `serve`.
fn server(mut serve: impl FnMut(TcpStream) + Send + 'static) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || listener.incoming().flatten().for_each(&mut serve));
    address
}

/// Answers one request of 12 bytes with this PDU, and hangs up.
fn answering(pdu: &'static [u8]) -> SocketAddr {
    server(move |mut stream| {
        let mut request = [0; 12];
        stream.read_exact(&mut request).unwrap();
        stream.write_all(&[&request[..5], &[pdu.len() as u8 + 1, request[6]], pdu].concat()).unwrap();
    })
}

#[test]
fn what_is_written_through_a_gateway_reads_back() {
    let bench = Bench::new(&[1, 2]);
    let gateway = gateway(&bench, "");
    let address = gateway.address("main");
    for (place, values, read) in [
        ("--coil 1", "on", json!([1, 1])),
        ("--coil 1", "0 0", json!([0, 0])),
        ("--holding 1", "9", json!([9, 202])),
        ("--holding 1 --type f32", "0.1 -2", json!([0.1, -2.0])),
    ] {
        through(address, &format!("write --unit 2 {place} {values}"), 0);
        assert_eq!(
            parse(&through(address, &format!("read --unit 2 {place} --count 2 --json"), 0).stdout)["values"],
            read
        );
    }
    assert_mentions(&through(address, "write --unit 0 --holding 9 1", 0).stdout, &["broadcast"]);
    eventually(|| if bench.holding(1, 9..10) == [1] { Ok(()) } else { Err("not written".into()) });
}

#[test]
fn a_gateways_exceptions_say_whether_a_write_may_have_run() {
    let bench = Bench::new(&[1]);
    let gateway = gateway(&bench, "");
    let complaint = |unit| through(gateway.address("main"), &format!("write --unit {unit} --holding 0 1"), 1).stderr;
    assert_mentions(&complaint(3), &["exception 0B", "may or may not"]);
    assert_mentions(&complaint(4), &["exception 0A", "sent nothing"]);
}

#[test]
fn a_scan_through_a_gateway_does_not_take_its_exceptions_for_slaves() {
    let bench = Bench::new(&[1, 2]);
    let gateway = gateway(&bench, "read_only = true");
    let output = through(gateway.address("main"), "scan --units 1-6 --json", 0);
    let slaves = parse(&output.stdout);
    assert_eq!(addresses(&slaves), [1, 2]);
    assert_eq!(slaves[1]["identity"]["product"], "pump");
    assert_mentions(&output.stderr, &["no path to unit 4-6"]);
}

#[test]
fn a_line_behind_a_device_server_is_reached_with_its_framing() {
    let (plant, mut lines) = (Plant::new([(1, Slave::filled(1, "pump", 1))]), Vec::new());
    let options = Options::new(Framing::Rtu, LineSettings::DEFAULT);
    let address = server(move |stream| lines.push(Line::attach(stream.into(), plant.clone(), options).unwrap()));
    let reading = through(address, "read --framing rtu --holding 0 --timeout 10s --json", 0);
    assert_eq!(parse(&reading.stdout)["values"], json!([100]));
    assert_mentions(&through(address, "read --holding 0 --timeout 100ms", 1).stderr, &["--framing rtu"]);
}

#[test]
fn a_reply_of_the_wrong_size_or_echo_is_not_believed() {
    assert_mentions(&through(answering(&[3, 2, 0, 1]), "read --holding 0 --count 2", 1).stderr, &["does not fit"]);
    assert_mentions(&through(answering(&[3, 9, 0]), "read --holding 0", 1).stderr, &["does not fit"]);
    let complaint = through(answering(&[6, 0, 0, 0, 8]), "write --unit 1 --holding 0 7", 1).stderr;
    assert_mentions(&complaint, &["does not fit", "may or may not"]);
}

#[test]
fn polling_connects_again_after_the_other_side_has_hung_up() {
    let words = format!("read --holding 0 --interval 20ms --polls 4 --connect {}", answering(&[3, 2, 0, 7]));
    // A poll that crosses the hang-up fails, but the next has a new connection.
    assert!(run(&mut command(&words)).stdout.matches("Z  7\n").count() >= 2);
    assert_mentions(&through(server(drop), "read --holding 0", 1).stderr, &["closed the connection"]);
}

#[test]
fn read_and_scan_take_a_bare_address_and_a_unit_in_hexadecimal() {
    let address = answering(&[3, 2, 0, 7]);
    let reading =
        parse(&run(&mut command(&format!("read {address} --unit 0x10 --holding 0 --json"))).with_status(0).stdout);
    assert_eq!((&reading["unit"], &reading["values"]), (&json!(16), &json!([7])));
    run(&mut command(&format!("read {address} --connect {address} --holding 0"))).with_status(2);
    let bench = Bench::new(&[1]);
    let gateway = gateway(&bench, "");
    let scan = format!("scan {} --units 0x01 --print-config", gateway.address("main"));
    assert_mentions(&run(&mut command(&scan)).with_status(0).stdout, &["[bus.main.slave.1]", "broadcast = \"off\""]);
}
