//! Ten minutes of faults, reconnecting clients and unplugging: `cargo test --test daemon -- --ignored --nocapture`.
//! `SOAK_MINUTES` sets another length.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::setup::{Plant, serial_line};
use crate::support::pdu::{BUSY, NO_PATH, NO_RESPONSE, exception, read, reply, request, write};
use crate::support::{Client, Gateway, Line, Port, Sent, modgate};

const ROUND: Duration = Duration::from_secs(30);
const CLIENTS: u16 = 6;
/// Memory may grow by this much over the second half of the run. In the first,
/// series appear and bounded tables fill as each slave shows each fault. Later, one more thread's stack may appear.
const LARGEST_GROWTH_KIB: u64 = 48;
/// glibc keeps freed blocks of each size for each thread. That cache is bounded, but fills so slowly that it would
/// look like a leak, and hide one. So would a further arena, the first time that two threads handle the port at once.
const PLAIN_ALLOCATOR: &str = "glibc.malloc.tcache_count=0:glibc.malloc.arena_max=1";

struct Exchange {
    sent: Sent,
    /// `None` if the client left without it.
    answer: Option<Vec<u8>>,
}

#[test]
#[ignore = "takes ten minutes"]
fn every_answer_is_right_and_memory_and_descriptors_stay_flat() {
    let (port, mut line) = serial_line();
    let bus = "timeout = '100ms'\nlate_window = '1s'\nchar_timeout = '20ms'\nretries = 1\nturnaround = '1ms'";
    let config = Plant::config(&port, "deadline = '2s'", bus);
    let gateway = Gateway::start_with(&config, modgate().env("GLIBC_TUNABLES", PLAIN_ALLOCATOR));
    let address = gateway.address("plant");
    let mut tally = BTreeMap::new();
    let mut samples = Vec::new();
    let minutes: u16 = std::env::var("SOAK_MINUTES").map_or(10, |minutes| minutes.parse().unwrap());
    for round in 0..2 * minutes {
        let stop = AtomicBool::new(false);
        let (records, writes);
        (records, (line, writes)) = thread::scope(|scope| {
            let slaves = scope.spawn(|| serve(&port, line, Rng::with_seed(round.into()), &stop));
            let clients: Vec<_> =
                (0..CLIENTS).map(|n| scope.spawn(move || ask(address, round * CLIENTS + n))).collect();
            let ended: Vec<_> = clients.into_iter().map(|client| client.join()).collect();
            // Long enough for the last request of a client that has left.
            thread::sleep(Duration::from_millis(500));
            stop.store(true, Ordering::Relaxed);
            (ended.into_iter().flat_map(Result::unwrap).collect::<Vec<_>>(), slaves.join().unwrap())
        });
        for record in &records {
            *tally.entry(outcome_of(record, &writes)).or_insert(0) += 1;
        }
        gateway.await_metrics(&[("connections", 0), ("queue_depth", 0), ("bus_up", 1)]);
        thread::sleep(Duration::from_millis(200));
        samples.push((gateway.anonymous_kib(), gateway.descriptors()));
        println!("round {round}: (KiB, descriptors) {:?}, {tally:?}", samples[usize::from(round)]);
    }
    for outcome in ["right", "exception", "0A", "0B", "left"] {
        assert!(tally.contains_key(outcome), "no request ended as {outcome}");
    }
    let (warm_kib, warm_descriptors) = samples[samples.len() / 2 - 1];
    for (kib, descriptors) in &samples[samples.len() / 2..] {
        assert!(*kib <= warm_kib + LARGEST_GROWTH_KIB && *descriptors <= warm_descriptors, "{samples:?}");
    }
}

