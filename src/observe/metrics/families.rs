//! Every metric, in the order of the exposition. Names, labels and types are public, and stay as released.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use super::family::{Family, counter, gauge, histogram};
use super::snapshot::RequestLabels;
use super::{process, scheduling};
use crate::config::text::Printable;
use crate::engine::{CloseReason, RefusalReason};
use crate::observe::log;

pub fn all() -> Vec<Family> {
    [of_requests(), of_slaves(), scheduling::all(), of_buses(), of_listeners(), of_daemon(), of_process()]
        .into_iter()
        .flatten()
        .collect()
}

fn of_requests() -> Vec<Family> {
    vec![
        counter("modgate_requests_total", "Requests from clients, by how they ended.").labelled(
            ["bus", "function", "listener", "result"],
            |snapshot, series| {
                let mut merged = BTreeMap::<&RequestLabels, u64>::new();
                for (labels, count) in &snapshot.requests {
                    *merged.entry(labels).or_default() += count;
                }
                for (RequestLabels { bus, function, listener, result }, count) in merged {
                    series.add([bus, function, listener, result], count as f64);
                }
            },
        ),
        histogram("modgate_request_duration_seconds", "From the arrival of a request to its answer.")
            .per_bus(|bus| bus.request_durations),
        histogram("modgate_queue_wait_seconds", "From the arrival of a request to its first attempt.")
            .per_bus(|bus| bus.queue_waits),
        gauge("modgate_queue_depth", "Requests that wait for the bus.").per_bus(|bus| bus.queue_depth as f64),
    ]
}

fn of_slaves() -> Vec<Family> {
    vec![
        histogram("modgate_slave_response_seconds", "From the end of a request on the wire to the end of its reply.")
            .labelled(["bus", "slave"], |snapshot, series| {
                for (bus, slave) in snapshot.slaves().filter(|(_, slave)| slave.counts.answered > 0) {
                    series.add([&bus.name, &slave.address], slave.response_times);
                }
            }),
        counter("modgate_attempts_total", "Requests sent to a slave, retries included.")
            .per_slave(|slave| slave.counts.sent as f64),
        counter("modgate_retries_total", "Attempts after the first.").per_slave(|slave| slave.counts.retries as f64),
        counter("modgate_late_replies_total", "Replies that came after their timeout.")
            .per_slave(|slave| slave.counts.late as f64),
        counter("modgate_crc_errors_total", "Attempts whose reply had a wrong CRC or LRC.")
            .per_slave(|slave| slave.counts.damaged as f64),
        counter("modgate_timeouts_total", "Attempts that had no reply.")
            .per_slave(|slave| slave.counts.timeouts().hits as f64),
        counter("modgate_exceptions_total", "Exceptions that a slave answered with.").labelled(
            ["bus", "code", "slave"],
            |snapshot, series| {
                for (bus, slave) in snapshot.slaves() {
                    for (code, count) in &slave.exceptions {
                        series.add([&bus.name, code, &slave.address], *count as f64);
                    }
                }
            },
        ),
        gauge("modgate_slave_up", "0 while a slave is offline, else 1.").per_slave(|slave| slave.is_online.into()),
        gauge("modgate_slave_last_answer_timestamp_seconds", "When a slave last answered.").labelled(
            ["bus", "slave"],
            |snapshot, series| {
                for (bus, slave) in snapshot.slaves() {
                    if let Some(time) = slave.last_answer {
                        series.add([&bus.name, &slave.address], unix_seconds(time));
                    }
                }
            },
        ),
        gauge("modgate_slave_info", "The name of a slave.").labelled(["bus", "name", "slave"], |snapshot, series| {
            for (bus, slave) in snapshot.slaves() {
                let name = bus.settings.slave(slave.address).name.clone().unwrap_or_else(|| slave.address.to_string());
                series.add([&bus.name, &name, &slave.address], 1.0);
            }
        }),
    ]
}

