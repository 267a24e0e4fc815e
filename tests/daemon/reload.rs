//! A changed file is applied with no connection dropped and no request lost or repeated.

use std::net::TcpListener;

use rustix::process::Signal;

use crate::scheduling::take_offline;
use crate::setup::{DEAD, Plant, bus, listener, serial_line};
use crate::support::pdu::{NO_PATH, NO_RESPONSE, REFUSED, read, write};
use crate::support::{Client, Framing, Port, assert_mentions, eventually};

impl Plant {
    #[track_caller]
    pub fn reload(&self, listener: &str, bus: &str) {
        self.gateway.reload(&Self::config(&self.port, listener, bus));
    }
}

#[test]
fn sighup_applies_the_file_to_open_connections() {
    let mut plant = Plant::start("", "");
    plant.exchange(1, &write(1, 1));
    plant.gateway.rewrite(&Plant::config(&plant.port, "read_only = true", "slave.7.name = 'boiler'"));
    plant.gateway.signal(Signal::HUP);
    plant.gateway.await_metric("slave_info name=boiler", 1);
    plant.gateway.await_log(&["reloaded"]);
    plant.client.is_refused(1, &write(1, 1), REFUSED);
    plant.exchange(1, &read(0));
}

#[test]
fn what_is_on_the_wire_or_queued_is_carried_through_and_the_port_stays_open() {
    let mut plant = Plant::start("", "");
    let on_the_wire = plant.begin(1, &write(1, 1));
    let queued = plant.client.send(1, &write(1, 2));
    plant.await_queue(1);
    plant.reload("weight = 2", "retries = 2\nslave.1.pause = '1ms'");
    plant.finish(&on_the_wire);
    plant.line.expect(1, &queued.pdu);
    plant.finish(&queued);
    plant.assert_nothing_else_is_sent();
    assert_eq!(plant.gateway.log_lines(&["bus line1: opened"]).len(), 1);
}

#[test]
fn reloads_under_traffic_lose_and_repeat_no_request() {
    let mut plant = Plant::start("", "units = '1-10'");
    let (spare, _spare_line) = serial_line();
    // Its name sorts first, so that the other bus changes its place in the list.
    let more = listener("extra", "") + &bus("a", &[&spare.setting(), "units = '100'"]);
    for round in 0..60 {
        let config = Plant::config(&plant.port, "", &format!("units = '1-10'\nretries = {}", round % 3));
        plant.gateway.rewrite(&if round % 2 == 0 { config + &more } else { config });
        let mut sent = vec![plant.client.send(1, &write(round, 0))];
        plant.gateway.signal(Signal::HUP);
        sent.extend((1..5).map(|value| plant.client.send(1, &write(round, value))));
        for sent in &sent {
            plant.line.answer(1, &sent.pdu);
            plant.client.expect_answer(sent);
        }
    }
    plant.gateway.await_metrics(&[("requests_total", 300), ("attempts_total", 300), ("connections_closed_total", 0)]);
}

#[test]
fn a_bus_and_a_listener_come_and_go() {
    let mut plant = Plant::start("", "units = '1-10'");
    let (port, mut line) = serial_line();
    let without = Plant::config(&plant.port, "", "units = '1-10'");
    let with = [without.clone(), listener("extra", ""), bus("line2", &[&port.setting(), "units = '100'"])].concat();
    plant.client.is_refused(100, &read(0), NO_PATH);
    plant.gateway.reload(&with);
    plant.gateway.await_metric("bus_up bus=line2", 1);
    plant.client.exchange(&mut line, 100, &read(0));
    let mut visitor = Client::tcp(plant.gateway.address("extra"));
    visitor.exchange(&mut plant.line, 1, &read(0));

    plant.gateway.reload(&without);
    visitor.wire.expect_closed();
    plant.client.is_refused(100, &read(0), NO_PATH);
    plant.exchange(1, &read(0));
    eventually(|| {
        plant.gateway.metrics().get("bus_up bus=line2").map_or(Ok(()), |_| Err("line2 is still there".into()))
    });
    assert_eq!(plant.gateway.get("/readyz").status, 200);
    assert_eq!(plant.gateway.get("/healthz").status, 200);
}

#[test]
fn a_bus_that_goes_first_serves_what_it_had_taken() {
    let (port, mut line) = serial_line();
    let leaving = bus("line2", &[&port.setting(), "units = '100'"]);
    let mut plant = Plant::with_config(|port| Plant::config(port, "", "units = '1-10'") + &leaving);
    let [on_the_wire, queued] = [1, 2].map(|value| plant.client.send(100, &write(1, value)));
    line.expect(100, &on_the_wire.pdu);
    plant.await_queue(1);
    plant.reload("", "units = '1-10'");
    plant.client.is_refused(100, &write(1, 3), NO_PATH);
    line.reply(100, &on_the_wire.pdu);
    line.answer(100, &queued.pdu);
    plant.client.expect_answer(&on_the_wire);
    plant.client.expect_answer(&queued);
    plant.assert_no_other_reply();
    plant.gateway.signal(Signal::TERM);
    plant.gateway.wait().with_status(0);
    line.wire.assert_nothing_came();
}

