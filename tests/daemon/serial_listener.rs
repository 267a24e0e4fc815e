//! A serial port on which another master speaks, and on which there are other slaves.
//!
//! Silence is part of what a master sends, so these tests sleep between frames. That a frame got no reply is shown
//! by the next exchange, whose reply must be the very next bytes.

use std::thread::sleep;
use std::time::Duration;

use crate::setup::{DEAD, Plant, listener};
use crate::support::pdu::{NO_RESPONSE, exception, read, reply, request, write, write_many};
use crate::support::{Client, Framing, Port, eventually, hex};

/// Long enough for the listener to have read what was sent, and to see the end of a frame.
const FRAME_GAP: Duration = Duration::from_millis(150);

/// The gateway answers as units 1, 2 and 20 on the master's line.
struct Panel {
    plant: Plant,
    master: Client,
    port: Port,
    framing: Framing,
}

impl Panel {
    fn start(framing: Framing, settings: &str) -> Self {
        let port = Port::new();
        let master = Client::new(port.plug(), framing);
        let units = if settings.contains("units") { "" } else { "units = '1-2,20'" };
        let panel =
            listener("panel", &[&port.setting(), "baud = 115200", framing.setting(), units, settings].join("\n"));
        let plant = Plant::with_config(|port| Plant::config(port, "", "turnaround = '1ms'") + &panel);
        plant.gateway.await_log(&["listener panel: opened"]);
        Self { plant, master, port, framing }
    }

    #[track_caller]
    fn exchange(&mut self, request: &[u8]) {
        self.master.exchange(&mut self.plant.line, 1, request);
    }
}

fn in_both_framings(settings: &str, test: impl Fn(Panel)) {
    for framing in Framing::SERIAL {
        test(Panel::start(framing, settings));
    }
}

#[test]
fn it_is_silent_for_other_units_and_for_damaged_frames() {
    in_both_framings("", |mut panel| {
        for frame in [panel.framing.encode(0, 3, &write(1, 1)), panel.framing.damaged(1, &write(1, 1))] {
            panel.master.wire.send(&frame);
            sleep(FRAME_GAP);
        }
        panel.exchange(&read(0));
    });
}

#[test]
fn it_follows_the_other_slaves_traffic_without_losing_step() {
    in_both_framings("", |mut panel| {
        let transactions = [
            (read(0), Some(reply(5, &read(0)))),
            (request(3, 0, 125), Some(reply(5, &request(3, 0, 125)))),
            (write(1, 1), Some(write(1, 1))),
            (write_many(0, 9), Some(reply(5, &write_many(0, 9)))),
            (read(0), Some(exception(&read(0), 2))),
            (read(0), None),
            (hex("41 0102"), Some(hex("41 03"))),
        ];
        for (request, reply) in transactions {
            for pdu in [Some(request), reply].into_iter().flatten() {
                panel.master.send(5, &pdu);
                sleep(Duration::from_millis(5));
            }
            panel.exchange(&read(7));
        }
    });
}

#[test]
fn a_request_spelled_inside_another_slaves_frame_is_not_run() {
    let mut panel = Panel::start(Framing::Rtu, "");
    let spelled = Framing::Rtu.encode(0, 1, &write(1, 1));
    panel.master.send(5, &request(3, 0, 4));
    panel.master.send(5, &[&[3, 8], &spelled[..]].concat());
    panel.master.send(5, &[&request(16, 0, 4)[..], &[8], &spelled].concat());
    sleep(FRAME_GAP);
    panel.exchange(&read(0));
}

#[test]
fn no_reply_is_sent_once_a_further_byte_has_been_heard() {
    in_both_framings("", |mut panel| {
        for further in [vec![0x05], panel.framing.encode(0, 5, &read(0))] {
            let sent = panel.master.send(1, &read(0));
            panel.plant.line.expect(1, &sent.pdu);
            panel.master.wire.send(&further);
            panel.plant.line.reply(1, &sent.pdu);
            sleep(FRAME_GAP);
        }
        panel.exchange(&read(50));
    });
}

#[test]
fn a_queued_write_is_not_sent_once_the_master_has_moved_on() {
    in_both_framings("", |mut panel| {
        let blocker = panel.plant.occupy();
        panel.master.send(1, &write(1, 1));
        panel.plant.await_queue(1);
        panel.master.send(5, &read(0));
        panel.plant.await_queue(0);
        panel.plant.release(blocker);
        panel.plant.assert_nothing_else_is_sent();
    });
}

