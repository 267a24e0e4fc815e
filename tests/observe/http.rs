//! The HTTP server, over loopback.

use std::net::{SocketAddr, TcpListener};
use std::process::Command;

use modgate::observe::http::Server;
use socket2::{Domain, Socket, Type};

use crate::plant::{Plant, config};
use crate::support::{Client, Gateway, Port, Wire, assert_mentions, eventually, modgate};

/// Sends a request line and headers from this address in 127.0.0.0/8.
pub fn send(from: &str, server: SocketAddr, line: &str, headers: &[&str]) -> Wire {
    let mut wire = Client::tcp_from(from, server).wire;
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    wire.send(format!("{line}\r\n{headers}\r\n").as_bytes());
    wire
}

/// The status code, and the whole response.
pub fn response(mut wire: Wire) -> (u16, String) {
    let text = String::from_utf8(wire.take_rest()).unwrap();
    (text[9..12].parse().unwrap(), text)
}

fn ask(server: &Server, request: &str) -> (u16, String) {
    response(send("127.0.0.1", server.address(), &format!("{request} HTTP/1.1"), &["Host: localhost"]))
}

#[test]
fn only_get_and_head_of_known_paths_are_answered() {
    let server = Plant::new("", "").serve();
    let (code, text) = ask(&server, "GET /metrics?x=1");
    assert_eq!(code, 200);
    assert_mentions(&text, &["text/plain; version=0.0.4", "content-length: ", "modgate_build_info{version="]);
    for path in ["/metrics", "/status", "/traffic", "/"] {
        let (code, text) = ask(&server, &format!("HEAD {path}"));
        assert!(code == 200 && text.ends_with("\r\n\r\n"), "{text}");
    }
    assert_eq!(["POST /metrics", "DELETE /", "GET /other"].map(|request| ask(&server, request).0), [405, 405, 404]);
}

#[test]
fn a_long_scrape_comes_whole_though_it_is_sent_in_parts() {
    let slaves: String = (1..=247).map(|address| format!("slave.{address}.name = 'meter'\n")).collect();
    let mut plant = Plant::new("", &slaves);
    plant.poll(&Vec::from_iter(1..=247), 1);
    let server = plant.serve();
    let (_, text) = response(send("127.0.0.1", server.address(), "GET /metrics HTTP/1.0", &[]));
    assert!(!text.contains("content-length"));
    let names = |text: &str| Vec::from_iter(text.lines().map(|line| line.rsplit_once(' ').unwrap().0.to_string()));
    assert_eq!(names(text.split_once("\r\n\r\n").unwrap().1), names(&plant.metrics().0));
}

#[test]
fn healthz_fails_for_a_task_that_ended_unasked_and_during_a_stall() {
    let plant = Plant::new("", "");
    let server = plant.serve();
    plant.observer.task("bus line1".into()).finish();
    let running = plant.observer.task("listener plant".into());
    for stalled in [true, false] {
        plant.observer.stalled(stalled);
        assert_eq!(ask(&server, "GET /healthz").0, if stalled { 503 } else { 200 });
    }
    drop(running);
    let (code, text) = ask(&server, "GET /healthz");
    assert!(code == 503 && text.ends_with("\r\nlistener plant has stopped; restart modgate\n"), "{text}");
}

#[test]
fn readyz_names_each_link_that_is_down() {
    let plant = Plant::new("", "[listener.panel]\ndevice = '/dev/zero'\nunits = '1'");
    let server = plant.serve();
    plant.bus_observer.link_down("unplugged");
    let (code, text) = ask(&server, "GET /readyz");
    assert!(code == 503 && text.ends_with("bus line1: unplugged\nlistener panel: its port is not open\n"), "{text}");
    assert_eq!(["bus_up", "listener_up listener=panel"].map(|name| plant.metrics().get(name)), [Some(0.0); 2]);
    assert_eq!(ask(&server, "GET /healthz").0, 200);
    plant.bus_observer.link_up("a port");
    plant.observer.listener("panel").link(true);
    assert_eq!(ask(&server, "GET /readyz").0, 200);
}

#[test]
fn a_host_outside_allow_gets_nothing_until_a_reload_lets_it_in() {
    let server = Plant::new("", "[http]\nallow = ['127.0.0.1']").serve();
    assert_eq!(Client::tcp_from("127.0.0.2", server.address()).wire.take_rest(), b"");
    server.configure(&config("", "[http]\nallow = ['127.0.0.2']").http);
    assert_eq!(response(send("127.0.0.2", server.address(), "GET /healthz HTTP/1.0", &[])).0, 200);
}

