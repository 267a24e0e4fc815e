//! What the views show of `merge_reads`, `refresh` and `priority`.

use std::sync::Arc;

use modgate::engine::{Client, Event, Merging};
use modgate::gateway::{BusId, BusReport, Report};
use modgate::observe::Reporter;
use modgate::observe::status::SlaveStatus;
use modgate::protocol::{Address, Function, ReadRange};

use crate::feed::drain;
use crate::plant::{Heard, MS, Plant, Replies, SECOND, client, config, read};
use crate::support::{assert_mentions, pdu};

const MERGING: &str = "cache = '1s'\nmerge_reads = true";
const REFRESHING: &str = "cache = '1s'\nrefresh = '500ms'";

type Fault = fn(&Heard) -> Replies;

/// Reads registers 0 to 7 of slave 1 one at a time, so many times, with an empty cache each time.
fn sweep(plant: &mut Plant, times: u32) {
    for _ in 0..times {
        (0..8).for_each(|register| plant.ask(1, &read(register)));
        plant.wait(2 * SECOND);
    }
}

/// Slaves that do this with a read of more than four registers.
fn short_reads_only(fault: Fault) -> impl FnMut(&Heard) -> Replies {
    move |heard| if heard.pdu[4] > 4 { fault(heard) } else { heard.answer() }
}

fn refuse(heard: &Heard) -> Replies {
    heard.answer_with(&pdu::exception(&heard.pdu, 2))
}

/// Slave 1 has refused a block and answered its halves, and slave 2 is being refreshed.
pub fn merging_and_refreshing() -> Plant {
    let mut plant = Plant::new("", &format!("[bus.line1.slave.1]\n{MERGING}\n[bus.line1.slave.2]\n{REFRESHING}"));
    plant.slaves(short_reads_only(refuse));
    sweep(&mut plant, 5);
    plant.poll(&[2], 5);
    plant
}

fn slave(plant: &Plant) -> SlaveStatus {
    plant.status().buses.remove(0).slaves.remove(0)
}

fn blocks(slave: &SlaveStatus) -> Vec<String> {
    let blocks = slave.merging.iter().flat_map(|merging| &merging.blocks);
    blocks.map(|block| format!("{}+{} {}", block.start, block.count, block.result)).collect()
}

#[track_caller]
fn metric(plant: &Plant, selector: &str) -> f64 {
    plant.metrics().get(selector).unwrap_or_else(|| panic!("there is no {selector}"))
}

fn answered(start: u16, quantity: u16) -> Event {
    let block = ReadRange { function: Function(3), start, quantity };
    Event::Merging { address: Address(1), what: Merging::Answered { block, reads: 2, cost: MS } }
}

#[test]
fn a_gateway_that_uses_none_of_it_shows_none_of_it() {
    let mut plant = Plant::new("", "cache = '1s'");
    sweep(&mut plant, 4);
    for word in ["block", "merge", "refresh", "priority", "starved"] {
        assert!(!plant.metrics().0.contains(word), "{word}");
    }
    assert!(slave(&plant).merging.is_none() && slave(&plant).refresh.is_none());
}

#[test]
fn the_time_saved_is_what_the_same_sweeps_take_longer_without_merging() {
    let mut plain = Plant::new("", "cache = '1s'");
    sweep(&mut plain, 10);
    let mut plant = Plant::new("", MERGING);
    sweep(&mut plant, 10);
    let gain = metric(&plain, "bus_busy_seconds_total") - metric(&plant, "bus_busy_seconds_total");
    let counted = metric(&plant, "merge_saved_seconds_total") - metric(&plant, "merge_spent_seconds_total");
    assert!(gain > 0.5 && (counted / gain - 1.0).abs() < 0.15, "{counted} s were counted, and {gain} s gained");

    let sent = metric(&plant, "blocks_total slave=1 result=ok");
    assert!(sent >= 7.0 && metric(&plant, "blocks_total") == sent);
    assert_eq!(metric(&plant, "merged_reads_total"), 7.0 * sent);
    assert_eq!(blocks(&slave(&plant)), ["0+8 ok"]);
    let merging = slave(&plant).merging.unwrap();
    assert!((merging.saved_seconds - counted).abs() < 1e-5 && merging.blocks[0].reads == Some(8), "{merging:?}");

    plant.wait(130 * SECOND);
    let later = slave(&plant).merging.unwrap();
    assert_eq!((later.saved_seconds, later.total_saved_seconds), (0.0, merging.saved_seconds));
    plant.wait(3600 * SECOND);
    assert_eq!(blocks(&slave(&plant)), [""; 0]);
}

