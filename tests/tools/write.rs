use modgate::sim::Faults;
use serde_json::json;

use crate::support::{assert_mentions, eventually, run};
use crate::{Bench, LONG_TIMEOUT, echoing, parse};

#[test]
fn each_type_reaches_the_registers_in_the_order_asked_and_reads_back() {
    let bench = Bench::new(&[1]);
    for (coding, value, registers, read) in [
        ("--type i16", "-2", &[0xFFFE][..], json!(-2)),
        ("--type u32 --word-order low-first", "0x12345678", &[0x5678, 0x1234], json!(0x1234_5678)),
        ("--type f32", "-21.5", &[0xC1AC, 0], json!(-21.5)),
        ("--type f64 --word-order low-first", "1e0", &[0, 0, 0, 0x3FF0], json!(1.0)),
        ("--type u64", "18446744073709551615", &[0xFFFF; 4], json!(u64::MAX)),
        ("--type text --count 3 --swap-bytes", "abc", &[0x6261, 0x0063, 0], json!("abc")),
    ] {
        bench.run(&format!("write --unit 1 --holding 5 {coding} {value} --echo false {LONG_TIMEOUT}"), 0);
        assert_eq!(bench.holding(1, 5..5 + registers.len() as u16), registers, "{coding}");
        let reading = parse(&bench.run(&format!("read --holding 5 {coding} --json {LONG_TIMEOUT}"), 0).stdout);
        assert_eq!(reading["values"], json!([read]));
    }
}

#[test]
fn one_value_uses_the_single_function_unless_multiple_is_asked_for() {
    let bench = Bench::new(&[1]);
    for (words, request) in [
        ("--coil 3 on", &[5, 0, 3, 0xFF, 0][..]),
        ("--coil 3 0 --multiple", &[15, 0, 3, 0, 1, 1, 0]),
        ("--coil 3 1 0 1 1 0 0 0 0 on", &[15, 0, 3, 0, 9, 2, 0x0D, 1]),
        ("--reference 40004 258", &[6, 0, 3, 1, 2]),
        ("--holding 3 258 --multiple", &[16, 0, 3, 0, 1, 2, 1, 2]),
    ] {
        bench.run(&format!("write --unit 1 {words} --echo false {LONG_TIMEOUT}"), 0);
        assert_eq!(bench.requests(), [(1, request.to_vec())]);
    }
}

#[test]
fn a_value_that_does_not_fit_is_refused_before_anything_is_sent() {
    let bench = Bench::new(&[1]);
    for (words, cause) in [
        ("--unit 1 --holding 0 1 2 65536", "from 0 to 65535"),
        ("--unit 1 --holding 0 -1", "does not fit u16"),
        ("--unit 1 --holding 0 --type f32 16777217", "would become 16777216"),
        ("--unit 1 --holding 0 --type text --count 1 abc", "needs 2 registers"),
        ("--unit 1 --holding 0 --type text a b", "one text"),
        ("--unit 1 --holding 0 --count 3 1", "--count is for"),
        ("--unit 1 --holding 65535 1 2", "past the last"),
        (&format!("--unit 1 --holding 0 {}", "1 ".repeat(124)), "one write holds 123"),
        ("--unit 1 --coil 0 2", "on or off"),
        ("--unit 1 --reference 30001 1", "read-only"),
        ("--holding 0 1", "--unit"),
    ] {
        assert_mentions(&bench.run(&format!("write {words}"), 2).stderr, &[cause]);
    }
    assert_eq!(bench.requests(), []);
}

#[test]
fn a_write_whose_acknowledgement_is_lost_is_not_repeated_and_is_called_uncertain() {
    let bench = Bench::new(&[1]);
    bench.set_faults(1, Faults { drop_every: 1, ..Faults::default() });
    let output = bench.run("write --unit 1 --holding 0 7 --timeout 100ms --json", 1);
    assert_mentions(&output.stderr, &["may or may not"]);
    assert_eq!(parse(&output.stdout)["acknowledged"], false);
    assert_eq!(bench.requests(), [(1, vec![17]), (1, vec![6, 0, 0, 0, 7])]);
}

#[test]
fn an_adapters_echo_is_not_taken_for_an_acknowledgement() {
    let bench = Bench::with(&[1], echoing());
    assert_mentions(&bench.run("write --unit 2 --holding 0 7 --timeout 1s", 1).stderr, &["unit 2 did not answer"]);
    bench.requests();
    assert_eq!(
        bench.run(&format!("write --unit 1 --holding 0 7 {LONG_TIMEOUT}"), 0).stdout,
        "Wrote holding register 0 of unit 1.\n"
    );
    assert_eq!(bench.requests(), [(1, vec![17]), (1, vec![6, 0, 0, 0, 7])]);
}

#[test]
fn without_an_echo_the_only_copy_is_the_acknowledgement() {
    let bench = Bench::new(&[1]);
    let receipt =
        parse(&run(&mut bench.command("write --unit 1 --holding 0 7 --timeout 2s --json")).with_status(0).stdout);
    assert_eq!(receipt, json!({"unit": 1, "table": "holding", "address": 0, "raw": [7], "acknowledged": true}));
    assert_eq!(bench.requests(), [(1, vec![17]), (1, vec![6, 0, 0, 0, 7])]);
}

#[test]
fn a_broadcast_reaches_every_slave_once() {
    let bench = Bench::new(&[1, 2]);
    assert_mentions(&bench.run("write --unit 0 --holding 0 7 8", 0).stdout, &["holding registers 0 to 1", "broadcast"]);
    eventually(|| if bench.holding(2, 0..2) == [7, 8] { Ok(()) } else { Err("not written".into()) });
    assert_eq!((bench.holding(1, 0..2), bench.requests().len()), (vec![7, 8], 1));
}
