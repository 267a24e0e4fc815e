//! Access rules, from the file to the verdict on a request.

use modgate::engine::access::{ADDRESSED_FUNCTIONS, changes_nothing, touched};
use modgate::engine::{Client, ClientId, Outcome, Route, Routes};
use modgate::protocol::Unit;

use crate::{assert_rejects, toml, valid};

const TLS: &str = "tls = { certificate = 'c', key = 'k', ca = 'a' }";

fn client(address: &str, role: Option<&str>) -> Client {
    Client { id: ClientId(1), listener: "plant".into(), address: address.parse().ok(), role: role.map(Into::into) }
}

/// On a bus of lenient slaves, so that every request reaches the rules.
fn listener(keys: &str) -> Routes {
    valid(&toml(keys, "lenient = true")).listeners[0].routes.as_ref().clone()
}

fn passes_from(routes: &Routes, client: &Client, id: u8, request: &[u8]) -> bool {
    match routes.route(client, routes.unit(Unit(id)), request) {
        Route::To(_) | Route::Broadcast(_) => true,
        Route::Refused(Outcome::Denied, _) => false,
        other => panic!("{request:?} did not reach the rules: {other:?}"),
    }
}

fn passes(routes: &Routes, id: u8, request: &[u8]) -> bool {
    passes_from(routes, &client("10.0.0.1:1024", None), id, request)
}

fn pdu(function: u8, words: &[u16]) -> Vec<u8> {
    [function].into_iter().chain(words.iter().flat_map(|word| word.to_be_bytes())).collect()
}

fn with_data(mut head: Vec<u8>, size: u16) -> Vec<u8> {
    head.push(size as u8);
    head.extend(vec![0; size.into()]);
    head
}

fn write(first: u16, count: u16) -> Vec<u8> {
    with_data(pdu(16, &[first, count]), 2 * count)
}

fn read_and_write(read: u16, written: u16) -> Vec<u8> {
    with_data(pdu(23, &[read, 2, written, 2]), 4)
}

fn file_record(function: u8) -> Vec<u8> {
    let data: &[u8] = if function == 21 { &[0, 0] } else { &[] };
    [&[function, 7 + data.len() as u8, 6, 0, 1, 0, 1, 0, 1], data].concat()
}

/// A well-formed request for each function.
fn request(function: u8) -> Vec<u8> {
    match function {
        7 | 11 | 12 | 17 => vec![function],
        15 => with_data(pdu(15, &[1, 1]), 1),
        16 => write(1, 1),
        20 | 21 => file_record(function),
        22 => pdu(22, &[1, 0, 0]),
        23 => read_and_write(1, 1),
        24 => pdu(24, &[1]),
        _ => pdu(function, &[1, 1]),
    }
}

#[test]
fn read_only_passes_just_what_is_known_to_change_nothing() {
    let routes = listener("read_only = true");
    let passing: Vec<_> = (1..=127).filter(|function| passes(&routes, 1, &request(*function))).collect();
    assert_eq!(passing, [1, 2, 3, 4, 7, 11, 12, 17, 20, 24]);
    let diagnostics: Vec<_> = (0..=u16::MAX).filter(|sub| passes(&routes, 1, &pdu(8, &[*sub, 0]))).collect();
    assert_eq!(diagnostics, [0, 2, 11, 12, 13, 14, 15, 16, 17, 18]);
    assert!(passes(&routes, 1, &[43, 14, 1, 0]) && !passes(&routes, 1, &[43, 13, 1, 0]));
    assert!(!passes(&routes, 0, &write(1, 1)));
}

#[test]
fn read_only_holds_whatever_the_rules_allow() {
    let routes = listener("read_only = true\nrule = [{ functions = ['read', 'write'], units = 1 }]");
    assert!(passes(&routes, 1, &request(3)));
    assert!(!passes(&routes, 1, &request(6)) && !passes(&routes, 2, &request(3)));
}

#[test]
fn a_rule_needs_all_its_conditions_and_a_request_any_rule() {
    let rules = "rule = [{ functions = 6, clients = '10.1.0.0/16', roles = 'operator', units = 1 }, { functions = 3 }]";
    let routes = listener(&format!("{TLS}\n{rules}"));
    for (address, role, unit, function, expected) in [
        ("10.1.0.9:1", Some("operator"), 1, 6, true),
        ("[::ffff:10.1.0.9]:1", Some("operator"), 1, 6, true),
        ("10.2.0.9:1", Some("operator"), 1, 6, false),
        ("10.1.0.9:1", Some("Operator"), 1, 6, false),
        ("10.1.0.9:1", None, 1, 6, false),
        ("10.1.0.9:1", Some("operator"), 2, 6, false),
        ("10.1.0.9:1", Some("operator"), 1, 5, false),
        ("10.2.0.9:1", None, 2, 3, true),
    ] {
        let verdict = passes_from(&routes, &client(address, role), unit, &request(function));
        assert_eq!(verdict, expected, "{address} {role:?} unit {unit} function {function}");
    }
}

