//! The figures of the status.

use serde_json::json;

use crate::plant::{MS, Plant, SECOND, client, config, read};
use crate::support::pdu;

#[test]
fn each_slave_has_its_health_latency_and_errors_of_the_last_two_minutes() {
    let mut plant = Plant::new("", "[bus.line1.slave.9]\nname = 'spare'");
    let mut asked = 0;
    plant.slaves(move |heard| {
        asked += u32::from(heard.address == 2);
        match heard.address {
            2 if asked == 1 => heard.answer_damaged(),
            3 | 4 => Vec::new(),
            _ => heard.answer_after(if heard.pdu == read(1) { 30 * MS } else { 10 * MS }),
        }
    });
    for (unit, at) in [(1, 0), (1, 1), (2, 0), (3, 0), (4, 0), (4, 0), (4, 0)] {
        plant.ask(unit, &read(at));
    }
    let slaves = plant.status().buses.remove(0).slaves;
    let health: Vec<_> = slaves.iter().map(|slave| (slave.address, &*slave.health)).collect();
    assert_eq!(health, [(1, "ok"), (2, "errors"), (3, "failing"), (4, "offline"), (9, "idle")]);
    let wanted = json!({
        "address": 1, "name": null, "health": "ok", "attempts": 2, "timeouts": 0, "crc_errors": 0, "late_replies": 0,
        "exceptions": 0, "mean_response_seconds": 0.02401, "max_response_seconds": 0.03401,
    });
    let mut first = json!(slaves[0]);
    assert!(first.as_object_mut().unwrap().remove("last_answer_age_seconds").unwrap().is_u64());
    assert_eq!(first, wanted);
    assert_eq!((slaves[1].crc_errors, slaves[2].timeouts, slaves[2].mean_response_seconds), (1, 2, None));

    plant.wait(120 * SECOND);
    plant.ask(2, &read(0));
    let slaves = plant.status().buses.remove(0).slaves;
    assert_eq!((&*slaves[0].health, &*slaves[1].health, slaves[1].attempts), ("idle", "ok", 1));
}

#[test]
fn load_is_the_share_of_time_for_which_the_line_was_taken() {
    let mut plant = Plant::new("", "");
    // With both frames and the silence, a transaction takes 250 ms.
    plant.slaves(|heard| heard.answer_after(239 * MS));
    for _ in 0..100 {
        plant.send(&client(1), 1, &read(0));
        plant.wait(SECOND);
    }
    assert!((plant.status().buses[0].load - 0.25).abs() < 0.01, "{}", plant.status().buses[0].load);
    plant.wait(40 * SECOND);
    assert_eq!(plant.status().buses[0].load, 0.0);
}

#[test]
fn clients_are_listed_by_host_with_the_busiest_first_until_they_have_gone() {
    let mut plant = Plant::new("", "");
    let listener = plant.observer.listener("plant");
    for id in [1, 1, 3] {
        listener.opened(&client(id));
    }
    plant.ask(1, &read(0));
    plant.ask(255, &read(0));
    plant.send(&client(2), 1, &pdu::request(3, 0, 100));
    plant.settle();
    let rows = |plant: &Plant| {
        let clients = plant.status().clients.into_iter();
        clients
            .map(|c| format!("{} {} {} {}", c.address.unwrap(), c.connections, c.requests, c.failed))
            .collect::<Vec<_>>()
    };
    assert_eq!(rows(&plant), ["10.0.0.2 0 1 0", "10.0.0.1 2 2 1", "10.0.0.3 1 0 0"]);
    plant.wait(121 * SECOND);
    assert_eq!(rows(&plant), ["10.0.0.1 2 0 0", "10.0.0.3 1 0 0"]);
}

#[test]
fn the_table_of_clients_is_bounded() {
    let mut plant = Plant::new("", "");
    for id in 0..=255 {
        plant.send(&client(id), 1, &read(0));
        plant.settle();
    }
    assert_eq!(plant.status().clients.len(), 128);
}

