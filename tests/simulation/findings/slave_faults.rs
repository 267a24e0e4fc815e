//! The faults of single slaves.

use std::time::{Duration, Instant};

use fastrand::Rng;

use super::device::{Asked, Reply};
use super::plant::{BUS, MS, Plant};
use super::{Expected, Fault};
use crate::support::pdu;

pub const FAULTS: &[Fault] = &[
    Fault {
        name: "a slave is dead",
        suits: |plant| plant.slaves.len() > 1,
        cause: |plant, random| Expected::of_slave("slave_silent", plant.change_one(random, |_, _| None)),
    },
    Fault {
        name: "a further gateway cannot reach a slave",
        suits: |plant| !plant.is_serial(),
        cause: |plant, random| {
            // It may wait longer than modgate does.
            let (code, after) = random.choice([(0x0A, 5), (0x0B, 300), (0x0B, 800)]).unwrap();
            let slave = plant.change_one(random, move |it, _| Some(Reply { after: after * MS, ..it.refuse(code)? }));
            Expected::of_slave("slave_silent", slave).says("gateway").never(&["timeout ="])
        },
    },
    Fault {
        name: "a slave ignores every third request",
        // With several requests in a round, it may be the same one each time, which is another fault.
        suits: |plant| plant.slaves.keys().all(|slave| plant.requests_to(*slave) == 1),
        cause: |plant, random| {
            let mut count = 0;
            let slave = plant.change_one(random, move |it, _| {
                count += 1;
                it.answer().filter(|_| count % 3 != 0)
            });
            Expected::of_slave("slave_unreliable", slave).says("%").never(&[" = "])
        },
    },
    Fault {
        name: "a slave misses requests at random",
        suits: |plant| plant.slaves.len() > 1,
        cause: |plant, random| {
            let slave = plant.change_one(random, |it, random| it.answer().filter(|_| random.u8(..4) > 0));
            Expected::of_slave("slave_unreliable", slave)
        },
    },
    Fault {
        name: "a slave ignores an address that it lacks",
        suits: |_| true,
        cause: |plant, random| {
            let slave = plant.change_one(random, |it, _| it.answer().filter(|_| it.pdu[1] < 0x10));
            plant.clients[0].requests.push((slave, pdu::request(3, 7000, 13)));
            Expected::of_slave("request_ignored", slave).says("13 holding registers at address 7000")
        },
    },
    Fault {
        name: "a client takes a manual's number for an address",
        suits: |_| true,
        cause: |plant, random| {
            let slave = plant.change_one(random, |it, _| if it.pdu[1] < 0x10 { it.answer() } else { it.refuse(2) });
            let ((function, first), offset) = (random.choice([(3, 40001), (4, 30001)]).unwrap(), random.u16(..500));
            plant.clients[0].requests.push((slave, pdu::request(function, first + offset, 2)));
            let fix = format!("address {offset}, with function {function}");
            Expected::of_slave("slave_exceptions", slave).says(first + offset).says(first).says(fix)
        },
    },
    Fault {
        name: "a slave refuses every request",
        suits: |_| true,
        cause: |plant, random| {
            let code = random.choice([1, 2, 3, 4, 6]).unwrap();
            let slave = plant.change_one(random, move |it, _| it.refuse(code));
            Expected::of_slave("slave_exceptions", slave).says(format!("exception 0{code}")).says("at address")
        },
    },
    Fault {
        name: "a slave is often busy",
        suits: |_| true,
        cause: |plant, random| {
            let slave = plant.change_one(random, |it, random| if random.bool() { it.refuse(6) } else { it.answer() });
            Expected::of_slave("slave_exceptions", slave).says("busy")
        },
    },
    Fault {
        name: "a slave is slow, and answers each attempt",
        suits: |_| true,
        cause: |plant, random| {
            let delay = MS * random.u32(600..1400);
            let slave = plant.change_one(random, move |it, _| it.answer_after(delay));
            plant.slow_for_several_reads(slave, delay)
        },
    },
    Fault {
        name: "a slave is slow, and works through its requests in turn",
        suits: |plant| plant.is_ours(),
        cause: |plant, random| {
            let (delay, mut free_at) = (MS * random.u32(600..750), None::<Instant>);
            let slave = plant.change_one(random, move |it, _| {
                let ends = *free_at.insert(free_at.map_or(it.at, |free| free.max(it.at)) + delay);
                it.answer_after(ends - it.at)
            });
            plant.slow_for_several_reads(slave, delay)
        },
    },
    Fault {
        name: "a slave is slow, and hears nothing meanwhile",
        suits: |plant| plant.is_ours() && !plant.loses_late_replies(),
        cause: |plant, random| {
            let (delay, mut free_at) = (MS * random.u32(700..950), None::<Instant>);
            slow(plant.change_one(random, move |it, _| {
                free_at.is_none_or(|free| free <= it.at).then(|| free_at = Some(it.at + delay))?;
                it.answer_after(delay)
            }))
        },
    },
    Fault {
        name: "a slave is deaf after other traffic",
        suits: |plant| plant.is_ours() && plant.is_serial() && plant.slaves.len() > 1 && !plant.link.closes_after_reply,
        cause: |plant, random| {
            let (slave, deaf_for) = (*plant.slaves.keys().last().unwrap(), MS * random.u32(12..90));
            plant.change(slave, move |it, _| it.answer().filter(|_| it.silence >= deaf_for));
            plant.settings.set(BUS, "retries", 1);
            Expected::of_slave("needs_pause", slave).mended_by("pause")
        },
    },
    Fault {
        name: "a slave has 32-bit registers",
        suits: |_| true,
        cause: |plant, random| {
            let slave = plant.change_one(random, |it, _| match it.pdu[..] {
                [function @ (3 | 4), .., count] => {
                    it.answer_with(&[vec![function, 4 * count], vec![7; 4 * usize::from(count)]].concat())
                }
                _ => it.answer(),
            });
            Expected::of_slave("needs_lenient", slave).mended_by("lenient")
        },
    },
    Fault {
        name: "up to half of the slaves damage a quarter of their replies",
        suits: |plant| plant.is_serial(),
        cause: |plant, random| {
            let count = random.usize(1..=(plant.slaves.len() / 2).max(1));
            let slaves = random.choose_multiple(plant.slaves.keys().copied(), count);
            for slave in &slaves {
                plant.change(*slave, |it, random| damage(it, random, 0.25));
            }
            Expected { slaves, ..Expected::kind("slave_crc_errors") }
        },
    },
    Fault {
        name: "a slave damages every reply",
        suits: |plant| plant.is_serial(),
        cause: |plant, random| {
            Expected::of_slave("slave_crc_errors", plant.change_one(random, |it, random| damage(it, random, 1.0)))
        },
    },
];

