//! The master on a serial listener.

use super::*;

const PORT: &str = "/dev/panel";
const PANEL: &str = "device = '/dev/panel'\nunits = '1'\n";

/// Returns whether the gateway replied within so many milliseconds.
fn say(rig: &mut Rig, bytes: &[u8], patience: u64) -> bool {
    let before = rig.gateway.sent_to_masters.len();
    rig.gateway.port(PORT).input.push_back(bytes.to_vec());
    rig.round();
    rig.wait(patience);
    rig.gateway.sent_to_masters.len() > before
}

fn ask(rig: &mut Rig, unit: u8, request: &[u8], patience: u64) -> bool {
    say(rig, &Framing::Rtu.encode(0, unit, request), patience)
}

#[test]
fn a_reply_after_the_deadline_is_abandoned_and_refresh_mends_it() {
    let listener = format!("{PANEL}deadline = '75ms'");
    let poll = |rig: &mut Rig| (0..12).filter(|_| ask(rig, 1, &read(0), 500)).count();
    let mut rig = rig_on(&listener, "");
    rig.meter(110, |_| meter::Verdict::Answer);
    assert_eq!(poll(&mut rig), 0);
    assert_eq!((rig.count("requests_total result=abandoned"), rig.count("requests_total")), (12, 12));
    assert_eq!(rig.gateway.status(rig.now).clients[0].failed, 12);
    let finding = only(&rig, "client_gives_up", &["the serial master", "deadline of 75ms"]);
    rig.reload(&toml_on(&listener, &["refresh", "cache"].map(|key| advised(&finding, key)).concat()));
    assert_eq!(poll(&mut rig), 11);
    assert_eq!((rig.count("requests_total result=ok"), rig.count("requests_total")), (11, 24));
    assert_none(&rig);
}

#[test]
fn each_request_has_one_result_whenever_the_master_goes_on() {
    let mut rig = rig_on(PANEL, "echo = false");
    rig.meter(20, |_| meter::Verdict::Answer);
    let mut answered = 0;
    for patience in 1..=60 {
        answered += u64::from(ask(&mut rig, 1, &write(1, patience as u16), patience));
        ask(&mut rig, 9, &read(0), 500);
    }
    assert!((10..50).contains(&answered));
    let counts = ["requests_total result=ok", "requests_total result=abandoned", "requests_total"];
    assert_eq!(counts.map(|selector| rig.count(selector)), [answered, 60 - answered, 60]);
}

#[test]
fn a_port_that_is_down_is_a_finding_until_it_is_back() {
    let mut rig = rig_on(PANEL, "");
    let port = rig.gateway.port(PORT);
    (port.is_missing, port.is_broken) = (true, true);
    rig.wait(3000);
    only(&rig, "listener_down", &[PORT, "it is missing"]);
    rig.gateway.port(PORT).is_missing = false;
    rig.wait(1000);
    assert_none(&rig);
}

#[test]
fn a_line_of_garbage_points_at_its_settings() {
    let mut rig = rig_on(PANEL, "");
    for _ in 0..4 {
        assert_none(&rig);
        say(&mut rig, &hex("e0 1c 80 78 fe 98 66"), 300);
    }
    only(&rig, "listener_garbage", &["only garbage", "19200 8E1 rtu", "e0 1c"]);
    assert!((0..40).all(|_| ask(&mut rig, 1, &read(0), 100)));
    assert_none(&rig);
}

#[test]
fn a_master_with_the_other_framing_is_told_the_framing() {
    for (own, spoken) in [(Framing::Rtu, Framing::Ascii), (Framing::Ascii, Framing::Rtu)] {
        let mut rig = rig_on(&format!("{PANEL}{}", own.setting()), "");
        let request = spoken.encode(0, 1, &read(0));
        assert!((0..4).all(|_| !say(&mut rig, &request, 300)));
        let finding = only(&rig, "client_framing", &[]);
        rig.reload(&toml_on(&format!("{PANEL}{}", advised(&finding, "framing")), ""));
        rig.wait(1000);
        assert!(say(&mut rig, &request, 300));
        assert_none(&rig);
    }
}

#[test]
fn a_master_that_asks_only_for_another_unit_is_told_an_alias() {
    let mut rig = rig_on(PANEL, "");
    assert!((0..4).all(|_| !ask(&mut rig, 9, &read(0), 300)));
    let finding = only(&rig, "other_units", &["units (1)", "unit 9"]);
    rig.reload(&toml_on(&format!("{PANEL}{}", advised(&finding, "aliases")), ""));
    assert!(ask(&mut rig, 9, &read(0), 300));
    assert_none(&rig);
}

#[test]
fn a_line_that_is_shared_with_other_slaves_gives_no_finding() {
    let mut rig = rig_on(PANEL, "");
    for _ in 0..40 {
        for other in 9..20 {
            ask(&mut rig, other, &read(0), 20);
            say(&mut rig, &Framing::Rtu.encode(0, other, &reply(other, &read(0))), 300);
        }
        // One of the others is dead.
        ask(&mut rig, 30, &read(0), 300);
        assert_none(&rig);
        assert!(ask(&mut rig, 1, &read(0), 100));
    }
}
