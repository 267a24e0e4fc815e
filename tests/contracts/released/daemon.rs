//! What a running gateway offers: routes, metrics, status, the traffic feed and the JSON log.

use std::net::SocketAddr;

use modgate::observe::traffic::Item;

use super::names::Names;
use crate::authority::Authority;
use crate::setup::{DEAD, Plant, listener};
use crate::support::pdu::{NO_PATH, NO_RESPONSE, REFUSED, exception, read, write};
use crate::support::{Client, Process, Wire, eventually, modgate, run};

const BUS: &str = "slave.1.name = 'boiler'\nslave.1.cache = '1h'\nlate_window = '0s'\noffline_after = 0";
const UNROUTED: u8 = 255;

/// A gateway with a JSON log, and a read-only TLS listener called `secure` beside `plant`.
fn start(authority: &Authority) -> Plant {
    let secure = listener("secure", &format!("{}\naudit = true\nread_only = true", authority.setting()));
    let rest = format!("{secure}[log]\nformat = 'json'\n");
    Plant::with_config(|port| Plant::config(port, "audit = true", BUS) + &rest)
}

/// Brings about every metric family and every field. The last request is the only one that is denied.
fn exercise(plant: &mut Plant, authority: &Authority) {
    plant.exchange(1, &write(5, 9));
    plant.exchange(1, &read(0));
    let cached = plant.client.send(1, &read(0));
    plant.client.expect_answer(&cached);
    plant.exchange_with(2, &write(5, 9), &exception(&write(5, 9), 2));
    plant.begin(0, &write(5, 9));
    let damaged = plant.client.send(3, &read(0));
    plant.line.answer_damaged(3, &read(0));
    plant.client.expect_exception(&damaged, NO_RESPONSE);
    for _ in 0..4 {
        plant.time_out(DEAD, &read(0));
        plant.exchange(2, &read(0));
        plant.client.is_refused(UNROUTED, &read(0), NO_PATH);
    }
    let mut viewer = authority.client(Some("viewer")).connect(plant.gateway.address("secure"));
    viewer.is_refused(1, &write(5, 9), REFUSED);
    plant.gateway.await_metric("requests_total result=denied", 1);
}

fn exercised() -> Plant {
    let authority = Authority::new();
    let mut plant = start(&authority);
    exercise(&mut plant, &authority);
    plant
}

fn request(server: SocketAddr, method: &str, path: &str) -> Wire {
    let mut wire = Client::tcp(server).wire;
    wire.send(format!("{method} {path} HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n").as_bytes());
    wire
}

fn take_until(wire: &mut Wire, end: &str) -> String {
    let mut bytes = Vec::new();
    while !bytes.ends_with(end.as_bytes()) {
        bytes.extend(wire.take(1));
    }
    String::from_utf8(bytes).unwrap()
}

#[test]
fn every_route_is_kept() {
    let plant = Plant::start("", "");
    plant.gateway.await_metric("bus_up", 1);
    let mut names = Names::default();
    for path in ["/", "/healthz", "/icon.svg", "/metrics", "/page.css", "/page.js", "/readyz", "/status", "/traffic"] {
        for method in ["GET", "HEAD"] {
            let head = take_until(&mut request(plant.gateway.http_address(), method, path), "\r\n\r\n").to_lowercase();
            let status = head.split(' ').nth(1).unwrap();
            let media_type = head.lines().find_map(|line| line.strip_prefix("content-type: ")).unwrap();
            names.add(format!("{method} {path} {status} {media_type}"));
        }
    }
    names.assert_includes_released("routes");
}

#[test]
fn every_metric_keeps_its_name_type_and_labels() {
    let mut names = Names::default();
    names.add_metrics(&exercised().gateway.metrics().0);
    names.assert_includes_released("metrics");
}

#[test]
fn every_field_of_the_status_is_kept() {
    let plant = exercised();
    let address = plant.gateway.http_address().to_string();
    let printed = run(modgate().args(["status", "--json", "--http", &address])).stdout;
    for json in [plant.gateway.get("/status").body, printed] {
        let mut names = Names::default();
        names.add_json(&json);
        names.assert_includes_released("status");
    }
}

#[test]
fn every_field_of_the_traffic_feed_is_kept() {
    let authority = Authority::new();
    let mut plant = start(&authority);
    let mut feed = request(plant.gateway.http_address(), "GET", "/traffic");
    take_until(&mut feed, "\r\n\r\n");
    exercise(&mut plant, &authority);
    let mut names = Names::default();
    names.add_json(&(take_until(&mut feed, "\"denied\"") + &take_until(&mut feed, "\n")));
    // How much a reader must lag to lose lines depends on the kernel's buffers.
    names.add_json(&serde_json::to_string(&Item::Lost { lost: 1 }).unwrap());
    names.assert_includes_released("traffic");
}

#[test]
fn every_field_that_monitor_prints_is_kept() {
    let mut plant = Plant::start("", "");
    let address = plant.gateway.http_address().to_string();
    let monitor = Process::spawn(modgate().args(["monitor", "--json", "--http", &address]));
    // It may have connected in the middle of the first transaction that it shows.
    eventually(|| {
        plant.exchange(1, &read(0));
        (monitor.output().lines().count() >= 2).then_some(()).ok_or("monitor shows no transaction".into())
    });
    let mut names = Names::default();
    names.add_json(&monitor.output());
    names.assert_includes_released("monitor");
}

#[test]
fn every_field_of_the_json_log_is_kept() {
    let authority = Authority::new();
    let mut plant = start(&authority);
    exercise(&mut plant, &authority);
    plant.gateway.await_log(&["\"finding\"", "slave_silent"]);
    plant.gateway.await_log(&["\"finding\"", "no_route"]);
    overflow_the_log(&mut plant);
    let mut names = Names::default();
    names.add_json(&plant.gateway.log());
    names.assert_includes_released("log");
}

fn overflow_the_log(plant: &mut Plant) {
    let http = plant.gateway.http_address();
    let scrape = || String::from_utf8(request(http, "GET", "/metrics").take_rest()).unwrap();
    let blocked = plant.gateway.block_log();
    // Refusals get only a share of the daemon's time, so this is bounded by their number and not by the clock.
    let has_overflowed = (0..40).any(|_| {
        for _ in 0..500 {
            plant.client.is_refused(UNROUTED, &write(5, 9), NO_PATH);
        }
        !scrape().contains("\nmodgate_log_lines_lost_total 0\n")
    });
    assert!(has_overflowed, "no line is lost");
    drop(blocked);
    plant.gateway.await_log(&["lost ", " of the log"]);
}
