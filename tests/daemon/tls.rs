//! Modbus/TCP Security on listeners and buses.

use std::net::SocketAddr;
use std::time::Duration;

use tokio_rustls::rustls::ALL_VERSIONS;

use crate::authority::Authority;
use crate::setup::{Plant, await_service, listener};
use crate::startup::run_on_file;
use crate::support::pdu::{NO_PATH, REFUSED, read, write};
use crate::support::{Client, Framing, Port, Sent, assert_mentions, hex, modgate};
use crate::upstream::{gateway_to, tcp_server};

const OPERATORS_WRITE: &str = "rule = [{ functions = ['read'] }, { functions = ['write'], roles = ['operator'] }]";

fn config(port: &Port, authority: &Authority, settings: &str) -> String {
    Plant::config(port, "", "") + &listener("secure", &format!("{}\n{settings}", authority.setting()))
}

fn secured(settings: &str) -> (Plant, Authority, SocketAddr) {
    let authority = Authority::new();
    let plant = Plant::with_config(|port| config(port, &authority, settings));
    let address = plant.gateway.address("secure");
    (plant, authority, address)
}

#[test]
fn the_role_in_a_certificate_decides_what_its_client_may_do() {
    let (mut plant, authority, address) = secured(&format!("audit = true\n{OPERATORS_WRITE}"));
    for role in [Some("viewer"), Some("Operator"), Some("operator2"), None] {
        let mut client = authority.client(role).connect(address);
        client.is_refused(1, &write(1, 1), REFUSED);
        client.exchange(&mut plant.line, 1, &read(0));
    }
    authority.client(Some("operator")).connect(address).exchange(&mut plant.line, 1, &write(77, 2));
    plant.gateway.await_log(&["audit", "operator", "write 77"]);
}

#[test]
fn the_role_survives_session_resumption() {
    let (mut plant, authority, address) = secured(OPERATORS_WRITE);
    for version in ALL_VERSIONS {
        let [operator, viewer] =
            ["operator", "viewer"].map(|role| authority.client_with(Some(authority.issue(Some(role), 2100)), version));
        for resumed in [false, true] {
            let [mut writer, mut reader] = [&operator, &viewer].map(|client| client.handshake(address).unwrap());
            assert_eq!([writer.resumed, reader.resumed], [resumed; 2], "{version:?}");
            writer.client.exchange(&mut plant.line, 1, &write(1, 1));
            reader.client.is_refused(1, &write(1, 1), REFUSED);
        }
    }
}

#[test]
fn no_certificate_an_expired_one_another_authoritys_and_plain_modbus_are_refused() {
    let (mut plant, authority, address) = secured("");
    let request = Framing::Mbap.encode(1, 1, &write(1, 1));
    for version in ALL_VERSIONS {
        for identity in [None, Some(authority.issue(None, 2001)), Some(Authority::new().issue(None, 2100))] {
            if let Ok(mut handshake) = authority.client_with(identity, version).handshake(address) {
                handshake.client.wire.offer(&request, Duration::ZERO);
                handshake.client.wire.expect_closed();
            }
        }
    }
    let mut plain = Client::tcp(address);
    plain.wire.send(&request);
    plain.wire.take_rest();
    plant.gateway.await_metric("connections_refused_total listener=secure", 7);
    plant.assert_nothing_else_is_sent();
    for cause in ["no certificate", "expired", "another authority", "not TLS"] {
        plant.gateway.await_log(&["secure", "127.0.0.1", cause]);
    }
    plant.gateway.await_log(&["finding: listener secure: 127.0.0.1 fails its TLS handshakes"]);
}

#[test]
fn unfinished_handshakes_are_limited_and_never_push_out_a_working_client() {
    let (mut plant, authority, address) = secured("max_connections = 2");
    let mut working = authority.client(None).connect(address);
    working.exchange(&mut plant.line, 1, &read(0));
    let before = plant.gateway.descriptors();
    let mut stalled: Vec<_> = (0..120).map(|_| Client::tcp_from("127.0.0.2", address).wire).collect();
    for wire in &mut stalled {
        wire.offer(&hex("16 0301 0200 01"), Duration::ZERO);
    }

    authority.client(None).connect(address).exchange(&mut plant.line, 1, &read(0));
    assert!(plant.gateway.descriptors() < before + stalled.len());
    for wire in &mut stalled {
        wire.take_rest();
    }
    working.exchange(&mut plant.line, 1, &read(0));
}

