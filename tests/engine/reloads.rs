//! State belongs to the device through a reload, and a stop waits for the line to settle.

use crate::rig::*;

const KNOWN: &str = "echo = false";

fn two_buses(first: &str, second: &str) -> String {
    format!("{KNOWN}\nunits = '{first}'\n[bus.b]\ndevice = '/dev/b'\n{KNOWN}\nunits = '{second}'")
}

#[test]
fn every_waiting_write_whose_unit_now_leads_to_another_bus_gets_0a() {
    let mut rig = Rig::new(&two_buses("1,20", "2"));
    rig.occupy();
    // More than a session gives to the buses, and more than it holds.
    for value in 0..80 {
        rig.send(1, 1, &write(1, value));
    }
    rig.wait(10);
    rig.reload(&toml("", &two_buses("2,20", "1")));
    rig.wait(1000);
    assert_eq!(rig.answers(1), vec![hex("86 0a"); 80]);
    assert_eq!((rig.addresses(), rig.lines[1].asked.len()), (vec![DEAD], 0));
    rig.expect(1, &write(1, 1));
    assert_eq!(rig.lines[1].asked.len(), 1);
}

#[test]
fn a_queued_write_whose_unit_now_leads_to_another_address_gets_0a() {
    let mut rig = Rig::new(KNOWN);
    rig.occupy();
    rig.send(1, 1, &write(1, 1));
    rig.send(2, 2, &write(1, 1));
    rig.reload(&toml("", &format!("{KNOWN}\nslave.3.unit = 1")));
    rig.wait(1000);
    assert_eq!((rig.answers(1), rig.addresses()), (vec![hex("86 0a")], vec![DEAD, 2]));
}

#[test]
fn a_bus_that_is_given_another_port_takes_neither_its_queue_nor_its_cache_there() {
    let cached = format!("{KNOWN}\ncache = '30s'");
    let mut rig = Rig::new(&format!("{cached}\nunits = '1-99'\n[bus.b]\ndevice = '/dev/b'\nunits = '200'"));
    rig.reload(&toml("", &format!("{cached}\nunits = '1-99'")));
    rig.expect(2, &read(0));
    rig.occupy();
    rig.wait(10);
    rig.send(1, 1, &write(1, 1));
    rig.reload(&toml("", &format!("{cached}\nunits = '101-199'\nunit_offset = 100")).replace("/dev/a", "/dev/b"));
    assert_eq!(rig.ask(102, &read(0)), reply(2, &read(0)));
    rig.wait(1000);
    assert_eq!(rig.lines[1].asked.iter().map(|asked| asked.address).collect::<Vec<_>>(), [2]);
    assert_eq!((rig.answers(1), rig.addresses()), (vec![write(1, 1)], vec![2, DEAD, 1]));
}

#[test]
fn a_missing_reply_outlasts_a_new_name_with_a_symbolic_link_and_a_removal() {
    let renamed = toml("", "").replace("bus.a", "bus.north").replace("/dev/a", "/dev/by-id/a");
    let elsewhere = toml("", "").replace("/dev/a", "/dev/c");
    for files in [vec![renamed], vec![elsewhere, toml("", "")]] {
        let mut rig = Rig::new("");
        rig.script(1, [rig.reply(1, &read(0)).after(300)]);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
        for file in &files {
            rig.reload(file);
        }
        rig.script(1, [rig.reply(1, &read(50)).after(150)]);
        rig.expect(1, &read(50));
    }
}

#[test]
fn a_renamed_udp_listener_keeps_its_open_writes() {
    let file = toml("transport = 'udp'", KNOWN);
    let mut rig = Rig::with("transport = 'udp'", KNOWN);
    rig.script(1, [rig.reply(1, &write(1, 1)).after(100)]);
    rig.send_as(1, 9, 1, &write(1, 1));
    rig.reload(&file.replace("listener.plant", "listener.scada"));
    rig.send_as(1, 9, 1, &write(1, 1));
    rig.wait(1000);
    assert_eq!((rig.asked().len(), rig.inbox(1).len()), (1, 2));
    assert_eq!(rig.count("connections listener=scada"), 1);
}

#[test]
fn a_connection_follows_its_listener_to_another_address_but_not_to_that_of_another_listener() {
    let mut rig = Rig::with("read_only = true", KNOWN);
    rig.expect_exception(1, &write(1, 1), REFUSED);
    let moved = toml("", KNOWN).replace(":502", ":503");
    rig.reload(&moved);
    assert!(rig.gateway.is_connected(0));

    let file = format!("{}\n[listener.admin]\nbind = '127.0.0.1:503'", toml("read_only = true", KNOWN));
    rig.reload(&toml("read_only = true", KNOWN));
    rig.reload(&file);
    assert!(rig.gateway.is_connected(0));
    rig.reload(&format!("{moved}\n[listener.admin]\nbind = '127.0.0.1:502'\nread_only = true"));
    assert!(!rig.gateway.is_connected(0));
}

#[test]
fn a_serial_listener_that_is_removed_and_added_again_at_once_keeps_its_port() {
    let file = toml("", KNOWN) + "\n[listener.master]\ndevice = '/dev/m'\nunits = '1'\ndeadline = '50ms'";
    let mut rig = Rig::new(KNOWN);
    rig.reload(&file);
    let ask = |rig: &mut Rig, register| {
        // The reply comes after the deadline, so none goes to the master.
        rig.script(1, [rig.reply(1, &read(register)).after(100)]);
        rig.gateway.port("/dev/m").input.push_back(Framing::Rtu.encode(0, 1, &read(register)));
        rig.round();
    };
    ask(&mut rig, 0);
    rig.reload(&toml("", KNOWN));
    rig.reload(&file);
    rig.wait(300);
    ask(&mut rig, 50);
    rig.wait(300);
    assert_eq!((rig.asked().len(), rig.gateway.port("/dev/m").openings.len()), (2, 1));
}

#[test]
fn a_stop_waits_for_a_missing_reply_until_it_comes_or_its_window_ends_and_for_5_s_at_most() {
    for (late_window, delay, waits) in [("1s", 300, 100..=120), ("1s", 9000, 995..=1005), ("40s", 9000, 5000..=5001)] {
        let mut rig = Rig::new(&format!("late_window = '{late_window}'"));
        rig.script(1, [rig.reply(1, &read(0)).after(delay)]);
        rig.expect_exception(1, &read(0), NO_RESPONSE);
        assert_ms(rig.stop(), waits);
    }
}

#[test]
fn a_stop_waits_for_a_broadcast_to_leave_and_for_nothing_on_a_quiet_line() {
    assert_ms(Rig::new("").stop(), 0..=0);
    let mut rig = Rig::new("turnaround = '100ms'");
    rig.send(0, 0, &write(1, 1));
    assert_ms(rig.stop(), 104..=106);
}
