use std::time::Duration;

use modgate::config::Config;
use modgate::protocol::{Address, CharFormat, Framing, LineSettings};
use modgate::sim::{Faults, Options, WrongSpeed};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Process, assert_mentions, eventually};
use crate::{Bench, echoing, parse};

pub fn addresses(slaves: &Value) -> Vec<u64> {
    slaves.as_array().unwrap().iter().map(|slave| slave["address"].as_u64().unwrap()).collect()
}

fn slow(millis: u64) -> Faults {
    Faults { delay: Duration::from_millis(millis), ..Faults::default() }
}

#[test]
fn it_finds_the_slaves_by_reading_alone_and_counts_an_exception_as_present() {
    let bench = Bench::new(&[1, 3, 247]);
    bench.plant.with(3, |slave| slave.holding_registers.clear());
    let slaves = parse(&bench.run("scan --baud 19200 --units 1-5,246-247 --json", 0).stdout);
    assert_eq!(addresses(&slaves), [1, 3, 247]);
    assert_eq!((&slaves[0]["exception"], &slaves[1]["exception"]), (&json!(null), &json!(2)));
    assert!(slaves[0]["response_seconds"].as_f64().unwrap() > 0.0);
    let record = bench.pty.line.take_record();
    assert!(
        record.recent.iter().all(|heard| heard.address != 0 && matches!(heard.pdu[..], [3 | 17, ..] | [43, 14, ..]))
    );
    assert_mentions(&bench.run("scan --baud 19200 --units 0-5", 2).stderr, &["from 1 to 255"]);
}

#[test]
fn a_late_reply_is_credited_to_the_slave_that_sent_it_even_at_the_last_address() {
    let bench = Bench::new(&[2, 8]);
    bench.set_faults(2, slow(250));
    bench.set_faults(8, slow(400));
    let slaves = parse(&bench.run("scan --baud 19200 --units 1-8 --json", 0).stdout);
    assert_eq!(addresses(&slaves), [2, 8]);
    assert!(slaves[0]["response_seconds"].as_f64().unwrap() >= 0.25);
    assert!(slaves[1]["fitted_timeout_seconds"].as_f64().unwrap() >= 1.2);
}

#[test]
fn the_table_shows_an_identity_as_text_that_cannot_steer_a_terminal() {
    let bench = Bench::new(&[1]);
    bench.plant.with(1, |slave| slave.name = "a\x1b[2Jb".into());
    let table = bench.run("scan --baud 19200 --units 1 --timeout 10s", 0).stdout;
    assert_mentions(&table, &["1 slave on /dev/pts/", "at 19200 8E1 rtu", r"modgate a\u{1b}[2Jb"]);
}

#[test]
fn the_search_finds_the_rate_and_the_framing_through_silence_or_garbage() {
    for (framing, baud, wrong_speed) in
        [(Framing::Rtu, 38400, WrongSpeed::Garbage), (Framing::Ascii, 9600, WrongSpeed::Silence)]
    {
        let line = LineSettings { baud, format: CharFormat::RTU };
        let bench = Bench::with(&[1], Options { wrong_speed, ..Options::new(framing, line) });
        let slaves = parse(&bench.run("scan --units 1 --json --format 8N1", 0).stdout);
        assert_eq!(addresses(&slaves), [1]);
        assert_eq!((&slaves[0]["baud"], &slaves[0]["framing"]), (&json!(baud), &json!(framing.keyword())));
    }
}

#[test]
fn the_search_says_that_a_pseudo_terminal_cannot_tell_the_format() {
    let line = LineSettings { baud: 9600, format: CharFormat::RTU };
    let bench = Bench::with(&[1], Options { wrong_speed: WrongSpeed::Silence, ..Options::new(Framing::Rtu, line) });
    assert_mentions(&bench.run("scan --units 1", 0).stderr, &["pseudo-terminal", "8N1 was tried first"]);
    assert!(!bench.run("scan --units 1 --format 8E1", 0).stderr.contains("pseudo-terminal"));
}

#[test]
fn the_search_does_not_credit_a_slow_reply_to_the_settings_that_came_after() {
    let options = Options { wrong_speed: WrongSpeed::Silence, ..Options::new(Framing::Rtu, LineSettings::DEFAULT) };
    let bench = Bench::with(&[1], options);
    bench.set_faults(1, slow(280));
    let slaves = parse(&bench.run("scan --units 1-2 --json", 0).stdout);
    assert_eq!(slaves[0]["baud"], 19200);
    assert!(slaves[0]["response_seconds"].as_f64().unwrap() >= 0.25);
}

#[test]
fn the_printed_configuration_is_valid_and_fits_what_was_measured() {
    let bench = Bench::with(&[1, 2], echoing());
    bench.plant.with(1, |slave| slave.name = "the \"big\" \\ pump".into());
    bench.set_faults(2, slow(200));
    let text = bench.run("scan --baud 19200 --units 1-2 --timeout 5s --print-config", 0).stdout;
    assert_mentions(&text, &["echo = true", bench.pty.path().to_str().unwrap()]);
    let slaves = Config::from_toml(&text).unwrap().buses.remove(0).settings.slaves;
    assert_eq!(slaves[&Address(1)].name.as_deref(), Some("the \"big\" \\ pump"));
    assert!(slaves[&Address(1)].late_window >= Duration::from_millis(500));
    assert!(
        slaves[&Address(2)].timeout >= Duration::from_millis(600)
            && slaves[&Address(2)].late_window == slaves[&Address(2)].timeout
    );
}

#[test]
fn a_slave_whose_replies_are_damaged_is_asked_again_and_remarked_on() {
    let bench = Bench::new(&[1, 2]);
    bench.set_faults(1, Faults { damage_every: 1, ..Faults::default() });
    bench.set_faults(2, Faults { damage_every: 2, ..Faults::default() });
    bench.run("read --unit 2 --holding 0 --timeout 10s", 0);
    let output = bench.run("scan --baud 19200 --units 1-2 --timeout 5s --json", 0);
    assert_eq!(addresses(&parse(&output.stdout)), [2]);
    assert_mentions(&output.stderr, &["Damaged replies came from address 1-2"]);
}

#[test]
fn finding_nobody_is_a_failure_that_says_what_to_try() {
    let options = Options { wrong_speed: WrongSpeed::Garbage, ..Options::new(Framing::Rtu, LineSettings::DEFAULT) };
    let bench = Bench::with(&[9], options);
    let silent = bench.run("scan --baud 19200 --units 1-2 --json", 1);
    assert_eq!(silent.stdout, "[]\n");
    assert_mentions(&silent.stderr, &["no slave answered", "swap A and B"]);
    assert_mentions(&bench.run("scan --baud 9600 --units 9 --timeout 1s", 1).stderr, &["Garbage", "leave out --baud"]);
}

#[test]
fn ctrl_c_prints_what_was_found_so_far() {
    let bench = Bench::new(&[1]);
    let mut scan = Process::spawn(&mut bench.command("scan --baud 19200 --timeout 2s --json"));
    eventually(|| bench.requests().into_iter().find(|(address, _)| *address == 2).ok_or("not at 2 yet".into()));
    scan.signal(Signal::INT);
    let output = scan.wait().with_status(1);
    assert_eq!(addresses(&parse(&output.stdout)), [1]);
    assert_mentions(&output.stderr, &["interrupted"]);
}
