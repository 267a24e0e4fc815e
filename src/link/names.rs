//! Looks up host names, also in a static binary.
//!
//! A static glibc still loads the modules that /etc/nsswitch.conf names, and may crash in them: `group: files systemd`,
//! which is Debian's default, is enough. So a static modgate keeps to the sources that are built in, and leaves the
//! others, such as mDNS, to the system's own `getent`.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_int};
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::process::Command;

const IS_STATIC_GLIBC: bool = cfg!(all(target_env = "gnu", target_feature = "crt-static"));

/// To be called before any thread starts.
pub fn keep_to_built_in_name_sources() {
    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, sources: *const c_char) -> c_int;
    }
    if IS_STATIC_GLIBC {
        for (database, sources) in [(c"hosts", c"files dns"), (c"group", c"files"), (c"passwd", c"files")] {
            // SAFETY: both are C strings that live for ever, and no lookup is under way.
            unsafe { __nss_configure_lookup(database.as_ptr(), sources.as_ptr()) };
        }
    }
}

/// Blocks for as long as the name server takes.
pub fn look_up(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let by_libc = || (host, port).to_socket_addrs().map(Vec::from_iter);
    if !IS_STATIC_GLIBC {
        by_libc()
    } else if host.to_ascii_lowercase().trim_end_matches('.').ends_with(".local") {
        // A name server may take longer to deny a name of mDNS than a connection may take.
        by_getent(host, port).map_or_else(by_libc, Ok)
    } else {
        by_libc().or_else(|error| by_getent(host, port).ok_or(error))
    }
}

fn by_getent(host: &str, port: u16) -> Option<Vec<SocketAddr>> {
    let output = Command::new("getent").args(["ahosts", "--", host]).output().ok()?;
    // Each address has a line for each kind of socket: "192.0.2.7  STREAM inverter.local".
    let addresses: Vec<_> = String::from_utf8_lossy(&output.stdout)
        .lines()
        .filter_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [address, "STREAM", ..] => Some(SocketAddr::new(address.parse::<IpAddr>().ok()?, port)),
            _ => None,
        })
        .collect();
    (!addresses.is_empty()).then_some(addresses)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn getent_gives_each_address_once() {
        assert_eq!(by_getent("127.0.0.7", 502), Some(vec![SocketAddr::from(([127, 0, 0, 7], 502))]));
    }
}
