//! The key `quirks`.

use modgate::engine::Quirks;
use modgate::protocol::Address;

use crate::{LISTENER, assert_rejects, modgate, toml, valid};

const MIXED: &str = "quirks = ['Swapped-CRC']\n[bus.line1.slave.2]\nretries = 0\n[bus.line1.slave.3]\n\
                     quirks = 'none'\n[bus.line1.slave.248]\nquirks = 'any-address'";

fn remote(keys: &str) -> String {
    format!("{LISTENER}[bus.far]\nconnect = '127.0.0.1:5021'\n{keys}")
}

#[test]
fn a_slaves_list_replaces_that_of_its_bus() {
    let settings = valid(&toml("", MIXED)).buses.remove(0).settings;
    let none = Quirks::default();
    let (swapped, any) = (Quirks { swapped_crc: true, ..none }, Quirks { any_address: true, ..none });
    assert_eq!([1, 2, 3, 248].map(|address| settings.slave(Address(address)).quirks), [swapped, swapped, none, any]);
}

#[test]
fn each_framing_takes_its_own_quirks() {
    let quirks = |keys| valid(&remote(keys)).buses[0].settings.defaults.quirks;
    let any = Quirks { any_address: true, ..Quirks::default() };
    assert_eq!(quirks("quirks = 'any-address, any-transaction-id'"), Quirks { any_transaction_id: true, ..any });
    assert_eq!(quirks("quirks = 'any-address, wrong-length'"), Quirks { wrong_length: true, ..any });
    assert_eq!(
        quirks("framing = 'ascii'\nquirks = 'any-address, ascii-bracket'"),
        Quirks { ascii_bracket: true, ..any }
    );
}

#[test]
fn a_quirk_that_cannot_apply_is_refused() {
    for (text, words) in [
        (toml("", "quirks = ['wrong-length']"), "is for framing = \"tcp\", and this bus has \"rtu\"; remove it"),
        (toml("", "quirks = ['any-transaction-id']"), "is for framing = \"tcp\""),
        (toml("", "[bus.line1.slave.1]\nquirks = ['ascii-bracket']"), "slave.1.quirks: \"ascii-bracket\" is for"),
        (remote("quirks = ['swapped-crc']"), "is for framing = \"rtu\", and this bus has \"tcp\""),
        (toml("", "framing = 'asci'\nquirks = ['ascii-bracket']"), "bus.line1.framing"),
        (toml("", "quirks = ['crc']"), "is not one of \"any-transaction-id\", \"any-address\""),
        (toml("", "quirks = ['none', 'swapped-crc']"), "keep either"),
    ] {
        assert_rejects(&text, words);
    }
}

#[test]
fn check_shows_them() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.toml"), toml("", MIXED)).unwrap();
    let printed = modgate(folder.path(), &["check", "--config", "a.toml"], &[]).stdout;
    let rows = "  quirks: swapped-crc\n  quirks of address 3: none\n  quirks of address 248: any-address\n";
    assert!(printed.contains(rows), "{printed}");
}
