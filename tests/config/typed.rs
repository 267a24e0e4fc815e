//! What people type: valid and probably not meant, another program's spelling, or a second way to say the same.

use modgate::config::text;
use modgate::protocol::{Address, Unit};

use crate::*;

fn warnings(listener: &str, bus: &str) -> String {
    valid(&toml(listener, bus)).warnings.join("\n")
}

#[test]
fn a_value_that_is_probably_not_meant_is_valid_and_warned_of_with_its_line_and_its_fix() {
    let rule = |addresses| format!("[[listener.plant.rule]]\nfunctions = 'read'\naddresses = {addresses}");
    let cases = [
        ("allow = ['0.0.0.0']".into(), "", ":3: listener.plant.allow: \"0.0.0.0\" is one address"),
        ("allow = '10.0.0.7, 192.168.1.0'".into(), "", "write \"192.168.1.0/24\""),
        ("allow = ['::']".into(), "", "for everyone, write \"::/0\""),
        (String::new(), "[http]\ntraffic_allow = ['10.1.0.0']", "write \"10.1.0.0/16\""),
        (String::new(), "baud = 96000", "did you mean 9600?"),
        (String::new(), "slave.2.baud = 11520", "slave.2.baud: 11520 is not a usual rate; did you mean 115200?"),
        (rule("'40101-40120'"), "", "write \"100-119\"; if it is meant as it stands, write \"0x9ca5-0x9cb8\""),
        (rule("[5, 30001]"), "", "counts from 30001, write \"0\""),
        (String::new(), "volatile = '40010'", "write \"9\""),
    ];
    for (listener, bus, words) in cases {
        let said = warnings(&listener, bus);
        assert!(said.contains(words) && said.lines().count() == 1, "{listener} {bus}: {said}");
    }
    for device in ["ttyUSB0", "dev/ttyUSB0", "/dev/ttyusb0"] {
        let said = valid(&format!("{LISTENER}[bus.a]\ndevice = '{device}'")).warnings;
        assert!(said[0].ends_with("did you mean \"/dev/ttyUSB0\"?"), "{said:?}");
    }
}

#[test]
fn what_is_spelled_out_is_not_warned_of() {
    let listener = "allow = ['0.0.0.0/0', '192.168.1.0/32', '10.0.0.7', 'fd00::5']\n\
                    [[listener.plant.rule]]\nfunctions = 'read'\naddresses = '0x9ca5-0x9cb8, 40000-40100, 13000'";
    for baud in [9600, 76_800, 187_500, 1_152_000, 2_000_000] {
        assert_eq!(warnings(listener, &format!("baud = {baud}")), "");
    }
}

#[test]
fn a_variable_with_single_underscores_is_warned_of_unless_kubernetes_sets_it() {
    let cases = [
        ("LISTENER_P_READ_ONLY", Some("LISTENER__P__READ_ONLY")),
        ("BUS_LINE_1_CHAR_TIMEOUT", Some("BUS__LINE_1__CHAR_TIMEOUT")),
        ("BUS_A_SLAVE_7_TIMEOUT", Some("BUS__A__SLAVE__7__TIMEOUT")),
        ("LISTENER_P_RULE_1_UNITS", Some("LISTENER__P__RULE__1__UNITS")),
        ("LISTENER_P_READONLY", Some("LISTENER__NAME__KEY")),
        ("LOG_LEVEL", Some("LOG__LEVEL")),
        ("BAUD", Some("BUS__NAME__BAUD")),
        ("PORT", None),
        ("SERVICE_PORT_HTTP", None),
        ("HTTP_PORT_9502_TCP_ADDR", None),
        ("BUS_SERVICE_HOST", None),
        ("VERSION", None),
    ];
    for (name, meant) in cases {
        let config = load(toml("", ""), &[(&format!("MODGATE_{name}"), "true")], Flags::default()).unwrap();
        let written = config.warnings.first().map(|warning| warning.split_once("write MODGATE_").unwrap().1);
        assert_eq!(written, meant, "{name}");
    }
}

#[test]
fn check_takes_a_bare_file_and_a_warning_leaves_its_status_at_0() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.toml"), toml("", "baud = 96000")).unwrap();
    let output = modgate(folder.path(), &["check", "a.toml"], &[]);
    assert_eq!((output.status, output.stderr.lines().count()), (0, 1));
    assert!(output.stderr.starts_with("modgate: warning: a.toml:6: bus.line1.baud"), "{}", output.stderr);
    assert!(output.stdout.contains("broadcast is not set"), "{}", output.stdout);

    std::fs::write(folder.path().join("a.toml"), toml("broadcast = 'silent'", "")).unwrap();
    assert!(!modgate(folder.path(), &["check", "a.toml"], &[]).stdout.contains("is not set"));
}