#[test]
fn a_range_must_cover_the_whole_request() {
    let routes = listener(
        "rule = [{ functions = 'write', addresses = '100-104,105-109,120' }, { functions = 16, addresses = 110 }]",
    );
    for (first, count, expected) in [(100, 10, true), (120, 1, true), (99, 2, false), (109, 2, false), (100, 21, false)]
    {
        assert_eq!(passes(&routes, 1, &write(first, count)), expected, "{first}+{count}");
    }
    assert!(
        passes(&routes, 1, &with_data(pdu(15, &[100, 10]), 2))
            && !passes(&routes, 1, &with_data(pdu(15, &[100, 11]), 2))
    );
    // The second word of these is a value or a mask, and no quantity.
    for request in [pdu(5, &[109, 0xff00]), pdu(6, &[109, 500]), pdu(22, &[109, 500, 500])] {
        assert!(passes(&routes, 1, &request), "{request:?}");
    }
    assert!(!passes(&routes, 1, &pdu(22, &[111, 100, 100])));
}

#[test]
fn a_request_with_no_certain_range_fits_no_addresses() {
    let routes = listener("rule = [{ functions = ['read', 'write'], addresses = '0-65535' }]");
    let passing: Vec<_> = (1..=127).filter(|function| passes(&routes, 1, &request(*function))).collect();
    assert_eq!(passing, ADDRESSED_FUNCTIONS);
    assert!(passes(&routes, 1, &write(65535, 1)));
    assert!(!passes(&routes, 1, &write(65535, 2)), "it could wrap round to 0");
    assert!(!passes(&routes, 1, &write(5, 0)) && !passes(&routes, 1, &pdu(3, &[5, 0])));
}

#[test]
fn a_fifo_spans_its_count_and_31_registers() {
    let routes = listener("rule = [{ functions = 'read', addresses = '100-131' }]");
    assert!(passes(&routes, 1, &pdu(24, &[100])) && !passes(&routes, 1, &pdu(24, &[101])));
}

#[test]
fn fc23_must_be_allowed_both_as_a_read_and_as_a_write() {
    let routes =
        listener("rule = [{ functions = 'read', addresses = '0-9' }, { functions = 'write', addresses = '100-109' }]");
    assert!(passes(&routes, 1, &read_and_write(0, 100)));
    for (read, written) in [(0, 0), (100, 100), (100, 0), (9, 100), (0, 109)] {
        assert!(!passes(&routes, 1, &read_and_write(read, written)), "{read}, {written}");
    }
    for (functions, expected) in [("'read'", false), ("'write'", false), ("[3, 16]", false), ("23", true)] {
        assert_eq!(passes(&listener(&format!("rule = [{{ functions = {functions} }}]")), 1, &request(23)), expected);
    }
}

#[test]
fn a_request_that_contradicts_its_length_is_a_write_to_anywhere() {
    let (long_read, long_write) = ([request(3), request(6)].concat(), with_data(pdu(16, &[1, 1]), 40));
    assert!(!changes_nothing(&long_read));
    for (rule, expected) in [
        ("functions = 'read'", false),
        ("functions = [3, 16]", false),
        ("functions = 'write', addresses = '0-100'", false),
        ("functions = 'write'", true),
    ] {
        let routes = listener(&format!("rule = [{{ {rule} }}]"));
        assert_eq!([passes(&routes, 1, &long_read), passes(&routes, 1, &long_write)], [expected; 2], "{rule}");
    }
}

#[test]
fn neither_a_broadcast_nor_an_alias_gets_round_a_rules_units() {
    let routes = |units| {
        listener(&format!("aliases = {{ 1 = 0, 2 = 9, 9 = 3 }}\nrule = [{{ functions = 6, units = '{units}' }}]"))
    };
    let verdicts = |units| [0, 1, 2, 9].map(|id| passes(&routes(units), id, &request(6)));
    assert_eq!(verdicts("1-5"), [false, false, false, true]);
    assert_eq!(verdicts("0"), [true, true, false, false]);
}

#[test]
fn ranges_are_worded_for_the_audit_log() {
    assert_eq!(touched(&read_and_write(0, 100)).to_string(), "read 0-1, write 100-101");
    assert_eq!(touched(&pdu(6, &[7, 1])).to_string(), "write 7");
    assert_eq!(touched(&file_record(21)).to_string(), "");
}

#[test]
fn a_rule_that_could_not_do_what_it_says_is_refused() {
    for (keys, words) in [
        ("rule = []", "this is empty"),
        (&"[[listener.plant.rule]]\nfunctions = 3\n".repeat(1001), "more than 1000"),
        ("[[listener.plant.rule]]\nunits = 1", "configuration:3: listener.plant.rule.1.functions: this is missing"),
        ("[listener.plant.rule]\nfunctions = 3", "double brackets"),
        ("rule = [{ functions = 3, units = [] }]", "this is empty"),
        ("rule = [{ functions = 3, address = 1 }]", "did you mean addresses?"),
        ("rule = [{ functions = 'reads' }]", "\"read\", \"write\", or a function code"),
        ("rule = [{ functions = 3, roles = 'operator' }]", "give the listener tls"),
        ("rule = [{ functions = [3, 21], addresses = 1 }]", "function 21 names no coils or registers"),
        ("rule = [{ functions = 3, addresses = 400001 }]", "from 0 to 65535"),
    ] {
        assert_rejects(&toml(keys, ""), words);
    }
}
