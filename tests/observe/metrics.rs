//! Every series is counted exactly, and none can grow without bound.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::UNIX_EPOCH;

use modgate::config::Config;
use modgate::engine::{CloseReason, RefusalReason};

use crate::plant::{MS, Plant, SECOND, client, config, frame, read};
use crate::support::{Metrics, assert_mentions, pdu, run, tools};

#[track_caller]
fn assert_values(metrics: &Metrics, wanted: &[(&str, u32)]) {
    for (selector, value) in wanted {
        assert_eq!(metrics.get(selector), Some(f64::from(*value)), "{selector} in\n{}", metrics.0);
    }
}

/// Something of everything has happened to it.
fn eventful_plant() -> Plant {
    let mut plant = Plant::new(
        "priority = 1",
        "units = '1-9'\n[bus.line1.slave.1]\nname = 'a \"quoted\\ name'\ncache = '1s'\n\
         [bus.line1.slave.9]\ncache = '2s'\nmerge_reads = true\nrefresh = '1s'",
    );
    plant.slaves(|heard| match heard.address {
        2 => heard.answer_with(&pdu::exception(&heard.pdu, 2)),
        3 => heard.answer_damaged(),
        4 => Vec::new(),
        5 => heard.answer_after(700 * MS),
        6 => {
            [vec![(MS, vec![0xF1, 0xF2, 0xF3])], vec![(60 * MS, frame(8, &[3, 2, 0, 0]))], heard.answer_after(90 * MS)]
                .concat()
        }
        _ => heard.answer(),
    });
    plant.send(&client(1), 1, &read(0));
    plant.send(&client(2), 1, &read(0));
    plant.settle();
    for unit in [1, 2, 3, 4, 6, 77] {
        plant.ask(unit, &read(0));
    }
    plant.ask(5, &pdu::write(0, 1));
    plant.wait(SECOND);
    plant.ask(0, &pdu::write(0, 1));
    plant.ask(1, &[3, 0]);
    plant.bus_observer.uart_errors(1, 2, 3);
    plant.bus_observer.uart_errors(1, 0, 0);
    plant.observer.certificates(&[("/etc/a\u{1b}.pem".into(), UNIX_EPOCH + 1000 * SECOND)]);
    plant
}

#[test]
fn requests_attempts_and_faults_are_counted_exactly() {
    assert_values(
        &eventful_plant().metrics(),
        &[
            ("requests_total", 11),
            ("requests_total listener=plant bus=line1 function=3 result=ok", 4),
            ("requests_total result=exception", 1),
            ("requests_total function=3 result=no_response", 2),
            ("requests_total function=6 result=no_response", 1),
            ("requests_total function=6 result=broadcast", 1),
            ("requests_total bus= result=no_path", 1),
            ("requests_total bus=line1 result=invalid", 1),
            ("request_duration_seconds_count bus=line1", 9),
            ("queue_wait_seconds_count bus=line1", 8),
            ("attempts_total", 8),
            ("attempts_total slave=1", 1),
            ("retries_total", 2),
            ("crc_errors_total", 2),
            ("crc_errors_total bus=line1 slave=3", 2),
            ("timeouts_total", 3),
            ("timeouts_total slave=4", 2),
            ("late_replies_total slave=5", 1),
            ("exceptions_total slave=2 code=2", 1),
            ("shared_reads_total", 1),
            ("cache_hits_total", 1),
            ("broadcasts_total", 1),
            ("noise_bytes_total", 3),
            ("stray_frames_total kind=foreign_reply", 1),
            ("stray_frames_total kind=damaged", 2),
            ("stray_frames_total", 3),
            ("uart_errors_total kind=parity", 2),
            ("uart_errors_total kind=framing", 2),
            ("uart_errors_total kind=overrun", 3),
            ("certificate_expiry_timestamp_seconds", 1000),
        ],
    );
}

