//! What a listener turns away.

use super::*;

/// Connects anew, sends these bytes and waits. Whatever comes back is dropped.
fn try_bytes(rig: &mut Rig, client: u64, bytes: &[u8]) {
    rig.gateway.connect(client, "plant");
    rig.send_bytes(client, bytes);
    rig.wait(1000);
    rig.inbox(client).clear();
}

#[test]
fn a_host_that_is_not_in_allow_is_named() {
    for bind in [TCP, UDP] {
        let mut rig = rig_on(&format!("{bind}\nallow = ['127.0.0.2']"), "");
        for client in 1..=4 {
            assert_none(&rig);
            rig.gateway.connect(client, "plant");
            if rig.gateway.is_connected(client) {
                rig.send(client, 1, &read(0));
            }
            // However slowly they come.
            rig.wait(if client < 4 { 300_000 } else { 1 });
        }
        let finding = only(&rig, "not_allowed", &["127.0.0.1", "\"127.0.0.2", "[listener.plant]"]);
        rig.reload(&toml_on(&format!("{bind}\n{}", advised(&finding, "allow")), ""));
        rig.expect(1, &read(0));
        assert_none(&rig);
    }
}

#[test]
fn writes_that_read_only_refuses_are_found_among_many_reads() {
    let mut rig = Rig::with("read_only = true", "");
    for _ in 0..4 {
        assert_none(&rig);
        (0..100).for_each(|_| rig.expect(1, &read(0)));
        rig.wait(10_000);
        rig.expect_exception(1, &write(100, 1), 1);
    }
    let finding = only(&rig, "denied", &["read_only refused", "function 6 for unit 1 (write 100)"]);
    rig.reload(&toml(&advised(&finding, "read_only"), ""));
    rig.expect(1, &write(100, 1));
    assert_none(&rig);
}

#[test]
fn a_write_that_no_rule_allows_gets_its_rule() {
    let reads = "[[listener.plant.rule]]\nfunctions = 'read'\n";
    let mut rig = Rig::with(reads, "");
    (0..4).for_each(|_| rig.expect_exception(2, &write(100, 1), 1));
    let finding = only(&rig, "denied", &["No rule", "[[listener.plant.rule]]"]);
    let rule = ["clients", "units", "functions"].map(|key| advised(&finding, key)).concat();
    rig.reload(&toml(&format!("{reads}[[listener.plant.rule]]\n{rule}"), ""));
    rig.expect(2, &write(100, 1));
    assert_none(&rig);
}

#[test]
fn invalid_requests_are_shown() {
    let mut rig = Rig::new("");
    let padded = [read(0), vec![0]].concat();
    (0..4).for_each(|_| rig.expect_exception(1, &padded, 3));
    let finding = only(&rig, "invalid_requests", &["03 00 00"]);
    rig.reload(&toml("", &advised(&finding, "lenient")));
    rig.script(1, [rig.reply(1, &read(0))]);
    assert_eq!(rig.ask(1, &padded), reply(1, &read(0)));
    assert_none(&rig);
}

#[test]
fn clients_that_push_each_other_out_fill_the_listener() {
    let take_turns = |rig: &mut Rig| {
        for client in (0..3).cycle().take(12) {
            rig.send(client, 1, &read(0));
            rig.receive(client);
            rig.wait(2000);
        }
    };
    let mut rig = Rig::with("max_connections = 2", "");
    take_turns(&mut rig);
    let finding = only(&rig, "listener_full", &["2 places", "127.0.0.1"]);
    rig.reload(&toml(&advised(&finding, "max_connections"), ""));
    take_turns(&mut rig);
    assert_none(&rig);
}

#[test]
fn newcomers_that_are_refused_fill_the_listener() {
    let mut rig = Rig::with("max_connections = 1", "");
    rig.send(0, 1, &read(0));
    (1..=4).for_each(|client| rig.gateway.connect(client, "plant"));
    only(&rig, "listener_full", &["refused 4 newcomers"]);
}

