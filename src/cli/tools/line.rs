//! The master of a serial line. The daemon's own engine drives it, so the same promises hold.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::answer::Answer;
use super::driver;
use crate::config::Endpoint;
use crate::engine::{
    AttemptEnd, AttemptEnded, Bus, BusSettings, Client, ClientId, Event, Finished, Heard, LinkState, Outcome, Request,
    RequestId,
};
use crate::link::{self, Link, PortFacts, Timer};
use crate::observe::text::{Count, Millis};
use crate::protocol::{Address, Unit};

/// A driver that lets go of an unbiased line leaves a byte or two. More than that is somebody's frame.
const MOST_GLITCH_BYTES: usize = 2;

pub struct LineRequester {
    pub diagnostics: LineDiagnostics,
    endpoint: Endpoint,
    settings: BusSettings,
    link: Option<Link>,
    bus: Bus,
    timer: Timer,
    client: Arc<Client>,
    last_request_id: u64,
    /// Of the last attempt that was answered.
    response: Duration,
}

/// What a line carried besides replies. Its size is bounded by the 256 addresses.
#[derive(Debug, Default)]
pub struct LineDiagnostics {
    /// Who answered after its timeout, and how long that took at most.
    pub late: BTreeMap<u8, Duration>,
    pub damaged: BTreeSet<u8>,
    /// Who sent an intact reply that did not fit the request.
    pub mismatched: BTreeSet<u8>,
    /// Who answered something that was not ours.
    pub foreign_replies: BTreeSet<u8>,
    /// The bytes in no frame, during attempts that had no reply.
    pub garbage: usize,
    pub has_other_master: bool,
    pub has_echo: bool,
}

impl LineRequester {
    pub async fn open(endpoint: Endpoint, settings: BusSettings) -> io::Result<Self> {
        let (now, settings) = (Instant::now(), endpoint.complete(settings));
        let mut line = Self {
            diagnostics: LineDiagnostics::default(),
            link: None,
            bus: Bus::new(now, settings.clone()),
            timer: Timer::new()?,
            client: Arc::new(Client { id: ClientId(0), listener: "".into(), address: None, role: None }),
            last_request_id: 0,
            response: Duration::ZERO,
            endpoint,
            settings,
        };
        line.reopen().await?;
        if let Some(link) = &line.link {
            warn_of_port(&link.port_facts());
        }
        Ok(line)
    }

    pub fn configure(&mut self, settings: BusSettings) {
        self.settings = self.endpoint.complete(settings);
        if let Some(delay) = self.link.as_ref().and_then(|link| link.port_facts().board_delay) {
            self.settings.send_delay = delay;
        }
        self.bus.reconfigure(Instant::now(), self.settings.clone());
    }

    pub async fn ask(&mut self, address: u8, request: &[u8]) -> io::Result<Answer> {
        let finished = self.transact(address, request).await?;
        Ok(match (finished.outcome, finished.reply) {
            (Outcome::Ok | Outcome::Exception, Some(pdu)) => Answer::Reply { pdu, took: self.response },
            (Outcome::Broadcast, _) => Answer::Broadcast,
            (Outcome::NoResponse, _) => Answer::Unanswered(self.explain_silence(address)),
            _ => Answer::Jammed,
        })
    }

    pub async fn listen(&mut self, duration: Duration) -> io::Result<()> {
        let until = Instant::now() + duration;
        while Instant::now() < until {
            self.step(Some(until)).await?;
        }
        Ok(())
    }

    pub async fn close(mut self) -> LineDiagnostics {
        self.bus.handle_stop(Instant::now());
        while self.link.is_some() {
            let settles_at = self.bus.settles_at().filter(|until| *until > Instant::now());
            if !self.bus.is_mid_transaction() && settles_at.is_none() {
                break;
            }
            let until = settles_at.filter(|_| !self.bus.is_mid_transaction());
            // A link that breaks now brings no more replies.
            let _ = self.step(until).await;
        }
        if let Some(link) = self.link {
            link.close().await;
        }
        self.diagnostics
    }

    async fn reopen(&mut self) -> io::Result<()> {
        let link = Link::open(&self.endpoint, self.settings.defaults.line).await.map_err(io::Error::other)?;
        self.link = Some(link);
        self.configure(self.settings.clone());
        self.bus.handle_link(Instant::now(), LinkState::Up);
        Ok(())
    }

