use std::net::TcpListener;
use std::process::Command;

use rustix::process::Signal;

use crate::support::{Client, Gateway, assert_mentions, eventually, modgate, run};

fn demo() -> Command {
    let mut command = modgate();
    command.args(["demo", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]);
    command
}

/// Asks until the answer comes, since a loaded machine can make the simulated slave miss its timeout.
fn ask(client: &mut Client, request: &[u8]) -> Vec<u8> {
    eventually(|| {
        let sent = client.send(1, request);
        Some(client.receive(&sent)).filter(|reply| reply[0] == request[0]).ok_or("only exceptions".into())
    })
}

#[test]
fn every_metric_moves() {
    let mut gateway = Gateway::spawn(&mut demo());
    let moving = [
        "requests_total result=ok",
        "requests_total result=exception",
        "requests_total result=no_response",
        "requests_total result=offline",
        "request_duration_seconds_sum",
        "queue_wait_seconds_sum",
        "slave_response_seconds_sum slave=2",
        "retries_total",
        "late_replies_total slave=2",
        "crc_errors_total slave=3",
        "timeouts_total slave=4",
        "exceptions_total code=2",
        "slave_info name=boiler",
        "slave_up slave=1",
        "bus_busy_seconds_total",
        "noise_bytes_total",
        "broadcasts_total",
        "shared_reads_total",
        "cache_hits_total",
        "blocks_total result=ok",
        "merged_reads_total slave=5",
        "priority_wait_seconds_sum",
        "connections",
        "connections_refused_total",
        "connections_closed_total",
    ];
    eventually(|| {
        let metrics = gateway.metrics();
        let still: Vec<_> = moving.iter().filter(|name| metrics.get(name).is_none_or(|value| value == 0.0)).collect();
        if still.is_empty() { Ok(()) } else { Err(format!("these have not moved: {still:?}")) }
    });
    gateway.await_metric("slave_up slave=4", 0);
    eventually(|| {
        let metrics = gateway.metrics();
        let has_gained = metrics.get("merge_saved_seconds_total") > metrics.get("merge_spent_seconds_total");
        if has_gained { Ok(()) } else { Err("merging has saved nothing".into()) }
    });
    gateway.signal(Signal::TERM);
    assert_mentions(&gateway.wait().with_status(0).stdout, &["one at a time", "s of wire time"]);
}

#[test]
fn a_visitors_write_outlasts_the_demos_own_traffic() {
    let gateway = Gateway::spawn(&mut demo());
    let (mut visitor, read) = (gateway.client(), [3, 0, 0, 0, 2]);
    assert_eq!(ask(&mut visitor, &read), [3, 4, 0, 100, 0, 101]);
    ask(&mut visitor, &[6, 0, 0, 0x12, 0x34]);
    let broadcasts = || gateway.metrics().get("broadcasts_total");
    let before = broadcasts();
    eventually(|| if broadcasts() > before { Ok(()) } else { Err("no further broadcast".into()) });
    assert_eq!(ask(&mut visitor, &read), [3, 4, 0x12, 0x34, 0, 101]);
}

#[test]
fn it_says_where_to_connect_and_sums_up_when_stopped() {
    let mut gateway = Gateway::spawn(&mut demo());
    let (connect, metrics) = (gateway.address("plant"), format!("http://{}/metrics", gateway.http_address()));
    gateway.signal(Signal::TERM);
    let stdout = gateway.wait().with_status(0).stdout;
    assert_mentions(&stdout, &[&format!("modgate read --connect {connect} "), &metrics, "boiler", "unanswered"]);
    assert_mentions(&stdout, &["on purpose", "scada", "exception 02"]);
}

#[test]
fn it_ends_by_itself_even_if_loopback_is_not_allowed() {
    run(demo().args(["--duration", "100ms", "--allow", "192.0.2.0/24"])).with_status(0);
}

#[test]
fn allow_turns_other_visitors_away() {
    let gateway = Gateway::spawn(demo().args(["--allow", "127.0.0.3"]));
    let _refused = gateway.client();
    gateway.await_metric("connections_refused_total listener=plant", 1);
    ask(&mut Client::tcp_from("127.0.0.3", gateway.address("plant")), &[3, 0, 0, 0, 1]);
}

#[test]
fn an_address_in_use_is_named() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let stderr = run(modgate().args(["demo", "--http", "off", "--listen", &address])).with_status(1).stderr;
    assert_mentions(&stderr, &[&address, "address in use"]);
}
