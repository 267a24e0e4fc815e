//! The Prometheus exposition of a snapshot. docs/metrics.md describes each family.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::{SystemTime, UNIX_EPOCH};

use prometheus::TextEncoder;
use prometheus::proto::{self, MetricType};

use super::bus::BusState;
use super::counters::{BUCKETS, Histogram, STRAY_KINDS, SlaveCounters, UART_KINDS};
use super::listener::{CLOSED, ListenerState, REFUSED};
use super::observer::Snapshot;
use super::{log, process};
use crate::config::text::Printable;
use crate::protocol::Address;

/// How to find the series of one family.
enum Series {
    Single(fn(&Snapshot) -> Option<f64>),
    Bus(fn(&BusState) -> f64),
    Slave(fn(&SlaveCounters) -> u64),
    Listener(fn(&ListenerState) -> u64),
    Other(fn(&Snapshot, &mut Samples)),
}

use Series::{Bus, Listener, Other, Single, Slave};

/// A family whose name ends in `_total` is a counter.
const FAMILIES: &[(&str, &str, Series)] = &[
    ("modgate_requests_total", "Requests from clients, by how they ended.", Other(requests)),
    (
        "modgate_request_duration_seconds",
        "From the arrival of a request to its answer.",
        Other(|all, out| all.buses.iter().for_each(|b| out.histogram(&[("bus", &b.name)], &b.counters.duration))),
    ),
    (
        "modgate_queue_wait_seconds",
        "From the arrival of a request to its first attempt.",
        Other(|all, out| all.buses.iter().for_each(|b| out.histogram(&[("bus", &b.name)], &b.counters.queue_wait))),
    ),
    ("modgate_queue_depth", "Requests that wait for the bus.", Bus(|bus| bus.queue_depth as f64)),
    (
        "modgate_slave_response_seconds",
        "From the end of a request on the wire to the end of its reply.",
        Other(responses),
    ),
    ("modgate_attempts_total", "Requests sent to a slave, retries included.", Slave(|slave| slave.attempts)),
    ("modgate_retries_total", "Attempts after the first.", Slave(|slave| slave.retries)),
    ("modgate_late_replies_total", "Replies that came after their timeout.", Slave(|slave| slave.late_replies)),
    ("modgate_crc_errors_total", "Attempts whose reply had a wrong CRC or LRC.", Slave(|slave| slave.crc_errors)),
    ("modgate_timeouts_total", "Attempts that had no reply.", Slave(|slave| slave.timeouts)),
    ("modgate_exceptions_total", "Exceptions that a slave answered with.", Other(exceptions)),
    ("modgate_slave_up", "0 while a slave is offline, else 1.", Other(slaves_up)),
    ("modgate_slave_info", "The name of a slave.", Other(slave_names)),
    ("modgate_bus_up", "1 while the port or upstream of a bus is open.", Bus(|bus| bus.link.is_ok().into())),
    (
        "modgate_bus_busy_seconds_total",
        "Time for which the line was taken, silences and timeouts included.",
        Bus(|bus| bus.counters.busy.as_secs_f64()),
    ),
    ("modgate_noise_bytes_total", "Received bytes that were in no frame.", Bus(|bus| bus.counters.noise_bytes as f64)),
    (
        "modgate_stray_frames_total",
        "Received frames that were not passed on, late replies aside.",
        Other(|all, out| {
            all.buses.iter().for_each(|b| out.each(("bus", &b.name), "kind", &STRAY_KINDS, &b.counters.stray_frames));
        }),
    ),
    ("modgate_broadcasts_total", "Broadcasts sent.", Bus(|bus| bus.counters.broadcasts as f64)),
    (
        "modgate_shared_reads_total",
        "Reads answered by the transaction of another connection.",
        Bus(|bus| bus.counters.shared_reads as f64),
    ),
    ("modgate_cache_hits_total", "Reads answered from the cache.", Bus(|bus| bus.counters.cache_hits as f64)),
    (
        "modgate_uart_errors_total",
        "Errors that the driver of the port counted.",
        Other(|all, out| {
            all.buses.iter().for_each(|b| out.each(("bus", &b.name), "kind", &UART_KINDS, &b.counters.uart_errors));
        }),
    ),
    (
        "modgate_listener_up",
        "0 while the port of a serial listener is not open, else 1.",
        Listener(|l| l.is_up().into()),
    ),
    ("modgate_connections", "Open connections, or UDP sources.", Listener(|listener| listener.connections)),
    (
        "modgate_connections_refused_total",
        "Connections that were not let in.",
        Other(|all, out| {
            all.listeners.iter().for_each(|l| out.each(("listener", &l.name), "reason", &REFUSED, &l.refused))
        }),
    ),
    (
        "modgate_connections_closed_total",
        "Connections that ended.",
        Other(|all, out| {
            all.listeners.iter().for_each(|l| out.each(("listener", &l.name), "reason", &CLOSED, &l.closed))
        }),
    ),
    (
        "modgate_repeated_requests_total",
        "Copies of a request that was still open, which were not sent again.",
        Listener(|listener| listener.repeated),
    ),
    (
        "modgate_build_info",
        "The version of modgate.",
        Other(|_, out| out.value(&[("version", &env!("CARGO_PKG_VERSION"))], 1.0)),
    ),
    (
        "modgate_config_last_reload_successful",
        "0 if the last reload was refused, else 1.",
        Single(|all| Some((!all.reload_failed).into())),
    ),
    ("modgate_certificate_expiry_timestamp_seconds", "When a certificate file expires.", Other(certificates)),
    (
        "modgate_log_lines_lost_total",
        "Log lines dropped because their reader did not keep up.",
        Single(|_| Some(log::lines_lost() as f64)),
    ),
    ("process_cpu_seconds_total", "User and system CPU time.", Single(|_| Some(process::cpu_seconds()))),
    ("process_resident_memory_bytes", "Resident memory.", Single(|_| Some(process::resident_bytes()? as f64))),
    ("process_open_fds", "Open file descriptors.", Single(|_| Some(process::open_descriptors()? as f64))),
    ("process_max_fds", "The limit on open file descriptors.", Single(|_| Some(process::descriptor_limit()? as f64))),
    ("process_start_time_seconds", "When the daemon started.", Single(|all| Some(unix_seconds(all.started)))),
];

