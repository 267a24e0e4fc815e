use std::time::Duration;

use modgate::protocol::{CharFormat, Framing, LineSettings};
use modgate::sim::{Faults, Options, WrongSpeed};
use rustix::process::Signal;
use serde_json::json;

use crate::support::holder::Holder;
use crate::support::{Process, assert_mentions, eventually, run};
use crate::{Bench, LONG_TIMEOUT, command, echoing, parse};

#[test]
fn a_table_shows_each_address_beside_its_reference() {
    let output = Bench::new(&[7]).run(&format!("read --unit 7 --holding 9 --count 2 {LONG_TIMEOUT}"), 0).stdout;
    assert_eq!(
        output,
        "holding register  reference  u16  hex\n\
         9                 40010      709  02c5\n\
         10                40011      710  02c6\n"
    );
}

#[test]
fn every_table_is_read_by_address_and_by_reference_in_both_framings_and_with_an_echo() {
    let ascii = Options::new(Framing::Ascii, LineSettings { baud: 19200, format: CharFormat::ASCII });
    for (options, framing) in [(echoing(), "rtu"), (ascii, "ascii")] {
        let bench = Bench::with(&[1], options);
        for (place, reference, values) in [
            ("--coil 1", "00002", json!([0, 1, 0])),
            ("--discrete 0", "10001", json!([1, 0, 0])),
            ("--input 0x10", "30017", json!([216, 217, 218])),
            ("--holding 0", "400001", json!([100, 101, 102])),
        ] {
            for place in [place, &format!("--reference {reference}")] {
                let output = bench.run(&format!("read {place} --count 3 --framing {framing} --json {LONG_TIMEOUT}"), 0);
                assert_eq!(parse(&output.stdout)["values"], values, "{place}");
            }
        }
    }
}

#[test]
fn a_long_read_is_split_between_two_values() {
    let bench = Bench::new(&[1]);
    let reading = parse(&bench.run(&format!("read --holding 0 --type u32 --count 63 --json {LONG_TIMEOUT}"), 0).stdout);
    assert_eq!(reading["values"][62], 224 << 16 | 225);
    assert_eq!(bench.requests(), [(1, vec![3, 0, 0, 0, 124]), (1, vec![3, 0, 124, 0, 2])]);
}

#[test]
fn an_exception_is_shown_in_words_and_as_a_number() {
    let output = Bench::new(&[1]).run(&format!("read --holding 40001 --json {LONG_TIMEOUT}"), 1);
    assert_mentions(&output.stderr, &["exception 02, illegal data address", "--reference"]);
    assert_eq!(parse(&output.stdout)["exception"], 2);
}

#[test]
fn silence_garbage_and_damage_are_told_apart() {
    let options = Options { wrong_speed: WrongSpeed::Garbage, ..Options::new(Framing::Rtu, LineSettings::DEFAULT) };
    let bench = Bench::with(&[1], options);
    bench.set_faults(1, Faults { damage_every: 1, ..Faults::default() });
    assert_mentions(
        &bench.run("read --unit 2 --holding 0 --timeout 50ms", 1).stderr,
        &["unit 2 did not answer", "wiring"],
    );
    assert_mentions(&bench.run("read --holding 0 --timeout 1s", 1).stderr, &["wrong checksum"]);
    assert_mentions(&bench.run("read --holding 0 --baud 9600 --timeout 1s", 1).stderr, &["garbage", "9600 8E1 rtu"]);
}

#[test]
fn a_late_reply_is_waited_out_so_that_the_next_command_cannot_take_it() {
    let bench = Bench::new(&[1]);
    bench.set_faults(1, Faults { delay: Duration::from_millis(1200), ..Faults::default() });
    // The first attempt's reply answers the second, whose own comes a second later.
    assert_eq!(parse(&bench.run("read --holding 1 --timeout 1s --json", 0).stdout)["values"], json!([101]));
    assert_eq!(parse(&bench.run(&format!("read --holding 2 --json {LONG_TIMEOUT}"), 0).stdout)["values"], json!([102]));
}

#[test]
fn polling_goes_on_after_a_failure_and_the_status_tells_of_it() {
    let bench = Bench::new(&[1]);
    let output = bench.run(&format!("read --holding 999 --interval 1ms --polls 3 --json {LONG_TIMEOUT}"), 1);
    assert_eq!(output.stdout.lines().map(|line| parse(line)["exception"].clone()).collect::<Vec<_>>(), [2, 2, 2]);
    assert_mentions(&output.stderr, &["3 of 3 polls failed"]);
}

#[test]
fn polling_shows_changes_until_ctrl_c_and_holds_the_port_meanwhile() {
    let bench = Bench::new(&[1]);
    let mut polling =
        Process::spawn(&mut bench.command(&format!("read --holding 0 --count 2 --interval 5ms {LONG_TIMEOUT}")));
    let await_polls = || {
        let mut polls = 0;
        bench.requests();
        eventually(|| {
            polls += bench.requests().len();
            if polls >= 2 { Ok(()) } else { Err("no polls".into()) }
        });
    };
    await_polls();
    assert_mentions(
        &bench.run("read --holding 0", 1).stderr,
        &[&format!("in use by modgate (process {})", polling.id())],
    );
    bench.plant.with(1, |slave| slave.holding_registers.insert(0, 5));
    await_polls();
    polling.signal(Signal::INT);
    assert_mentions(&polling.wait().with_status(0).stdout, &["Z  100  101\n", "Z  5  101\n"]);
}

#[test]
fn bad_usage_is_refused_with_the_fix_and_sends_nothing() {
    let bench = Bench::new(&[1]);
    for (words, fix) in [
        ("", "--holding"),
        ("--holding 0 --coil 0", "cannot be used with"),
        ("--holding 400001", "--reference"),
        ("--reference 4001", "40001"),
        ("--holding 65535 --type f32", "past the last"),
        ("--coil 0 --type f32", "for registers"),
        ("--holding 0 --unit 0", "broadcast"),
        ("--holding 0 --interval 5", "\"5s\""),
        ("--holding 0 --format 7E1", "--framing ascii"),
        ("--holding 0 --framing tcp", "--framing rtu"),
    ] {
        assert_mentions(&bench.run(&format!("read {words}"), 2).stderr, &[fix]);
    }
    assert_mentions(&run(&mut command("read --holding 0")).with_status(2).stderr, &["--device", "--connect"]);
    assert_eq!(bench.requests(), []);
}

#[test]
fn it_warns_of_a_program_that_has_the_port_open_and_goes_on() {
    let (bench, words) = (Bench::new(&[7]), format!("read --unit 7 --holding 9 {LONG_TIMEOUT}"));
    assert_eq!(bench.run(&words, 0).stderr, "", "the maker of the pseudo-terminal was counted");
    let holder = Holder::of(bench.pty.path());
    let ran = bench.run(&words, 0);
    assert_mentions(&ran.stderr, &["warning", &holder.name()]);
    assert_mentions(&ran.stdout, &["709"]);
}

#[test]
fn board_is_refused_unless_the_kernel_switches() {
    let ran = Bench::new(&[7]).run("read --holding 0 --direction rts --direction-polarity board", 2);
    assert_mentions(&ran.stderr, &["--direction-polarity board needs --direction kernel"]);
}