#[test]
fn a_bus_moves_to_another_port_or_framing() {
    let mut plant = Plant::start("", "");
    plant.exchange(1, &read(0));
    plant.reload("", "framing = 'ascii'\nbaud = 9600");
    plant.line.framing = Framing::Ascii;
    plant.exchange(1, &read(0));
    assert_mentions(&plant.gateway.get("/status").body, &["tty at 9600 7E1"]);

    let (port, mut line) = serial_line();
    plant.gateway.reload(&Plant::config(&port, "", ""));
    plant.gateway.await_log(&["bus line1: opened", port.path().to_str().unwrap()]);
    plant.client.exchange(&mut line, 1, &read(0));
    plant.gateway.await_metric("attempts_total slave=1", 3);
}

#[test]
fn a_renamed_bus_and_listener_keep_their_port_and_address() {
    // No other test binds this address, so nothing takes the port meanwhile.
    let mut plant = Plant::start("bind = '127.0.0.78:0'", "");
    let address = plant.gateway.address("plant");
    let config = Plant::config(&plant.port, &format!("bind = '{address}'"), "");
    plant.gateway.reload(&config.replace("bus.line1", "bus.north").replace("listener.plant", "listener.scada"));
    plant.gateway.await_metric("bus_up bus=north", 1);
    Client::tcp(address).exchange(&mut plant.line, 1, &read(0));
    plant.gateway.await_metric("requests_total listener=scada bus=north", 1);
}

#[test]
fn counters_and_slave_health_carry_over() {
    let mut plant = Plant::start("", "");
    take_offline(&mut plant);
    plant.reload("", "retries = 2");
    plant.gateway.await_metrics(&[("slave_up slave=20", 0), ("timeouts_total", 3), ("requests_total result=ok", 3)]);
    eventually(|| {
        plant.client.is_refused(DEAD, &read(0), NO_RESPONSE);
        plant.gateway.metrics().get("requests_total result=offline").filter(|n| *n > 0.0).ok_or("not offline".into())
    });
    assert!(plant.gateway.metrics().get("timeouts_total") < Some(6.0), "its health was learned anew");
}

#[test]
fn the_wait_for_a_missing_reply_carries_over() {
    let mut plant = Plant::start("", "slave.1.timeout = '50ms'\nlate_window = '40s'");
    plant.time_out(1, &read(0));
    plant.reload("", "late_window = '40s'");
    expect_hold_until_the_late_reply(&mut plant);
}

#[test]
fn a_narrowed_allow_closes_the_connections_that_it_excludes_and_drops_their_requests() {
    let mut plant = Plant::start("", "");
    let blocker = plant.occupy();
    let mut excluded = Client::tcp_from("127.0.0.9", plant.gateway.address("plant"));
    excluded.send(1, &write(1, 1));
    plant.await_queue(1);
    plant.reload("allow = ['127.0.0.1']", "");
    excluded.wire.take_rest();
    plant.await_queue(0);
    plant.release(blocker);
    plant.exchange(1, &read(0));
    Client::tcp_from("127.0.0.9", plant.gateway.address("plant")).wire.expect_closed();
}

#[test]
fn a_changed_route_does_not_answer_from_the_old_slaves_cache() {
    let mut plant = Plant::start("aliases = { 255 = 1 }", "cache = '30s'");
    plant.client.exchange_as(255, &mut plant.line, 1, &read(0));
    plant.reload("aliases = { 255 = 2 }", "cache = '30s'");
    plant.client.exchange_as(255, &mut plant.line, 2, &read(0));
    plant.reload("", "");
    plant.exchange(2, &read(0));
}

#[test]
fn a_bus_that_moves_to_another_device_does_not_answer_from_the_old_ones_cache() {
    let mut plant = Plant::start("", "cache = '30s'");
    plant.exchange(1, &read(0));
    let (port, mut line) = serial_line();
    plant.gateway.reload(&Plant::config(&port, "", "cache = '30s'"));
    plant.gateway.await_log(&["bus line1: opened", port.path().to_str().unwrap()]);
    plant.client.exchange(&mut line, 1, &read(0));
}