#[test]
fn the_time_of_a_last_answer_stays_through_timeouts_and_a_further_gateways_exceptions() {
    let mut plant = Plant::new("", "");
    let began = UNIX_EPOCH.elapsed().unwrap().as_secs_f64() - plant.now.elapsed().as_secs_f64();
    (1..=4).for_each(|unit| plant.ask(unit, &read(0)));
    plant.wait(100 * SECOND);
    plant.slaves(|heard| match heard.address {
        1 => heard.answer_with(&pdu::exception(&heard.pdu, 2)),
        2 => heard.answer_with(&pdu::exception(&heard.pdu, 0x0A)),
        3 | 5 => heard.answer_with(&pdu::exception(&heard.pdu, 0x0B)),
        _ => Vec::new(),
    });
    (1..=6).for_each(|unit| plant.ask(unit, &read(0)));
    let metrics = plant.metrics();
    let tens_of_seconds = [1, 2, 3, 4, 5, 6].map(|slave| {
        let time = metrics.get(&format!("slave_last_answer_timestamp_seconds bus=line1 slave={slave}"));
        time.map(|time| ((time - began) / 10.0).round() as i64)
    });
    assert_eq!(tens_of_seconds, [Some(10), Some(0), Some(0), Some(0), None, None]);
}

#[test]
fn a_response_time_runs_to_the_end_of_the_reply_and_lands_in_its_bucket() {
    let mut plant = Plant::new("", "");
    plant.slaves(|heard| heard.answer_after(40 * MS));
    plant.ask(1, &read(0));
    let metrics = plant.metrics();
    let bucket = |bound| format!("slave_response_seconds_bucket slave=1 le={bound}");
    let buckets = [("0.001", 0), ("0.025", 0), ("0.05", 1), ("10", 1), ("+Inf", 1)];
    for (bound, count) in buckets {
        assert_values(&metrics, &[(&bucket(bound), count)]);
    }
    let character = 11.0 / 19200.0;
    for (selector, wanted) in
        [("slave_response_seconds_sum", 0.04 + 7.0 * character), ("bus_busy_seconds_total", 0.04 + 18.5 * character)]
    {
        assert!((metrics.get(selector).unwrap() - wanted).abs() < 1e-6, "{selector}: {:?}", metrics.get(selector));
    }
}

#[test]
fn a_configured_slave_starts_at_zero_and_up_and_another_when_it_is_asked() {
    let mut plant = Plant::new("", "[bus.line1.slave.7]\nname = 'boiler'");
    let metrics = plant.metrics();
    assert_values(&metrics, &[("attempts_total slave=7", 0), ("slave_up", 1), ("slave_info slave=7 name=boiler", 1)]);
    assert_eq!(metrics.get("slave_response_seconds_count"), None);
    plant.ask(8, &read(0));
    plant.ask(0, &pdu::write(0, 0));
    assert_values(
        &plant.metrics(),
        &[("timeouts_total slave=8", 0), ("slave_up", 2), ("slave_info slave=8 name=8", 1)],
    );
}

#[test]
fn slave_up_follows_a_slave_offline_and_back() {
    let mut plant = Plant::new("", "");
    plant.slaves(|heard| if heard.address == 2 { Vec::new() } else { heard.answer() });
    plant.poll(&[1, 2], 20);
    assert_values(&plant.metrics(), &[("slave_up slave=1", 1), ("slave_up slave=2", 0)]);
    plant.slaves(|heard| heard.answer());
    plant.poll(&[1, 2], 20);
    assert_values(&plant.metrics(), &[("slave_up slave=2", 1)]);
}

#[test]
fn only_an_address_that_never_answered_and_is_not_configured_is_forgotten() {
    let mut plant = Plant::new("", "[bus.line1.slave.7]\nname = 'boiler'");
    plant.slaves(|heard| if heard.address == 1 { heard.answer() } else { Vec::new() });
    for unit in [1, 7, 8] {
        plant.ask(unit, &read(0));
    }
    plant.wait(599 * SECOND);
    assert_values(&plant.metrics(), &[("timeouts_total slave=8", 2)]);
    plant.wait(SECOND);
    let metrics = plant.metrics();
    assert!(!metrics.0.contains("slave=\"8\""), "{}", metrics.0);
    assert_values(&metrics, &[("timeouts_total slave=7", 2), ("attempts_total slave=1", 1)]);
    plant.ask(8, &pdu::write(0, 0));
    assert_values(&plant.metrics(), &[("timeouts_total slave=8", 1)]);
}

#[test]
fn no_label_holds_a_client_or_a_unit() {
    let mut plant = Plant::new("", "units = '1'");
    let series = |plant: &Plant| plant.metrics().0.lines().count();
    plant.ask(2, &read(0));
    let before = series(&plant);
    for id in 2..=255 {
        plant.send(&client(id), id, &read(id.into()));
    }
    assert_eq!(series(&plant), before);
}