#[test]
fn no_reply_is_sent_after_the_deadline() {
    let mut panel = Panel::start(Framing::Rtu, "deadline = '1s'");
    let sent = panel.master.send(1, &read(0));
    panel.plant.line.expect(1, &sent.pdu);
    sleep(Duration::from_millis(1050));
    panel.plant.line.reply(1, &sent.pdu);
    sleep(FRAME_GAP);
    panel.exchange(&read(50));
}

#[test]
fn a_slave_that_does_not_answer_gives_the_master_0b() {
    in_both_framings("", |mut panel| panel.master.is_refused(DEAD, &read(0), NO_RESPONSE));
}

#[test]
fn a_broadcast_is_passed_on_only_if_0_is_among_the_units_and_is_not_answered() {
    let mut with = Panel::start(Framing::Rtu, "units = '0-2'");
    with.master.send(0, &write(1, 1));
    with.plant.line.expect(0, &write(1, 1));
    sleep(FRAME_GAP);
    with.exchange(&read(0));

    let mut without = Panel::start(Framing::Rtu, "");
    without.master.send(0, &write(1, 1));
    without.master.send(0, &read(0));
    sleep(FRAME_GAP);
    without.exchange(&read(0));
}

#[test]
fn the_echo_of_its_own_acknowledgement_is_not_taken_for_a_new_write() {
    for setting in ["echo = true", "echo = 'auto'"] {
        in_both_framings(setting, |mut panel| {
            for request in [read(0), write(1, 1)] {
                panel.exchange(&request);
                panel.master.send(1, &reply(1, &request));
                sleep(Duration::from_millis(20));
            }
            panel.exchange(&read(50));
        });
    }
}

#[test]
fn without_an_echo_the_master_may_write_the_same_value_again() {
    in_both_framings("echo = false", |mut panel| {
        for _ in 0..3 {
            panel.exchange(&write(1, 1));
        }
    });
}

#[test]
fn an_unplugged_listener_is_not_ready_until_it_is_back() {
    let Panel { mut plant, master, port, framing } = Panel::start(Framing::Rtu, "");
    let await_readiness = |plant: &Plant, status| {
        eventually(|| (plant.gateway.get("/readyz").status == status).then_some(()).ok_or(format!("not {status}")));
    };
    port.unplug(master.wire);
    await_readiness(&plant, 503);
    plant.gateway.assert_does_not_spin();
    let mut master = Client::new(port.plug(), framing);
    await_readiness(&plant, 200);
    master.exchange(&mut plant.line, 1, &read(0));
}

#[test]
fn a_reload_changes_its_units_in_the_middle_of_a_request_and_leaves_its_port_open() {
    let mut panel = Panel::start(Framing::Rtu, "");
    let sent = panel.master.send(1, &write(1, 1));
    panel.plant.line.expect(1, &sent.pdu);
    let config = std::fs::read_to_string(panel.plant.gateway.config_file()).unwrap();
    panel.plant.gateway.reload(&config.replace("1-2,20", "1,3"));
    panel.plant.line.reply(1, &sent.pdu);
    panel.master.expect_answer(&sent);
    panel.master.send(2, &read(0));
    sleep(FRAME_GAP);
    panel.master.exchange(&mut panel.plant.line, 3, &read(0));
    assert_eq!(panel.plant.gateway.log_lines(&["listener panel: opened"]).len(), 1);
}

#[test]
fn a_reload_that_renames_it_and_changes_its_line_never_finds_its_own_port_busy() {
    let mut panel = Panel::start(Framing::Rtu, "");
    for (round, baud) in [57600, 115_200, 38400].into_iter().enumerate() {
        panel.exchange(&read(0));
        let name = format!("panel{round}");
        let table = listener(&name, &format!("{}\nbaud = {baud}\nunits = '1'", panel.port.setting()));
        panel.plant.gateway.reload(&(Plant::config(&panel.plant.port, "", "") + &table));
        panel.plant.gateway.await_log(&[&format!("listener {name}: opened"), &baud.to_string()]);
    }
    panel.exchange(&read(0));
    assert_eq!(panel.plant.gateway.log_lines(&["cannot open"]), [""; 0]);
}

#[test]
fn a_reload_swaps_its_port_with_that_of_a_bus() {
    let mut panel = Panel::start(Framing::Rtu, "");
    panel.exchange(&read(0));
    let table = listener("panel", &format!("{}\nunits = '1'", panel.plant.port.setting()));
    panel.plant.gateway.reload(&(Plant::config(&panel.port, "", "") + &table));
    panel.plant.gateway.await_log(&["listener panel: opened", panel.plant.port.path().to_str().unwrap()]);
    panel.plant.gateway.await_log(&["bus line1: opened", panel.port.path().to_str().unwrap()]);
    assert_eq!(panel.plant.gateway.log_lines(&["cannot open"]), [""; 0]);
}
