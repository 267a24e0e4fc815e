//! How a metric family is declared: its type, name and help, then its labels and where its series come from.
//!
//! A family is the prometheus crate's `Desc` and `MetricType`, with values that are read at each scrape. The crate's
//! `CounterVec` and its like would not do. They find a series by a hash of its label values with nothing between them,
//! so slave 11 of `line1` and slave 1 of `line11` would be one series. And its `Registry` gathers all families at once.

use std::collections::HashMap;
use std::fmt::Display;

use prometheus::core::Desc;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

use super::snapshot::{BusSnapshot, ListenerSnapshot, SlaveSnapshot, Snapshot};
use crate::observe::state::Histogram;

pub struct Family {
    desc: Desc,
    metric_type: MetricType,
    series: Box<CollectSeries>,
}

type CollectSeries = dyn Fn(&Snapshot) -> Vec<Metric> + Send + Sync;

impl Family {
    pub fn collect(&self, snapshot: &Snapshot) -> MetricFamily {
        let mut family = MetricFamily::default();
        family.set_name(self.desc.fq_name.clone());
        family.set_help(self.desc.help.clone());
        family.set_field_type(self.metric_type);
        family.set_metric((self.series)(snapshot));
        family
    }
}

/// A family that has yet to be given its labels. `V` is the value of one series.
pub struct Declaration<V> {
    name: &'static str,
    help: &'static str,
    metric_type: MetricType,
    set_value: fn(&mut Metric, V),
}

pub fn counter(name: &'static str, help: &'static str) -> Declaration<f64> {
    Declaration { name, help, metric_type: MetricType::COUNTER, set_value: set_counter }
}

pub fn gauge(name: &'static str, help: &'static str) -> Declaration<f64> {
    Declaration { name, help, metric_type: MetricType::GAUGE, set_value: set_gauge }
}

pub fn histogram(name: &'static str, help: &'static str) -> Declaration<Histogram> {
    Declaration { name, help, metric_type: MetricType::HISTOGRAM, set_value: set_histogram }
}

impl<V: 'static> Declaration<V> {
    /// With these labels, and the series that `add_series` adds.
    pub fn labelled<const N: usize>(
        self,
        labels: [&'static str; N],
        add_series: impl Fn(&Snapshot, &mut Series<V, N>) + Send + Sync + 'static,
    ) -> Family {
        let desc = Desc::new(self.name.into(), self.help.into(), labels.map(String::from).into(), HashMap::new());
        Family {
            desc: desc.expect("the names in a declaration are constant, and valid"),
            metric_type: self.metric_type,
            series: Box::new(move |snapshot| {
                let mut series = Series { labels, set_value: self.set_value, metrics: Vec::new() };
                add_series(snapshot, &mut series);
                series.metrics
            }),
        }
    }

    /// With no label: one series, or none if there is no value.
    pub fn single(self, value: fn(&Snapshot) -> Option<V>) -> Family {
        self.labelled([], move |snapshot, series| {
            if let Some(value) = value(snapshot) {
                series.add([], value);
            }
        })
    }

    pub fn per_bus(self, value: fn(&BusSnapshot) -> V) -> Family {
        self.labelled(["bus"], move |snapshot, series| {
            for bus in &snapshot.buses {
                series.add([&bus.name], value(bus));
            }
        })
    }

    pub fn per_slave(self, value: fn(&SlaveSnapshot) -> V) -> Family {
        self.labelled(["bus", "slave"], move |snapshot, series| {
            for (bus, slave) in snapshot.slaves() {
                series.add([&bus.name, &slave.address], value(slave));
            }
        })
    }

    pub fn per_listener(self, value: fn(&ListenerSnapshot) -> V) -> Family {
        self.labelled(["listener"], move |snapshot, series| {
            for listener in &snapshot.listeners {
                series.add([&listener.name], value(listener));
            }
        })
    }
}

/// The series of one family that has `N` labels.
pub struct Series<V, const N: usize> {
    labels: [&'static str; N],
    set_value: fn(&mut Metric, V),
    metrics: Vec<Metric>,
}

impl<V, const N: usize> Series<V, N> {
    pub fn add(&mut self, label_values: [&dyn Display; N], value: V) {
        let mut metric = labelled_metric(&self.labels, &label_values);
        (self.set_value)(&mut metric, value);
        self.metrics.push(metric);
    }
}

fn labelled_metric(labels: &[&str], values: &[&dyn Display]) -> Metric {
    let pairs = labels.iter().zip(values).map(|(name, value)| {
        let mut pair = LabelPair::default();
        pair.set_name((*name).into());
        pair.set_value(value.to_string());
        pair
    });
    Metric::from_label(pairs.collect())
}

fn set_counter(metric: &mut Metric, value: f64) {
    let mut counter = proto::Counter::default();
    counter.set_value(value);
    metric.set_counter(counter);
}

fn set_gauge(metric: &mut Metric, value: f64) {
    let mut gauge = proto::Gauge::default();
    gauge.set_value(value);
    metric.set_gauge(gauge);
}

fn set_histogram(metric: &mut Metric, value: Histogram) {
    let mut cumulative_count = 0;
    let buckets = value.buckets().map(|(upper_bound, count)| {
        cumulative_count += count;
        let mut bucket = proto::Bucket::default();
        bucket.set_upper_bound(upper_bound.as_secs_f64());
        bucket.set_cumulative_count(cumulative_count);
        bucket
    });
    let mut histogram = proto::Histogram::default();
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(value.count());
    histogram.set_sample_sum(value.sum().as_secs_f64());
    metric.set_histogram(histogram);
}
