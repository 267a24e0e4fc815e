//! `modgate status` and `modgate monitor`: the built binary, asking a real server.

use std::io::Write;
use std::net::TcpListener;
use std::process::Command;

use modgate::observe::http::Server;
use rustix::process::Signal;
use serde_json::Value;

use crate::feed::mixed_traffic;
use crate::plant::{Plant, read};
use crate::support::{Process, assert_mentions, eventually, modgate, run, tools};

fn command(name: &str, server: &Server, arguments: &[&str]) -> Command {
    let mut command = modgate();
    command.args([name, "--http", &server.address().to_string()]).args(arguments);
    command
}

fn start_monitor(server: &Server, arguments: &[&str]) -> Process {
    let monitor = Process::spawn(&mut command("monitor", server, arguments));
    monitor.await_log(&["Following the traffic"]);
    monitor
}

/// What it prints of [`mixed_traffic`] before Ctrl-C, once it has printed `last`.
fn monitor(arguments: &[&str], last: &str) -> String {
    let mut plant = Plant::new("", "");
    let server = plant.serve();
    let output = tempfile::NamedTempFile::new().unwrap();
    let direct = command("monitor", &server, arguments);
    let mut shell = Command::new("sh");
    shell.args(["-c", "exec \"$@\" >\"$0\""]).arg(output.path()).arg(direct.get_program()).args(direct.get_args());
    let mut monitor = Process::spawn(&mut shell);
    monitor.await_log(&["Following the traffic"]);
    mixed_traffic(&mut plant);
    let printed = || std::fs::read_to_string(&output).unwrap();
    eventually(|| if printed().contains(last) { Ok(()) } else { Err(format!("no {last:?} in {}", printed())) });
    monitor.signal(Signal::INT);
    monitor.wait().with_status(0);
    printed()
}

#[test]
fn status_shows_slaves_clients_traffic_and_findings() {
    let mut plant = Plant::new("", "[bus.line1.slave.1]\nname = 'boiler'");
    plant.slaves(|heard| if heard.address == 1 { heard.answer() } else { Vec::new() });
    plant.poll(&[1, 2], 10);
    plant.bus_observer.link_up("port \u{1b}[2J");
    let server = plant.serve();
    let text = run(&mut command("status", &server, &[])).with_status(0).stdout;
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    assert_mentions(&words, &["bus line1: up, port \\u{1b}[2J", "1 boiler ok 6 0 0 0 0 9.0 ms 9.0 ms", "2 offline"]);
    assert_mentions(
        &words,
        &["10.0.0.1 plant 0 12 6", "read holding registers 0", "! bus line1: slave 2 does not answer"],
    );

    let json: Value =
        serde_json::from_str(&run(&mut command("status", &server, &["--json"])).with_status(0).stdout).unwrap();
    assert_eq!((&json["findings"][0]["kind"], &json["findings"][0]["slave"]), (&"slave_silent".into(), &2.into()));
}

#[test]
fn status_shows_blocks_and_refreshes() {
    let server = crate::scheduling::merging_and_refreshing().serve();
    let text = run(&mut command("status", &server, &[])).with_status(0).stdout;
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    assert_mentions(&words, &["slave 1, merging: ", "s of wire time saved", "slave 2, refresh: ", "0 failed"]);
    assert_mentions(&words, &["holding registers 0-3 serves 4 reads", "registers 0-7 refused with exception 02"]);
}

#[test]
fn a_wrong_address_is_an_error_that_says_what_to_check() {
    let fails = |address: &str, code, words: &[&str]| {
        for name in ["status", "monitor"] {
            assert_mentions(&run(modgate().args([name, "--http", address])).with_status(code).stderr, words);
        }
    };
    fails("9502", 2, &["127.0.0.1:9502"]);

    // Bound but not listening, so that the port is ours and refuses.
    let closed = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    closed.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    fails(&closed.local_addr().unwrap().as_socket().unwrap().to_string(), 1, &["cannot reach", "--http"]);

    let choosy = Plant::new("", "[http]\nallow = ['127.0.0.9']").serve();
    fails(&format!("http://{}/", choosy.address()), 1, &["allow in its [http] section"]);

    let other = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = other.local_addr().unwrap().to_string();
    let answering = std::thread::spawn(move || {
        let answer =
            |mut stream: std::net::TcpStream| stream.write_all(b"HTTP/1.0 404 \x1b[2J\r\n\r\n").map(|()| stream);
        other.incoming().take(2).map(|stream| answer(stream?)).collect::<Vec<_>>()
    });
    fails(&address, 1, &["is not a modgate", "404 \\u{1b}"]);
    answering.join().unwrap();
}

