use std::fs;
use std::process::Command;

use rustix::process::Signal;

use crate::support::{Gateway, assert_mentions, eventually, modgate, run};

/// A gateway whose bus is down.
fn gateway(http: &str) -> Gateway {
    Gateway::start(&format!(
        "http = {{ bind = '127.0.0.1:0' {http} }}
         listener.plant.bind = '127.0.0.1:0'
         bus.line1.device = '/dev/serial/by-id/unplugged'"
    ))
}

fn health(gateway: &Gateway) -> Command {
    let mut command = modgate();
    command.args(["health", "--config"]).arg(gateway.config_file());
    command
}

fn health_by_flag(gateway: &Gateway) -> Command {
    let mut command = health(gateway);
    command.args(["--http", &gateway.http_address().to_string()]);
    command
}

#[test]
fn a_gateway_whose_bus_is_down_is_healthy_but_not_ready() {
    let gateway = gateway("");
    assert_eq!(run(&mut health_by_flag(&gateway)).with_status(0).stdout, "ok\n");
    assert_mentions(&run(health_by_flag(&gateway).arg("--ready")).with_status(1).stderr, &["line1", "no such device"]);
}

#[test]
fn the_address_comes_from_the_file_whatever_else_is_wrong_in_it() {
    let gateway = gateway("");
    fs::write(gateway.config_file(), format!("http.bind = '{}'\nbus.line1.baud = 'fast'", gateway.http_address()))
        .unwrap();
    run(&mut health(&gateway)).with_status(0);
}

#[test]
fn a_variable_overrides_even_a_broken_file_and_a_wildcard_means_loopback() {
    let gateway = gateway("");
    fs::write(gateway.config_file(), "[http").unwrap();
    run(&mut health(&gateway)).with_status(2);
    for wildcard in ["0.0.0.0", "[::]"] {
        let bind = format!("{wildcard}:{}", gateway.http_address().port());
        run(health(&gateway).env("MODGATE_HTTP__BIND", bind)).with_status(0);
    }
}

#[test]
fn the_flag_overrides_the_variable_and_no_http_is_a_mistake() {
    let gateway = gateway("");
    run(health_by_flag(&gateway).env("MODGATE_HTTP__BIND", "off")).with_status(0);
    assert_mentions(&run(health(&gateway).env("MODGATE_HTTP__BIND", "off")).with_status(2).stderr, &["HTTP is off"]);
    assert_mentions(&run(health(&gateway).args(["--http", "nonsense"])).with_status(2).stderr, &["--http"]);
}

#[test]
fn a_gateway_that_does_not_admit_loopback_tells_it_its_health_and_nothing_else() {
    let gateway = gateway(", allow = ['127.0.0.2']");
    run(&mut health_by_flag(&gateway)).with_status(0);
    assert_mentions(&run(health_by_flag(&gateway).arg("--ready")).with_status(1).stderr, &["allow"]);
    for path in ["/", "/metrics", "/readyz", "/status", "/traffic"] {
        assert_eq!(gateway.get(path).status, 403, "{path}");
    }
}

#[test]
fn a_gateway_that_hangs_is_unhealthy() {
    let gateway = gateway("");
    let mut health = health_by_flag(&gateway);
    gateway.signal(Signal::STOP);
    let status = format!("/proc/{}/status", gateway.id());
    eventually(|| {
        fs::read_to_string(&status).unwrap().contains("(stopped)").then_some(()).ok_or("it still runs".into())
    });
    let output = health.output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_mentions(&String::from_utf8_lossy(&output.stderr), &["did not answer"]);
}
