//! Clients whose requests fail on a bus, fill it, or go to every slave.

use super::*;

#[test]
fn lasting_06_is_told_the_deadline_that_would_do() {
    let bursts = |rig: &mut Rig| {
        for _ in 0..4 {
            (0..12).for_each(|client| _ = rig.send(client, 1, &request(3, 200 * client as u16, 100)));
            rig.wait(10_000);
        }
        (0..12).flat_map(|client| std::mem::take(rig.inbox(client))).filter(|reply| reply.pdu[0] != 3).count()
    };
    let mut rig = Rig::with("deadline = '300ms'", "");
    assert!(bursts(&mut rig) > 30);
    let finding = only(&rig, "client_waits", &["exception 06", "deadline of 300ms"]);
    rig.reload(&toml(&advised(&finding, "deadline"), ""));
    assert_eq!(bursts(&mut rig), 0);
    assert_none(&rig);
}

#[test]
fn a_full_queue_is_named_and_the_refusals_of_a_stop_are_not() {
    let flood = |rig: &mut Rig, clients| {
        (0..clients).for_each(|client| (0..16).for_each(|at| _ = rig.send(client, 1, &read(at))))
    };
    let mut rig = Rig::new("");
    flood(&mut rig, 70);
    only(&rig, "client_waits", &["the queue was full"]);
    let mut rig = Rig::new("");
    flood(&mut rig, 1);
    rig.stop();
    assert!(rig.answers(0).iter().filter(|answer| answer[1] == BUSY).count() > 10);
    assert_eq!(rig.gateway.status(rig.now).findings, []);
}

#[test]
fn failures_with_no_known_cause_get_a_plain_finding() {
    let mut rig = Rig::new("");
    for unit in 20..24 {
        assert_none(&rig);
        rig.expect(1, &read(0));
        rig.expect_exception(unit, &read(0), NO_RESPONSE);
    }
    only(&rig, "client_failing", &["4 of its last 4 requests to slave 20 and others", "0B"]);
    rig.wait(120_000);
    assert_none(&rig);
}

#[test]
fn a_finding_about_the_slave_leaves_none_about_its_client() {
    let mut rig = Rig::new("offline_after = 0");
    for _ in 0..8 {
        rig.expect(1, &read(0));
        rig.expect_exception(DEAD, &read(0), NO_RESPONSE);
    }
    only(&rig, "slave_silent", &[]);
    rig.line().revive(DEAD);
    rig.wait(1000);
    rig.expect(DEAD, &read(0));
    assert!(findings(&rig).iter().all(|finding| finding.subject.client.is_none()), "{:#?}", findings(&rig));
}

#[test]
fn single_reads_that_fill_the_bus_are_told_merge_reads_and_the_load_that_remains() {
    let reads: Vec<_> = (0..40).map(|address| request(3, address, 1)).collect();
    let poll = |rig: &mut Rig, seconds| {
        for _ in 0..seconds / 2 {
            let began = rig.now;
            rig.sweep(&reads);
            rig.wait(2000 - (rig.now - began).as_millis() as u64);
        }
        rig.gateway.status(rig.now).buses[0].load
    };
    let mut rig = Rig::new("");
    rig.meter(20, |_| meter::Verdict::Answer);
    assert!(poll(&mut rig, 12) > 0.6);
    let finding = only(&rig, "mergeable_reads", &["40 neighbouring ranges that fit into 1", "[bus.a.slave.1]"]);
    let (_, foretold) = finding.evidence.trim_end_matches("%.").rsplit_once(' ').unwrap();
    let settings = ["merge_reads", "cache"].map(|key| advised(&finding, key)).concat();
    rig.reload(&toml("", &format!("[bus.a.slave.1]\n{settings}")));
    let (load, foretold) = (100.0 * poll(&mut rig, 70), foretold.parse::<f64>().unwrap());
    assert!(load <= foretold && foretold < load + 6.0, "{foretold}% was foretold, and it is {load}%");
    assert_none(&rig);
}

#[test]
fn reads_that_merging_would_not_join_are_not_told_to() {
    let reads = |step: u16| (0..20).map(move |index| request(3, step * index, 1));
    let between_writes = reads(1).flat_map(|read| [read, write(500, 1)]).collect();
    let cases = [("", reads(2).collect::<Vec<_>>()), ("volatile = '0-99'", reads(1).collect()), ("", between_writes)];
    for (bus, requests) in cases {
        let mut rig = Rig::new(bus);
        rig.meter(20, |_| meter::Verdict::Answer);
        (0..25).for_each(|_| _ = rig.sweep(&requests));
        only(&rig, "saturated", &[]);
    }
}

#[test]
fn a_first_broadcast_is_a_finding_unless_broadcast_is_set() {
    let mut rig = Rig::new("");
    rig.send(0, 0, &write(10, 999));
    rig.wait(500);
    let finding = only(&rig, "unintended_broadcast", &["127.0.0.1", "1 write"]);
    rig.reload(&toml(&advised(&finding, "broadcast"), ""));
    rig.expect_exception(0, &write(10, 999), 0x0A);
    assert_eq!(rig.asked().len(), 1);
    assert_none(&rig);

    let mut rig = Rig::with("broadcast = 'silent'", "");
    rig.send(0, 0, &write(10, 999));
    rig.wait(500);
    assert_eq!(rig.asked().len(), 1);
    assert_none(&rig);
}
