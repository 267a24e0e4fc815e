//! The alerting rules.

use std::path::Path;
use std::process::Command;

use crate::gateways::{HealthyGateway, demo};
use crate::prometheus::{Prometheus, RULES};
use crate::support::{assert_mentions, run, tools};

#[test]
fn each_alert_fires_and_stays_quiet_under_promtool() {
    if !tools::present(&["promtool"]) {
        return;
    }
    run(Command::new("promtool").args(["check", "rules", "--lint-fatal", RULES])).with_status(0);
    let cases = Path::new(RULES).with_file_name("alerts.test.yml");
    run(Command::new("promtool").args(["test", "rules"]).arg(cases)).with_status(0);
}

#[test]
fn every_rule_is_complete_and_reads_series_that_gateways_have() {
    if !tools::present(&["prometheus"]) {
        return;
    }
    let (demo, healthy) = (demo(), HealthyGateway::start());
    let prometheus = Prometheus::scrape(&[("demo", demo.http_address()), ("healthy", healthy.gateway.http_address())]);
    for rule in prometheus.rules() {
        let (name, expression) = (rule["name"].as_str().unwrap(), rule["query"].as_str().unwrap());
        prometheus.await_series_of(expression);
        assert!(rule["duration"].as_f64().unwrap() > 0.0, "{name} has no hold time");
        assert!(matches!(rule["labels"]["severity"].as_str(), Some("warning" | "critical")), "{name} has no severity");
        assert!(rule["annotations"]["description"].is_string(), "{name} does not say what to do");
        let (quiet, firing) = (format!("{{alertname: {name},"), format!("- alertname: {name}\n"));
        assert_mentions(include_str!("../../config/prometheus/alerts.test.yml"), &[&quiet, &firing]);
        assert_mentions(include_str!("../../docs/monitoring.md"), &[&format!("`{name}`")]);
    }
    for (alert, slave) in [("SlaveOffline", "chiller"), ("CrcErrors", "pump"), ("Timeouts", "meter")] {
        prometheus.await_data(&format!(r#"ALERTS{{alertname="Modgate{alert}", instance="demo", name="{slave}"}}"#));
    }
    prometheus.await_data(r#"ALERTS{alertname="ModgateFinding", instance="demo", kind="slave_silent"}"#);
}