#[test]
fn a_queued_write_gets_0a_when_two_buses_swap_ports() {
    let (other_port, mut other_line) = serial_line();
    let config = |first: &Port, second: &Port| {
        Plant::config(first, "", "units = '1-10'") + &bus("line2", &[&second.setting(), "units = '100'"])
    };
    let mut plant = Plant::with_config(|port| config(port, &other_port));
    let blocker = plant.occupy();
    let queued = plant.client.send(1, &write(1, 1));
    plant.await_queue(1);
    plant.gateway.reload(&config(&other_port, &plant.port));
    plant.release(blocker);
    plant.client.expect_exception(&queued, NO_PATH);
    plant.client.exchange(&mut other_line, 1, &write(1, 2));
    plant.exchange(100, &read(0));
}

#[test]
fn the_log_level_changes() {
    let mut plant = Plant::start("", "");
    plant.gateway.reload(&format!("[log]\nlevel = 'debug'\n{}", Plant::config(&plant.port, "", "")));
    plant.exchange(1, &read(0xABCD));
    plant.gateway.await_line("the frame", |line| line.to_lowercase().replace(' ', "").contains("0103abcd"));
}

#[test]
fn a_bad_file_leaves_the_old_configuration_running_and_shows() {
    let mut plant = Plant::start("", "");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let in_use = listener("extra", &format!("bind = '{}'", taken.local_addr().unwrap()));
    let bad_files = [
        (Some(Plant::config(&plant.port, "read_only = true", "baudrate = 9600")), "baudrate"),
        (Some(Plant::config(&plant.port, "read_only = true", "") + &in_use), "in use"),
        (Some(String::new()), "modgate.toml"),
        (None, "modgate.toml"),
    ];
    for (file, cause) in bad_files {
        match file {
            Some(config) => plant.gateway.rewrite(&config),
            None => std::fs::remove_file(plant.gateway.config_file()).unwrap(),
        }
        let failed = plant.gateway.try_reload();
        assert!(!failed.status.success(), "{cause}");
        assert_mentions(&failed.stderr, &[cause]);
        plant.gateway.await_log(&[cause]);
        plant.gateway.await_metric("config_last_reload_successful", 0);
        plant.exchange(1, &write(1, 1));

        plant.reload("", "");
        plant.gateway.await_metric("config_last_reload_successful", 1);
    }
}

#[test]
fn a_listener_and_the_http_server_move_and_open_connections_stay() {
    let mut plant = Plant::start("", "");
    plant.exchange(1, &read(0));
    plant.gateway.reload(&Plant::config(&plant.port, "", "").replace("127.0.0.1:0", "127.0.0.80:0"));
    plant.gateway.await_log(&["listener plant: listening on 127.0.0.80"]);
    plant.gateway.await_log(&["http: listening on 127.0.0.80"]);
    plant.exchange(1, &read(0));
    plant.assert_nothing_else_is_sent();
    plant.gateway.await_metric("requests_total", 4);
}

#[test]
fn a_new_idle_timeout_applies_to_open_connections() {
    let mut plant = Plant::start("", "");
    plant.exchange(1, &read(0));
    plant.reload("idle_timeout = '100ms'", "");
    plant.client.wire.expect_closed();
}

#[test]
fn the_wait_for_a_missing_reply_outlasts_a_reload_that_reopens_the_same_line() {
    let mut plant = Plant::start("", "slave.1.timeout = '50ms'\nlate_window = '40s'");
    plant.time_out(1, &read(0));
    let other_name = plant.port.path().with_file_name("by-id");
    std::os::unix::fs::symlink(plant.port.path(), &other_name).unwrap();
    plant.gateway.reload(&Plant::config(&plant.port, "", "late_window = '40s'").replace("/tty'", "/by-id'"));
    plant.gateway.await_log(&["bus line1: opened", "by-id"]);
    expect_hold_until_the_late_reply(&mut plant);
}

/// Slave 1 has left `read(0)` unanswered.
fn expect_hold_until_the_late_reply(plant: &mut Plant) {
    let held = plant.client.send(1, &read(50));
    plant.await_queue(1);
    plant.assert_nothing_else_is_sent();
    plant.line.reply(1, &read(0));
    plant.line.answer(1, &held.pdu);
    plant.client.expect_answer(&held);
}

#[test]
fn a_queued_write_does_not_follow_a_symbolic_link_that_now_leads_to_another_port() {
    let mut plant = Plant::start("", "");
    let (other_port, mut other_line) = serial_line();
    let blocker = plant.occupy();
    let queued = plant.client.send(1, &write(1, 1));
    plant.await_queue(1);
    std::fs::remove_file(plant.port.path()).unwrap();
    std::os::unix::fs::symlink(other_port.path(), plant.port.path()).unwrap();
    plant.reload("", "");
    plant.client.expect_exception(&queued, NO_PATH);
    plant.release(blocker);
    plant.client.exchange(&mut other_line, 1, &read(0));
}
