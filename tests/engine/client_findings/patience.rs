//! Clients that give up before the gateway does.

use super::*;

const NO_OFFLINE: &str = "timeout = '500ms'\noffline_after = 0\n";

/// What a client does once it has waited for 300 ms.
#[derive(Clone, Copy, Debug)]
enum Habit {
    Closes,
    AsksAnother,
    AsksAgain,
    Repeats,
}

/// Returns how many of six requests had an answer in time.
fn ask_impatiently(rig: &mut Rig, habit: Habit, unit: u8) -> usize {
    let mut answered = 0;
    for turn in 0..6 {
        let transaction = rig.send(0, unit, &read(turn));
        rig.wait(300);
        answered += rig.inbox(0).len();
        match habit {
            _ if !rig.inbox(0).is_empty() => {}
            Habit::Closes => rig.leave(0),
            Habit::AsksAnother => _ = rig.send(0, 2, &read(0)),
            Habit::AsksAgain => _ = rig.send(0, unit, &read(turn)),
            Habit::Repeats => rig.send_as(0, transaction, unit, &read(turn)),
        }
        rig.wait(3000);
        rig.inbox(0).clear();
    }
    answered
}

#[test]
fn a_client_that_gives_up_on_a_dead_slave_is_told_answer_within() {
    for listener in ["", "pipelining = false\n", "framing = 'rtu'\n"] {
        for habit in [Habit::Closes, Habit::AsksAnother, Habit::AsksAgain, Habit::Repeats] {
            println!("{listener} {habit:?}");
            let mut rig = Rig::with(listener, NO_OFFLINE);
            assert_eq!(ask_impatiently(&mut rig, habit, DEAD), 0);
            let finding = one_of(&rig, "client_gives_up", &["127.0.0.1", "after 300ms", "slave 20"]);
            assert_eq!(findings(&rig).len(), 2, "it stands beside the finding about the slave");
            rig.reload(&toml(&format!("{listener}{}", advised(&finding, "answer_within")), NO_OFFLINE));
            assert_eq!(ask_impatiently(&mut rig, habit, DEAD), 6);
            assert!(findings(&rig).iter().all(|finding| finding.subject.client.is_none()), "{:#?}", findings(&rig));
        }
    }
}

#[test]
fn a_client_that_gives_up_on_a_slow_slave_is_told_refresh() {
    let poll = |rig: &mut Rig| {
        let mut answered = 0;
        for _ in 0..10 {
            rig.send(0, 1, &read(0));
            rig.wait(300);
            answered += usize::from(rig.inbox(0).pop_front().is_some_and(|reply| reply.pdu[0] == 3));
            rig.leave(0);
            rig.wait(1700);
        }
        answered
    };
    for (listener, kind) in [("", "client_gives_up"), ("answer_within = '250ms'", "client_failing")] {
        let mut rig = Rig::with(listener, NO_OFFLINE);
        rig.meter(400, |_| meter::Verdict::Answer);
        assert_eq!(poll(&mut rig), 0);
        let finding = only(&rig, kind, &["10 of its last 10", "[bus.a.slave.1]"]);
        let settings = ["refresh", "cache"].map(|key| advised(&finding, key)).concat();
        rig.reload(&toml(listener, &format!("{NO_OFFLINE}[bus.a.slave.1]\n{settings}")));
        assert_eq!(poll(&mut rig), 9, "all but the first");
        assert_none(&rig);
    }
}

#[test]
fn a_client_that_does_not_wait_at_all_is_told_pipelining() {
    let pairs = |rig: &mut Rig| {
        for _ in 0..4 {
            rig.send(0, 1, &read(0));
            rig.send(0, 1, &read(1));
            rig.wait(500);
        }
        std::mem::take(rig.inbox(0)).len()
    };
    let mut rig = Rig::with("pipelining = false", "");
    assert_eq!(pairs(&mut rig), 4);
    let finding = only(&rig, "client_gives_up", &["wait for each reply"]);
    rig.reload(&toml(&advised(&finding, "pipelining"), ""));
    assert_eq!(pairs(&mut rig), 8);
    assert_none(&rig);
}