#[test]
fn monitor_shows_each_line_decoded_with_its_bytes() {
    let text = monitor(&[], "foreign_request");
    let lines: Vec<_> =
        text.lines().map(|line| line.split_whitespace().skip(1).collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(lines.len(), 17);
    assert_eq!(lines[1], "line1 10.0.0.1:4000 slave 1 fc 3 reply 9.0 ms values 4660 [01 03 02 12 34 b5 33]");
    assert_eq!(lines[15], "line1 - noise 2 bytes in no frame [f1 f2]");
}

#[test]
fn monitor_filters_combine() {
    let cases: [(&[&str], &[&str]); 4] = [
        (&["--slave", "2,4", "--faults"], &["exception", "timeout", "no_response", "late"]),
        (&["--function", "3", "--bus", "line1"], &["request", "reply", "shared", "foreign_request"]),
        (&["--client", "10.0.0.2"], &["shared"]),
        (&["--client", "10.0.0.0/24", "--slave", "3"], &["request", "no_response"]),
    ];
    for (filters, events) in cases {
        let text = monitor(&[filters, &["--json"]].concat(), &format!("\"event\":\"{}\"", events.last().unwrap()));
        let printed: Vec<_> =
            text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()["event"].clone()).collect();
        assert_eq!(printed, events, "{filters:?}");
    }
}

#[test]
fn monitor_says_why_it_cannot_start_and_leaves_an_earlier_capture_alone() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "earlier").unwrap();
    let closed = Plant::new("", "[http]\ntraffic_allow = ['127.0.0.9']").serve();
    let refused = run(command("monitor", &closed, &["--pcap"]).arg(file.path())).with_status(1);
    assert_mentions(&refused.stderr, &["add \"127.0.0.1\" to traffic_allow"]);
    assert_eq!(std::fs::read_to_string(&file).unwrap(), "earlier");

    let server = Plant::new("", "").serve();
    let mistyped = run(&mut command("monitor", &server, &["--bus", "lin1"])).with_status(2);
    assert_mentions(&mistyped.stderr, &["no bus \"lin1\"; it has line1"]);
    let unwritable = run(command("monitor", &server, &["--pcap"]).arg(file.path().join("x"))).with_status(1);
    assert_mentions(&unwritable.stderr, &["cannot write"]);
}

#[test]
fn monitor_fails_when_the_gateway_goes() {
    let server = Plant::new("", "").serve();
    let mut monitor = start_monitor(&server, &[]);
    drop(server);
    assert_mentions(&monitor.wait().with_status(1).stderr, &["lost the gateway"]);
}

#[test]
fn a_monitor_that_was_held_up_says_that_it_lost_lines() {
    let mut plant = Plant::new("", "");
    let server = plant.serve();
    let direct = command("monitor", &server, &["--slave", "9"]);
    let mut shell = Command::new("sh");
    shell.args(["-c", "exec \"$@\" >&2", "sh"]).arg(direct.get_program()).args(direct.get_args());
    let monitor = Process::spawn(&mut shell);
    monitor.await_log(&["Following the traffic"]);
    monitor.signal(Signal::STOP);
    // Far more than the ring and the sockets' buffers hold.
    (0..100_000).for_each(|_| plant.ask(255, &read(0)));
    monitor.signal(Signal::CONT);
    monitor.await_log(&["-- lost ", " lines: this monitor did not keep up"]);
}

#[test]
fn tshark_decodes_a_capture_as_modbus_with_no_setup() {
    if !tools::present(&["tshark"]) {
        return;
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    let tshark =
        |arguments: &[&str]| run(Command::new("tshark").args(["-n", "-r", path]).args(arguments)).with_status(0).stdout;
    monitor(&["--pcap", path], "foreign_request");

    let fields =
        ["frame.interface_name", "mbtcp.unit_id", "modbus.func_code", "modbus.regnum16", "modbus.regval_uint16"];
    let fields = fields.into_iter().chain(["modbus.exception_code", "modbus.request_frame", "data.data"]);
    let table =
        tshark(&Vec::from_iter(["-Tfields", "-Eseparator=|"].into_iter().chain(fields.flat_map(|f| ["-e", f]))));
    assert_eq!(
        Vec::from_iter(table.lines()),
        [
            "line1|1|3|||||",
            "line1|1|3|7|4660||1|",
            "line1|1|6|||||",
            "line1|1|6||||3|",
            "line1|2|6|||||",
            "line1|2|6|||2||",
            "line1|3|6|||||",
            "line1|||||||030600050009587a",
            "line1|4|6|||||",
            "line1|4|6||||9|",
            "line1|||||||f1f2",
            "line1|9|3|||||"
        ]
    );
    let checked =
        ["-oip.check_checksum:TRUE", "-otcp.check_checksum:TRUE", "-Y_ws.expert.severity >= warning || _ws.malformed"];
    assert_eq!(tshark(&checked), "");
    assert_mentions(
        &tshark(&["-Tfields", "-eframe.comment"]),
        &["reply for 10.0.0.1:4000, on the wire: 01 03 02 12 34"],
    );

    monitor(&["--pcap", path, "--slave", "99"], "");
    assert_eq!(tshark(&[]), "");
}

#[test]
fn without_http_the_address_comes_from_the_variable_or_the_file() {
    let plant = Plant::new("", "");
    let server = plant.serve();
    let (address, file) = (server.address().to_string(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, format!("http.bind = '{address}'\n[bus.a]\nbaud = 'wrong'")).unwrap();
    let from_file = run(modgate().args(["status", "--config"]).arg(file.path())).with_status(0);
    std::fs::write(&file, "this is not TOML").unwrap();
    let from_variable =
        run(modgate().env("MODGATE_HTTP__BIND", &address).args(["status", "--config"]).arg(file.path()));
    for printed in [from_file.stdout, from_variable.with_status(0).stdout] {
        assert_mentions(&printed, &[&address]);
    }
}
