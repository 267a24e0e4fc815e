//! Each mistake is named once, with its place, its key and the fix.

use modgate::config::Config;

use crate::{BUS, LISTENER, assert_rejects, toml, valid};

#[test]
fn every_mistake_is_reported_in_the_order_of_the_file() {
    let text = "[listener.plant]\nbind = '0.0.0.0:502'\nallow = [\n'10.0.0.0/8',\n'plc',\n]\n[bus.b]\n[bus.a]\n\
                device = '/dev/a'\nunits = 255\ntimeout = 500\nbaudrate = 9600";
    let message = Config::from_toml(text).unwrap_err().to_string();
    let starts = [
        "4 mistakes in the configuration:",
        "  configuration:5: listener.plant.allow: \"plc\" is not an address",
        "  configuration:7: bus.b: connect or device is missing",
        "  configuration:11: bus.a.timeout: 500 has no unit; write \"500ms\" or \"500s\"",
        "  configuration:12: bus.a.baudrate: unknown key; did you mean baud?",
    ];
    assert_eq!(message.lines().count(), starts.len(), "{message}");
    assert!(message.lines().zip(starts).all(|(line, start)| line.starts_with(start)), "{message}");
}

#[test]
fn an_unknown_key_gets_a_suggestion() {
    for (listener, bus, words) in [
        ("", "speed = 9600", "did you mean baud?"),
        ("", "Baud = 9600", "did you mean baud?"),
        ("", "timeuot = '1s'", "did you mean timeout?"),
        ("", "late-window = '1s'", "did you mean late_window?"),
        ("", "parity = 'even'", "format = \"8E1\""),
        ("", "port = '/dev/ttyS0'", "did you mean device?"),
        ("port = 502", "", "did you mean bind"),
        ("", "deadline = '1s'", "it belongs in [listener.NAME]"),
        ("cache = '1s'", "", "it belongs in [bus.NAME]"),
        ("", "[bus.line1.slaves.7]", "did you mean slave?"),
        ("[[listener.plant.rules]]", "", "did you mean rule?"),
        ("", "[buses.x]", "configuration:6: buses: unknown key; did you mean bus, as in [bus.line1]?"),
        ("", "[log]\ncolour = true", "the keys here are level, format"),
    ] {
        assert_rejects(&toml(listener, bus), words);
    }
}

#[test]
fn a_table_of_the_wrong_shape_is_shown_the_right_one() {
    assert_rejects(&format!("{LISTENER}[[bus]]\ndevice = '/dev/a'"), "[bus.NAME], with single brackets");
    assert_rejects(&format!("{LISTENER}[bus]\ndevice = '/dev/a'"), "a bus needs a name");
    assert_rejects(&toml("", "[[bus.line1.slave]]\nname = 'x'"), "[bus.line1.slave.ADDRESS]");
    assert_rejects(&toml("", "[bus.line1.slave.boiler]"), "not an address");
    assert_rejects(&format!("{LISTENER}[bus.'line 1']\ndevice = '/dev/a'"), "a name is up to 64");
    assert_rejects(&toml("", "units = 1\n[bus.LINE1]\ndevice = '/dev/a'\nunits = 2"), "could not tell this from");
    assert_rejects(LISTENER, "bus: there is none");
    assert_rejects(BUS, "listener: there is none");
}

