//! A slave whose every reply comes after `late_window`. That is beyond the limits, and must not shift its answers for ever.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use fastrand::Rng;

use crate::rig::*;

const CONVERTER: &str = "connect = '127.0.0.1:503'\nquirks = ['any-transaction-id']";

const FEW: usize = 6;

#[derive(Clone, Copy, Debug)]
enum Habit {
    /// Its replies are on their way for long, as over a radio link.
    Delays,
    Queues,
    /// It hears nothing while it works.
    Drops,
}

fn slow_down(rig: &mut Rig, millis: RangeInclusive<u64>, habit: Habit) {
    let (framing, free, random) = (rig.line().framing, Cell::new(rig.now), RefCell::new(Rng::with_seed(1)));
    rig.slave(1, move |asked| {
        let begins = match habit {
            Habit::Drops if asked.ended < free.get() => return SILENCE,
            Habit::Queues => free.get().max(asked.ended),
            Habit::Delays | Habit::Drops => asked.ended,
        };
        free.set(begins + ms(random.borrow_mut().u64(millis.clone())));
        let reply = Burst::raw(&framing.encode(asked.transaction, 1, &reply(1, &asked.pdu)));
        vec![reply.after((free.get() - asked.ended).as_millis() as u64)]
    });
}

/// Reads ten registers in turn, and gives the number of wrong answers.
fn count_wrong(rig: &mut Rig, reads: u16, rest: u64) -> usize {
    let is_wrong = |turn: &u16| {
        let answer = rig.ask(1, &read(turn % 10));
        rig.wait(rest);
        answer[0] == 3 && answer != reply(1, &read(turn % 10))
    };
    (0..reads).filter(is_wrong).count()
}

fn findings(rig: &Rig) -> Vec<String> {
    rig.gateway.status(rig.now).findings.iter().map(ToString::to_string).collect()
}

/// `SLOW_PLANTS` is the number of plants.
#[test]
fn a_slave_that_turns_slow_shifts_only_a_few_answers() {
    let plants = std::env::var("SLOW_PLANTS").map_or(100, |text| text.parse().unwrap());
    let mut plants_by_wrong = BTreeMap::<usize, u64>::new();
    for seed in 0..plants {
        let mut random = Rng::with_seed(seed);
        let bus = random.choice(["", "framing = 'ascii'", CONVERTER]).unwrap();
        let mut rig = Rig::new(&format!("retries = {}\n{bus}", random.u8(..3)));
        slow_down(&mut rig, 5..=20, Habit::Delays);
        assert_eq!(count_wrong(&mut rig, 5, 0), 0);
        let (least, jitter) = (random.u64(430..1700), random.choice([0, 20, 100]).unwrap());
        let habit = random.choice([Habit::Delays, Habit::Queues, Habit::Drops]).unwrap();
        slow_down(&mut rig, least..=least + jitter, habit);
        let rest = if random.bool() { 0 } else { random.u64(..1500) };
        let wrong = count_wrong(&mut rig, 60, rest);
        if wrong > FEW {
            println!("seed {seed}: {wrong} wrong with {bus:?}, {habit:?} for {least} ms and up to {jitter} more");
        }
        *plants_by_wrong.entry(wrong).or_default() += 1;
    }
    println!("plants by their number of wrong answers in 60: {plants_by_wrong:?}");
    // A delay can match the client's pace so well that each reply comes when a sound slave's would.
    let shifted: u64 = plants_by_wrong.range(FEW + 1..).map(|(_, plants)| plants).sum();
    assert!(100 * shifted <= plants, "{shifted} of {plants} plants stayed shifted");
}

#[test]
fn the_timeout_that_its_finding_advises_serves_it() {
    let mut rig = Rig::new("retries = 1");
    slow_down(&mut rig, 900..=900, Habit::Delays);
    count_wrong(&mut rig, 20, 0);
    let finding = findings(&rig).into_iter().find(|text| text.contains("answers too late")).unwrap();
    let setting = finding.split_once("Set ").unwrap().1.split(" in ").next().unwrap();
    rig.reload(&toml("", setting));
    (0..20).for_each(|turn| rig.expect(1, &read(turn)));
}

