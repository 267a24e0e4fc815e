//! Findings about a port itself.

use modgate::link::OtherUsers;
use modgate::protocol::LineSettings;

use crate::plant::Plant;
use crate::support::assert_mentions;

fn silent_line(users: OtherUsers) -> Plant {
    let mut plant = Plant::new("", "");
    plant.bus_observer.other_users(plant.now, users);
    plant.slaves(|_| Vec::new());
    plant.poll(&[1, 2], 10);
    plant
}

#[test]
fn a_program_that_shares_the_port_is_blamed_and_not_the_wiring() {
    let mut plant = silent_line(OtherUsers { processes: vec!["mbusd (process 412)".into()], may_be_more: true });
    assert_eq!(plant.log("mbusd (process 412)").len(), 1);
    assert_eq!(plant.status().findings.iter().map(|finding| &*finding.kind).collect::<Vec<_>>(), ["port_shared"]);
}

#[test]
fn only_a_gateway_that_cannot_see_every_process_says_to_look_as_root() {
    for may_be_more in [false, true] {
        let finding = silent_line(OtherUsers { processes: Vec::new(), may_be_more }).status().findings.remove(0);
        assert_eq!((&*finding.kind, finding.advice.contains("`sudo modgate ports`")), ("nobody_answers", may_be_more));
    }
}

#[test]
fn a_refused_format_names_its_slave_and_the_reason() {
    let plant = Plant::new("", "slave.2.format = '8O1'\nslave.3.format = '8N1'");
    let line = LineSettings { format: "8O1".parse().unwrap(), ..LineSettings::DEFAULT };
    plant.bus_observer.line_refused(plant.now, line, "it has no parity");
    let findings = plant.status().findings;
    assert_eq!(findings.len(), 1);
    assert_mentions(&findings[0].to_string(), &["slave 2", "it has no parity", ".slave.2]"]);
}
