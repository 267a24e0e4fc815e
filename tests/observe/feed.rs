//! The traffic feed, and who may read it.

use modgate::observe::traffic::{Item, Line, Reader};
use serde_json::Value;

use crate::http::{response, send};
use crate::plant::{MS, Plant, SECOND, client, config, frame, read};
use crate::support::{assert_mentions, pdu};

/// How many were lost, and the others.
pub fn drain(reader: &mut Reader) -> (u64, Vec<Line>) {
    let (mut lost, mut lines) = (0, Vec::new());
    for item in std::iter::repeat_with(|| reader.read()).take_while(|items| !items.is_empty()).flatten() {
        match item {
            Item::Lost { lost: more } => lost += more,
            Item::Line(line) => lines.push(*line),
        }
    }
    (lost, lines)
}

/// One read that two clients share, one write, and one of each fault.
pub fn mixed_traffic(plant: &mut Plant) {
    plant.slaves(|heard| match heard.address {
        2 => heard.answer_with(&pdu::exception(&heard.pdu, 2)),
        3 => heard.answer_damaged(),
        4 => heard.answer_after(600 * MS),
        _ => heard.answer_with(if heard.pdu[0] == 3 { &[3, 2, 0x12, 0x34] } else { &heard.pdu }),
    });
    plant.send(&client(1), 1, &read(7));
    plant.send(&client(2), 1, &read(7));
    plant.settle();
    [1, 2, 3, 4, 255].into_iter().for_each(|unit| plant.ask(unit, &pdu::write(5, 9)));
    plant.inject(300 * MS, vec![0xF1, 0xF2]);
    plant.inject(500 * MS, frame(9, &read(0)));
    plant.wait(SECOND);
}

#[test]
fn every_frame_and_every_answer_of_the_gateway_is_a_line() {
    let mut plant = Plant::new("", "");
    let mut reader = plant.observer.traffic();
    mixed_traffic(&mut plant);
    let (lost, lines) = drain(&mut reader);
    let told: Vec<_> =
        lines.iter().map(|line| format!("{} {}: {}", line.event, line.slave.unwrap_or(0), line.text)).collect();
    let failed = "write register 5 = 9: exception 0B (gateway target device failed to respond)";
    assert_eq!(
        told,
        [
            "request 1: read holding registers 7",
            "reply 1: values 4660",
            "shared 1: unit 1, read holding registers 7: values 4660",
            "request 1: write register 5 = 9",
            "reply 1: acknowledged",
            "request 2: write register 5 = 9",
            "exception 2: exception 02 (illegal data address)",
            "request 3: write register 5 = 9",
            "damaged 3: a reply with a wrong checksum",
            &format!("no_response 3: unit 3, {failed}"),
            "request 4: write register 5 = 9",
            "timeout 4: no reply to write register 5 = 9",
            &format!("no_response 4: unit 4, {failed}"),
            "no_path 0: unit 255, write register 5 = 9: exception 0A (gateway path unavailable)",
            "late 4: acknowledged",
            "noise 0: 2 bytes in no frame",
            "foreign_request 9: read holding registers 0",
        ]
    );
    let reply = &lines[1];
    assert_eq!((reply.frame.as_deref(), reply.pdu.as_deref()), (Some("01 03 02 12 34 b5 33"), Some("03 02 12 34")));
    assert_eq!((reply.client.as_deref(), reply.latency_seconds, lost), (Some("10.0.0.1:4000"), Some(0.00901), 0));
    assert!(lines.is_sorted_by_key(|line| &line.time));
}

#[test]
fn what_comes_behind_a_reply_in_one_read_stands_behind_it() {
    let mut plant = Plant::new("", "");
    plant.slaves(|_| vec![(5 * MS, [1, 8].map(|address| frame(address, &[3, 2, 0, 0])).concat())]);
    plant.ask(1, &read(0));
    let events: Vec<_> = plant.status().traffic.unwrap().into_iter().map(|line| line.event).collect();
    assert_eq!(events, ["request", "reply", "foreign_reply"]);
}

