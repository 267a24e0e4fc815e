//! What the dashboard shows.

use std::collections::BTreeSet;

use crate::gateways::{HealthyGateway, demo, refreshing};
use crate::grafana::Dashboard;
use crate::prometheus::Prometheus;
use crate::support::{eventually, pdu, tools};

const SLAVES: &str = "Slaves, worst first";
const FAULT_TILES: [&str; 5] =
    ["Gateways down", "Buses down", "Slaves offline", "Slaves with errors", "Failed requests"];
const REFRESH_PANELS: [&str; 2] = ["Load of refreshes", "Refreshes by result"];
const MERGING_AND_PRIORITY_PANELS: [&str; 4] =
    ["Wire time saved by merging", "Blocks by result", "Queue wait by priority", "Starved requests"];

#[test]
fn every_panel_has_a_description_a_unit_and_the_chosen_data_source() {
    for panel in Dashboard::open().panels() {
        let title = &panel["title"];
        assert!(panel["description"].as_str().is_some_and(|text| text.ends_with('.')), "{title}");
        assert!(panel["fieldConfig"]["defaults"]["unit"].is_string(), "{title}");
        assert_eq!(panel["datasource"]["uid"], "${datasource}", "{title}");
    }
}

#[test]
fn every_query_has_data_from_the_demo_and_each_fault_shows_at_its_slave() {
    if !tools::present(&["prometheus"]) {
        return;
    }
    let demo = demo();
    let prometheus = Prometheus::scrape(&[("demo", demo.http_address())]);
    let dashboard = Dashboard::open();
    let unused = [&["Certificates"][..], &REFRESH_PANELS].concat();
    await_panels(&prometheus, &dashboard, &unused);
    for query in dashboard.queries().filter(|query| !unused.contains(&&*query.panel)) {
        prometheus.await_series_of(&query.expression);
    }
    for (fault, slave) in
        [("CRC errors", "pump"), ("Timeouts", "chiller"), ("Late replies", "meter"), ("Exceptions", "tank")]
    {
        for expression in [dashboard.expression(fault, ""), dashboard.expression(SLAVES, fault)] {
            await_slave(&prometheus, &format!("({expression}) > 0"), slave);
        }
    }
    let silence = dashboard.expression(SLAVES, "Since last answer");
    await_slave(&prometheus, &format!("({silence}) >= 0 < 60"), "boiler");
    await_slave(&prometheus, &format!("({silence}) == -1"), "chiller");
    let of_slave = |name| format!("and on (slave) modgate_slave_info{{name={name:?}}}");
    let findings = Dashboard::open().choose("bus", "line1").expression("Findings", "");
    assert_eq!(
        prometheus.await_data(&format!("{findings} {}", of_slave("chiller")))[0].labels["advice"],
        "slave_silent"
    );
    let state = dashboard.expression(SLAVES, "State");
    await_slave(&prometheus, &format!("({state}) == 3"), "chiller");
    await_slave(&prometheus, &format!("({state}) > 1 <= 2"), "pump");
    for panel in ["Fullest bus", "Slaves offline", "Slaves with errors", "Failed requests", "Load", "Retries", "Noise"]
    {
        prometheus.await_data(&format!("({}) > 0", dashboard.expression(panel, "")));
    }
    await_slave(&prometheus, &format!("({}) > 0", dashboard.expression("Wire time saved by merging", "")), "tank");
}

#[test]
fn the_table_of_findings_has_advice_for_each_kind_in_the_manual_and_no_other() {
    let manual = include_str!("../../docs/troubleshooting.md").split_once("## Findings").unwrap().1;
    let rows = manual.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    let dashboard = Dashboard::open();
    let panel = dashboard.panels().find(|panel| panel["title"] == "Findings").unwrap();
    let advice = panel["fieldConfig"]["overrides"][0]["properties"][0]["value"][0]["options"].as_object().unwrap();
    let kinds: BTreeSet<&str> = rows.filter(|kind| *kind != "kind").collect();
    assert_eq!(kinds, advice.keys().map(String::as_str).collect());
    assert!(advice.values().all(|line| line["text"].as_str().is_some_and(|text| text.ends_with('.'))));
}

#[test]
fn refreshes_show_at_their_slave() {
    if !tools::present(&["prometheus"]) {
        return;
    }
    let (gateway, _line) = refreshing();
    let prometheus = Prometheus::scrape(&[("refreshing", gateway.http_address())]);
    let (dashboard, mut client) = (Dashboard::open(), gateway.client());
    let [load, results] = REFRESH_PANELS.map(|panel| format!("({}) > 0", dashboard.expression(panel, "")));
    for (expression, label, value) in [(load, "name", "meter"), (results, "result", "ok")] {
        eventually(|| {
            let sent = client.send(1, &pdu::read(0));
            client.receive(&sent);
            let samples = prometheus.query(&expression);
            let is_shown = samples.iter().any(|sample| sample.labels[label] == value);
            if is_shown { Ok(()) } else { Err(format!("{expression} gives {samples:?}")) }
        });
    }
}

