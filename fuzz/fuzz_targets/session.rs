//! Any bytes from a client, while buses finish its requests in any order: only what is allowed and well-formed reaches
//! a bus, and each reply is owed to a request.
#![no_main]

use std::collections::HashMap;
use std::time::{Duration, Instant};

use arbitrary::Arbitrary;
use modgate::engine::access::{Access, changes_nothing};
use modgate::engine::{Action, Broadcast, Finished, Outcome, Policy, Request, Routes, Session, Target};
use modgate::protocol::{Address, Decoded, Frame, FrameDecoder, Framing, Function, Requests, Unit, pdu};
use modgate_fuzz::{FRAMINGS, Traffic, client, pick};

#[derive(Arbitrary, Debug)]
struct Input {
    framing: u8,
    broadcast: u8,
    read_only: bool,
    pipelining: bool,
    may_lose_replies: bool,
    steps: Vec<Step>,
}

#[derive(Arbitrary, Debug)]
enum Step {
    Send { traffic: Traffic, times: u8, then_silence: bool },
    Finish { which: u8, succeeds: bool },
}

struct Run<'a> {
    session: Session,
    policy: Policy<'a>,
    now: Instant,
    with_buses: Vec<Request>,
    /// By transaction, unit and function: the requests that have had no reply.
    owed: HashMap<(u16, u8, Function), i32>,
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let framing = pick(&FRAMINGS, input.framing);
    let routes = Routes {
        aliases: [(Unit(255), Unit(1))].into(),
        targets: [1, 2]
            .map(|unit| (Unit(unit), Target { bus: usize::from(unit) - 1, address: Address(1), lenient: false }))
            .into(),
        broadcast: pick(&[Broadcast::Silent, Broadcast::Reply, Broadcast::Off], input.broadcast),
        broadcast_buses: vec![0, 1],
        access: Access { read_only: input.read_only, ..Access::default() },
    };
    let pipelining = input.pipelining && framing == Framing::Mbap;
    let rerouted = Default::default();
    let mut run = Run {
        session: Session::new(client(1), framing, input.may_lose_replies),
        policy: Policy {
            routes: &routes,
            rerouted: &rerouted,
            deadline: Duration::from_secs(5),
            answer_within: None,
            pipelining,
            weight: 1,
            priority: 0,
        },
        now: Instant::now(),
        with_buses: Vec::new(),
        owed: HashMap::new(),
    };
    let mut decoder = FrameDecoder::new(framing);
    for step in &input.steps {
        match step {
            Step::Send { traffic, times, then_silence } => {
                decoder.push(&traffic.bytes(framing).repeat(1 + usize::from(times % 4)));
                while let Some(item) = decoder.next(&Requests, *then_silence) {
                    if let (Decoded::Frame { frame, .. }, true) = (item, run.session.has_room()) {
                        run.send(frame);
                    }
                }
            }
            Step::Finish { which, succeeds } => run.finish((*which).into(), *succeeds),
        }
    }
    while !run.with_buses.is_empty() {
        run.finish(0, true);
    }
    assert!(!run.session.has_open_requests());
    // Broadcasts may be silent, and without pipelining a request withdraws the one before it.
    assert!(!pipelining || run.owed.iter().all(|((_, unit, _), owed)| *unit == 0 || *owed == 0), "{:?}", run.owed);
});

impl Run<'_> {
    fn send(&mut self, frame: Frame) {
        *self.owed.entry((frame.transaction, frame.address, frame.function())).or_default() += 1;
        self.session.handle_frame(self.now, self.now, frame, self.policy);
        self.act();
    }

    fn finish(&mut self, which: usize, succeeds: bool) {
        let Some(which) = which.checked_rem(self.with_buses.len()) else { return };
        let request = self.with_buses.remove(which);
        let finished = match (succeeds, request.unit) {
            (false, _) => Finished::unsent(self.now, request, Outcome::Busy),
            (true, Unit::BROADCAST) => Finished::unsent(self.now, request, Outcome::Broadcast),
            (true, _) => {
                Finished { reply: Some(request.pdu.clone()), ..Finished::unsent(self.now, request, Outcome::Ok) }
            }
        };
        self.session.handle_finished(self.now, finished, self.policy);
        self.act();
    }

    fn act(&mut self) {
        while let Some(action) = self.session.poll_action() {
            match action {
                Action::Submit { request, .. } => {
                    assert!((1..0x80).contains(&request.pdu[0]) && pdu::is_consistent(&request.pdu));
                    assert!(request.pdu.len() <= pdu::LONGEST, "too long for any bus");
                    assert!(!self.policy.routes.access.read_only || changes_nothing(&request.pdu));
                    assert!(request.unit != Unit::BROADCAST || !changes_nothing(&request.pdu));
                    self.with_buses.push(request);
                    assert!(self.with_buses.len() <= 2 * 16, "more than 16 are open");
                }
                Action::Reply(reply) => {
                    let owed = self.owed.entry((reply.transaction, reply.address, reply.function())).or_default();
                    *owed -= 1;
                    assert!(*owed >= 0, "nobody asked for {reply:?}");
                }
                _ => {}
            }
        }
    }
}
