//! Any file, and any variables after a line `%%`: an error is safe to show, and a configuration holds together.
#![no_main]

use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use modgate::config::{Config, Sources};
use modgate::protocol::{Address, Framing};
use modgate_fuzz::assert_printable;
use rustix::fs::{MemfdFlags, memfd_create};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (file, variables) = input.split_at(input.windows(4).position(|four| four == b"\n%%\n").unwrap_or(input.len()));
    let variables = variables.split(|byte| *byte == b'\n').filter_map(|line| {
        let equals = line.iter().position(|byte| *byte == b'=')?;
        Some((OsStr::from_bytes(&line[..equals]), OsStr::from_bytes(&line[equals + 1..])))
    });
    match as_file(file, |path| Sources { file: Some(path.into()), ..Sources::default() }.load_with(variables)) {
        Ok(config) => check(&config),
        Err(error) => assert_printable(&error.to_string()),
    }
});

/// Offers bytes as a file that lives in memory.
fn as_file<T>(bytes: &[u8], read: impl FnOnce(&Path) -> T) -> T {
    let mut file = File::from(memfd_create("input", MemfdFlags::CLOEXEC).expect("a file in memory"));
    file.write_all(bytes).expect("room in memory");
    read(Path::new(&format!("/proc/self/fd/{}", file.as_raw_fd())))
}

fn check(Config { listeners, buses, .. }: &Config) {
    assert!(!listeners.is_empty() && !buses.is_empty());
    let is_serial = |bus: usize| buses[bus].settings.framing != Framing::Mbap;
    for listener in listeners {
        assert!(listener.weight > 0 && listener.max_connections > 0 && !listener.deadline.is_zero());
        assert!(listener.routes.broadcast_buses.iter().all(|bus| is_serial(*bus)));
        // A unit that led to address 0 of a serial bus would broadcast by the back door.
        assert!(
            listener
                .routes
                .targets
                .values()
                .all(|target| !is_serial(target.bus) || target.address != Address::BROADCAST)
        );
    }
    for slave in buses.iter().flat_map(|bus| bus.settings.slaves.values().chain([&bus.settings.defaults])) {
        assert!(slave.line.baud > 0 && !slave.timeout.is_zero());
        if let Some(name) = &slave.name {
            assert_printable(name);
        }
    }
}