/// One family at a time, so that a scrape never holds the whole text.
pub fn render(snapshot: Snapshot) -> impl Iterator<Item = String> {
    FAMILIES.iter().filter_map(move |(name, help, series)| {
        let kind = if name.ends_with("_total") { MetricType::COUNTER } else { MetricType::GAUGE };
        let mut samples = Samples { kind, metrics: Vec::new() };
        series.collect(&snapshot, &mut samples);
        let mut family = proto::MetricFamily::default();
        family.set_name((*name).into());
        family.set_help((*help).into());
        family.set_field_type(samples.kind);
        family.set_metric(samples.metrics);
        // The encoder refuses a family only for having no series, and then there is nothing to show.
        TextEncoder::new().encode_to_string(&[family]).ok()
    })
}

impl Series {
    fn collect(&self, all: &Snapshot, out: &mut Samples) {
        match self {
            Single(value) => value(all).into_iter().for_each(|value| out.value(&[], value)),
            Bus(value) => all.buses.iter().for_each(|bus| out.value(&[("bus", &bus.name)], value(bus))),
            Slave(value) => slaves(all).for_each(|(bus, address, slave)| {
                out.value(&[("bus", &bus.name), ("slave", address)], value(slave) as f64)
            }),
            Listener(value) => all.listeners.iter().for_each(|l| out.value(&[("listener", &l.name)], value(l) as f64)),
            Other(collect) => collect(all, out),
        }
    }
}

