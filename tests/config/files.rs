//! Files as editors save them and people type them.

use std::path::PathBuf;

use modgate::config::{Config, Flags, ListenOn, Sources};
use modgate::protocol::Address;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{assert_mistake, assert_rejects, load, repository, toml, valid};

const DAMAGE: &str = "[0-9a-z\\[\\]{}=.,:'\"\n é-]{0,3}";
const NO_VARIABLES: [(&str, &str); 0] = [];

#[test]
fn any_encoding_and_line_ending_reads_as_a_clean_file() {
    let clean = toml("", "[bus.line1.slave.7]\nname = 'Süd'");
    let windows = clean.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    for file in [
        marked.clone().into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        format!("{windows}\x1a").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        [b"# Z\xe4hler \x96 20\xb0C\r\n", windows.as_bytes()].concat(),
    ] {
        assert_eq!(load(&file, &[], Flags::default()), Ok(valid(&clean)), "{file:?}");
    }
}

#[test]
fn a_legacy_code_page_in_a_value_is_not_guessed() {
    let file = [toml("", "[bus.line1.slave.7]").as_bytes(), b"name = 'S\xfcd'"].concat();
    assert_mistake(load(file, &[], Flags::default()), "modgate.toml:7: \"S\u{fffd}d\" is in a legacy code page");
    let shift_jis = [toml("", "[bus.line1.slave.7]").as_bytes(), b"name = \"\x95\\\x8e\xa6\""].concat();
    assert_mistake(load(shift_jis, &[], Flags::default()), "is in a legacy code page");
}

#[test]
fn a_slip_in_the_syntax_is_shown_the_fix() {
    for (line, words) in [
        (
            "timeout = 500ms",
            "configuration:6: `timeout = 500ms` is not TOML: put the value in quotes: timeout = \"500ms\"",
        ),
        ("format = 8N1", "format = \"8N1\""),
        ("format = “8N1”", "typographic quotes"),
        ("baud =\u{a0}9600", "U+00A0"),
        ("```", "Markdown fence"),
        ("; the boiler room", "a comment starts with #"),
        ("device = '/dev/other'", "given twice"),
    ] {
        assert_rejects(&toml("", line), words);
    }
}

#[test]
fn a_format_that_toml_takes_for_a_number_is_read_as_written() {
    assert_eq!(valid(&toml("", "format = 8E2")), valid(&toml("", "format = '8E2'")));
}

#[test]
fn a_file_that_cannot_be_read_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let read = |path: PathBuf| Sources { file: Some(path), ..Sources::default() }.load_with(NO_VARIABLES);
    assert_mistake(read(folder.path().join("gone.toml")), "gone.toml: there is no such file");
    assert_mistake(read(folder.path().into()), "this is a folder");
    assert_mistake(load("#".repeat(5 << 20), &[], Flags::default()), "larger than 4 MiB");
}

#[test]
fn certificates_are_found_beside_the_file_that_names_them() {
    let file = repository().join("config/examples/tls-roles.toml");
    let sources = Sources { file: Some(file), ..Sources::default() };
    let config = sources.load_with([("MODGATE_LISTENER__SECURE__TLS__KEY", "other.key")]).unwrap();
    let ListenOn::Tcp { tls: Some(tls), .. } = &config.listeners[1].endpoint else { panic!("no TLS") };
    assert_eq!(tls.ca, repository().join("config/examples/tls/ca.pem"));
    assert_eq!(tls.key, PathBuf::from("other.key"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(502),
        failure_persistence: None,
        ..ProptestConfig::with_cases(1000)
    })]

    #[test]
    fn a_damaged_file_is_refused_or_has_routes_to_its_own_buses(
        edits in prop::collection::vec((any::<prop::sample::Index>(), 0..4_usize, DAMAGE), 1..4),
    ) {
        let mut text: Vec<char> = include_str!("../../config/examples/two-buses.toml").chars().collect();
        for (at, removed, inserted) in edits {
            let at = at.index(text.len() - removed);
            text.splice(at..at + removed, inserted.chars());
        }
        match Config::from_toml(&String::from_iter(text)) {
            Ok(config) => {
                let mut targets = config.listeners.iter().flat_map(|listener| listener.routes.targets.values());
                prop_assert!(targets.all(|target| target.bus < config.buses.len() && target.address != Address(0)));
            }
            Err(error) => prop_assert!(error.to_string().contains("configuration"), "no place in: {}", error),
        }
    }
}
