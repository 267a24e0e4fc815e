//! What each slave did while a line was listened to.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{SILENT_LINE, milliseconds};
use crate::cli::layout::Layout;
use crate::engine::{AttemptEnd, Event, Heard};
use crate::observe::text::Count;
use crate::protocol::{Address, pdu};

/// Its size is bounded by the 256 addresses.
#[derive(Default)]
pub struct Summary {
    slaves: BTreeMap<Address, SlaveCounts>,
    broadcasts: u64,
    /// Intact replies that fit no request.
    stray_replies: u64,
    noise_bytes: u64,
}

#[derive(Default)]
struct SlaveCounts {
    requests: u64,
    /// Exceptions aside.
    replies: u64,
    exceptions: u64,
    crc_errors: u64,
    timeouts: u64,
    late: u64,
    total_response: Duration,
    longest_response: Duration,
}

impl Summary {
    pub fn record(&mut self, event: &Event) {
        match event {
            Event::Sent(sent) if sent.is_broadcast => self.broadcasts += 1,
            Event::Sent(sent) => self.slave(sent.address).requests += 1,
            Event::AttemptEnded(attempt) => self.slave(attempt.address).record(&attempt.end),
            Event::Heard { what: Heard::Late { address, .. }, .. } => self.slave(*address).late += 1,
            Event::Heard { what: Heard::Noise, raw, .. } => self.noise_bytes += raw.len() as u64,
            Event::Heard { what: Heard::ForeignReply { .. } | Heard::Mismatch { .. }, .. } => self.stray_replies += 1,
            _ => {}
        }
    }

    /// What to check, if what has been heard is not a master and its slaves.
    pub fn advice(&self) -> Option<String> {
        let has_requests = !self.slaves.is_empty() || self.broadcasts > 0;
        match (has_requests, self.stray_replies, self.noise_bytes) {
            (true, ..) => None,
            (false, 0, 0) => Some(SILENT_LINE.into()),
            (false, 0, noise) => Some(format!(
                "{} came, but no intact frame. Check --baud, --format and --framing, and whether A and B are \
                 swapped. On a port, leave out --baud to have the settings found.",
                Count(noise, "byte")
            )),
            (false, ..) => Some("Replies came, but no request. On four wires, this pair is only the slaves'.".into()),
        }
    }

    pub fn text(&self, layout: Layout) -> String {
        let heading = [
            "slave",
            "requests",
            "replies",
            "exceptions",
            "CRC errors",
            "timeouts",
            "late",
            "mean response",
            "longest",
        ];
        let narrow = [
            "slave",
            "requests",
            "replies",
            "excep-\ntions",
            "CRC\nerrors",
            "time-\nouts",
            "late",
            "mean\nresponse",
            "longest",
        ];
        let rows: Vec<_> = self.slaves.iter().map(|(address, counts)| counts.row(*address)).collect();
        let table = layout.first_table_that_fits(0, &[(&heading, rows.clone()), (&narrow, rows)]).join("\n");
        let others =
            [(self.broadcasts, "broadcast"), (self.stray_replies, "stray frame"), (self.noise_bytes, "noise byte")];
        let others = others.map(|(count, noun)| Count(count, noun).to_string()).join(", ");
        self.advice().unwrap_or_else(|| format!("{table}\nBesides: {others}."))
    }

    fn slave(&mut self, address: Address) -> &mut SlaveCounts {
        self.slaves.entry(address).or_default()
    }
}

impl SlaveCounts {
    fn record(&mut self, end: &AttemptEnd) {
        match end {
            AttemptEnd::Answered { reply, response, .. } => {
                *if pdu::exception_code(reply).is_some() { &mut self.exceptions } else { &mut self.replies } += 1;
                self.total_response += *response;
                self.longest_response = self.longest_response.max(*response);
            }
            AttemptEnd::Damaged => self.crc_errors += 1,
            AttemptEnd::Timeout => self.timeouts += 1,
            AttemptEnd::Void => {}
        }
    }

    fn row(&self, address: Address) -> Vec<String> {
        let counts = [self.requests, self.replies, self.exceptions, self.crc_errors, self.timeouts, self.late];
        let times = match self.replies + self.exceptions {
            0 => ["-", "-"].map(String::from),
            answers => [self.total_response.as_secs_f64() / answers as f64, self.longest_response.as_secs_f64()]
                .map(|seconds| milliseconds(Some(seconds))),
        };
        [address.to_string()].into_iter().chain(counts.map(|count| count.to_string())).chain(times).collect()
    }
}
