//! The series count exactly what happened.

use std::time::{Duration, Instant};

use crate::setup::{DEAD, Plant};
use crate::support::pdu::{INVALID, NO_PATH, NO_RESPONSE, exception, read, request, write};
use crate::support::{Framing, assert_mentions};

#[test]
fn a_configured_slaves_counters_start_at_zero() {
    let plant = Plant::start("", "slave.7.name = 'boiler'");
    plant.gateway.await_metrics(&[
        ("attempts_total bus=line1 slave=7", 0),
        ("retries_total bus=line1 slave=7", 0),
        ("late_replies_total bus=line1 slave=7", 0),
        ("crc_errors_total bus=line1 slave=7", 0),
        ("timeouts_total bus=line1 slave=7", 0),
        ("slave_up bus=line1 slave=7", 1),
        ("slave_info bus=line1 slave=7 name=boiler", 1),
        ("bus_up bus=line1", 1),
        ("queue_depth bus=line1", 0),
        ("noise_bytes_total bus=line1", 0),
        ("broadcasts_total bus=line1", 0),
        ("shared_reads_total bus=line1", 0),
        ("cache_hits_total bus=line1", 0),
        ("connections listener=plant", 1),
        (concat!("build_info version=", env!("CARGO_PKG_VERSION")), 1),
        ("config_last_reload_successful", 1),
    ]);
    assert_eq!(plant.gateway.metrics().get("attempts_total slave=1"), None);
}

#[test]
fn each_request_attempt_and_fault_is_counted_once() {
    for framing in Framing::SERIAL {
        let mut plant = Plant::framed(framing, "retries = 1\nchar_timeout = '20ms'");
        plant.exchange(1, &read(0));
        plant.exchange(1, &write(0, 1));
        let retried = plant.client.send(1, &read(0));
        plant.line.answer_damaged(1, &retried.pdu);
        plant.line.answer(1, &retried.pdu);
        plant.client.expect_answer(&retried);
        plant.exchange_with(2, &request(4, 0, 1), &exception(&[4], 2));
        plant.client.is_refused(DEAD, &read(0), NO_RESPONSE);
        plant.client.is_refused(255, &read(0), NO_PATH);
        plant.client.is_refused(1, &[3], INVALID);
        plant.gateway.await_metrics(&[
            ("requests_total", 7),
            ("requests_total listener=plant bus=line1 function=3 result=ok", 2),
            ("requests_total function=6 result=ok", 1),
            ("requests_total function=4 result=exception", 1),
            ("requests_total result=no_response", 1),
            ("requests_total result=no_path", 1),
            ("requests_total result=invalid", 1),
            ("attempts_total", 7),
            ("attempts_total slave=1", 4),
            ("retries_total slave=1", 1),
            ("retries_total slave=20", 1),
            ("crc_errors_total", 1),
            ("crc_errors_total slave=1", 1),
            ("timeouts_total", 2),
            ("timeouts_total slave=20", 2),
            ("exceptions_total", 1),
            ("exceptions_total bus=line1 slave=2 code=2", 1),
            ("slave_response_seconds_count slave=1", 3),
            ("slave_response_seconds_count slave=2", 1),
            ("queue_wait_seconds_count bus=line1", 5),
            ("late_replies_total", 0),
            ("noise_bytes_total", 0),
        ]);
        assert_eq!(plant.gateway.metrics().get("slave_response_seconds_count slave=20"), None);
    }
}

#[test]
fn stray_bytes_are_counted() {
    let mut plant = Plant::start("", "");
    let sent = plant.begin(1, &read(0));
    plant.line.wire.send(&[0xFF; 3]);
    plant.finish(&sent);
    plant.line.wire.send(&[0; 2]);
    plant.gateway.await_metrics(&[("noise_bytes_total", 5), ("crc_errors_total", 0)]);
}

#[test]
fn durations_are_in_seconds_with_buckets_from_1_ms_to_10_s() {
    let mut plant = Plant::start("", "");
    let began = Instant::now();
    let blocker = plant.occupy();
    let sent = plant.client.send(1, &read(0));
    plant.await_queue(1);
    std::thread::sleep(Duration::from_millis(210));
    plant.release(blocker);
    plant.line.expect(1, &sent.pdu);
    plant.finish(&sent);
    plant.gateway.await_metric("request_duration_seconds_count", 2);

    let metrics = plant.gateway.metrics();
    let possible = 0.2..2.0 * began.elapsed().as_secs_f64();
    assert!(possible.contains(&metrics.get("bus_busy_seconds_total").unwrap()));
    for histogram in ["slave_response_seconds", "queue_wait_seconds", "request_duration_seconds"] {
        assert!(possible.contains(&metrics.get(&format!("{histogram}_sum")).unwrap()), "{histogram}");
        let buckets: String = metrics.series(&format!("{histogram}_bucket")).collect();
        assert_mentions(&buckets, &["le=\"0.001\"", "le=\"10\""]);
    }
}

#[test]
fn a_slaves_name_stays_inside_its_label() {
    let plant = Plant::start("", r#"slave.7.name = 'Kühlhaus "Süd" \ 2'"#);
    assert_mentions(&plant.gateway.metrics().0, &[r#"name="Kühlhaus \"Süd\" \\ 2""#]);
}
