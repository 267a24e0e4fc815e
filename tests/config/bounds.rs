//! Files that are large, or wrong throughout.

use modgate::config::Config;

use crate::{assert_rejects, toml, valid};

fn repeated(count: usize, text: impl Fn(usize) -> String) -> String {
    (0..count).map(text).collect()
}

fn message(text: &str) -> String {
    Config::from_toml(text).unwrap_err().to_string()
}

#[test]
fn reading_stops_at_a_thousand_mistakes_and_fifty_are_shown() {
    let buses = repeated(1000, |n| format!("[bus.b{n}]\ndevice = '/dev/modgate-test{n}'\n"));
    let clashing_units = repeated(1000, |n| format!("[listener.l{n}]\nbind = '127.0.0.1:0'\n")) + &buses;
    let unknown_buses = toml(&format!("buses = '{}'", repeated(5000, |n| format!("x{n},"))), "");
    let unknown_keys = repeated(5000, |n| format!("key{n} = 1\n"));
    let syntax_errors = repeated(5000, |n| format!("key{n} = one\n"));
    for text in [clashing_units, unknown_buses, unknown_keys, syntax_errors] {
        let message = message(&text);
        assert!(message.starts_with("at least 1000 mistakes") && message.ends_with("and 950 more"), "{message}");
        assert_eq!(message.lines().count(), 52);
    }
}

#[test]
fn a_long_value_or_name_is_shortened_and_the_fix_stays() {
    let long = "é".repeat(100_000);
    for (text, fix) in [
        (toml("", &format!("retries = '{long}'")), "from 0 to 20"),
        (toml("", &format!("[bus.'{long}']\ndevice = '/dev/other'\nunits = 255")), "a name is up to 64"),
    ] {
        let message = message(&text);
        assert!(message.contains(fix) && message.chars().count() < 1200, "{message}");
    }
}

#[test]
fn a_conflict_is_found_among_many_addresses_with_one_port() {
    let listener = |n| format!("[listener.l{n}]\nbind = '127.0.1.{n}:502'\nbuses = 'b{n}'\n");
    let plant = repeated(200, |n| listener(n) + &format!("[bus.b{n}]\nconnect = '127.0.2.{n}:502'\n"));
    assert_eq!(valid(&plant).buses.len(), 200);
    for (more, words) in [
        ("[listener.z]\nbind = '[::ffff:127.0.1.77]:502'\nbuses = 'b0'", "listener.l77 has 127.0.1.77:502 already"),
        ("[bus.z]\nconnect = '127.0.1.77:502'", "leads straight back to listener.l77"),
        ("[bus.z]\nconnect = '127.0.2.77:502'", "bus.b77 connects there too"),
    ] {
        assert_rejects(&format!("{plant}{more}"), words);
    }
}
