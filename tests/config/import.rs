//! `modgate import-mbusd`.

use modgate::config::{Config, Direction, Endpoint, Setting, Switch};
use modgate::protocol::Unit;

use crate::{Output, modgate, ms, valid};

fn import(files: &[(&str, &str)]) -> Output {
    import_with(&[], files)
}

fn import_with(flags: &[&str], files: &[(&str, &str)]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    let arguments: Vec<_> =
        ["import-mbusd"].iter().chain(flags).copied().chain(files.iter().map(|(name, _)| *name)).collect();
    modgate(folder.path(), &arguments, &[])
}

fn imported(text: &str) -> Config {
    let ran = import(&[("mbusd.conf", text)]);
    assert_eq!(ran.status, 0, "{}", ran.stderr);
    valid(&ran.stdout)
}

fn port(mut config: Config) -> modgate::config::Port {
    let Endpoint::Serial(port) = config.buses.remove(0).endpoint else { panic!("not a serial bus") };
    port
}

#[test]
fn missing_keys_get_mbusds_defaults() {
    let expected = "[listener.main]\nbind = '0.0.0.0:502'\nallow = ['0.0.0.0/0', '::/0']\nmax_connections = 32\n\
                    idle_timeout = '60s'\nbroadcast = 'silent'\n[bus.main]\ndevice = '/dev/ttyS0'\nbaud = 19200\nformat = '8N1'\n\
                    units = '1-255'\nretries = 3\npause = '100ms'\ntimeout = '500ms'";
    assert_eq!(imported("# nothing set\n"), valid(expected));
    assert!(import(&[("mbusd.conf", "")]).stderr.contains("This file sets nothing"));
}

#[test]
fn every_key_is_carried_over_and_the_last_of_two_wins() {
    let conf = "\u{feff}device = /dev/ttyAMA0\r\nspeed=1200\r\n  speed = 0x2580\r\nmode = 8e2\r\naddress = ::1\r\n\
                port = 1502 # was 502\r\nmaxconn = 010\r\nretries = 2\r\npause = 10\r\nwait = 3000\r\ntimeout = 0\r\n\
                replyonbroadcast = Y\r\ntrx_control = RTS_0\r\nloglevel = 1";
    let expected = "log.level = 'warn'\n[listener.main]\nbind = '[::1]:1502'\nallow = ['0.0.0.0/0', '::/0']\n\
                    max_connections = 8\ndeadline = '10s'\nbroadcast = 'reply'\n[bus.main]\ndevice = '/dev/ttyAMA0'\n\
                    baud = 9600\nformat = '8E2'\nunits = '1-255'\nretries = 2\npause = '10ms'\ntimeout = '3s'\n\
                    direction = 'rts'\ndirection_polarity = 'low'\ndirection_delay_before = '3645us'\n\
                    direction_delay_after = '1250us'";
    assert_eq!(imported(conf), valid(expected));
}

#[test]
fn a_value_that_mbusd_misreads_is_carried_over_as_it_ran_and_pointed_out() {
    let conf = "wait = 2s\nenable_rs485 = true\npause = 050";
    let settings = imported(conf).buses.remove(0).settings.defaults;
    assert_eq!((settings.timeout, settings.pause), (ms(2), ms(40)));
    assert_eq!(port(imported(conf)).direction, Direction::default());
    let ran = import(&[("mbusd.conf", conf)]);
    for words in ["`wait = 2s` as 2,", "`pause = 050` as 40,", "`enable_rs485 = true` as no"] {
        assert!(ran.stdout.contains(words) && ran.stderr.contains(words), "{words}");
    }
}

#[test]
fn the_kernels_mode_wins_over_rts() {
    assert_eq!(port(imported("trx_control = rts")).direction.switch, Switch::Rts);
    assert_eq!(port(imported("trx_control = rts\nenable_rs485 = yes")).direction.switch, Switch::Kernel);
}

#[test]
fn each_key_that_is_left_behind_is_named() {
    let conf = "trx_control = sysfs_0\ntrx_sysfile = /sys/class/gpio/gpio529/value\nlogfile = a.log\nvendor = \x1b[2J";
    let ran = import(&[("mbusd.conf", conf)]);
    for words in
        ["trx_sysfile (/sys/class/gpio/gpio529/value) are not", "logfile (a.log) is not", r"`vendor = \u{1b}[2J`"]
    {
        assert!(ran.stdout.contains(words) && ran.stderr.contains(words), "{words} is not in {}", ran.stdout);
    }
    assert_eq!(port(valid(&ran.stdout)).direction, Direction::default());
    let completed = ran.stdout.replace("# direction", "direction").replace("OFFSET", "17");
    assert!(port(valid(&completed)).direction.inverted.or_default());
}

#[test]
fn each_file_gets_a_listener_that_reaches_only_its_own_bus() {
    let ran = import(&[
        ("a/mbusd.conf", "device = /dev/a\nport = 502"),
        ("b/mbusd.conf", "device = /dev/b\nport = 503"),
        ("mbusd-ttyUSB1.conf", "port = 504"),
    ]);
    let config = valid(&ran.stdout);
    assert_eq!(config.buses.iter().map(|bus| &*bus.name).collect::<Vec<_>>(), ["main", "main-2", "ttyUSB1"]);
    for (place, listener) in config.listeners.iter().enumerate() {
        assert_eq!((listener.routes.targets[&Unit(1)].bus, &listener.routes.broadcast_buses), (place, &vec![place]));
    }
    assert!(ran.stdout.contains("device = \"/dev/ttyUSB1\"") && ran.stderr.contains("mbusd's systemd unit"));
}

