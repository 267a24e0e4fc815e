//! Which unit leads to which slave.

use modgate::engine::Routes;
use modgate::protocol::Unit;

use crate::{BUS, LISTENER, assert_rejects, toml, valid};

const SECOND: &str = "units = '1-10'\n[bus.line2]\ndevice = '/dev/b'\n";

fn routes(listener: &str, bus: &str) -> Routes {
    valid(&toml(listener, bus)).listeners[0].routes.as_ref().clone()
}

/// The bus and the address that each of these ids leads to.
fn destinations<const N: usize>(routes: &Routes, ids: [u8; N]) -> [Option<(usize, u8)>; N] {
    ids.map(|id| routes.targets.get(&routes.unit(Unit(id))).map(|target| (target.bus, target.address.0)))
}

fn remote(listener: &str, bus: &str) -> Routes {
    valid(&format!("{LISTENER}{listener}\n[bus.far]\nconnect = 'plc:502'\n{bus}")).listeners[0].routes.as_ref().clone()
}

#[test]
fn unit_255_has_a_serial_route_only_on_request() {
    assert_eq!(destinations(&routes("", ""), [0, 1, 254, 255]), [None, Some((0, 1)), Some((0, 254)), None]);
    assert_eq!(destinations(&routes("", "units = '1-255'"), [255]), [Some((0, 255))]);
    assert_eq!(destinations(&routes("aliases = { 255 = 3 }", ""), [255]), [Some((0, 3))]);
    assert_eq!(destinations(&remote("", ""), [0, 255]), [None, Some((0, 255))]);
}

#[test]
fn an_offset_moves_a_buss_units() {
    let moved = routes("", &format!("{SECOND}unit_offset = 100"));
    assert_eq!(destinations(&moved, [1, 100, 101, 254, 255]), [Some((0, 1)), None, Some((1, 1)), Some((1, 154)), None]);
    assert_eq!(destinations(&routes("", "unit_offset = -200"), [1, 55, 56]), [Some((0, 201)), Some((0, 255)), None]);
    assert_rejects(&toml("", "unit_offset = 100\nunits = '1-110'"), "units 1-100 have no address");
    assert_rejects(&toml("", "unit_offset = 100\n[bus.line1.slave.200]"), "this slave has no unit");
}

#[test]
fn a_configured_slave_adds_its_unit_to_the_bus() {
    let routes = routes("", "units = '1-2'\n[bus.line1.slave.9]\nlenient = true");
    assert_eq!(
        routes.targets.iter().map(|(unit, to)| (unit.0, to.lenient)).collect::<Vec<_>>(),
        [(1, false), (2, false), (9, true)]
    );
}

#[test]
fn a_slave_with_a_unit_takes_it_over_and_keeps_no_other() {
    assert_eq!(destinations(&routes("", "slave.1.unit = 11"), [1, 11, 12]), [None, Some((0, 1)), Some((0, 12))]);
    assert_eq!(destinations(&routes("", "slave.1.unit = 2\nslave.2.unit = 1"), [1, 2]), [Some((0, 2)), Some((0, 1))]);
    assert_rejects(&toml("", "slave.1.unit = 11\nslave.11.name = 'boiler'"), "unit 11 is that of slave 1 too");
}

#[test]
fn buses_may_overlap_only_where_no_listener_sees_it() {
    assert_rejects(&toml("", &format!("{SECOND}units = '9-20'")), "units 9-10 here and on bus line1");
    assert_rejects(&toml("", &format!("{SECOND}units = 20\nslave.1.unit = 5")), "units 5 here and on bus line1");
    assert_eq!(destinations(&routes("buses = ['line2']", SECOND), [1]), [Some((1, 1))]);
    assert_eq!(destinations(&routes("units = '11-12'", SECOND), [1, 11, 13]), [None, Some((1, 11)), None]);
}

#[test]
fn a_listener_must_reach_something() {
    assert_rejects(&toml("units = 20", "units = '1-10'"), "reaches nothing");
    assert_rejects(&toml("units = 0\nbroadcast = 'off'", ""), "reaches nothing");
}

#[test]
fn an_alias_is_one_step_to_a_unit_that_the_listener_reaches() {
    assert_eq!(
        destinations(&routes("aliases = { 1 = 2, 2 = 1, 0 = 1 }", ""), [0, 1, 2]),
        [Some((0, 1)), Some((0, 2)), Some((0, 1))]
    );
    assert_rejects(&toml("units = '1-5'\naliases = { 255 = 6 }", ""), "255 stands for unit 6, which has no route");
    assert_rejects(&toml("units = '1-5'\naliases = { 255 = 0 }", ""), "unit 0, which has no route");
    assert_rejects(&toml("aliases = { 256 = 1 }", ""), "from 0 to 255");
}

#[test]
fn a_broadcast_goes_to_the_serial_lines_that_the_listener_reaches() {
    let buses = format!("{SECOND}units = '11-20'\nframing = 'ascii'\n[bus.line3]\nconnect = 'plc:502'\nunits = 30");
    for (listener, expected) in [
        ("", &[0, 1][..]),
        ("buses = ['line2', 'line3']", &[1]),
        ("units = '1-20'", &[]),
        ("units = '0-20'", &[0, 1]),
        ("units = '0-5'", &[0]),
        ("units = '0,30'", &[]),
        ("units = '0-5'\nbuses = ['line1', 'line2']", &[0, 1]),
        ("units = 0", &[0, 1]),
        ("broadcast = 'off'", &[]),
    ] {
        assert_eq!(routes(listener, &buses).broadcast_buses, expected, "{listener}");
    }
}

#[test]
fn zero_is_an_ordinary_address_on_a_modbus_tcp_bus_only() {
    let shared = remote("", &format!("units = 0\n{BUS}"));
    assert_eq!((destinations(&shared, [0]), shared.broadcast_buses), ([Some((0, 0))], vec![]));
    assert_eq!(destinations(&remote("", "slave.0.unit = 9"), [0, 9]), [None, Some((0, 0))]);
    assert_rejects(&toml("", "units = '0-10'"), "0 is the broadcast");
}

#[test]
fn a_serial_listener_never_answers_as_unit_0() {
    let config = valid("[listener.a]\ndevice = '/dev/a'\nunits = '0-1'\n[bus.b]\nconnect = 'plc:502'\nunits = '0-9'");
    assert_eq!(destinations(&config.listeners[0].routes, [0, 1, 2]), [None, Some((0, 1)), None]);
}
