//! What outlasts the two minutes of the status: the latest changes, and each bus's day.

use std::time::Duration;

use modgate::engine::Event;
use modgate::gateway::{BusId, BusReport, LinkReport, ListenerId, ListenerReport, Report};
use modgate::observe::Reporter;
use modgate::protocol::Address;

use crate::plant::{Heard, MS, Plant, SECOND, config, read};
use crate::support::pdu;

const STEP: Duration = Duration::from_secs(1800);

fn events(plant: &Plant) -> Vec<String> {
    plant.status().history.iter().map(|change| format!("{} {}", change.event, change.text)).collect()
}

/// Slave 2 answers, and then falls silent for 20 s.
pub fn with_an_outage() -> Plant {
    let mut plant = Plant::new("", "");
    plant.poll(&[1, 2], 5);
    plant.slaves(|heard| if heard.address == 1 { heard.answer() } else { Vec::new() });
    plant.poll(&[1, 2], 20);
    plant
}

#[test]
fn a_fault_that_has_gone_is_in_the_history_with_its_times() {
    let mut plant = with_an_outage();
    plant.slaves(Heard::answer);
    plant.poll(&[1, 2], 600);
    plant.reload(config("", "timeout = '1s'"));
    let status = plant.status();
    assert_eq!(status.findings, []);
    let only = |event: &str| {
        let mut found = status.history.iter().filter(|change| change.event == event && change.subject.slave == Some(2));
        found.next().unwrap_or_else(|| panic!("no {event} in {:?}", status.history))
    };
    assert_eq!(only("raised").kind.as_deref(), Some("slave_silent"));
    assert_eq!(only("offline").text, "bus line1: slave 2 is offline");
    let ages = ["raised", "offline", "online", "cleared"].map(|event| only(event).age_seconds);
    assert!(ages[..2].iter().all(|age| (610..625).contains(age)), "{ages:?}");
    assert!((585..=601).contains(&ages[2]) && (470..=601).contains(&ages[3]), "{ages:?}");
    assert!(status.history.is_sorted_by_key(|change| change.time.clone()));
    let time = |event| humantime::parse_rfc3339(&only(event).time).unwrap();
    assert!(time("online").duration_since(time("offline")).unwrap().as_secs().abs_diff(ages[1] - ages[2]) <= 1);
}

#[test]
fn a_finding_that_ran_out_unseen_is_not_dated_from_the_next_look() {
    let mut plant = with_an_outage();
    plant.wait(10 * STEP);
    let last = plant.status().history.pop().unwrap();
    assert_eq!(last.event, "cleared");
    assert!((17_875..=18_000).contains(&last.age_seconds), "{last:?}");
}

#[test]
fn a_finding_that_returns_within_a_minute_was_never_cleared() {
    let mut plant = with_an_outage();
    let cleared = |plant: &Plant| events(plant).iter().filter(|event| event.starts_with("cleared")).count();
    let before = events(&plant);
    plant.reload(config("", "offline_after = 0"));
    plant.wait(SECOND);
    assert_eq!(cleared(&plant), 1);
    plant.poll(&[1, 2], 20);
    assert_eq!(cleared(&plant), 0);
    let raised = |events: &[String]| events.iter().filter(|event| event.starts_with("raised")).count();
    assert_eq!(raised(&events(&plant)), raised(&before));
}

#[test]
fn an_address_that_never_answered_has_no_change_of_health_unless_it_is_configured() {
    let mut plant = Plant::new("", "[bus.line1.slave.3]\nname = 'spare'");
    plant.slaves(|_| Vec::new());
    plant.poll(&[2, 3], 20);
    let offline: Vec<_> = events(&plant).into_iter().filter(|event| event.starts_with("offline")).collect();
    assert_eq!(offline, ["offline bus line1: slave 3 (spare) is offline"]);
}

