//! Reloads that make a bus begin or cease to listen only.

use super::LISTENING;
use crate::rig::*;

#[test]
fn queued_requests_get_0a_and_the_one_on_the_wire_is_not_retried() {
    let mut rig = Rig::new("echo = false\nretries = 3");
    rig.occupy();
    rig.wait(10);
    rig.send(1, 1, &write(1, 1));
    rig.send(2, 0, &write(1, 1));
    rig.reload(&toml("", LISTENING));
    rig.send(3, 1, &read(0));
    rig.wait(2000);
    assert_eq!([1, 2, 3].map(|client| rig.answers(client)), [[hex("86 0a")], [hex("86 0a")], [hex("83 0a")]]);
    assert_eq!(rig.addresses(), [DEAD]);
}

#[test]
fn the_late_reply_to_our_own_read_is_not_kept_for_the_other_masters() {
    let mut rig = Rig::new("");
    rig.expect_exception(DEAD, &read(0), NO_RESPONSE);
    rig.reload(&toml("", LISTENING));
    rig.overhear(DEAD, &read(8));
    rig.pass(rig.reply(DEAD, &read(0)));
    rig.expect_exception(DEAD, &read(8), NO_PATH);
}

#[test]
fn the_reply_that_the_other_master_waited_for_does_not_answer_our_first_request() {
    for delay in [50, 300, 450] {
        let mut rig = Rig::new(LISTENING);
        rig.overhear(1, &read(0));
        rig.inject(rig.reply(1, &read(0)).after(delay));
        rig.script(1, [rig.reply(1, &read(8)).after(100)]);
        rig.reload(&toml("", ""));
        rig.expect(1, &read(8));
    }
}

#[test]
fn a_slave_that_is_offline_stays_so_until_it_answers_the_new_master() {
    let mut rig = Rig::new(LISTENING);
    (0..4).for_each(|register| rig.overhear(1, &read(register)));
    rig.reload(&toml("", ""));
    assert_eq!(rig.count("slave_up slave=1"), 0);
    rig.expect(1, &request(4, 0, 1));
    assert_eq!(rig.count("slave_up slave=1"), 1);
}

#[test]
fn the_port_is_opened_again_for_another_baud_rate_and_for_nothing_else() {
    let mut rig = Rig::new("");
    rig.reload(&toml("", LISTENING));
    rig.reload(&toml("", "listen_only = true"));
    assert_eq!(rig.reopenings(), 0);
    rig.reload(&toml("", "listen_only = true\nbaud = 9600"));
    rig.reload(&toml("", "listen_only = true\nbaud = 9600\ncache = '1s'"));
    assert_eq!(rig.reopenings(), 1);
}

#[test]
fn a_stop_does_not_wait_for_the_other_masters_replies() {
    let mut rig = Rig::new(LISTENING);
    rig.overhear(1, &read(0));
    assert_ms(rig.stop(), 0..=0);
}
