//! The process is stopped for a while, and the kernel goes on receiving.

use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::setup::Plant;
use crate::support::pdu::{BUSY, read, write};
use crate::support::{Client, eventually};

impl Plant {
    /// `meanwhile` happens as the pause begins, which then lasts for this long.
    pub fn pause<T>(&mut self, millis: u64, meanwhile: impl FnOnce(&mut Self) -> T) -> T {
        self.gateway.signal(Signal::STOP);
        eventually(|| {
            let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.gateway.id())).unwrap();
            stat.contains(") T ").then_some(()).ok_or(stat)
        });
        let result = meanwhile(self);
        sleep(Duration::from_millis(millis));
        self.gateway.signal(Signal::CONT);
        result
    }
}

#[test]
fn writes_that_came_during_a_pause_expire_on_old_and_new_connections() {
    let mut plant = Plant::start("deadline = '1s'", "");
    plant.exchange(1, &read(0));
    let address = plant.gateway.address("plant");
    let (sent, mut newcomer, own) = plant.pause(1500, |plant| {
        let mut newcomer = Client::tcp(address);
        let own = newcomer.send(1, &write(1, 3));
        ([1, 2].map(|value| plant.client.send(1, &write(1, value))), newcomer, own)
    });
    for sent in &sent {
        plant.client.expect_exception(sent, BUSY);
    }
    newcomer.expect_exception(&own, BUSY);
    plant.assert_nothing_else_is_sent();
}

#[test]
fn a_queued_write_whose_client_closed_during_a_pause_is_not_sent() {
    let mut plant = Plant::start("", "");
    let mut blocker = plant.occupy();
    let mut leaver = plant.gateway.client();
    leaver.send(1, &write(1, 1));
    plant.await_queue(1);
    plant.pause(300, |plant| {
        plant.line.reply(blocker.sent.unit, &blocker.sent.pdu);
        drop(leaver);
    });
    blocker.client.expect_answer(&blocker.sent);
    plant.assert_nothing_else_is_sent();
}