fn slaves(all: &Snapshot) -> impl Iterator<Item = (&BusState, &Address, &SlaveCounters)> {
    all.buses.iter().flat_map(|bus| bus.counters.slaves.iter().map(move |(address, slave)| (bus, address, slave)))
}

fn requests(all: &Snapshot, out: &mut Samples) {
    let carried = all.buses.iter().flat_map(|b| b.listeners.iter().map(|o| (&o.config.name, &b.name, &o.requests)));
    let refused = all.listeners.iter().flat_map(|l| l.requests.iter().map(|(bus, counts)| (&l.name, bus, counts)));
    let mut merged = BTreeMap::<_, u64>::new();
    for (listener, bus, counts) in carried.chain(refused) {
        for ((function, outcome), count) in &counts.0 {
            *merged.entry((listener, bus, function, outcome.label())).or_default() += count;
        }
    }
    for ((listener, bus, function, result), count) in merged {
        out.value(&[("bus", bus), ("function", function), ("listener", listener), ("result", &result)], count as f64);
    }
}

fn responses(all: &Snapshot, out: &mut Samples) {
    for (bus, address, slave) in slaves(all).filter(|(_, _, slave)| slave.has_answered()) {
        out.histogram(&[("bus", &bus.name), ("slave", address)], &slave.response);
    }
}

fn exceptions(all: &Snapshot, out: &mut Samples) {
    for (bus, address, slave) in slaves(all) {
        for (code, count) in &slave.exceptions {
            out.value(&[("bus", &bus.name), ("code", code), ("slave", address)], *count as f64);
        }
    }
}

fn slaves_up(all: &Snapshot, out: &mut Samples) {
    for (bus, address, _) in slaves(all) {
        out.value(&[("bus", &bus.name), ("slave", address)], (!bus.offline.contains(address)).into());
    }
}

fn slave_names(all: &Snapshot, out: &mut Samples) {
    for (bus, address, _) in slaves(all) {
        let name = bus.settings.slave(*address).name.clone().unwrap_or_else(|| address.to_string());
        out.value(&[("bus", &bus.name), ("name", &name), ("slave", address)], 1.0);
    }
}

fn certificates(all: &Snapshot, out: &mut Samples) {
    for (file, expiry) in &all.certificates {
        out.value(&[("file", &Printable(file.display()))], unix_seconds(*expiry));
    }
}

fn unix_seconds(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as f64
}

type Label<'a> = (&'a str, &'a dyn Display);

/// The series of one family.
struct Samples {
    kind: MetricType,
    metrics: Vec<proto::Metric>,
}

impl Samples {
    fn value(&mut self, labels: &[Label], value: f64) {
        let mut metric = labelled(labels);
        if self.kind == MetricType::COUNTER {
            let mut counter = proto::Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        } else {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        }
        self.metrics.push(metric);
    }

    /// One series for each value of a further label.
    fn each(&mut self, owner: Label, label: &str, values: &[&str], counts: &[u64]) {
        for (value, count) in values.iter().zip(counts) {
            self.value(&[owner, (label, value)], *count as f64);
        }
    }

    fn histogram(&mut self, labels: &[Label], counted: &Histogram) {
        let buckets = BUCKETS.iter().zip(counted.counts).scan(0, |below, (micros, count)| {
            *below += count;
            let mut bucket = proto::Bucket::default();
            bucket.set_upper_bound(*micros as f64 / 1e6);
            bucket.set_cumulative_count(*below);
            Some(bucket)
        });
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(counted.count());
        histogram.set_sample_sum(counted.sum.as_secs_f64());
        let mut metric = labelled(labels);
        metric.set_histogram(histogram);
        self.kind = MetricType::HISTOGRAM;
        self.metrics.push(metric);
    }
}

fn labelled(labels: &[Label]) -> proto::Metric {
    let pairs = labels.iter().map(|(name, value)| {
        let mut pair = proto::LabelPair::default();
        pair.set_name((*name).into());
        pair.set_value(value.to_string());
        pair
    });
    proto::Metric::from_label(pairs.collect())
}