#[test]
fn a_healthy_bus_shows_zeros_and_no_alarm_whether_quiet_or_polled() {
    if !tools::present(&["prometheus"]) {
        return;
    }
    let mut healthy = HealthyGateway::start();
    let prometheus = Prometheus::scrape(&[("healthy", healthy.gateway.http_address())]);
    let dashboard = Dashboard::open();
    let state = dashboard.expression(SLAVES, "State");
    let assert_calm = || {
        for tile in FAULT_TILES {
            prometheus.await_data(&format!("({}) == 0", dashboard.expression(tile, "")));
        }
        // A scrape that a loaded machine misses makes ModgateDown pending for a moment.
        let alerts = prometheus.query(r#"last_over_time(ALERTS{alertname!~"ModgateDown|ModgateNotScraped"}[1h])"#);
        assert!(alerts.is_empty(), "{alerts:?}");
    };

    let percentiles = ["Response time, median", "Response time, 99th percentile", "Queue wait", "Time to answer"];
    let unused = [&["Findings"][..], &REFRESH_PANELS, &MERGING_AND_PRIORITY_PANELS].concat();
    await_panels(&prometheus, &dashboard, &[&percentiles[..], &unused].concat());
    prometheus.await_data(&format!("({state}) == -1"));
    assert_calm();

    eventually(|| {
        healthy.poll();
        let replies = prometheus.query("rate(modgate_slave_response_seconds_count[1m]) > 0");
        replies.first().map(drop).ok_or_else(|| "no replies between two scrapes".into())
    });
    await_panels(&prometheus, &dashboard, &unused);
    prometheus.await_data(&format!("({state}) == 0"));
    assert_calm();
}

#[test]
fn gateways_with_the_same_bus_and_address_are_kept_apart() {
    if !tools::present(&["prometheus"]) {
        return;
    }
    let (demo, healthy) = (demo(), HealthyGateway::start());
    let prometheus = Prometheus::scrape(&[("demo", demo.http_address()), ("hall.2", healthy.gateway.http_address())]);
    let assert_options = |dashboard: &Dashboard, variable, wanted: &[&str]| {
        eventually(|| {
            let options = dashboard.options(variable, &prometheus);
            if options == wanted { Ok(()) } else { Err(format!("{variable} offers {options:?}")) }
        });
    };
    let all = Dashboard::open();
    assert_options(&all, "instance", &["demo", "hall.2"]);
    assert_options(&all, "bus", &["line1"]);
    assert_options(&all, "slave", &["boiler", "chiller", "fan (hall 2)", "meter", "pump", "tank"]);
    await_panels(&prometheus, &all, &REFRESH_PANELS);
    let state = all.expression(SLAVES, "State");
    await_slave(&prometheus, &format!("({state}) == 3"), "chiller");
    await_slave(&prometheus, &format!("({state}) == -1"), "fan (hall 2)");

    let hall = Dashboard::open().choose("instance", "hall.2").choose("bus", "line1");
    assert_options(&hall, "slave", &["fan (hall 2)"]);
    prometheus.await_data(&format!("({}) == 0", hall.expression("Slaves offline", "")));
    let fan = Dashboard::open().choose("slave", "fan (hall 2)");
    for (dashboard, label, chosen) in [(hall, "instance", "hall.2"), (fan, "name", "fan (hall 2)")] {
        for query in dashboard.queries() {
            for sample in prometheus.query(&query.expression) {
                assert!(sample.labels.get(label).is_none_or(|value| value == chosen), "{}: {sample:?}", query.panel);
            }
        }
    }
}

#[test]
fn a_bus_stays_in_view_when_its_port_and_then_its_gateway_go() {
    if !tools::present(&["prometheus"]) {
        return;
    }
    let HealthyGateway { gateway, port, line, .. } = HealthyGateway::start();
    let prometheus = Prometheus::scrape(&[("healthy", gateway.http_address())]);
    let dashboard = Dashboard::open();
    let state = dashboard.expression("Buses", "State");
    prometheus.await_data(&format!("({state}) == 1"));

    port.unplug(line.wire);
    prometheus.await_data(&format!("({state}) == 0"));
    prometheus.await_data(&format!("({}) == 1", dashboard.expression("Buses down", "")));
    prometheus.await_data(r#"ALERTS{alertname="ModgateBusDown", bus="line1"}"#);

    drop(gateway);
    assert_eq!(prometheus.await_data(&format!("({state}) == -1"))[0].labels["bus"], "line1");
    prometheus.await_data(&format!("({}) == 1", dashboard.expression("Gateways down", "")));
    prometheus.await_data(r#"ALERTS{alertname="ModgateDown", instance="healthy"}"#);
}

/// Waits until each query gives numbers, with the labels of its legend. Those of `may_be_empty` need not give any.
#[track_caller]
fn await_panels(prometheus: &Prometheus, dashboard: &Dashboard, may_be_empty: &[&str]) {
    for query in dashboard.queries() {
        let samples = match may_be_empty.contains(&query.panel.as_str()) {
            true => prometheus.query(&query.expression),
            false => prometheus.await_data(&query.expression),
        };
        for sample in samples {
            assert!(sample.value.is_finite(), "{}: {sample:?}", query.panel);
            assert!(
                query.legend_labels().all(|label| sample.labels.contains_key(label)),
                "{}: {sample:?}",
                query.panel
            );
        }
    }
}

#[track_caller]
fn await_slave(prometheus: &Prometheus, expression: &str, name: &str) {
    prometheus.await_data(&format!("({expression}) and on (name) modgate_slave_info{{name={name:?}}}"));
}