#[test]
fn a_block_that_is_refused_ignored_or_cut_short_is_not_held_against_its_slave() {
    let faults: [(Fault, _, _); 3] = [
        (refuse, "exception", "refused"),
        (|_| Vec::new(), "no_response", "ignored"),
        (|heard| heard.answer_with(&pdu::reply(1, &pdu::request(3, 0, 4))), "no_response", "ignored"),
    ];
    for (fault, result, event) in faults {
        for refresh in ["", "refresh = '900ms'"] {
            let mut plant = Plant::new("", &format!("{MERGING}\ntimeout = '100ms'\n{refresh}"));
            let mut reader = plant.observer.traffic();
            plant.slaves(short_reads_only(fault));
            sweep(&mut plant, 6);
            assert!(metric(&plant, &format!("blocks_total result={result}")) >= 1.0, "{result} {refresh}");
            assert_eq!((metric(&plant, "timeouts_total"), plant.metrics().get("exceptions_total")), (0.0, None));
            assert_eq!(slave(&plant).health, "ok");
            assert_eq!(plant.status().findings, []);
            assert_eq!(plant.log("WARN"), [""; 0]);

            let lines = drain(&mut reader).1;
            assert!(lines.iter().any(|line| line.event == event));
            assert!(lines.iter().all(|line| !line.fault || line.event == "mismatch"), "{lines:#?}");
            if refresh.is_empty() {
                assert!(lines.iter().any(|line| line.event == "block"));
                assert_eq!(blocks(&slave(&plant)), ["0+4 ok", &format!("0+8 {result}"), "4+4 ok"]);
            }
        }
    }
}

#[test]
fn the_log_marks_blocks_and_refreshes_and_says_what_was_refused() {
    let keys = format!("[bus.line1.slave.77]\n{MERGING}\n[bus.line1.slave.2]\n{REFRESHING}\n[log]\nlevel = 'debug'");
    let mut plant = Plant::new("", &keys);
    plant.slaves(short_reads_only(refuse));
    for _ in 0..5 {
        (0..8).for_each(|register| plant.ask(77, &read(register)));
        plant.poll(&[2], 2);
    }
    assert_mentions(&plant.log("as a block")[0], &["sent 4d 03 00 00 00 08", "for 10.0.0.1:4000"]);
    assert_mentions(&plant.log("as a refresh")[0], &["sent 02 03 00 00 00 01"]);
    let refusals = plant.log("refused");
    assert_eq!(refusals.len(), 1, "{refusals:?}");
    assert_mentions(&refusals[0], &["INFO", "slave 77", "holding registers 0-7", "exception 02", "halves"]);
}

#[test]
fn a_damaged_reply_to_a_block_is_a_crc_error() {
    let mut plant = Plant::new("", MERGING);
    plant.slaves(short_reads_only(Heard::answer_damaged));
    sweep(&mut plant, 5);
    assert_eq!((metric(&plant, "crc_errors_total"), metric(&plant, "blocks_total result=no_response")), (1.0, 1.0));
}

#[test]
fn blocks_are_bounded_replace_each_other_and_go_when_the_settings_forbid_them() {
    let mut plant = Plant::new("", &format!("{MERGING}\nmerge_gap = 2"));
    for index in 0..200 {
        plant.bus_observer.record(plant.now + MS * index.into(), &answered(10 * index, 5));
    }
    plant.bus_observer.record(plant.now + SECOND, &answered(1984, 7));
    let kept = blocks(&slave(&plant));
    assert_eq!((kept.len(), &*kept[0], &*kept[126]), (127, "720+5 ok", "1984+7 ok"));

    let forbidding = [("timeout = '1s'", 127), ("merge_limit = 6", 126), ("volatile = '724-730'", 124)];
    for (key, left) in forbidding {
        plant.reload(config("", &format!("{MERGING}\nmerge_gap = 2\n{key}")));
        assert_eq!(blocks(&slave(&plant)).len(), left, "{key}");
    }
    plant.reload(config("", MERGING));
    assert_eq!(blocks(&slave(&plant)).len(), 0);
    plant.reload(config("", ""));
    assert_eq!(metric(&plant, "blocks_total"), 201.0);
}

#[test]
fn blocks_go_with_their_device_when_two_buses_swap_names() {
    let two_buses =
        config("", &format!("{MERGING}\nunits = '1'\n[bus.line2]\ndevice = '/dev/zero'\nunits = '2'\n{MERGING}"));
    let plant = Plant::new("", "");
    let mut reporter = Reporter::new(plant.observer.clone());
    let mut report = |report| reporter.record(plant.now, report);
    let events = [answered(10, 2), answered(20, 2)];
    report(Report::Configured(&two_buses));
    for (id, name) in [(0, "line1"), (1, "line2")] {
        report(Report::Bus(BusId(id), BusReport::Named(name)));
        report(Report::Bus(BusId(id), BusReport::Event(&events[id as usize])));
    }
    let shown = || Vec::from_iter(plant.status().buses.iter().map(|bus| blocks(&bus.slaves[0]).concat()));
    report(Report::Configured(&two_buses));
    report(Report::Bus(BusId(0), BusReport::Named("line2")));
    report(Report::Bus(BusId(1), BusReport::Named("line1")));
    assert_eq!(shown(), ["20+2 ok", "10+2 ok"]);

    report(Report::Configured(&two_buses));
    report(Report::Bus(BusId(2), BusReport::Named("line1")));
    assert_eq!(shown(), ["", "10+2 ok"]);
}