#[test]
fn a_bad_value_is_told_what_would_be_right() {
    for (listener, bus, words) in [
        ("", "retries = 1.5", "whole number from 0 to 20"),
        ("", "retries = true", "whole number"),
        ("", "retries = -1", "whole number"),
        ("", "baud = 0", "from 50 to 12000000"),
        ("", "baud = [9600]", "give one value"),
        ("", "format = '8X1'", "such as \"8E1\""),
        ("", "timeout = 0.5", "has no unit"),
        ("", "timeout = '0s'", "from 1ms to 5m"),
        ("", "timeout = 'soon'", "not a duration"),
        ("", "pause = '-1s'", "not a duration"),
        ("", "cache = '500000000000 years'", "cache"),
        ("", "lenient = 'maybe'", "neither true nor false"),
        ("", "framing = 'tcp'", "not one of \"rtu\", \"ascii\""),
        ("", "framing = 'asci'\nformat = '7E1'", "not one of"),
        ("", "direction = 'gpio17'", "\"gpiochip0:17\""),
        ("", "units = '10-1'", "write \"1-10\""),
        ("", "units = '1-256'", "from 0 to 255"),
        ("", "[bus.line1.slave.1]\nname = \"a\\nb\"", "no control characters"),
        ("", "[http]\nbind = 9502", "\"127.0.0.1:9502\""),
        ("allow = []", "", "this is empty"),
        ("allow = '10.1.2.0/2'", "", "the network \"0.0.0.0/2\" or the host \"10.1.2.0\""),
        ("weight = 0", "", "from 1 to 1000"),
        ("deadline = ''", "", "this is empty"),
        ("buses = ['lin1']", "", "did you mean \"line1\"?"),
        ("tls = true", "", "tls = { certificate"),
        ("tls = { certificate = 'c', key = 'k' }", "", "tls.ca: this is missing"),
    ] {
        assert_rejects(&toml(listener, bus), words);
    }
    assert_rejects(&format!("{LISTENER}[bus.a]\ndevice = 'COM3'"), "/dev/ttyUSB0");
    for target in ["plc", "plc:0", "fd00::5:502", "192.168.001.010:502"] {
        assert_rejects(&format!("{LISTENER}[bus.a]\nconnect = '{target}'"), "not a host and a port");
    }
}

#[test]
fn keys_that_contradict_each_other_are_refused() {
    let tls = "tls = { certificate = 'c', key = 'k', ca = 'a' }";
    for (listener, bus, words) in [
        ("", "format = '7E1'", "RTU needs 8 data bits"),
        ("", "[bus.line1.slave.3]\nformat = '7O2'", "write \"8O2\""),
        ("", "framing = 'ascii'\nchar_timeout = 'strict'", "RTU's t1.5"),
        ("", "connect = 'plc:502'", "keep either connect or device"),
        ("", "transport = 'udp'", "this is for a socket"),
        ("", "direction = 'rts'\ndirection_delay_after = 'board'", "needs direction = \"kernel\""),
        ("", "direction_polarity = 'low'", "unless direction is set"),
        ("", "[bus.line1.slave.0]", "broadcast address"),
        ("", "[bus.line1.slave.7]\n[bus.line1.slave.07]", "given twice"),
        ("framing = 'rtu'\npipelining = true", "", "transaction ids"),
        ("baud = 9600", "", "this is for a serial port"),
        (&format!("transport = 'udp'\n{tls}"), "", "TLS needs transport"),
        (&tls.replace('}', ", server_name = 'x' }"), "", "only a bus"),
    ] {
        assert_rejects(&toml(listener, bus), words);
    }
    for (keys, words) in [
        ("baud = 9600", "has no serial line"),
        ("direction = 'rts'", "this is for a serial port"),
        ("framing = 'rtu'\n[bus.far.slave.1]\nbaud = 9600", "through connect"),
    ] {
        assert_rejects(&format!("{LISTENER}[bus.far]\nconnect = 'plc:502'\n{keys}"), words);
    }
    for (keys, words) in [
        ("", "names the units that it answers as"),
        ("units = 1\nallow = '10.0.0.1'", "no connections"),
        ("units = 1\nbroadcast = 'reply'", "nobody may answer a broadcast"),
        ("units = 1\naliases = { 0 = 1 }", "always the broadcast"),
        ("units = '250-255'", "none of its buses has units 255"),
    ] {
        assert_rejects(&format!("[listener.panel]\ndevice = '/dev/panel'\n{keys}\n{BUS}"), words);
    }
}

