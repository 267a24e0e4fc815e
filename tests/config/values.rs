//! Each key's default, and that each key arrives where it belongs.

use modgate::config::Setting::{Board, Given};
use modgate::config::{Direction, Endpoint, ListenOn, LogFormat, Port, Switch, Tls};
use modgate::engine::{CharTimeout, Echo, Quirks, SlaveSettings};
use modgate::protocol::{Address, Framing, LineSettings};

use crate::{BUS, LISTENER, ms, toml, valid};

fn line(baud: u32, format: &str) -> LineSettings {
    LineSettings { baud, format: format.parse().unwrap() }
}

#[test]
fn a_bind_and_a_device_are_enough() {
    let config = valid(&toml("", ""));
    assert_eq!((config.log.level, config.log.format), (tracing::Level::INFO, LogFormat::Text));
    assert_eq!((config.http.bind, config.http.bind_is_default), ("127.0.0.1:9502".parse().ok(), true));
    let listener = &config.listeners[0];
    assert_eq!((listener.framing, listener.deadline, listener.max_connections), (Framing::Mbap, ms(5000), 256));
    assert_eq!((listener.idle_timeout, listener.pipelining, listener.weight, listener.audit), (None, true, 1, false));
    let bus = &config.buses[0].settings;
    assert_eq!((bus.framing, bus.turnaround, bus.echo), (Framing::Rtu, ms(100), Echo::Auto));
    let slave = bus.slave(Address(1));
    assert_eq!((slave.line, slave.timeout, slave.late_window), (line(19200, "8E1"), ms(500), ms(500)));
    assert_eq!((slave.retries, slave.retry_writes, slave.share_reads, slave.cache), (1, false, true, ms(0)));
}

#[test]
fn by_default_only_local_networks_connect_and_only_loopback_sees_traffic() {
    let config = valid(&toml("", ""));
    let local = ["10.9.9.9", "172.31.0.1", "192.168.1.1", "169.254.3.4", "fd00::1", "fe80::1", "::ffff:10.0.0.1"];
    let public = ["192.0.2.1", "172.32.0.1", "2001:db8::1", "::ffff:192.0.2.1"];
    let loopback = ["127.0.0.1", "::1"];
    for (addresses, connects, sees) in [(&local[..], true, false), (&public, false, false), (&loopback, true, true)] {
        for address in addresses.iter().map(|address| address.parse().unwrap()) {
            assert_eq!(config.listeners[0].allow.contains(address), connects, "{address}");
            assert_eq!(config.http.allow.contains(address), connects, "{address}");
            assert_eq!(config.http.traffic_allow.contains(address), sees, "{address}");
        }
    }
}

#[test]
fn a_mapped_network_counts_as_ipv4() {
    let config = valid(&toml("allow = ['::ffff:10.1.0.0/112', '10.2.0.7']", ""));
    assert_eq!(config.listeners[0].allow.0, ["10.1.0.0/16", "10.2.0.7/32"].map(|net| net.parse().unwrap()));
}

#[test]
fn log_http_and_listener_keys_take_effect() {
    let listener = "deadline = '2s'\nmax_connections = 9\nidle_timeout = '10min'\npipelining = false\nweight = 3\n\
                    audit = true\nanswer_within = '250ms'";
    let rest = "[log]\nlevel = 'DEBUG'\nformat = 'Json'\n[http]\nbind = '[::1]:0'\nallow = '10.0.0.1'\n\
                traffic_allow = '10.0.0.2'";
    let config = valid(&toml(listener, rest));
    let listener = &config.listeners[0];
    assert_eq!((listener.deadline, listener.max_connections, listener.idle_timeout), (ms(2000), 9, Some(ms(600_000))));
    assert_eq!((listener.pipelining, listener.weight, listener.audit), (false, 3, true));
    assert_eq!(listener.answer_within, Some(ms(250)));
    assert_eq!((config.log.level, config.log.format), (tracing::Level::DEBUG, LogFormat::Json));
    assert_eq!((config.http.bind, config.http.bind_is_default), ("[::1]:0".parse().ok(), false));
    assert_eq!(config.http.allow.0, ["10.0.0.1/32".parse().unwrap()]);
    assert_eq!(config.http.traffic_allow.0, ["10.0.0.2/32".parse().unwrap()]);
    assert_eq!(valid(&toml("", "[http]\nbind = 'off'")).http.bind, None);
}

#[test]
fn a_slave_inherits_what_it_does_not_set() {
    let bus = "baud = 9600\nformat = '8n2'\ntimeout = '1.5s'\nchar_timeout = 'strict'\nretries = 4\n\
               retry_writes = true\nlate_window = '3s'\npause = '7ms'\noffline_after = 0\nprobe_interval = '1min'\n\
               share_reads = false\ncache = '250ms'\nlenient = true\nturnaround = '30ms'\necho = true\n\
               merge_gap = 4\nmerge_limit = 60\nvolatile = '5,9-12'\n\
               [bus.line1.slave.7]\nname = 'Kessel Süd'\nbaud = 4800\ncache = 'off'\nchar_timeout = '20ms'";
    let settings = valid(&toml("", bus)).buses.remove(0).settings;
    let defaults = SlaveSettings {
        name: None,
        line: line(9600, "8N2"),
        timeout: ms(1500),
        char_timeout: CharTimeout::Strict,
        retries: 4,
        retry_writes: true,
        late_window: ms(3000),
        pause: ms(7),
        offline_after: 0,
        probe_interval: ms(60_000),
        share_reads: false,
        cache: ms(250),
        merge_reads: false,
        merge_gap: 4,
        merge_limit: 60,
        refresh: ms(0),
        volatile: [5..=5, 9..=12].into_iter().collect(),
        lenient: true,
        quirks: Quirks::default(),
    };
    assert_eq!((settings.slave(Address(1)), settings.turnaround, settings.echo), (&defaults, ms(30), Echo::Yes));
    let (name, char_timeout) = (Some("Kessel Süd".into()), CharTimeout::Fixed(ms(20)));
    assert_eq!(
        settings.slave(Address(7)),
        &SlaveSettings { name, line: line(4800, "8N2"), cache: ms(0), char_timeout, ..defaults }
    );
}