#[test]
fn a_listener_shows_the_port_that_it_got() {
    let plant = Plant::new("", "");
    plant.observer.listener("plant").bound(([127, 0, 0, 1], 4321).into());
    assert_eq!(plant.status().listeners[0].endpoint, "tcp 127.0.0.1:4321");
}

#[test]
fn an_address_is_absent_until_something_comes_from_it_and_a_gateways_exception_is_nothing() {
    let mut plant = Plant::new("", "[bus.line1.slave.9]\nname = 'spare'");
    plant.slaves(|heard| match heard.address {
        1 => heard.answer(),
        2 => heard.answer_damaged(),
        3 => heard.answer_with(&pdu::exception(&heard.pdu, 0x0B)),
        _ => Vec::new(),
    });
    [2, 3, 4, 9, 1].into_iter().for_each(|unit| plant.ask(unit, &read(0)));
    plant.wait(300 * SECOND);
    let slaves = plant.status().buses.remove(0).slaves;
    let seen: Vec<_> = slaves.iter().map(|it| (it.address, it.absent, it.last_answer_age_seconds)).collect();
    assert_eq!(seen, [(1, false, Some(300)), (2, false, None), (3, true, None), (4, true, None), (9, false, None)]);
}

#[test]
fn exceptions_are_kept_by_code_and_address_for_a_day_without_values_and_16_for_a_slave() {
    let mut plant = Plant::new("", "echo = false");
    plant.slaves(|heard| heard.answer_with(&pdu::exception(&heard.pdu, if heard.pdu[0] == 3 { 2 } else { 3 })));
    for register in 0..100 {
        plant.ask(1, &pdu::write(5, 1200 + register));
        plant.ask(1, &read(register));
    }
    plant.wait(3600 * SECOND);
    let exceptions = |plant: &Plant| plant.status().buses[0].slaves[0].exceptions_by_address.clone();
    let all = exceptions(&plant);
    assert_eq!((all.len(), all[0].code, all[0].start, all[0].times), (16, 2, Some(85), 1));
    let wanted = json!({
        "code": 3, "meaning": "illegal data value", "function": 6, "start": 5, "count": 1, "text": "write register 5",
        "times": 100, "age_seconds": 3600,
    });
    assert_eq!(json!(all[15]), wanted);
    plant.wait(23 * 3600 * SECOND);
    assert!(exceptions(&plant).is_empty());
}

#[test]
fn the_routes_and_timeouts_are_those_of_the_last_reload() {
    let mut plant = Plant::new("", "");
    plant.reload(config(
        "deadline = '3s'\nanswer_within = '900ms'\nread_only = true\nbroadcast = 'off'\naliases = { 255 = 2 }",
        "units = '1-5'\nretries = 2\n[bus.line1.slave.4]\ntimeout = '2s'\n[bus.line1.slave.5]\nname = 'a'\n\
         [bus.annex]\ndevice = '/dev/zero'\nunits = '10,12'",
    ));
    let status = plant.status();
    let routing = status.listeners[0].routing.clone().unwrap();
    let mut routes: Vec<_> = routing.routes.iter().map(|it| (&*it.units, &*it.bus, it.slave)).collect();
    routes.sort_unstable();
    assert_eq!(routes, [("1-5", "line1", None), ("10,12", "annex", None), ("255", "line1", Some(2))]);
    assert_eq!((routing.deadline_seconds, routing.answer_within_seconds), (3.0, Some(0.9)));
    assert_eq!((&*routing.broadcast, routing.read_only), ("off", true));
    let bus = &status.buses[1];
    let timings = [&bus.timing, &bus.slaves[0].timing, &bus.slaves[1].timing];
    let timings = timings.map(|timing| timing.as_ref().map(|it| (it.timeout_seconds, it.retries)));
    assert_eq!(timings, [Some((0.5, 2)), Some((2.0, 2)), None]);
}
