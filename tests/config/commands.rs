//! `modgate check`, and the files and docs that the project ships.

use std::fs;
use std::net::TcpListener;
use std::path::Path;

use modgate::config::DEFAULT_FILE;

use crate::{modgate, repository, toml, valid};

fn check(file: &str) -> String {
    let ran = modgate(repository(), &["check", "--config", file], &[]);
    assert_eq!((ran.status, ran.stderr.as_str()), (0, ""), "{file}");
    ran.stdout
}

#[test]
fn the_sample_fits_one_screen_and_is_valid_with_its_comments_taken_up() {
    let sample = fs::read_to_string(repository().join("config/modgate.toml")).unwrap();
    assert!(sample.lines().count() <= 24 && sample.lines().all(|line| line.len() <= 100));
    assert!(valid(&sample).buses[0].settings.slaves.is_empty());
    let is_setting = |line: &&str| line.starts_with('[') || line.split(' ').nth(1) == Some("=");
    let lines: Vec<_> = sample.lines().map(|line| line.strip_prefix("# ").filter(is_setting).unwrap_or(line)).collect();
    assert_eq!(valid(&lines.join("\n")).buses[0].settings.slaves.len(), 1);
}

#[test]
fn every_example_is_valid_and_listed_in_the_docs() {
    let docs = fs::read_to_string(repository().join("docs/configuration.md")).unwrap();
    let entries = fs::read_dir(repository().join("config/examples")).unwrap().map(Result::unwrap);
    let examples: Vec<_> = entries.filter(|entry| entry.path().is_file()).collect();
    assert!(!examples.is_empty());
    for example in examples {
        let name = example.file_name().into_string().unwrap();
        assert!(!check(&format!("config/examples/{name}")).contains("no listener reaches it"), "{name}");
        assert!(docs.contains(&name), "{name}");
    }
}

#[test]
fn every_key_is_in_the_docs() {
    let docs = fs::read_to_string(repository().join("docs/configuration.md")).unwrap();
    let tables =
        ["", "log.", "http.", "listener.a.", "listener.a.tls.", "listener.a.rule.1.", "bus.a.", "bus.a.slave.1."];
    for table in tables {
        let error = modgate::config::Config::from_toml(&format!("{table}zzz = 1")).unwrap_err().to_string();
        let keys = error.lines().find_map(|line| line.split_once("the keys here are ")).unwrap().1;
        for key in keys.split(", ") {
            assert!([format!("`{key}`"), format!("[{key}")].iter().any(|form| docs.contains(form)), "{table}{key}");
        }
    }
}

#[test]
fn check_prints_every_unit_in_ranges() {
    let table = "
  unit 1-99           bus heating, address 1-99
  unit 101-199        bus meters, address 1-99
  unit 200            bus meters, address 247 (main meter)
  unit 255            alias of unit 1: bus heating, address 1
  unit 0,100,201-254  no route (exception 0A)
";
    let printed = check("config/examples/two-buses.toml");
    assert!(printed.contains(table), "{printed}");
}

#[test]
fn check_prints_the_rules() {
    let printed = check("config/examples/tls-roles.toml");
    for words in ["rule 2      function 6,16; addresses 100-119; units 1-2; roles operator", "every write is refused"] {
        assert!(printed.contains(words), "{printed}");
    }
}

#[test]
fn check_takes_flags_and_variables_and_opens_nothing() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let flags = "check --device /dev/modgate-test --baud 9600 --format 7o2 --framing ascii --timeout 1.5s --retries 0 \
                 --http off --allow 10.0.0.0/8 --allow ::1 --listen";
    let arguments: Vec<_> = flags.split(' ').chain([address.as_str()]).collect();
    let ran = modgate(repository(), &arguments, &[("MODGATE_BUS__MAIN__UNITS", "5")]);
    assert_eq!(ran.status, 0, "{}", ran.stderr);
    for words in [
        "bus main: /dev/modgate-test at 9600 7O2, framing ascii, timeout 1500ms, retries 0",
        "an attempt waits 1513ms to 2100ms, by its reply's length; then late_window 1500ms",
        &format!("listener main: tcp {address}"),
        "bus main, address 5\n",
        "10.0.0.0/8, ::1/128\n",
        "http: off",
    ] {
        assert!(ran.stdout.contains(words), "{words:?} is not in {}", ran.stdout);
    }
}

#[test]
fn a_bad_file_ends_check_with_status_2_and_no_result() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("bad.toml"), toml("", "baudrate = 9600")).unwrap();
    let ran = modgate(folder.path(), &["check", "--config", "bad.toml"], &[]);
    assert_eq!((ran.status, ran.stdout.as_str()), (2, ""));
    assert_eq!(ran.stderr, "modgate: bad.toml:6: bus.line1.baudrate: unknown key; did you mean baud?\n");
}

#[test]
fn with_no_file_variables_are_enough_and_nothing_is_told_how_to_start() {
    if Path::new(DEFAULT_FILE).exists() {
        assert!(std::env::var_os("CI").is_none(), "{DEFAULT_FILE} must not exist in CI");
        return eprintln!("left out: this machine has a {DEFAULT_FILE}");
    }
    let ran = modgate(repository(), &["check"], &[("MODGATE_PORT", "502")]);
    assert!(ran.status == 2 && ran.stderr.contains("Give --device /dev/ttyUSB0, or --config FILE"), "{}", ran.stderr);
    let variables = [("MODGATE_BUS__A__DEVICE", "/dev/a"), ("MODGATE_LISTENER__B__BIND", "127.0.0.1:502")];
    assert!(modgate(repository(), &["check"], &variables).stdout.contains("bus a, address 1-254"));
}

#[test]
fn check_prints_what_is_read_unasked_and_the_worst_wait_of_a_priority() {
    let expected = [
        ("merge-reads", "  reads: merge_reads (gap 10, limit 125), cache 1s\n"),
        ("refresh", "  reads: refresh 500ms, cache 1s\n"),
        ("priority", "  reads of address 3: volatile 400-409\n"),
        ("priority", "on bus slaves, a request waits at most 957ms to be sent:\n"),
        ("priority", " 100ms for its slave's missing reply\n"),
    ];
    for (example, line) in expected {
        let printed = check(&format!("config/examples/{example}.toml"));
        assert!(printed.contains(line) && printed.matches("waits at most").count() <= 1, "{printed}");
    }
}
