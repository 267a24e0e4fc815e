//! An entry of the feed, decoded: the JSON of `/traffic`.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::{Entry, What, describe};
use crate::engine::Heard;
use crate::observe::event_log;
use crate::observe::text::{Count, seconds};
use crate::protocol::{Hex, pdu};

/// The events that are no fault.
const HARMLESS: [&str; 11] = [
    "request",
    "echo_probe",
    "broadcast",
    "block",
    "refresh",
    "reply",
    "refused",
    "ignored",
    "shared",
    "cached",
    "echo",
];

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Item {
    /// So many lines are missing here, because the reader was too slow.
    Lost {
        lost: u64,
    },
    Line(Box<Line>),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Line {
    /// RFC 3339 in UTC, to the microsecond.
    pub time: String,
    /// A fixed word, such as `request`, `reply` or `noise`.
    pub event: String,
    /// Whether it shows something going wrong.
    pub fault: bool,
    pub bus: Option<String>,
    pub listener: Option<String>,
    pub client: Option<String>,
    pub slave: Option<u8>,
    pub function: Option<u8>,
    pub latency_seconds: Option<f64>,
    /// In words, for people.
    pub text: String,
    /// In hex: the function code and its data, if they are intact.
    pub pdu: Option<String>,
    /// In hex: what was on the wire, if anything was.
    pub frame: Option<String>,
}

impl Line {
    pub(super) fn new(entry: &Entry, time: SystemTime) -> Self {
        let (event, text, request, pdu, raw) = match &entry.what {
            What::Sent { event, pdu, raw } => (*event, describe::request(pdu), None, Some(pdu.clone()), Some(raw)),
            What::Reply { request, pdu, raw, is_block } => {
                let event = match pdu::exception_code(pdu) {
                    Some(_) if *is_block => "refused",
                    Some(_) => "exception",
                    None => "reply",
                };
                (event, describe::reply(Some(request), pdu), None, Some(pdu.clone()), Some(raw))
            }
            What::Unanswered { request, is_block } => {
                let event = if *is_block { "ignored" } else { "timeout" };
                (event, format!("no reply to {}", describe::request(request)), Some(request), None, None)
            }
            What::Stray { heard, pdu, raw } => {
                (event_log::kind(*heard), stray(*heard, pdu.as_deref(), raw), None, pdu.clone(), Some(raw))
            }
            What::Answer { event, unit, request, reply } => {
                let answer = reply.as_ref().map_or("no answer".into(), |reply| describe::reply(Some(request), reply));
                let text = format!("unit {unit}, {}: {answer}", describe::request(request));
                (*event, text, Some(request), reply.clone(), None)
            }
        };
        Self {
            time: humantime::format_rfc3339_micros(time).to_string(),
            event: event.into(),
            fault: !HARMLESS.contains(&event),
            bus: entry.bus.as_deref().map(String::from),
            listener: entry.client.as_ref().map(|client| client.listener.to_string()),
            client: entry.client.as_ref().and_then(|client| client.address).map(|address| address.to_string()),
            slave: entry.address.map(|address| address.0),
            function: request.or(pdu.as_ref()).map(|pdu| pdu::function(pdu).0),
            latency_seconds: entry.latency.map(seconds),
            text,
            pdu: pdu.map(|pdu| Hex(&pdu).to_string()),
            frame: raw.map(|raw| Hex(raw).to_string()),
        }
    }
}

/// The words for bytes that ended no attempt.
fn stray(heard: Heard, pdu: Option<&[u8]>, raw: &[u8]) -> String {
    match (heard, pdu) {
        (Heard::Damaged { .. }, _) => "a reply with a wrong checksum".into(),
        (Heard::WrongLength { .. }, _) => "a reply whose header has a wrong length".into(),
        (_, None) => format!("{} in no frame", Count(raw.len() as u64, "byte")),
        (Heard::Echo | Heard::ForeignRequest { .. }, Some(pdu)) => describe::request(pdu),
        (_, Some(pdu)) => describe::reply(None, pdu),
    }
}