#[test]
fn refreshes_are_counted_and_marked_and_belong_to_no_client() {
    let mut plant = Plant::new("", REFRESHING);
    let mut reader = plant.observer.traffic();
    plant.poll(&[1], 10);
    let lines = drain(&mut reader).1;
    let refreshes: Vec<_> = lines.iter().filter(|line| line.event == "refresh").collect();
    assert!(refreshes.len() >= 10 && refreshes.iter().all(|line| line.client.is_none() && !line.fault));
    plant.slaves(|_| Vec::new());
    plant.wait(10 * SECOND);
    assert_eq!(metric(&plant, "refreshes_total slave=1 result=ok"), refreshes.len() as f64);
    let failed = metric(&plant, "refreshes_total result=no_response");
    assert!(failed >= 1.0 && failed == metric(&plant, "timeouts_total"));

    let refresh = slave(&plant).refresh.unwrap();
    assert_eq!((refresh.refreshes as f64, refresh.failed as f64), (refreshes.len() as f64 + failed, failed));
    assert!((refresh.bus_seconds - metric(&plant, "refresh_busy_seconds_total")).abs() < 1e-5);
    let of_clients = metric(&plant, "bus_busy_seconds_total") - refresh.bus_seconds;
    assert!(of_clients < 0.05 && (plant.status().clients[0].bus_seconds - of_clients).abs() < 1e-5);
}

#[test]
fn a_line_that_refreshes_fill_is_blamed_on_them() {
    let mut plant = Plant::new("", "cache = '10s'\nrefresh = '100ms'");
    plant.slaves(|heard| heard.answer_after(100 * MS));
    plant.poll(&[1, 2, 3], 60);
    let findings = plant.status().findings;
    assert_eq!(findings.len(), 1, "{findings:?}");
    assert_mentions(&findings[0].to_string(), &["saturated", "Refreshes took", "Raise refresh"]);
}

/// For 40 s, a client of `plant` reads without a pause, and the clients of `lower` keep so many reads waiting.
fn compete(plant: &mut Plant, lower_reads: u8) {
    let lower = |id| Arc::new(Client { listener: "lower".into(), ..Arc::into_inner(client(id)).unwrap() });
    for round in 0..40 {
        (0..lower_reads).for_each(|id| plant.send(&lower(10 + id), 2, &read(100 * u16::from(id) + round)));
        for _ in 0..10 {
            plant.send(&client(1), 1, &read(0));
            plant.wait(100 * MS);
        }
    }
}

const LOWER: &str = "[listener.lower]\nbind = '127.0.0.2:0'\ndeadline = '2s'";

#[test]
fn a_priority_that_starves_another_is_named_until_it_is_removed() {
    let mut plant = Plant::new(&format!("priority = 2\n{LOWER}"), "");
    plant.slaves(|heard| heard.answer_after(120 * MS));
    compete(&mut plant, 1);
    let findings = plant.status().findings;
    assert_eq!(Vec::from_iter(findings.iter().map(|finding| &*finding.kind)), ["starved"]);
    assert_mentions(&findings[0].evidence, &["listener lower (priority 0)", "listener plant (priority 2)"]);
    assert_mentions(&findings[0].advice, &["[listener.plant]"]);
    assert_eq!(
        metric(&plant, "starved_requests_total priority=0"),
        metric(&plant, "requests_total listener=lower result=busy")
    );
    assert_eq!(metric(&plant, "starved_requests_total priority=2"), 0.0);
    assert!(metric(&plant, "priority_wait_seconds_count priority=2") > 100.0);

    plant.settle();
    plant.reload(config(LOWER, ""));
    assert!(plant.status().findings.iter().all(|finding| finding.kind != "starved"));
}

#[test]
fn a_lower_priority_that_overloads_the_line_by_itself_is_not_starved() {
    let mut plant = Plant::new(&format!("priority = 2\n{LOWER}"), "");
    plant.slaves(|heard| heard.answer_after(if heard.address == 2 { 60 * MS } else { 5 * MS }));
    compete(&mut plant, 30);
    assert!(metric(&plant, "requests_total listener=lower result=busy") > 100.0);
    let findings = plant.status().findings;
    assert_eq!(Vec::from_iter(findings.iter().map(|finding| &*finding.kind)), ["saturated", "client_waits"]);
    let mean_wait = |priority| {
        let part = |name| metric(&plant, &format!("priority_wait_seconds_{name} priority={priority}"));
        part("sum") / part("count")
    };
    assert!(mean_wait(2) < 0.08 && mean_wait(0) > 1.0, "{} and {}", mean_wait(2), mean_wait(0));
}
