//! Any mbusd.conf or command line gives an error that is safe to show, or a configuration that `check` accepts.
#![no_main]

use std::path::{Path, PathBuf};

use modgate::cli::import_mbusd::convert;
use modgate::config::{Config, Error, mbusd, text};
use modgate_fuzz::assert_printable;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let path = PathBuf::from("mbusd.conf");
    // The same bytes serve as a command line.
    check(&path, mbusd::read_with_flags(None, &text::decode(input)));
    check(&path, mbusd::parse(&path, &text::decode(input)));
});

fn check(path: &Path, read: Result<mbusd::Instance, Error>) {
    match read {
        Ok(instance) => {
            let converted = convert(&[path.into()], &[instance]).expect("what was read can be converted");
            assert_printable(&converted);
            let config = Config::from_toml(&converted).expect("what was converted is valid");
            assert_eq!((config.listeners.len(), config.buses.len()), (1, 1));
        }
        Err(error) => assert_printable(&error.to_string()),
    }
}