#[test]
fn the_last_200_changes_of_links_are_kept_and_each_is_short() {
    let plant = Plant::new("", "");
    let mut reporter = Reporter::new(plant.observer.clone());
    let mut bus = |report: BusReport<'_>| reporter.record(plant.now, Report::Bus(BusId(0), report));
    bus(BusReport::Named("line1"));
    bus(BusReport::Link(LinkReport::Up("a port")));
    assert_eq!(events(&plant), [""; 0]);
    for round in 0..150 {
        bus(BusReport::Link(LinkReport::Down(&format!("fault {round}"))));
        bus(BusReport::Link(LinkReport::Down("it is still down")));
        bus(BusReport::Link(LinkReport::Up("a port")));
    }
    let all = events(&plant);
    assert_eq!((all.len(), &*all[0], &*all[199]), (200, "down bus line1: fault 50", "up bus line1: a port"));

    let long = "x".repeat(10_000);
    for report in [ListenerReport::Named, ListenerReport::Link(LinkReport::Down(&long))] {
        reporter.record(plant.now, Report::Listener(ListenerId(1), &plant.config.listeners[0], report));
    }
    let last = plant.status().history.pop().unwrap();
    assert!(last.text.starts_with("listener plant: xx") && last.text.len() < 310, "{last:?}");
}

#[test]
fn a_day_has_the_load_and_the_errors_of_each_half_hour_and_forgets_the_day_before() {
    let mut plant = Plant::new("", "offline_after = 0");
    assert_eq!(plant.status().buses[0].day.load_percent, [0; 0]);
    // With both frames and the silence, a transaction takes 250 ms.
    plant.slaves(|heard| match heard.address {
        1 => heard.answer_after(239 * MS),
        2 => heard.answer_damaged(),
        3 => heard.answer_with(&pdu::exception(&heard.pdu, 0x0B)),
        4 => heard.answer_with(&pdu::exception(&heard.pdu, 2)),
        _ => Vec::new(),
    });
    let day = |plant: &Plant| plant.status().buses.remove(0).day;
    (0..700).for_each(|_| plant.ask(1, &read(0)));
    assert_eq!(day(&plant).load_percent, [100]);
    plant.wait(2 * STEP);
    (2..=5).for_each(|unit| plant.ask(unit, &pdu::request(4, 0, 1)));
    assert_eq!((day(&plant).load_percent, day(&plant).errors), (vec![10, 0, 1], vec![0, 0, 5]));

    plant.wait(46 * STEP);
    assert_eq!((day(&plant).errors.len(), &day(&plant).errors[..3]), (48, &[0, 5, 0][..]));
    plant.ask(1, &read(0));
    assert_eq!(day(&plant).load_percent[47], 1, "the first step is still in its place");
    plant.wait(1000 * STEP);
    plant.ask(2, &read(0));
    assert_eq!(day(&plant).errors, [vec![0; 47], vec![2]].concat());
}

#[test]
fn the_history_and_the_day_go_with_a_bus_to_its_new_name() {
    let mut plant = Plant::new("", "[bus.line1.slave.2]\nname = 'pump'");
    plant.ask(1, &read(0));
    plant.wait(1000 * SECOND);
    let renamed =
        "listener.plant.bind = '127.0.0.1:0'\n[bus.cellar]\ndevice = '/dev/null'\n[bus.cellar.slave.2]\nname = 'pump'";
    let renamed = modgate::config::Config::from_toml(renamed).unwrap();
    let mut reporter = Reporter::new(plant.observer.clone());
    let health = |online| Event::Health { address: Address(2), online };
    let (busy, offline, online) = (Event::Busy { client: None, duration: 195 * SECOND }, health(false), health(true));
    let bus = |report| Report::Bus(BusId(0), report);
    let down = || bus(BusReport::Link(LinkReport::Down("unplugged")));
    let reports = [
        bus(BusReport::Named("line1")),
        bus(BusReport::Event(&busy)),
        bus(BusReport::Event(&offline)),
        down(),
        // The gateway tells the state of a renamed bus again.
        Report::Configured(&renamed),
        bus(BusReport::Named("cellar")),
        down(),
        bus(BusReport::Event(&offline)),
        bus(BusReport::Event(&online)),
    ];
    reports.into_iter().for_each(|report| reporter.record(plant.now, report));
    let wanted = [
        "offline bus line1: slave 2 (pump) is offline",
        "down bus line1: unplugged",
        "online bus cellar: slave 2 (pump) answers again",
    ];
    assert_eq!(events(&plant), wanted);
    let bus = plant.status().buses.remove(0);
    assert_eq!((&*bus.name, bus.day.load_percent), ("cellar", vec![20]));
    assert_eq!((bus.slaves[0].address, bus.slaves[0].last_answer_age_seconds), (1, Some(1000)));
}
