//! Any bytes on a serial listener's line: it takes only requests that were there and are for its unit, and it speaks
//! only after t3.5 of silence, before the deadline, and at most once for each request heard.
#![no_main]

use std::time::{Duration, Instant};

use arbitrary::Arbitrary;
use modgate::engine::{Call, Echo, SerialServer};
use modgate::protocol::{Framing, LineSettings, Unit};
use modgate_fuzz::{FRAMINGS, Traffic, contains, pick};

const LINE: LineSettings = LineSettings::DEFAULT;
const DEADLINE: Duration = Duration::from_secs(1);

#[derive(Arbitrary, Debug)]
struct Input {
    framing: u8,
    echo: u8,
    /// Each with the length of the silence after it.
    traffic: Vec<(Traffic, u8)>,
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let (framing, mut now) = (pick(&FRAMINGS[..2], input.framing), Instant::now());
    let mut server = SerialServer::new(now, framing, LINE, pick(&[Echo::Auto, Echo::Yes, Echo::No], input.echo));
    let (mut heard, mut last_heard, mut may_speak) = (Vec::new(), now, false);
    for (traffic, silence) in &input.traffic {
        let bytes = traffic.bytes(framing);
        if !bytes.is_empty() {
            server.handle_bytes(now, now, &bytes);
            heard.extend(bytes);
            (last_heard, may_speak) = (now, true);
        }
        let end = now + Duration::from_micros(20 * u64::from(*silence).pow(2));
        for wakes in 0.. {
            assert!(wakes < 100, "it spins");
            while let Some(call) = server.poll_call(now, DEADLINE, |unit| unit <= Unit(1)) {
                let Call::Request(request) = call else { continue };
                assert!(request.address <= 1 && contains(&heard, &framing.encode(0, request.address, &request.pdu)));
                server.handle_reply(request);
            }
            if let Some(reply) = server.poll_transmit(now) {
                assert!(std::mem::take(&mut may_speak) && now <= last_heard + DEADLINE);
                assert!(framing == Framing::Ascii || (reply[0] == 1 && now >= last_heard + LINE.t35()));
            }
            let Some(wake) = server.next_wake().filter(|wake| *wake <= end) else { break };
            now = now.max(wake);
        }
        now = end;
    }
});
