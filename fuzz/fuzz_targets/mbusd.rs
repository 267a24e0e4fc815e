//! Any mbusd.conf gives an error that is safe to show, or a configuration that `check` accepts.
#![no_main]

use std::path::PathBuf;

use modgate::cli::import_mbusd::convert;
use modgate::config::{Config, mbusd, text};
use modgate_fuzz::assert_printable;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let path = PathBuf::from("mbusd.conf");
    // The same bytes serve as a command line.
    if let Err(error) = mbusd::read_with_flags(None, &text::decode(input)) {
        assert_printable(&error.to_string());
    }
    match mbusd::parse(&path, &text::decode(input)) {
        Ok(instance) => {
            let converted = convert(&[path], &[instance]).expect("what was read can be converted");
            assert_printable(&converted);
            let config = Config::from_toml(&converted).expect("what was converted is valid");
            assert_eq!((config.listeners.len(), config.buses.len()), (1, 1));
        }
        Err(error) => assert_printable(&error.to_string()),
    }
});