    async fn transact(&mut self, address: u8, request: &[u8]) -> io::Result<Finished> {
        if self.link.is_none() {
            self.reopen().await?;
        }
        let (arrived, slave) = (Instant::now(), &self.settings.defaults);
        // Time to sit out a missing reply, for the echo probe, and then for each attempt.
        let longest_reply = slave.line.duration(self.settings.framing.longest_frame());
        let patience = (slave.timeout + longest_reply + slave.late_window + Duration::from_secs(1))
            * (3 + u32::from(slave.retries));
        self.last_request_id += 1;
        let (client, id, pdu) = (self.client.clone(), RequestId(self.last_request_id), Bytes::copy_from_slice(request));
        let deadline = arrived + patience;
        self.bus.handle_request(
            arrived,
            Request {
                client,
                id,
                unit: Unit(address),
                address: Address(address),
                pdu,
                weight: 1,
                priority: 0,
                arrived,
                deadline,
                answer_by: None,
            },
        );
        let mut finished = self.step(Some(arrived)).await?;
        loop {
            match finished {
                Some(finished) if finished.outcome == Outcome::Broadcast => {
                    return self.listen(self.settings.turnaround).await.map(|()| finished);
                }
                Some(finished) => return Ok(finished),
                None => finished = self.step(None).await?,
            }
        }
    }

    /// Waits for one thing to happen, or until `until`.
    async fn step(&mut self, until: Option<Instant>) -> io::Result<Option<Finished>> {
        let link = self.link.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        let mut events = Vec::new();
        let result = driver::step(&mut self.bus, link, &mut self.timer, until, &mut events).await;
        let finished = self.take_events(events);
        let Err(error) = result else { return Ok(finished) };
        // Settings that a port refuses leave it fit for others.
        if error.kind() == io::ErrorKind::Unsupported {
            self.bus.handle_link(Instant::now(), LinkState::Up);
            return Err(error);
        }
        let Some(link) = self.link.take() else { return Err(error) };
        let error = io::Error::other(format!("lost {link}: {error}"));
        link.close().await;
        Err(error)
    }

    fn take_events(&mut self, events: Vec<Event>) -> Option<Finished> {
        let mut finished = None;
        for event in events {
            match event {
                Event::Finished(done) => finished = Some(done),
                Event::Heard { what, .. } => self.diagnostics.note(what),
                Event::AttemptEnded(attempt) => self.note_end(&attempt),
                Event::Sent(_)
                | Event::Busy { .. }
                | Event::Health { .. }
                | Event::EchoLearned(_)
                | Event::Merging { .. } => {}
            }
        }
        finished
    }

    fn note_end(&mut self, attempt: &AttemptEnded) {
        if let AttemptEnd::Answered { response, .. } = attempt.end {
            self.response = response;
        } else if attempt.noise > MOST_GLITCH_BYTES {
            self.diagnostics.garbage += attempt.noise;
        }
    }

    /// The rest of a sentence about the slave.
    fn explain_silence(&self, address: u8) -> String {
        let (diagnostics, slave) = (&self.diagnostics, &self.settings.defaults);
        let settings = format!("{} {}", slave.line, self.settings.framing.keyword());
        if diagnostics.damaged.contains(&address) {
            return "answered with a wrong checksum. Check termination and bias, and that no two slaves share the address"
                .to_owned();
        }
        if diagnostics.mismatched.contains(&address) {
            return "sent a reply that does not fit the request. A gateway would pass it with lenient = true"
                .to_owned();
        }
        let advice = if diagnostics.late.contains_key(&address) {
            "It is slow: raise --timeout".to_owned()
        } else if diagnostics.has_other_master {
            "Another master is on the line: stop it".to_owned()
        } else if diagnostics.garbage > 0 {
            let garbage = Count(diagnostics.garbage as u64, "byte");
            format!("{garbage} of garbage came, so {settings} may be wrong; `modgate scan` finds the settings")
        } else {
            format!(
                "Check its address, the wiring (A and B) and the settings ({settings}); `modgate scan` finds slaves"
            )
        };
        format!("did not answer within {}. {advice}", Millis(slave.timeout))
    }
}

/// The command goes on: the other program may be idle.
pub fn warn_of_port(port: &PortFacts) {
    if let Some(warning) = &port.warning {
        eprintln!("modgate: warning: {warning}.");
    }
    let Some(id) = port.id else { return };
    for users in link::other_users(&[id]).iter().filter(|users| !users.processes.is_empty()) {
        eprintln!("modgate: warning: the port is also open in {users}. If replies are lost, stop that program.");
    }
}

impl LineDiagnostics {
    fn note(&mut self, heard: Heard) {
        match heard {
            Heard::Late { address, after } => {
                self.late.entry(address.0).and_modify(|longest| *longest = after.max(*longest)).or_insert(after);
            }
            Heard::Damaged { address } => self.damaged.extend([address.0]),
            Heard::Mismatch { address } => self.mismatched.extend([address.0]),
            Heard::ForeignReply { address } => {
                self.foreign_replies.extend((address != Address::BROADCAST).then_some(address.0))
            }
            Heard::ForeignRequest { .. } => self.has_other_master = true,
            Heard::Echo => self.has_echo = true,
            Heard::Reply { .. } | Heard::Ambiguous { .. } | Heard::WrongLength { .. } | Heard::Noise => {}
        }
    }
}