#[test]
fn a_source_that_never_waits_overruns() {
    let mut rig = rig_on(UDP, "");
    (0..70).for_each(|address| _ = rig.send(0, 1, &read(address)));
    only(&rig, "client_overruns", &["6 datagrams"]);
}

#[test]
fn a_client_with_another_framing_is_told_the_framing() {
    let all = [Framing::Mbap, Framing::Rtu, Framing::Ascii];
    // As RTU, the first passes for Modbus TCP, the second for the start of it, and the third for neither.
    let requests = [request(3, 0, 2), request(3, 0, 100), request(3, 500, 1), write_many(0, 2)];
    for bind in [TCP, UDP] {
        for (own, spoken) in all.into_iter().flat_map(|own| all.map(|spoken| (own, spoken))) {
            for request in requests.iter().filter(|_| own != spoken) {
                println!("{bind}: {spoken:?} at {own:?}, {request:02x?}");
                let mut rig = rig_on(&format!("{bind}\n{}", own.setting()), "");
                for client in 1..=4 {
                    assert_none(&rig);
                    try_bytes(&mut rig, client, &spoken.encode(7, 1, request));
                }
                let finding = only(&rig, "client_framing", &["127.0.0.1", "[listener.plant]"]);
                rig.reload(&toml_on(&format!("{bind}\n{}", advised(&finding, "framing")), ""));
                rig.wait(2000);
                rig.expect(1, request);
                assert_none(&rig);
            }
        }
    }
}

#[test]
fn an_rtu_client_that_stays_connected_is_told_the_framing() {
    for quantity in [2, 10, 100] {
        let mut rig = Rig::new("");
        rig.gateway.connect(1, "plant");
        for _ in 0..4 {
            rig.send_bytes(1, &Framing::Rtu.encode(0, 1, &request(3, 0, quantity)));
            rig.wait(1000);
        }
        only(&rig, "client_framing", &["framing = \"rtu\""]);
    }
}

#[test]
fn http_tls_and_other_bytes_at_a_plain_port_are_named() {
    let hello = [hex("16 0301 0200 01 0001fc 0303"), vec![0x5A; 506]].concat();
    let cases: [(&[u8], _, _); 3] = [
        (b"GET /metrics HTTP/1.1\r\nHost: gateway\r\n\r\n", "client_framing", "[http]"),
        (&hello, "client_framing", "Turn TLS off"),
        (b"SSH-2.0-OpenSSH_9.2\r\n", "listener_garbage", "53 53 48"),
    ];
    for (bytes, kind, words) in cases {
        for framing in ["tcp", "rtu", "ascii"] {
            let mut rig = Rig::with(&format!("framing = '{framing}'"), "");
            (1..=4).for_each(|client| try_bytes(&mut rig, client, bytes));
            only(&rig, kind, &[words]);
        }
    }
}

#[test]
fn a_device_servers_heartbeats_give_no_finding() {
    let mut rig = Rig::with("framing = 'rtu'", "");
    for _ in 0..10 {
        rig.expect(1, &read(0));
        rig.wait(1000);
        rig.send_bytes(0, b"www.example.com");
        rig.wait(1000);
    }
    assert_none(&rig);
}

#[test]
fn unit_0_of_a_network_device_is_no_broadcast() {
    let device = "connect = 'device:502'\nframing = 'tcp'\n";
    let mut rig = Rig::new(device);
    rig.line().revive(0);
    (0..4).for_each(|_| rig.expect_exception(0, &read(0), 0x0A));
    let finding = only(&rig, "no_route", &["[bus.a]"]);
    assert!(!finding.to_string().contains("broadcast"), "{finding}");
    rig.reload(&toml("", &format!("{device}{}", advised(&finding, "units"))));
    rig.expect(0, &read(0));
    rig.expect(1, &read(0));
    assert_none(&rig);
}

#[test]
fn one_visit_by_a_browser_hides_no_other_fault_of_its_host() {
    let mut rig = Rig::new("units = '1-8'");
    try_bytes(&mut rig, 1, b"GET / HTTP/1.1\r\n\r\n");
    (0..4).for_each(|_| rig.expect_exception(50, &read(0), 0x0A));
    only(&rig, "no_route", &["unit 50"]);
}
