//! Turns the events of one bus into entries of the feed.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::{Entry, Reader, Traffic, What};
use crate::engine::{AttemptEnd, AttemptEnded, Client, Event, Heard, Purpose, Sent};
use crate::protocol::Frame;

pub struct Tap {
    bus: Arc<str>,
    traffic: Traffic,
}

impl Tap {
    pub(in crate::observe) fn new(bus: Arc<str>, traffic: Traffic) -> Self {
        Self { bus, traffic }
    }

    /// For a command that drives one bus by itself.
    pub fn with_own_feed(bus: &str) -> (Self, Reader) {
        let traffic = Traffic::default();
        let reader = traffic.follow();
        (Self::new(bus.into(), traffic), reader)
    }

    pub fn record(&self, now: Instant, event: &Event) {
        match event {
            Event::Sent(sent) => self.sent(now, sent),
            Event::Heard { what, frame, raw } => self.heard(now, *what, frame.as_ref(), raw),
            Event::AttemptEnded(attempt) => self.attempt_ended(now, attempt),
            Event::Finished(finished) => self.traffic.answered(now, Some(&self.bus), finished),
            Event::Busy { .. } | Event::Health { .. } | Event::EchoLearned(_) | Event::Merging { .. } => {}
        }
    }

    fn sent(&self, now: Instant, sent: &Sent) {
        let event = match sent.purpose {
            _ if sent.is_broadcast => "broadcast",
            _ if sent.is_retry => "retry",
            Purpose::Request => "request",
            Purpose::EchoProbe => "echo_probe",
            Purpose::Block => "block",
            Purpose::Refresh => "refresh",
        };
        let entry = self.entry(now, What::Sent { event, pdu: sent.pdu.clone(), raw: sent.raw.clone() });
        self.traffic.push(Entry { client: asker(&sent.client, sent.purpose), address: Some(sent.address), ..entry });
    }

    fn heard(&self, now: Instant, heard: Heard, frame: Option<&Frame>, raw: &Bytes) {
        let latency = match heard {
            // The end of its attempt shows it, with its request.
            Heard::Reply { .. } => return,
            Heard::Late { after, .. } => Some(after),
            _ => None,
        };
        let what = What::Stray { heard, pdu: frame.map(|frame| frame.pdu.clone()), raw: raw.clone() };
        self.traffic.push(Entry { address: heard.address(), latency, ..self.entry(now, what) });
    }

    fn attempt_ended(&self, now: Instant, attempt: &AttemptEnded) {
        let (request, is_block) = (attempt.request.clone(), attempt.is_block);
        let entry = match &attempt.end {
            AttemptEnd::Answered { reply, raw, response } => {
                let what = What::Reply { request, pdu: reply.clone(), raw: raw.clone(), is_block };
                Entry { latency: Some(*response), ..self.entry(now, what) }
            }
            AttemptEnd::Timeout => self.entry(now, What::Unanswered { request, is_block }),
            AttemptEnd::Damaged | AttemptEnd::Void => return,
        };
        self.traffic.push(Entry {
            client: asker(&attempt.client, attempt.purpose),
            address: Some(attempt.address),
            ..entry
        });
    }

    fn entry(&self, now: Instant, what: What) -> Entry {
        Entry { at: now, bus: Some(self.bus.clone()), client: None, address: None, latency: None, what }
    }
}

/// No client has asked for a refresh.
fn asker(client: &Arc<Client>, purpose: Purpose) -> Option<Arc<Client>> {
    (purpose != Purpose::Refresh).then(|| client.clone())
}
