//! The HTTP server is read-only, and has limits.

use std::time::Duration;

use crate::setup::Plant;
use crate::support::pdu::read;
use crate::support::{Client, assert_mentions, eventually};

#[test]
fn each_route_answers_while_the_bus_is_busy() {
    let mut plant = Plant::start("", "");
    let blocker = plant.occupy();
    let routes = [
        ("/metrics", "text/plain"),
        ("/healthz", "text/plain"),
        ("/readyz", "text/plain"),
        ("/status", "application/json"),
        ("/", "text/html"),
    ];
    for (path, content_type) in routes {
        let response = plant.gateway.get(path);
        assert_eq!(response.status, 200, "{path}");
        assert_mentions(&response.head, &[content_type]);
    }
    let status: serde_json::Value = serde_json::from_str(&plant.gateway.get("/status").body).unwrap();
    assert_mentions(&status.to_string(), &["line1", "plant"]);
    plant.release(blocker);
}

#[test]
fn other_paths_and_methods_are_refused() {
    let plant = Plant::start("", "");
    assert_eq!(plant.gateway.get("/nothing").status, 404);
    for method in ["POST", "PUT", "DELETE"] {
        assert_eq!(plant.gateway.http(&format!("{method} /metrics")).status, 405);
    }
}

#[test]
fn an_address_outside_allow_gets_no_page() {
    let plant =
        Plant::with_config(|port| Plant::config(port, "", "").replace("[http]", "[http]\nallow = ['127.0.0.1']"));
    let mut outsider = Client::tcp_from("127.0.0.9", plant.gateway.http_address()).wire;
    outsider.offer(b"GET /metrics HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n\r\n", Duration::ZERO);
    assert!(!String::from_utf8_lossy(&outsider.take_rest()).contains("modgate_"));
    plant.gateway.await_log(&["127.0.0.9", "allow"]);
    assert_eq!(plant.gateway.get("/metrics").status, 200);
}

#[test]
fn a_header_that_is_too_long_or_never_ends_closes_its_connection() {
    let plant = Plant::start("", "");
    let [mut slow, mut long] = [(); 2].map(|()| Client::tcp(plant.gateway.http_address()).wire);
    slow.send(b"GET /metrics HTTP/1.1\r\n");
    let request = format!("GET /metrics HTTP/1.1\r\nHost: 127.0.0.1\r\nCookie: {}\r\n\r\n", "x".repeat(200_000));
    long.offer(request.as_bytes(), Duration::from_millis(100));
    for mut wire in [long, slow] {
        assert!(!wire.take_rest().starts_with(b"HTTP/1.1 200"));
    }
}

#[test]
fn idle_http_connections_are_bounded_and_stop_neither_a_scrape_nor_the_bus() {
    let mut plant = Plant::start("", "");
    let before = plant.gateway.descriptors();
    let address = plant.gateway.http_address();
    let flood: Vec<_> = (0..120).map(|_| Client::tcp_from("127.0.0.2", address)).collect();
    plant.exchange(1, &read(0));
    eventually(|| {
        let mut probe = Client::tcp(address).wire;
        probe.offer(b"GET /healthz HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n\r\n", Duration::ZERO);
        probe.take_rest().starts_with(b"HTTP/1.1 200").then_some(()).ok_or("locked out".into())
    });
    assert!(plant.gateway.descriptors() < before + flood.len());
}