#[test]
fn hexadecimal_is_taken_for_units_aliases_slaves_and_ranges() {
    let config = valid(&toml("units = '0x10-0x1F'\naliases = { 0xFF = '0x10' }", "[bus.line1.slave.0x11]\nname = 'x'"));
    let routes = &config.listeners[0].routes;
    assert_eq!(routes.targets.keys().map(|unit| unit.0).collect::<Vec<_>>(), Vec::from_iter(16..32));
    assert_eq!((routes.unit(Unit(255)), config.buses[0].settings.slaves.keys().next()), (Unit(16), Some(&Address(17))));
    assert_rejects(&toml("", "slave.0x11.pause = '1ms'\nslave.17.pause = '2ms'"), "slave 17 is given twice");
}

#[test]
fn another_programs_spelling_is_refused_with_the_right_one() {
    let connect = |to: &str| format!("{LISTENER}[bus.a]\nconnect = '{to}'");
    let cases = [
        (connect("tcp://192.0.2.5:502"), "write \"192.0.2.5:502\""),
        (connect("rtuoverudp://plc/"), "write \"plc:502\", and set transport = \"udp\", and set framing = \"rtu\""),
        (connect("192.0.2.5"), "write \"192.0.2.5:502\""),
        (toml("", "mode = 'RTU'"), "framing = \"rtu\""),
        (toml("", "mode = '8N1'"), "did you mean format"),
        (toml("", "format = 'N81'"), "write \"8N1\""),
        (toml("", "timeout = '1,5s'"), "write \"1.5s\""),
        (toml("", "baud = '9.600'"), "write 9600"),
        ("# mine\nbus:\n  line1:\n    device: /dev/ttyUSB0\n".into(), "this is YAML, and modgate reads TOML"),
        ("{\n  \"bus\": {}\n}".into(), "this is JSON, and modgate reads TOML"),
    ];
    for (text, words) in cases {
        assert_rejects(&text, words);
    }
    for (key, list, bare) in
        [("ALLOW", "[\"10.0.0.0/8\", \"::1\"]", "10.0.0.0/8,::1"), ("ALIASES", "{ 255 = 1 }", "255=1")]
    {
        let variable = format!("MODGATE_LISTENER__PLANT__{key}");
        assert_mistake(load(toml("", ""), &[(&variable, list)], Flags::default()), &format!("write {bare}"));
    }
}

#[test]
fn another_programs_flag_is_refused_with_those_that_the_command_has() {
    let cases: [(&[&str], _); 6] = [
        (&["run", "--port", "502"], "--device /dev/ttyUSB0, or --connect HOST:502, or --listen 0.0.0.0:502"),
        (&["read", "--port=/dev/a"], "write --device /dev/ttyUSB0, or --connect HOST:502\n"),
        (&["read", "--device", "/dev/a", "--slave", "3"], "write --unit 1\n"),
        (&["scan", "--slave", "3"], "write --units 1-10\n"),
        (&["run", "--parity", "even"], "write --format 8E1"),
        (&["write", "127.0.0.1:5020", "--unit", "1", "--holding", "0", "5"], "write --connect 127.0.0.1:5020"),
    ];
    for (arguments, words) in cases {
        let output = modgate(repository(), arguments, &[]);
        assert!(output.status == 2 && output.stderr.contains(words), "{arguments:?}: {}", output.stderr);
    }
}

#[test]
fn flags_alone_make_a_network_bus_or_a_switched_port() {
    let load = |flags| Sources { file: None, flags }.load_with([("", ""); 0]).unwrap();
    let set = |text: &str| Some(text.to_owned());
    let listener = "listener.main.bind = '0.0.0.0:502'\n[bus.main]";
    let flags = Flags { connect: set("192.0.2.5:502"), log_level: set("debug"), ..Flags::default() };
    assert_eq!(load(flags), valid(&format!("log.level = 'debug'\n{listener}\nconnect = '192.0.2.5:502'")));
    let flags = Flags { device: set("/dev/a"), echo: set("true"), direction: set("rts"), ..Flags::default() };
    let file = format!("{listener}\ndevice = '/dev/a'\necho = true\ndirection = 'rts'\ndirection_polarity = 'low'");
    assert_eq!(load(Flags { direction_polarity: set("low"), ..flags }), valid(&file));
}

#[test]
fn json_and_generated_toml_escape_what_steers_a_terminal_and_read_back_the_same() {
    let name = "a\u{9b}2J\u{202e}\u{7f}\nä";
    let written = text::json(&[name]).unwrap();
    assert_eq!(written, "[\"a\\u009b2J\\u202e\\u007f\\nä\"]");
    assert_eq!(serde_json::from_str::<[String; 1]>(&written).unwrap(), [name]);
    let config = valid(&toml("", &format!("slave.1.name = {}", text::quoted("\u{202e}\"x"))));
    assert_eq!(config.buses[0].settings.slave(Address(1)).name.as_deref(), Some("\u{202e}\"x"));
}