#[test]
fn one_device_has_one_user_under_any_of_its_names() {
    let folder = tempfile::tempdir().unwrap();
    let (device, link) = (folder.path().join("tty"), folder.path().join("by-id"));
    std::fs::write(&device, "").unwrap();
    std::os::unix::fs::symlink(&device, &link).unwrap();
    assert_rejects(
        &format!("[listener.a]\ndevice = {device:?}\nunits = 1\n[bus.b]\ndevice = {link:?}"),
        "listener.a uses",
    );

    let second = |keys: &str| toml("buses = 'line1'", &format!("direction = 'gpiochip0:4'\n[bus.line2]\n{keys}"));
    assert_rejects(&second("device = '/dev/modgate-test'"), "bus.line1 uses /dev/modgate-test too");
    assert_rejects(&second("device = '/dev/b'\ndirection = '/dev/gpiochip0:4'"), "switches this line too");
    assert_rejects(&second("connect = 'plc:502'\n[bus.line3]\nconnect = 'PLC:502'"), "bus.line2 connects there too");
}

#[test]
fn one_address_has_one_listener() {
    let pair = |a: &str, b: &str| format!("[listener.a]\nbind = {a}\n[listener.b]\nbind = {b}\n{BUS}");
    for (a, b) in
        [("'10.0.0.1:502'", "'10.0.0.1:502'"), ("'10.0.0.1:502'", "'0.0.0.0:502'"), ("'[::]:502'", "'0.0.0.0:502'")]
    {
        assert_rejects(&pair(a, b), "listener.b.bind: listener.a has");
    }
    for (a, b) in [
        ("'10.0.0.1:502'", "'10.0.0.2:502'"),
        ("'0.0.0.0:502'", "'[::1]:502'"),
        ("'0.0.0.0:0'", "'0.0.0.0:0'"),
        ("'0.0.0.0:502'", "'0.0.0.0:502'\ntransport = 'udp'"),
    ] {
        assert_eq!(valid(&pair(a, b)).listeners.len(), 2);
    }
    assert_rejects(&toml("", "[http]\nbind = '0.0.0.0:5020'"), "http has 0.0.0.0:5020 already");
}

#[test]
fn a_bus_may_not_lead_back_to_a_listener() {
    let layout = |bind: &str, target: &str| format!("[listener.a]\nbind = '{bind}'\n[bus.b]\nconnect = '{target}'\n");
    for (bind, target) in [
        ("10.0.0.1:502", "10.0.0.1:502"),
        ("0.0.0.0:502", "127.0.0.9:502"),
        ("0.0.0.0:502", "[::ffff:127.0.0.1]:502"),
        ("[::]:502", "127.0.0.1:502"),
        ("[::1]:502", "LocalHost.:502"),
        ("127.0.0.1:502", "0.0.0.0:502"),
    ] {
        assert_rejects(&layout(bind, target), "leads straight back to listener.a");
    }
    for (bind, target) in
        [("0.0.0.0:502", "10.0.0.5:502"), ("10.0.0.1:502", "localhost:502"), ("[::]:502", "[::1]:503")]
    {
        valid(&layout(bind, target));
    }
    valid(&(layout("0.0.0.0:502", "127.0.0.1:502") + "transport = 'udp'"));
}

#[test]
fn control_characters_do_not_reach_the_terminal() {
    assert_rejects(&toml("", "\"\\u001b[2J\\n\" = 1"), r"bus.line1.\u{1b}[2J\n: unknown key");
}

#[test]
fn max_in_flight_needs_a_device_whose_ids_can_be_trusted() {
    let remote = |keys: &str| format!("{LISTENER}\n[bus.a]\nconnect = '127.0.0.1:503'\nmax_in_flight = 4\n{keys}");
    assert_eq!(valid(&remote("quirks = ['wrong-length']")).buses[0].settings.max_in_flight, 4);
    assert_rejects(&remote("framing = 'rtu'"), "RTU and ASCII take one request at a time");
    assert_rejects(&remote("quirks = ['any-transaction-id']"), "set it to 1, or remove the quirks");
    assert_rejects(&remote("[bus.a.slave.7]\nquirks = ['any-address']"), "set it to 1, or remove the quirks");
}

#[test]
fn connect_delay_needs_a_tcp_connection() {
    for link in ["device = '/dev/a'", "connect = 'plc:502'\ntransport = 'udp'"] {
        assert_rejects(&format!("{LISTENER}[bus.a]\n{link}\nconnect_delay = '1s'"), "connects over TCP");
    }
}