#[test]
fn one_hosts_idle_connections_push_out_only_each_other() {
    let server = Plant::new("", "").serve();
    let mut idle: Vec<_> = (0..20).map(|_| Client::tcp_from("127.0.0.2", server.address()).wire).collect();
    let mut feed = send("127.0.0.1", server.address(), "GET /traffic HTTP/1.0", &[]);
    feed.expect(b"HTTP/1.0 200");
    idle.extend((0..80).map(|_| Client::tcp_from("127.0.0.2", server.address()).wire));
    for from in ["127.0.0.1", "127.0.0.2"] {
        assert_eq!(response(send(from, server.address(), "GET /metrics HTTP/1.0", &[])).0, 200);
    }
    // The server has dealt with all of them by now, so these were not closed for their slowness.
    assert!(idle[..60].iter_mut().all(Wire::is_closed));
    assert!(!feed.is_closed());
}

#[test]
fn a_header_that_is_too_long_or_never_ends_loses_its_connection() {
    let server = Plant::new("", "").serve();
    let mut slow = Client::tcp(server.address()).wire;
    slow.send(b"GET /metrics HTTP/1.1\r\nHost: ");
    let long = format!("X: {}", "x".repeat(17_000));
    assert_eq!(response(send("127.0.0.1", server.address(), "GET /metrics HTTP/1.1", &[&long])).0, 431);
    assert!(!String::from_utf8_lossy(&slow.take_rest()).contains("200 OK"));
}

#[test]
fn a_dropped_server_has_given_up_its_connections_and_its_address() {
    let plant = Plant::new("", "");
    // No other test binds this address, so none can take the port meanwhile.
    let listener = TcpListener::bind("127.0.0.77:0").unwrap();
    let server = Server::start(listener, &plant.config.http, plant.observer.clone()).unwrap();
    let address = server.address();
    let mut feed = send("127.0.0.1", address, "GET /traffic HTTP/1.0", &[]);
    feed.expect(b"HTTP/1.0 200");
    drop(server);
    feed.take_rest();
    // A child that another test is starting holds a copy of every descriptor for a moment.
    crate::support::eventually(|| TcpListener::bind(address).map_err(|error| error.to_string()));
}

#[test]
fn a_daemon_that_ran_out_of_descriptors_serves_again_without_spinning() {
    let port = Port::new();
    let mut limited = Command::new("sh");
    limited.args(["-c", "ulimit -n 30 && exec \"$@\"", "sh"]).arg(modgate().get_program());
    let gateway = Gateway::start_with(&crate::log::config(&port, ""), &mut limited);
    let _idle: Vec<_> = (0..30).map(|_| Client::tcp(gateway.http_address())).collect();
    gateway.await_log(&["http: cannot accept", "limit on open files"]);
    gateway.assert_does_not_spin();
    assert_eq!(gateway.get("/healthz").status, 200);
}

#[test]
fn a_scrape_has_a_larger_send_buffer_than_a_modbus_connection() {
    let slaves: String = (1..=247).map(|address| format!("slave.{address}.name = 'meter'\n")).collect();
    let buses: String = (1..=5).map(|bus| format!("[bus.line{bus}]\n{}\n{slaves}", Port::new().setting())).collect();
    let listener = "listener.plant = { bind = '127.0.0.1:0', buses = 'line1' }";
    let gateway = Gateway::start(&format!("http.bind = '127.0.0.1:0'\n{listener}\n{buses}"));
    // It reads nothing and has little room, so the scrape stays on the server's side.
    let client = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    client.set_recv_buffer_size(4096).unwrap();
    client.connect(&gateway.http_address().into()).unwrap();
    client.send(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let server = format!("0100007F:{:04X}", gateway.http_address().port());
    // What the kernel has taken for the client, from the column tx_queue of proc_net(5).
    let queued = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, _, _, queues, ..] if local == server => usize::from_str_radix(queues.split(':').next()?, 16).ok(),
        _ => None,
    };
    eventually(|| match std::fs::read_to_string("/proc/net/tcp").unwrap().lines().filter_map(queued).max() {
        Some(150_000..) => Ok(()),
        bytes => Err(format!("the kernel has taken {bytes:?} bytes")),
    });
}