#[test]
fn the_late_window_follows_each_slaves_timeout_unless_it_is_set() {
    let windows = |bus: &str| {
        let config = valid(&toml("", &format!("{bus}\n[bus.line1.slave.7]\ntimeout = '2s'")));
        [1, 7].map(|address| config.buses[0].settings.slave(Address(address)).late_window)
    };
    assert_eq!(windows("timeout = '300ms'"), [ms(300), ms(2000)]);
    assert_eq!(windows("late_window = '1s'"), [ms(1000), ms(1000)]);
}

#[test]
fn durations_are_read_as_people_write_them() {
    for (text, expected) in [("'1.5s'", 1500), ("'0.25 s'", 250), ("'500MS'", 500), ("'1s 20ms'", 1020), ("0", 0)] {
        let config = valid(&toml("", &format!("pause = {text}")));
        assert_eq!(config.buses[0].settings.defaults.pause, ms(expected), "{text}");
    }
}

#[test]
fn ascii_has_seven_data_bits_by_default() {
    assert_eq!(valid(&toml("", "framing = 'ASCII'")).buses[0].settings.defaults.line, line(19200, "7E1"));
}

#[test]
fn direction_names_a_switch_with_polarity_and_delays() {
    let direction = |keys: &str| match valid(&toml("", keys)).buses.remove(0).endpoint {
        Endpoint::Serial(port) => port.direction,
        other => panic!("{other:?}"),
    };
    let gpio = |chip: &str, line| Switch::Gpio { chip: chip.into(), line };
    assert_eq!(direction("direction = 'auto'"), Direction::default());
    assert_eq!(direction("direction = 'Kernel'").switch, Switch::Kernel);
    assert_eq!(direction("direction = 'gpiochip0:17'").switch, gpio("/dev/gpiochip0", 17));
    assert_eq!(direction("direction = '/dev/gpio/Board:3'").switch, gpio("/dev/gpio/Board", 3));
    let keys = "direction = 'rts'\ndirection_polarity = 'low'\ndirection_delay_before = '1ms'\n\
                direction_delay_after = '2ms'";
    assert_eq!(
        direction(keys),
        Direction { switch: Switch::Rts, inverted: Given(true), delay_before: Given(ms(1)), delay_after: Given(ms(2)) }
    );
    assert_eq!(
        direction("direction = 'kernel'\ndirection_polarity = 'Board'\ndirection_delay_after = 'board'"),
        Direction { switch: Switch::Kernel, inverted: Board, delay_after: Board, ..Direction::default() }
    );
}

#[test]
fn a_serial_listener_has_its_own_defaults() {
    let config =
        valid(&format!("[listener.panel]\ndevice = '/dev/panel'\nunits = 1\nbaud = 9600\necho = false\n{BUS}"));
    let listener = &config.listeners[0];
    assert_eq!((listener.framing, listener.deadline, listener.pipelining), (Framing::Rtu, ms(1000), false));
    let port = Port { device: "/dev/panel".into(), direction: Direction::default(), checks_parity: false };
    assert_eq!(listener.endpoint, ListenOn::Serial { port, line: line(9600, "8E1"), echo: Echo::No });
}

#[test]
fn sockets_combine_any_transport_with_any_framing() {
    let config = valid(&toml("transport = 'UDP'\nframing = 'ascii'", ""));
    let listener = &config.listeners[0];
    assert_eq!(listener.endpoint, ListenOn::Udp { bind: "127.0.0.1:5020".parse().unwrap() });
    assert_eq!((listener.framing, listener.pipelining), (Framing::Ascii, false));

    let bus = |keys: &str| valid(&format!("{LISTENER}[bus.far]\n{keys}")).buses.remove(0);
    let udp = bus("connect = '[fd00::5]:502'\ntransport = 'udp'\nframing = 'rtu'");
    assert_eq!(
        (udp.endpoint, udp.settings.framing),
        (Endpoint::Udp { host: "fd00::5".into(), port: 502 }, Framing::Rtu)
    );
    let secure =
        bus("connect = 'plc.example:802'\ntls = { certificate = '/c', key = '/k', ca = '/a', server_name = 'plc' }");
    let tls =
        Some(Tls { certificate: "/c".into(), key: "/k".into(), ca: "/a".into(), server_name: Some("plc".into()) });
    assert_eq!(secure.endpoint, Endpoint::Tcp { host: "plc.example".into(), port: 802, tls });
    assert_eq!(secure.settings.framing, Framing::Mbap);
}