fn of_buses() -> Vec<Family> {
    vec![
        gauge("modgate_bus_up", "1 while the port or upstream of a bus is open.").per_bus(|bus| bus.is_up.into()),
        counter("modgate_reconnections_total", "Times that the port or upstream of a bus was opened after the first.")
            .per_bus(|bus| bus.reconnections as f64),
        counter("modgate_bus_busy_seconds_total", "Time for which the line was taken, silences and timeouts included.")
            .per_bus(|bus| bus.line.busy.as_secs_f64()),
        counter("modgate_noise_bytes_total", "Received bytes that were in no frame.")
            .per_bus(|bus| bus.line.noise_bytes as f64),
        counter("modgate_stray_frames_total", "Received frames that were not passed on, late replies aside.").labelled(
            ["bus", "kind"],
            |snapshot, series| {
                for bus in &snapshot.buses {
                    series.add([&bus.name, &"echo"], bus.line.echoes as f64);
                    series.add([&bus.name, &"ambiguous"], bus.line.ambiguous_replies as f64);
                    series.add([&bus.name, &"mismatch"], bus.line.mismatches as f64);
                    series.add([&bus.name, &"foreign_request"], bus.line.foreign_requests as f64);
                    series.add([&bus.name, &"foreign_reply"], bus.line.foreign_replies as f64);
                    series.add([&bus.name, &"damaged"], bus.line.damaged_frames as f64);
                }
            },
        ),
        counter("modgate_broadcasts_total", "Broadcasts sent.").per_bus(|bus| bus.line.broadcasts as f64),
        counter("modgate_shared_reads_total", "Reads answered by the transaction of another connection.")
            .per_bus(|bus| bus.line.shared_reads as f64),
        counter("modgate_cache_hits_total", "Reads answered from the cache.").per_bus(|bus| bus.line.cache_hits as f64),
        counter("modgate_uart_errors_total", "Errors that the driver of the port counted.").labelled(
            ["bus", "kind"],
            |snapshot, series| {
                for bus in &snapshot.buses {
                    series.add([&bus.name, &"parity"], bus.uart_errors.parity as f64);
                    series.add([&bus.name, &"framing"], bus.uart_errors.framing as f64);
                    series.add([&bus.name, &"overrun"], bus.uart_errors.overrun as f64);
                }
            },
        ),
    ]
}

fn of_listeners() -> Vec<Family> {
    vec![
        gauge("modgate_listener_up", "0 while the port of a serial listener is not open, else 1.")
            .per_listener(|listener| listener.is_up.into()),
        gauge("modgate_connections", "Open connections, or UDP sources.")
            .per_listener(|listener| listener.connections as f64),
        counter("modgate_connections_refused_total", "Connections that were not let in.").labelled(
            ["listener", "reason"],
            |snapshot, series| {
                for listener in &snapshot.listeners {
                    for reason in RefusalReason::ALL {
                        let count = listener.refused.get(&reason).copied().unwrap_or(0);
                        series.add([&listener.name, &reason.label()], count as f64);
                    }
                }
            },
        ),
        counter("modgate_connections_closed_total", "Connections that ended.").labelled(
            ["listener", "reason"],
            |snapshot, series| {
                for listener in &snapshot.listeners {
                    for reason in CloseReason::ALL {
                        let count = listener.closed.get(&reason).copied().unwrap_or(0);
                        series.add([&listener.name, &reason.label()], count as f64);
                    }
                }
            },
        ),
        counter(
            "modgate_repeated_requests_total",
            "Copies of a request that was still open, which were not sent again.",
        )
        .per_listener(|listener| listener.repeated_requests as f64),
    ]
}

fn of_daemon() -> Vec<Family> {
    vec![
        gauge("modgate_finding", "1 while the status has this finding.").labelled(
            ["bus", "kind", "listener", "slave"],
            |snapshot, series| {
                for (kind, subject) in &snapshot.findings {
                    let [bus, listener] = [&subject.bus, &subject.listener].map(|name| name.as_deref().unwrap_or(""));
                    let slave = subject.slave.map(|address| address.to_string()).unwrap_or_default();
                    series.add([&bus, kind, &listener, &slave], 1.0);
                }
            },
        ),
        gauge("modgate_build_info", "The version of modgate.")
            .labelled(["version"], |_, series| series.add([&env!("CARGO_PKG_VERSION")], 1.0)),
        gauge("modgate_config_last_reload_successful", "0 if the last reload was refused, else 1.")
            .single(|snapshot| Some((!snapshot.reload_failed).into())),
        gauge("modgate_certificate_expiry_timestamp_seconds", "When a certificate file expires.").labelled(
            ["file"],
            |snapshot, series| {
                for (file, expiry) in &snapshot.certificates {
                    series.add([&Printable(file.display())], unix_seconds(*expiry));
                }
            },
        ),
        counter("modgate_log_lines_lost_total", "Log lines dropped because their reader did not keep up.")
            .single(|_| Some(log::lines_lost() as f64)),
    ]
}

fn of_process() -> Vec<Family> {
    vec![
        counter("process_cpu_seconds_total", "User and system CPU time.").single(|_| Some(process::cpu_seconds())),
        gauge("process_resident_memory_bytes", "Resident memory.").single(|_| Some(process::resident_bytes()? as f64)),
        gauge("process_open_fds", "Open file descriptors.").single(|_| Some(process::open_descriptors()? as f64)),
        gauge("process_max_fds", "The limit on open file descriptors.")
            .single(|_| Some(process::descriptor_limit()? as f64)),
        gauge("process_start_time_seconds", "When the daemon started.")
            .single(|snapshot| Some(unix_seconds(snapshot.started))),
    ]
}

fn unix_seconds(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as f64
}