#[test]
fn a_file_that_cannot_have_worked_gives_no_result() {
    for (files, words) in [
        (&[("m.conf", "\nspeed = fast")][..], "m.conf:2: speed: \"fast\" is not a whole number"),
        (&[("m.conf", "speed = 9,600")], "not a whole number"),
        (&[("m.conf", "Speed = 9600")], "did you mean speed?"),
        (&[("m.conf", "mode = 7E1")], "8 data bits"),
        (&[("m.conf", "port = 70000")], "from 1 to 65535"),
        (&[("m.conf", "device = \"/dev/a\"")], "no quotes"),
        (&[("m.conf", "device = /dev/a\x7f")], "m.conf:1: device: "),
        (&[("m.conf", "device = COM3")], "m.conf:1: device: "),
        (&[("m.conf", "[bus.line1]")], "neither KEY = VALUE nor a comment"),
        (&[("a.conf", "device = /dev/a"), ("b.conf", "device = /dev/b")], "modgate: listener.b.bind: listener.a has"),
    ] {
        let ran = import(files);
        assert_eq!((ran.status, ran.stdout.as_str()), (2, ""), "{files:?}");
        assert!(ran.stderr.contains(words), "{}", ran.stderr);
    }
}

#[test]
fn warnings_are_bounded_in_number_and_length() {
    let ran =
        import(&[("mbusd.conf", &format!("port = 502\n{}", format!("zzz = {}\n", "x".repeat(1000)).repeat(1000)))]);
    assert_eq!((ran.status, ran.stderr.lines().count()), (0, 21), "{}", ran.stderr);
    assert!(ran.stderr.contains("In all, 1000 lines"), "{}", ran.stderr);
    assert!(ran.stderr.lines().chain(ran.stdout.lines()).all(|line| line.len() < 500));
}

#[test]
fn the_kernels_settings_are_left_to_the_board() {
    let (inverted, delay_before, delay_after) = (Setting::Board, Setting::Board, Setting::Board);
    let expected = Direction { switch: Switch::Kernel, inverted, delay_before, delay_after };
    assert_eq!(port(imported("enable_rs485 = yes")).direction, expected);
}

#[test]
fn a_delay_beyond_the_limit_is_cut_and_pointed_out() {
    let ran = import(&[("mbusd.conf", "speed = 300\ntrx_control = rts")]);
    assert_eq!(port(valid(&ran.stdout)).direction.delay_before, Setting::Given(ms(100)));
    assert!(ran.stderr.contains("limit of 100 ms") && ran.stdout.contains("lenient = true"), "{}", ran.stderr);
}

#[test]
fn the_name_of_a_units_file_gives_the_device() {
    for (name, device, is_pointed_out) in [
        ("mbusd-serial0.conf", "/dev/serial0", true),
        ("mbusd-ttyUSB0.conf", "/dev/ttyUSB0", true),
        (r"mbusd-serial-by\x2did-usb\x2dFTDI.conf", "/dev/serial/by-id/usb-FTDI", true),
        ("mbusd-ttyS3.conf", "/dev/ttyS3", false),
        ("mbusd-serial0.bak", "/dev/ttyS3", false),
        ("mbusd-.conf", "/dev/ttyS3", false),
    ] {
        let ran = import(&[(name, "device = /dev/ttyS3")]);
        assert_eq!(port(valid(&ran.stdout)).device.to_str(), Some(device));
        assert_eq!(ran.stderr.contains("Without that unit, mbusd uses /dev/ttyS3"), is_pointed_out, "{name}");
    }
}

#[test]
fn each_flag_does_what_its_key_does() {
    for (flags, conf) in [
        ("-d -p ttyUSB1 -s 09600 -m 8e1 -A ::1", "device = /dev/ttyUSB1\nspeed = 9600\nmode = 8e1\naddress = ::1"),
        (
            "-P1502 -C 4 -N 0 -R 7 -W 80 -T 9",
            "port = 1502\nmaxconn = 4\nretries = 0\npause = 7\nwait = 80\ntimeout = 9",
        ),
        ("-dbtv1 -L -", "replyonbroadcast = y\ntrx_control = rts\nloglevel = 1"),
        ("-t -r", "trx_control = rts_0"),
        ("-S", "enable_rs485 = y"),
        ("-y /a", "trx_control = sysfs_1\ntrx_sysfile = /a"),
        ("-Y /a", "trx_control = sysfs_0\ntrx_sysfile = /a"),
    ] {
        let of_file = import(&[("mbusd", conf)]);
        assert_eq!((of_file.status, import_with(&["--flags", flags], &[]).stdout), (0, of_file.stdout), "{flags}");
    }
}

#[test]
fn flags_override_the_file_and_take_the_place_of_the_unit() {
    let ran = import_with(&["--flags", "-s 4800"], &[("mbusd-boiler.conf", "device = /dev/a\nspeed = 9600")]);
    assert!(ran.stdout.contains("device = \"/dev/a\"\nbaud = 4800\n"), "{}{}", ran.stdout, ran.stderr);
}

#[test]
fn a_wrong_flag_gives_no_result() {
    for (flags, words) in [
        ("-s fast", "--flags -s: speed: \"fast\" is not"),
        ("-p", "-p needs a value"),
        ("-x", "no flag -x"),
        ("-c a.conf", "as FILE"),
        ("mbusd -d", "\"mbusd\" is not a flag"),
    ] {
        let ran = import_with(&["--flags", flags], &[]);
        assert_eq!((ran.status, ran.stdout.as_str()), (2, ""), "{flags}");
        assert!(ran.stderr.contains(words), "{}", ran.stderr);
    }
    assert_eq!(import_with(&["--flags", "-d"], &[("a.conf", ""), ("b.conf", "")]).status, 2);
}