#[test]
fn a_reload_picks_up_a_renewed_certificate_and_keeps_the_connections() {
    const EXPIRY: &str = "certificate_expiry_timestamp_seconds";
    let (mut plant, authority, address) = secured("");
    let expiry = |plant: &Plant| -> Vec<f64> {
        let metrics = plant.gateway.metrics();
        let own = metrics.series(EXPIRY).filter(|line| line.contains("gateway.pem"));
        own.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect()
    };
    let mut earlier = authority.client(None).connect(address);
    earlier.exchange(&mut plant.line, 1, &read(0));
    assert_eq!(expiry(&plant), [4_102_444_800.0]);

    let renewed = authority.renew(2101);
    plant.gateway.try_reload().with_status(0);
    assert_eq!(authority.client(None).handshake(address).unwrap().servers_certificate, renewed);
    assert_eq!(expiry(&plant), [4_133_980_800.0]);
    earlier.exchange(&mut plant.line, 1, &read(0));

    authority.write("gateway.key", "half a renewal");
    assert!(!plant.gateway.try_reload().status.success());
    assert_eq!(authority.client(None).handshake(address).unwrap().servers_certificate, renewed);
}

#[test]
fn a_reload_that_turns_tls_on_closes_the_plain_connections() {
    let (mut plant, authority) = (Plant::start("", ""), Authority::new());
    plant.exchange(1, &read(0));
    plant.reload(&authority.setting(), "");
    plant.client.wire.expect_closed();
    authority.client(None).connect(plant.gateway.address("plant")).exchange(&mut plant.line, 1, &read(0));
}

#[test]
fn a_file_that_holds_no_key_stops_the_start() {
    let authority = Authority::new();
    authority.write("gateway.key", "");
    let failed = run_on_file(modgate(), "run", config(&Port::new(), &authority, "").as_bytes()).with_status(2);
    assert_mentions(&failed.stderr, &["gateway.key", "private key"]);
}

#[test]
fn a_bus_trusts_only_a_device_with_its_authoritys_certificate() {
    let ((server, connect), authority) = (tcp_server(), Authority::new());
    let gateway = gateway_to(&[&connect, &authority.setting()]);
    assert!(Authority::new().accept(&server, Framing::Mbap).is_err());
    gateway.await_log(&["far", "another authority"]);
    let mut client = gateway.client();
    client.is_refused(1, &write(1, 1), NO_PATH);
    await_service(&gateway, &mut client, &mut authority.accept(&server, Framing::Mbap).unwrap());
}

#[test]
fn a_bus_checks_the_name_in_the_devices_certificate() {
    let ((server, connect), authority) = (tcp_server(), Authority::new());
    let gateway = gateway_to(&[&connect, &authority.setting().replace(" }", ", server_name = 'plc.example' }")]);
    assert!(authority.accept(&server, Framing::Mbap).is_err());
    gateway.await_log(&["far", "server_name"]);
}

#[test]
fn a_long_pipeline_in_one_record_is_served_to_its_end() {
    let (mut plant, authority, address) = secured("");
    let mut client = authority.client(None).connect(address);
    let requests = (0..400).map(|transaction| Sent { transaction, unit: 1, pdu: write(1, transaction) });
    let bytes = requests.clone().flat_map(|sent| Framing::Mbap.encode(sent.transaction, sent.unit, &sent.pdu));
    client.wire.send(&bytes.collect::<Vec<_>>());
    for sent in requests {
        plant.line.answer(1, &sent.pdu);
        client.expect_answer(&sent);
    }
}

#[test]
fn what_a_tls_client_had_queued_when_it_gave_up_is_not_sent() {
    let (mut plant, authority, address) = secured("");
    let blocker = plant.occupy();
    let mut departing = authority.client(None).connect(address);
    departing.is_refused(255, &read(0), NO_PATH);
    departing.send(1, &write(1, 1));
    plant.await_queue(1);
    std::thread::sleep(Duration::from_millis(150));
    drop(departing);
    plant.await_queue(0);
    plant.release(blocker);
    plant.assert_nothing_else_is_sent();
}

#[test]
fn a_role_that_a_reload_removes_from_the_rules_can_write_no_longer() {
    let (mut plant, authority, address) = secured(OPERATORS_WRITE);
    let mut client = authority.client(Some("operator")).connect(address);
    client.exchange(&mut plant.line, 1, &write(1, 1));
    plant.gateway.reload(&config(&plant.port, &authority, &OPERATORS_WRITE.replace("operator", "engineer")));
    client.is_refused(1, &write(1, 1), REFUSED);
}

#[test]
fn after_a_reload_with_another_authority_an_old_session_cannot_be_resumed() {
    let (mut plant, old, address) = secured("");
    let client = old.client(None);
    client.connect(address).exchange(&mut plant.line, 1, &read(0));
    let new = Authority::new();
    plant.gateway.reload(&config(&plant.port, &new, ""));
    assert!(client.handshake(address).is_err());
    new.client(None).connect(address).exchange(&mut plant.line, 1, &read(0));
}