#[test]
fn series_stay_apart_whose_label_values_read_the_same_when_joined() {
    let line11 = "[bus.line11]\ndevice = '/dev/zero'\nunits = '1'\n[bus.line11.slave.1]\nname = 'boiler'";
    let mut plant = Plant::new("", &format!("units = '11'\n{line11}"));
    plant.ask(11, &read(0));
    assert_values(
        &plant.metrics(),
        &[("attempts_total bus=line1 slave=11", 1), ("attempts_total bus=line11 slave=1", 0)],
    );
}

#[test]
fn a_late_reply_that_fits_no_request_is_foreign_in_the_metrics_and_late_in_the_status() {
    let mut plant = Plant::new("", "retries = 0");
    plant.slaves(|heard| vec![(5 * SECOND, frame(heard.address, &[3, 4, 0, 0, 0, 7]))]);
    plant.ask(1, &read(0));
    plant.wait(6 * SECOND);
    assert_values(&plant.metrics(), &[("late_replies_total", 0), ("stray_frames_total kind=foreign_reply", 1)]);
    assert_eq!(plant.status().buses[0].slaves[0].late_replies, 1);
}

#[test]
fn connections_are_counted_by_why_they_ended() {
    let plant = Plant::new("", "");
    let listener = plant.observer.listener("plant");
    use CloseReason::*;
    let reasons = [(Client, "client"), (Error, "error"), (Idle, "idle"), (Evicted, "evicted"), (Protocol, "protocol")];
    listener.opened(&client(1));
    for (reason, label) in reasons.into_iter().chain([(Reload, "reload"), (Shutdown, "shutdown")]) {
        listener.opened(&client(1));
        listener.closed(&client(1), reason);
        assert_values(&plant.metrics(), &[(&format!("connections_closed_total reason={label}"), 1)]);
    }
    for (reason, label) in
        [(RefusalReason::NotAllowed, "not_allowed"), (RefusalReason::Full, "full"), (RefusalReason::Tls, "tls")]
    {
        listener.refused(reason);
        assert_values(&plant.metrics(), &[(&format!("connections_refused_total reason={label}"), 1)]);
    }
    listener.repeated();
    assert_values(&plant.metrics(), &[("connections listener=plant", 1), ("repeated_requests_total", 1)]);
}

#[test]
fn a_reload_keeps_counts_by_name_and_drops_the_series_of_what_is_gone() {
    let mut plant = Plant::new("", "units = '1'\n[bus.line2]\ndevice = '/dev/zero'\nunits = '2'");
    plant.ask(1, &read(0));
    assert_mentions(&plant.metrics().0, &["line2"]);
    plant.reload(config("", "timeout = '1s'"));
    plant.observer.reloaded(false);
    plant.ask(1, &read(0));
    let metrics = plant.metrics();
    assert_values(&metrics, &[("requests_total", 2), ("attempts_total", 2), ("config_last_reload_successful", 0)]);
    assert!(!metrics.0.contains("line2"));

    plant.reload(Config::from_toml("listener.other.bind = '127.0.0.1:0'\nbus.line1.device = '/dev/null'").unwrap());
    assert!(!plant.metrics().0.contains("plant"));
}

#[test]
fn the_manual_lists_every_family_and_no_other() {
    let mut plant = eventful_plant();
    // These make a finding.
    plant.poll(&[77], 3);
    let metrics = plant.metrics().0;
    let exposed: BTreeSet<_> =
        metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    let rows =
        include_str!("../../docs/metrics.md").lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    assert_eq!(exposed, rows.filter(|name| name.starts_with("modgate_") || name.starts_with("process_")).collect());
}

#[test]
fn promtool_finds_nothing_to_object_to() {
    if !tools::present(&["promtool"]) {
        return;
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, eventful_plant().metrics().0).unwrap();
    run(Command::new("sh").args(["-c", "promtool check metrics <\"$0\""]).arg(file.path())).with_status(0);
}

#[test]
fn a_finding_is_a_series_for_as_long_as_it_holds() {
    let mut plant = Plant::new("", "");
    plant.slaves(|heard| if heard.address == 1 { heard.answer() } else { Vec::new() });
    plant.poll(&[1, 2], 10);
    assert_values(&plant.metrics(), &[("finding kind=slave_silent bus=line1 slave=2 listener=", 1), ("finding", 1)]);
    let later = plant.observer.metrics(plant.now + std::time::Duration::from_secs(200)).collect::<String>();
    assert!(later.contains("modgate_bus_up") && !later.contains("modgate_finding"));
}
