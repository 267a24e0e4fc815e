//! Whether the adapter hears its own transmission, as configured or as the traffic shows.

mod probe;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

pub(super) use self::probe::{Recording, may_equal_its_reply, probe_before};
use super::settings::Echo;
use crate::protocol::{Address, Sent};

/// How long a slave is not probed again after a probe that showed nothing.
const PROBE_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct EchoWatch {
    configured: Echo,
    /// `Auto` while it is not known.
    believed: Echo,
    /// An echo that was believed in has failed to come once, or the port was reopened.
    is_in_doubt: bool,
    /// The frame sent last, while its echo may still come.
    pending: Option<Bytes>,
    /// Each slave's last probe, if it showed nothing.
    failed_probes: BTreeMap<Address, FailedProbe>,
}

#[derive(Debug)]
struct FailedProbe {
    at: Instant,
    /// What came back looked like a damaged echo.
    suggests_echo: bool,
}

impl EchoWatch {
    pub fn new(configured: Echo) -> Self {
        Self { configured, believed: configured, is_in_doubt: false, pending: None, failed_probes: BTreeMap::new() }
    }

    pub fn configure(&mut self, configured: Echo) {
        if configured != self.configured {
            *self = Self::new(configured);
        }
    }

    /// The port may now be another adapter. A belief in an echo stays, since it can cause no wrong answer.
    pub fn reopened(&mut self) {
        self.pending = None;
        self.is_in_doubt = true;
        self.failed_probes.clear();
        if self.believed == Echo::No {
            self.believed = self.configured;
        }
    }

    pub fn believed(&self) -> Echo {
        self.believed
    }

    pub fn wants_probe(&self, now: Instant, address: Address) -> bool {
        self.believed == Echo::Auto
            && self.failed_probes.get(&address).is_none_or(|failed| now >= failed.at + PROBE_INTERVAL)
    }

    pub fn note_failed_probe(&mut self, now: Instant, address: Address, suggests_echo: bool) {
        self.failed_probes.insert(address, FailedProbe { at: now, suggests_echo });
    }

    /// While the echo is not known: whether a write's copy that nothing follows may be taken for its acknowledgement.
    pub fn may_take_lone_copy(&self, address: Address) -> bool {
        self.failed_probes.get(&address).is_none_or(|failed| !failed.suggests_echo)
    }

    pub fn expect(&mut self, sent: Option<Bytes>) {
        self.pending = sent;
    }

    pub fn pending(&self) -> Option<Sent<'_>> {
        self.pending.as_ref().map(|raw| Sent { raw, echo_due: self.believed == Echo::Yes })
    }

    /// Whether `raw` is the first copy of the frame sent last.
    pub fn take_copy(&mut self, raw: &[u8]) -> bool {
        self.pending.take_if(|sent| *sent == raw).is_some()
    }

    /// Takes in an echo that was certain, or a reply that certainly had none before it. Returns what is newly
    /// known. It takes two such replies to unlearn an echo, since one may be lost.
    pub fn learn(&mut self, echoed: bool) -> Option<bool> {
        if self.configured != Echo::Auto {
            return None;
        }
        let before = self.believed;
        self.believed = if echoed || (before == Echo::Yes && !self.is_in_doubt) { Echo::Yes } else { Echo::No };
        self.is_in_doubt = !echoed;
        (self.believed != before).then_some(echoed)
    }
}
