//! `read_only`, rules and the audit log.

use crate::setup::{DEAD, Plant, listener};
use crate::support::pdu::{REFUSED, exception, read, request, write, write_many};
use crate::support::{Client, assert_mentions, hex};

/// Inline tables, one for each rule.
fn rules(rules: &[&str]) -> String {
    format!("rule = [{}]", rules.iter().map(|rule| format!("{{ {rule} }}")).collect::<Vec<_>>().join(", "))
}

#[test]
fn read_only_passes_what_is_known_to_change_nothing_and_nothing_else() {
    let mut plant = Plant::start("read_only = true", "");
    let reads = ["01 0000 0001", "02 0000 0001", "03 0000 0001", "04 0000 0001", "07", "08 0000 a537", "08 000b 0000"];
    let rarer_reads = ["0b", "0c", "11", "14 07 06 0004 0001 0002", "18 04de", "2b 0e 01 00"];
    for request in reads.into_iter().chain(rarer_reads).map(hex) {
        plant.exchange_with(1, &request, &exception(&request, 4));
    }
    let writes = [
        "05 0000 ff00",
        "06 0000 0001",
        "0f 0000 0001 01 01",
        "10 0000 0001 02 0001",
        "15 09 06 0004 0007 0001 06af",
        "16 0004 00f2 0025",
        "17 0000 0001 0000 0001 02 0001",
        "08 0001 0000",
        "08 0003 0a00",
        "08 0004 0000",
        "08 000a 0000",
        "08 0014 0000",
        "2b 0d 00",
        "41 00",
    ];
    for request in writes {
        plant.client.is_refused(1, &hex(request), REFUSED);
    }
    plant.client.is_refused(0, &write(1, 1), REFUSED);
    plant.assert_nothing_else_is_sent();
    plant.gateway.await_metric("requests_total listener=plant result=denied", 15);
}

#[test]
fn what_no_rule_allows_is_refused() {
    let rules =
        rules(&["functions = ['read'], units = '1,9'", "functions = [6], units = '2', clients = ['127.0.0.2']"]);
    let mut plant = Plant::start(&rules, "");
    let mut operator = Client::tcp_from("127.0.0.2", plant.gateway.address("plant"));
    plant.exchange(1, &read(0));
    operator.exchange(&mut plant.line, 1, &read(0));
    operator.exchange(&mut plant.line, 2, &write(1, 1));
    plant.client.is_refused(2, &write(1, 1), REFUSED);
    operator.is_refused(1, &write(1, 1), REFUSED);
    operator.is_refused(2, &write_many(1, 1), REFUSED);
    operator.is_refused(2, &read(0), REFUSED);
    operator.is_refused(0, &write(1, 1), REFUSED);
    plant.assert_nothing_else_is_sent();
}

#[test]
fn a_range_must_cover_the_whole_request() {
    let rules = rules(&["functions = ['read'], addresses = '0-999'", "functions = ['write'], addresses = '0-9,65535'"]);
    let mut plant = Plant::start(&rules, "");
    plant.exchange(1, &write_many(0, 10));
    plant.exchange(1, &request(3, 998, 2));
    let outside = [
        write_many(1, 10),
        write(10, 0),
        write_many(65535, 2),
        request(3, 999, 2),
        hex("17 0000 0001 000a 0001 02 0001"),
        hex("17 03e8 0001 0000 0001 02 0001"),
        hex("41 0000 0001"),
    ];
    for request in outside {
        plant.client.is_refused(1, &request, REFUSED);
    }
    plant.assert_nothing_else_is_sent();
}

#[test]
fn rules_apply_after_aliases() {
    let rules = rules(&["functions = ['write'], units = '1,5'"]);
    let mut plant = Plant::start(&format!("aliases = {{ 255 = 1, 5 = 2 }}\n{rules}"), "");
    plant.client.exchange_as(255, &mut plant.line, 1, &write(1, 1));
    plant.client.is_refused(5, &write(1, 1), REFUSED);
}

#[test]
fn a_rule_may_allow_a_broadcast() {
    let mut plant = Plant::start(&rules(&["functions = [6], units = '0', addresses = '5'"]), "");
    plant.client.is_refused(0, &write(6, 1), REFUSED);
    plant.begin(0, &write(5, 1));
}

#[test]
fn rules_apply_before_sharing_and_the_cache() {
    let mut plant = Plant::start(&rules(&["functions = ['read'], clients = ['127.0.0.1']"]), "cache = '30s'");
    let mut outsider = Client::tcp_from("127.0.0.2", plant.gateway.address("plant"));
    let blocker = plant.occupy();
    let allowed = plant.client.send(1, &read(0));
    plant.await_queue(1);
    outsider.is_refused(1, &read(0), REFUSED);
    plant.release(blocker);
    plant.line.expect(1, &allowed.pdu);
    plant.finish(&allowed);
    outsider.is_refused(1, &read(0), REFUSED);
}

#[test]
fn the_audit_log_has_a_line_for_each_write_and_refusal_and_for_nothing_else() {
    let audited = format!("audit = true\n{}", rules(&["functions = ['read', 'write'], addresses = '0-999'"]));
    let mut plant = Plant::with_config(|port| {
        format!("[log]\nformat = 'json'\n{}{}", Plant::config(port, &audited, ""), listener("other", ""))
    });
    plant.exchange(1, &read(0));
    Client::tcp(plant.gateway.address("other")).exchange(&mut plant.line, 1, &write(1, 1));
    for _repeat in 0..20 {
        plant.exchange(7, &write_many(100, 3));
    }
    plant.client.is_refused(7, &read(1000), REFUSED);
    plant.time_out(DEAD, &write(5, 1));

    plant.gateway.await_log(&["audit", "no_response"]);
    let lines = plant.gateway.log_lines(&["audit"]);
    assert_eq!(lines.len(), 22, "{lines:#?}");
    let who = plant.client.wire.socket().local_addr().unwrap().as_socket().unwrap().to_string();
    assert_mentions(
        &lines[0],
        &[&who, "plant", "\"unit\":7", "\"function\":16", "\"first\":100", "\"last\":102", "\"result\":\"ok\""],
    );
    assert_mentions(&lines[20], &[&who, "\"function\":3", "1000-1001", "denied"]);
}

#[test]
fn a_write_is_audited_although_its_client_has_left() {
    let mut plant = Plant::start("audit = true", "");
    let mut departing = plant.gateway.client();
    departing.send(1, &write(4321, 1));
    plant.line.expect(1, &write(4321, 1));
    departing.reset();
    plant.gateway.await_metric("connections", 1);
    plant.line.reply(1, &write(4321, 1));
    let line = plant.gateway.await_log(&["audit", "write 4321"]);
    assert!(!line.contains("cancelled"), "the write was carried out: {line}");
}