fn outcome_of(Exchange { sent, answer }: &Exchange, writes: &HashSet<Vec<u8>>) -> &'static str {
    let Some(answer) = answer else { return "left" };
    let was_run = writes.contains(&sent.pdu);
    let is = |code| *answer == exception(&sent.pdu, code);
    if *answer == reply(sent.unit, &sent.pdu) && (was_run || sent.pdu[0] != 6) {
        "right"
    } else if is(exception_code_for(&sent.pdu)) {
        "exception"
    } else if is(NO_RESPONSE) {
        "0B"
    } else if is(NO_PATH) && !was_run {
        "0A"
    } else if is(BUSY) && !was_run {
        "06"
    } else {
        panic!("{sent:02x?} got {answer:02x?}; was run: {was_run}")
    }
}

/// An exception code that depends on the request, so that a misplaced exception shows too. Each code is one more
/// series for each slave, so there are only four.
fn exception_code_for(request: &[u8]) -> u8 {
    0x40 | ((request[2] ^ request[4]) & 3)
}

/// One client for one round. Each of its writes is unlike any other.
fn ask(address: SocketAddr, id: u16) -> Vec<Exchange> {
    let (mut random, began) = (Rng::with_seed(id.into()), Instant::now());
    let mut client = Client::tcp(address);
    let mut records = Vec::new();
    let mut serial = 0;
    while began.elapsed() < ROUND {
        let mut batch = Vec::new();
        for _ in 0..random.u8(1..4) {
            serial += 1;
            let request = match random.u8(0..4) {
                0 => write(id, serial),
                1 => request(random.u8(1..=4), random.u16(..), random.u16(1..=125)),
                _ => read(random.u16(..4)),
            };
            batch.push(client.send(random.u8(1..=8), &request));
        }
        let stays = random.u8(..30) > 0;
        for sent in batch {
            let answer = stays.then(|| client.receive(&sent));
            records.push(Exchange { sent, answer });
        }
        if !stays {
            std::mem::replace(&mut client, Client::tcp(address)).reset();
        } else if random.u8(..20) == 0 {
            client = Client::tcp(address);
        }
        thread::sleep(Duration::from_millis(random.u64(20..100)));
    }
    records
}

/// The slaves for one round, in which the adapter is unplugged once. Returns the writes that they ran.
fn serve(port: &Port, mut line: Line, mut random: Rng, stop: &AtomicBool) -> (Line, HashSet<Vec<u8>>) {
    let mut unplug_at = Some(Instant::now() + ROUND.mul_f64(0.8 * random.f64()));
    let mut late: Vec<(Instant, Vec<u8>)> = Vec::new();
    let mut writes = HashSet::new();
    while !stop.load(Ordering::Relaxed) {
        if unplug_at.take_if(|at| *at < Instant::now()).is_some() {
            port.unplug(line.wire);
            thread::sleep(Duration::from_millis(random.u64(10..1500)));
            line.wire = port.plug();
            late.clear();
        }
        for (_, frame) in late.extract_if(.., |(due, _)| *due < Instant::now()) {
            line.wire.send(&frame);
        }
        if !line.wire.wait_for(1, Duration::from_millis(20)) {
            continue;
        }
        let (address, request) = line.next_request();
        assert!(request[0] != 6 || writes.insert(request.clone()), "{request:02x?} was run twice");
        let frame = line.frame(address, &reply(address, &request));
        let bytes = match random.u16(..400) {
            0 => Vec::new(),
            1 | 2 => {
                late.push((Instant::now() + Duration::from_millis(random.u64(110..300)), frame));
                continue;
            }
            3 => frame[..frame.len() / 2].to_vec(),
            4..8 => line.framing.damaged(address, &reply(address, &request)),
            8..12 => frame.repeat(2),
            12..16 => [&[0, 0xFF], &frame[..], &[0]].concat(),
            16..20 => [line.frame(99, &reply(99, &request)), frame].concat(),
            20..28 => line.frame(address, &exception(&request, exception_code_for(&request))),
            _ => frame,
        };
        line.wire.send(&bytes);
    }
    (line, writes)
}
