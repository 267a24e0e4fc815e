//! What the gateway makes of a port's own limits and settings.

use crate::rig::*;

#[test]
fn a_slave_whose_format_the_port_refuses_gets_0a_and_the_others_are_served() {
    let mut rig = Rig::new("format = '8N1'\nslave.2.format = '8E1'");
    rig.gateway.link(0).lacks_parity = true;
    rig.occupy();
    for (client, unit) in [(1, 2), (2, 1), (3, 2)] {
        rig.send(client, unit, &read(client as u16));
    }
    assert_eq!(rig.receive(1).pdu, exception(&read(1), NO_RESPONSE));
    assert_eq!(rig.receive(2).pdu, reply(1, &read(2)));
    assert_eq!(rig.receive(3).pdu, exception(&read(3), NO_PATH));
    for _ in 0..5 {
        rig.expect_exception(2, &write(1, 1), NO_PATH);
        rig.expect(1, &read(0));
    }
    assert_eq!(rig.reopenings(), 1);
    assert!(!rig.addresses().contains(&2));

    rig.reload(&toml("", "format = '8N1'"));
    rig.expect(2, &read(2));
}

#[test]
fn the_boards_delay_counts_against_a_deadline_also_after_a_reload() {
    let keys = "direction = 'kernel'\ndirection_delay_before = 'board'";
    let mut rig = Rig::new("");
    rig.gateway.link(0).board_delay = Some(ms(80));
    for retries in 0..2 {
        rig.reload(&toml("deadline = '70ms'", &format!("retries = {retries}\n{keys}")));
        rig.wait(1000);
        rig.expect_exception(1, &write_many(1, 1), BUSY);
    }
}
