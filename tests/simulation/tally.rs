//! What the simulation has counted, and whether the gateway's own counters agree.

use std::collections::BTreeMap;
use std::fmt;

use crate::faults::FAULTS;
use crate::oracle::{Breach, Promise, ensure};
use crate::plan::Plan;
use crate::support::metrics::Metrics;

/// The oracle's name for each kind of answer, and the results under which the gateway counts it.
const ANSWERS: [(&str, &[&str]); 7] = [
    ("answers: ok", &["ok"]),
    ("answers: exception", &["exception"]),
    ("answers: broadcast", &["broadcast"]),
    ("answers: 03", &["invalid"]),
    ("answers: 06", &["busy"]),
    ("answers: 0A", &["no_path"]),
    ("answers: 0B", &["no_response", "offline"]),
];
/// Taken over from the gateway, to show that the simulation reaches what they count.
const REACHED: [&str; 8] = [
    "stray_frames_total kind=ambiguous",
    "late_replies_total",
    "crc_errors_total",
    "timeouts_total",
    "shared_reads_total",
    "cache_hits_total",
    "requests_total result=offline",
    "requests_total result=cancelled",
];

#[derive(Debug, Default)]
pub struct Tally(BTreeMap<String, u64>);

impl Tally {
    pub fn add(&mut self, name: &str) {
        self.add_many(name, 1);
    }

    pub fn add_many(&mut self, name: &str, count: u64) {
        match self.0.get_mut(name) {
            Some(total) => *total += count,
            None => _ = self.0.insert(name.into(), count),
        }
    }

    pub fn get(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(name, count)| self.add_many(name, *count));
    }

    /// For one plant, once its gateway is idle.
    pub fn compare(&mut self, metrics: &Metrics, plan: &Plan) -> Result<(), Breach> {
        let lines = metrics.0.lines().filter(|line| !line.starts_with('#') && !line.contains("_bucket{"));
        let metrics = Metrics(lines.collect::<Vec<_>>().join("\n"));
        let metric = |selector: &str| metrics.get(selector).unwrap_or(0.0) as u64;
        let within = |what: &str, count: u64, least: u64, slack: u64| {
            let evidence = || format!("{what} is {count}, not {least} and up to {slack} more");
            ensure((least..=least + slack).contains(&count), Promise::Counters, evidence)
        };
        let exact =
            [("requests_total", "requests"), ("attempts_total", "attempts"), ("broadcasts_total", "broadcasts sent")];
        exact.iter().try_for_each(|(selector, name)| within(selector, metric(selector), self.get(name), 0))?;
        within("the sum of bytes in events", self.get("bytes in events"), self.get("bytes heard"), 0)?;

        // No client sees how a withdrawn request or a silent broadcast ends.
        let unseen = self.get("requests") - ANSWERS.iter().map(|(name, _)| self.get(name)).sum::<u64>();
        for (name, results) in ANSWERS {
            let counted = results.iter().map(|result| metric(&format!("requests_total result={result}"))).sum();
            within(name, counted, self.get(name), unseen)?;
        }
        let answered = metric("slave_response_seconds_count");
        let ended = answered + metric("crc_errors_total") + metric("timeouts_total");
        within(
            "attempts_total",
            self.get("attempts"),
            ended,
            self.get("links lost") * plan.max_in_flight as u64
                + self.get("attempts that have no reply")
                + metric("stray_frames_total kind=ambiguous"),
        )?;
        let passed = metric("requests_total result=ok") + metric("requests_total result=exception");
        // No client gets the reply to a probe, or to an attempt that has outlasted `answer_within`.
        let cuts_short = plan.listeners.iter().any(|listener| listener.answer_within.is_some());
        let unused = self.get("echo probes") + u64::from(cuts_short) * metric("requests_total result=no_response");
        let most = answered + metric("cache_hits_total");
        within("the sum of passed replies", passed + unused, most, unused + metric("shared_reads_total"))?;
        if plan.is_calm {
            within("broadcasts_total", metric("broadcasts_total"), self.get("broadcasts asked"), 0)?;
            let faults = ["crc_errors_total", "timeouts_total", "late_replies_total", "retries_total"];
            faults.iter().try_for_each(|selector| within(selector, metric(selector), 0, 0))?;
            // After a short turnaround, the next request may cut into a broadcast's echo that the adapter still holds.
            if !plan.echoes || plan.turnaround > plan.batch {
                within("noise_bytes_total", metric("noise_bytes_total"), 0, 0)?;
            }
        }
        REACHED.iter().for_each(|selector| self.add_many(selector, metric(selector)));
        Ok(())
    }

    /// Over many plants: enough requests succeed, and everything has happened.
    pub fn assert_thorough(&self) {
        let passed = self.get("answers: ok") + self.get("answers: exception");
        // Many plants are overloaded on purpose, and many clients give up.
        let is_enough = 4 * passed >= self.get("requests") && 4 * passed >= 3 * self.get("transactions");
        assert!(is_enough, "too few requests succeeded:\n{self}");
        assert!(self.get("damage that the checksum cannot see") * 5000 <= passed, "too much was excused:\n{self}");
        assert!(
            self.get("wrong answers beyond the limits") * 50 <= self.get("stalls"),
            "too much was excused:\n{self}"
        );
        let events = [
            "repeated requests",
            "links lost",
            "reloads",
            "babbles",
            "second masters",
            "outages",
            "departures",
            "stalls",
            "echo probes",
            "requests beside another",
            "plants with a general address",
            "slaves that bend their frames",
            "plants with a deep FIFO",
            "heartbeats",
            "retries that yielded",
            "volatile reads",
        ];
        // Only a fifth of the plants are network devices.
        let rare = ["network devices with a general address", "slaves with a wrong length"];
        rare.iter().for_each(|name| assert!(self.get(name) > 0, "no {name}:\n{self}"));
        let faults = FAULTS.map(|fault| format!("fault: {fault:?}"));
        let names = faults.iter().map(String::as_str).chain(events).chain(REACHED).chain(ANSWERS.map(|(name, _)| name));
        names.for_each(|name| assert!(self.get(name) >= 10, "too few of {name}:\n{self}"));
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(name, count)| writeln!(f, "{count:>12}  {name}"))
    }
}