pub fn damage(asked: &Asked, random: &mut Rng, share: f64) -> Option<Reply> {
    if random.f64() < share {
        asked.send(asked.framing.damaged(asked.address, &asked.values()))
    } else {
        asked.answer()
    }
}

fn slow(slave: u8) -> Expected {
    Expected::of_slave("late_replies", slave).mended_by("timeout")
}

impl Plant {
    /// If one read is all that it is asked, each can be answered in time by the reply to the one before.
    fn slow_for_several_reads(&mut self, slave: u8, delay: Duration) -> Expected {
        self.clients[0].requests.extend([(slave, pdu::request(3, 900, 13)), (slave, pdu::request(3, 920, 14))]);
        // With the other slaves' traffic, the wait for its replies may take nearly all of the line's time.
        let fills_the_line = delay * self.requests_to(slave) as u32 >= 3 * self.clients[0].rest;
        let saturated = Vec::from_iter(fills_the_line.then_some("saturated"));
        Expected { beside: saturated.clone(), staying: saturated, ..slow(slave) }
    }

    /// With no retry to wait through, the next slave's reply closes the connection before a late one has come.
    fn loses_late_replies(&self) -> bool {
        self.link.closes_after_reply && self.slaves.len() > 1 && self.settings.to_string().contains("retries = 0")
    }

    fn requests_to(&self, slave: u8) -> usize {
        self.clients[0].requests.iter().filter(|(unit, _)| *unit == slave).count()
    }
}