#[test]
fn a_slow_reader_is_told_exactly_how_many_lines_it_lost() {
    let mut plant = Plant::new("", "");
    let mut slow = plant.observer.traffic();
    (0..3000).for_each(|register| plant.ask(1, &read(register)));
    let (lost, lines) = drain(&mut slow);
    assert_eq!((lost, lines.len()), (6000 - 4096, 4096));
    assert_eq!(lines[4094].text, "read holding registers 2999");
    drop(slow);
    assert_eq!(plant.status().traffic.unwrap().len(), 40);
}

#[test]
fn traffic_is_only_for_allowed_hosts_and_never_for_a_foreign_page() {
    let mut plant = Plant::new("", "[http]\ntraffic_allow = ['127.0.0.1']");
    plant.ask(1, &read(0));
    let server = plant.serve();
    let cases: [(&str, &[&str], Option<&str>); 10] = [
        ("127.0.0.1", &["Host: 127.0.0.1:9502"], None),
        ("127.0.0.1", &["Host: [::1]:9502"], None),
        ("127.0.0.1", &["Host: LocalHost:80", "Origin: http://LocalHost:80", "Sec-Fetch-Site: same-origin"], None),
        ("127.0.0.2", &["Host: 127.0.0.1"], Some("add \"127.0.0.2\" to traffic_allow")),
        ("127.0.0.1", &["Host: rebound.example:9502"], Some("not under a name")),
        ("127.0.0.1", &["Host: 127.0.0.1.rebound.example"], Some("not under a name")),
        ("127.0.0.1", &["Host: localhost", "Origin: http://other.example"], Some("another site")),
        ("127.0.0.1", &["Host: localhost:9502", "Origin: http://localhost:8080"], Some("another site")),
        ("127.0.0.1", &["Host: localhost", "Origin: null"], Some("another site")),
        ("127.0.0.1", &["Host: localhost", "Sec-Fetch-Site: cross-site"], Some("another site")),
    ];
    for (from, headers, refusal) in cases {
        let mut feed = send(from, server.address(), "GET /traffic HTTP/1.1", headers);
        match refusal {
            None => feed.expect(b"HTTP/1.1 200"),
            Some(why) => assert_mentions(&response(feed).1, &["HTTP/1.1 403", why]),
        }
        let (_, text) = response(send(from, server.address(), "GET /status HTTP/1.1", headers));
        let status: Value = serde_json::from_str(text.split_once("\r\n\r\n").unwrap().1).unwrap();
        assert_eq!(status["traffic"].as_array().map(Vec::len), refusal.is_none().then_some(2), "{headers:?}");
        assert_eq!(status["buses"][0]["name"], "line1");
    }
}

#[test]
fn by_default_no_private_network_may_read_it() {
    let http = config("", "").http;
    let may_read = |address: &str| http.traffic_allow.contains(address.parse().unwrap());
    assert_eq!(["127.0.0.1", "::1", "10.0.0.1", "192.168.1.1"].map(may_read), [true, true, false, false]);
}

#[test]
fn a_reload_that_takes_the_permission_away_ends_the_feed() {
    let server = Plant::new("", "").serve();
    let mut feed = send("127.0.0.2", server.address(), "GET /traffic HTTP/1.0", &[]);
    feed.expect(b"HTTP/1.0 200");
    server.configure(&config("", "[http]\ntraffic_allow = ['127.0.0.1']").http);
    feed.take_rest();
}

#[test]
fn the_echo_probe_is_in_the_feed_and_not_in_the_audit_log() {
    // With `share_reads = false` the probe is FC17, which is no read.
    for (bus, probe) in [("", "read holding registers 5"), ("share_reads = false", "report server id")] {
        let mut plant = Plant::new("audit = true", bus);
        let mut reader = plant.observer.traffic();
        plant.slaves(|heard| if heard.pdu == [17] { heard.answer_with(&[17, 1, 9]) } else { heard.answer() });
        plant.ask(1, &pdu::write(5, 9));
        let lines = drain(&mut reader).1;
        let events: Vec<_> = lines.iter().map(|line| &*line.event).collect();
        assert_eq!((events, &*lines[0].text), (vec!["echo_probe", "reply", "request", "reply"], probe));
        assert!(lines.iter().all(|line| !line.fault));
        let [audited] = &plant.log("audit: ")[..] else { panic!("not one line") };
        assert_mentions(audited, &["function 6 (write 5): ok"]);
    }
}