#[test]
fn it_is_served_again_as_soon_as_it_keeps_up() {
    let mut rig = Rig::new("retries = 1");
    slow_down(&mut rig, 900..=900, Habit::Delays);
    count_wrong(&mut rig, 20, 0);
    rig.line().revive(1);
    (0..5).for_each(|turn| rig.expect(1, &read(turn)));
    assert_ms(rig.took, 0..=15);
}

#[test]
fn the_other_slaves_and_its_own_writes_do_not_wait_for_it_to_finish() {
    let mut rig = Rig::new("retries = 1\necho = false");
    slow_down(&mut rig, 900..=900, Habit::Delays);
    count_wrong(&mut rig, 10, 0);
    rig.script(1, [rig.reply(1, &write(1, 1))]);
    for (unit, request) in [(2, read(0)), (1, write(1, 1))] {
        rig.expect(unit, &request);
        assert_ms(rig.took, 0..=20);
    }
}

#[test]
fn a_slave_that_is_late_within_its_window_is_served_again_after_a_lost_request() {
    let mut rig = Rig::new("retries = 1");
    slow_down(&mut rig, 300..=300, Habit::Delays);
    rig.script(1, SILENCE);
    assert_eq!(count_wrong(&mut rig, 8, 0), 0);
    (0..10).for_each(|turn| rig.expect(1, &read(turn)));
}

#[test]
fn a_slave_that_returns_slower_than_it_was_is_not_left_to_finish() {
    for lost in [1, 6] {
        let mut rig = Rig::new("offline_after = 0");
        (0..5).for_each(|turn| rig.expect(1, &read(turn)));
        rig.kill(1);
        (0..lost).for_each(|turn| rig.expect_exception(1, &read(turn), NO_RESPONSE));
        slow_down(&mut rig, 80..=80, Habit::Drops);
        for turn in 0..10 {
            rig.wait(700);
            rig.expect(1, &read(10 + turn));
            assert_ms(rig.took, 0..=if turn == 0 { 400 } else { 100 });
        }
    }
}

#[test]
fn nor_is_one_that_catches_up_slowly_after_one_stall() {
    let mut rig = Rig::new("");
    let (free, count) = (Cell::new(rig.now), Cell::new(0));
    rig.slave(1, move |asked| {
        count.set(count.get() + 1);
        free.set(free.get().max(asked.ended) + ms(if count.get() == 5 { 1300 } else { 160 }));
        let reply = Burst::raw(&Framing::Rtu.encode(0, 1, &reply(1, &asked.pdu)));
        vec![reply.after((free.get() - asked.ended).as_millis() as u64)]
    });
    for turn in 0..20 {
        let answer = rig.ask(1, &read(turn));
        assert!(answer == reply(1, &read(turn)) || (answer[1] == NO_RESPONSE && turn < 9), "read {turn}");
        assert_ms(rig.took, 0..=1000);
    }
}

#[test]
fn frames_that_keep_coming_from_its_address_do_not_shut_a_slave_out() {
    for stray in [write_many(0, 2), reply(1, &request(3, 0, 7)), reply(1, &read(99))] {
        let mut rig = Rig::with("deadline = '30s'", "offline_after = 0");
        rig.kill(1);
        (0..3).for_each(|turn| rig.expect_exception(1, &read(turn), NO_RESPONSE));
        rig.line().revive(1);
        (1..200).for_each(|turn| rig.inject(rig.frame(1, &stray).after(300 * turn)));
        rig.wait(1000);
        rig.expect(1, &request(3, 0, 3));
    }
}

#[test]
fn a_device_with_its_own_ids_that_has_fallen_behind_is_told_the_timeout_for_afterwards_too() {
    let mut rig = Rig::new("connect = '127.0.0.1:503'\nretries = 2");
    slow_down(&mut rig, 300..=300, Habit::Queues);
    assert_eq!(count_wrong(&mut rig, 30, 0), 0);
    let findings = findings(&rig).concat();
    assert!(findings.contains("has fallen behind. Once it has caught up, 450ms should do"), "{findings}");
}
