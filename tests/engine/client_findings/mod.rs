//! The findings about clients and listeners. Each advised setting is cut from the finding's text, and applied.

mod buses;
mod patience;
mod refusals;
mod serial;

use modgate::observe::Finding;

use crate::rig::*;

fn findings(rig: &Rig) -> Vec<Finding> {
    rig.gateway.status(rig.now).findings
}

#[track_caller]
fn assert_none(rig: &Rig) {
    assert_eq!(findings(rig), []);
}

/// The one finding, which must be of this kind and hold these words.
#[track_caller]
fn only(rig: &Rig, kind: &str, words: &[&str]) -> Finding {
    assert_eq!(findings(rig).len(), 1, "{:#?}", findings(rig));
    one_of(rig, kind, words)
}

#[track_caller]
fn one_of(rig: &Rig, kind: &str, words: &[&str]) -> Finding {
    let all = findings(rig);
    let finding = all.iter().find(|finding| finding.kind == kind).unwrap_or_else(|| panic!("no {kind} in {all:#?}"));
    println!("{finding}");
    for word in words {
        assert!(finding.to_string().contains(word), "no {word:?} in: {finding}");
    }
    finding.clone()
}

/// The first `key = value` of the advice, as a line of a configuration.
#[track_caller]
fn advised(finding: &Finding, key: &str) -> String {
    let (_, rest) = finding.advice.split_once(&format!(" {key} = ")).unwrap_or_else(|| panic!("no {key}: {finding}"));
    let end = match rest.as_bytes()[0] {
        b'"' => rest[1..].find('"').unwrap() + 2,
        b'[' => rest.find(']').unwrap() + 1,
        b'{' => rest.find('}').unwrap() + 1,
        _ => rest.find([' ', ',']).unwrap(),
    };
    format!("{key} = {}\n", &rest[..end])
}

/// A rig whose one listener has these keys in place of its `bind`.
fn rig_on(listener: &str, bus: &str) -> Rig {
    let mut rig = Rig::new(bus);
    rig.reload(&toml_on(listener, bus));
    rig.wait(100);
    rig
}

fn toml_on(listener: &str, bus: &str) -> String {
    toml(listener, bus).replacen("bind = '127.0.0.1:502'\n", "", 1)
}

const TCP: &str = "bind = '127.0.0.1:502'";
const UDP: &str = "bind = '127.0.0.1:502'\ntransport = 'udp'";

#[test]
fn ordinary_clients_give_no_finding() {
    for framing in ["tcp", "rtu", "ascii"] {
        for bind in [TCP, UDP] {
            let mut rig = rig_on(&format!("{bind}\nframing = '{framing}'\nmax_connections = 4"), "");
            for turn in 0..30 {
                for request in [request(3, 0, 2), request(3, 0, 6), write(100, turn), write_many(0, 2)] {
                    // A new connection, or a new port, for each request.
                    let client = rig.asked().len() as u64;
                    rig.send(client, 1, &request);
                    assert_eq!(rig.receive(client).pdu, reply(1, &request));
                    if bind == TCP {
                        rig.leave(client);
                    }
                    rig.wait(50);
                    assert_none(&rig);
                }
            }
        }
    }
}

#[test]
fn a_client_that_pipelines_to_a_slow_slave_gives_no_finding() {
    for gap in [0, 120] {
        let mut rig = Rig::new("");
        rig.meter(150, |_| meter::Verdict::Answer);
        for _ in 0..10 {
            for address in [0, 10, 20] {
                rig.send(0, 1, &read(address));
                rig.wait(gap);
            }
            rig.wait(2000);
        }
        assert_eq!(rig.answers(0).len(), 30);
        assert_none(&rig);
    }
}
