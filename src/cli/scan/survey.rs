//! Asks the addresses of one line: quickly to find who is there, and then patiently to measure them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;

use super::describe;
use super::identity::{self, Identity};
use crate::cli::tools::{Answer, RequestError, Requester};
use crate::engine::{BusSettings, Ranges};
use crate::protocol::Framing;
use crate::protocol::pdu::{self, ExceptionCode};

/// The wait for each address. A slower slave is found by its late reply, which carries its address.
const SCAN_TIMEOUT: Duration = Duration::from_millis(70);
/// How late that reply may be, after the last address.
pub const LATE_REPLY_WAIT: Duration = Duration::from_millis(1500);
/// How often a slave is asked for its response time, and a candidate before it is given up.
const SAMPLES: usize = 3;

pub struct Survey {
    pub progress: ProgressBar,
    requester: Requester,
    probe: Vec<u8>,
    /// `--timeout`, which replaces [`SCAN_TIMEOUT`].
    timeout: Option<Duration>,
    /// Addresses that gave no answer, but from which something was heard, such as a damaged reply.
    candidates: BTreeSet<u8>,
    found: Found,
}

pub struct Found {
    pub settings: BusSettings,
    pub slaves: BTreeMap<u8, Slave>,
    pub damaged: BTreeSet<u8>,
    /// Units for which a gateway said 06 or 0A.
    pub busy: BTreeSet<u8>,
    pub unrouted: BTreeSet<u8>,
    /// In bytes.
    pub garbage: usize,
    pub has_other_master: bool,
    pub has_echo: bool,
}

#[derive(Default)]
pub struct Slave {
    /// The longest that it took.
    pub response: Duration,
    pub exception: Option<u8>,
    pub needs_lenient: bool,
    pub identity: Option<Identity>,
}

impl Survey {
    pub fn new(
        requester: Requester,
        settings: BusSettings,
        probe: Vec<u8>,
        timeout: Option<Duration>,
        progress: ProgressBar,
    ) -> Self {
        Self { progress, requester, probe, timeout, candidates: BTreeSet::new(), found: Found::new(settings) }
    }

    /// Asks `addresses` at these settings until one answers, then listens for `late_reply_wait`. Returns the
    /// addresses from which anything was heard.
    pub async fn try_settings(
        &mut self,
        settings: BusSettings,
        addresses: &[u8],
        late_reply_wait: Duration,
    ) -> io::Result<BTreeSet<u8>> {
        self.reset(settings);
        self.set_timeout(self.scan_timeout(), false);
        for address in addresses {
            // At the wrong settings, another master's traffic is noise that never ends.
            if matches!(self.ask(*address).await?, Answer::Jammed) || !self.found.slaves.is_empty() {
                break;
            }
            self.progress.inc(1);
        }
        self.listen(late_reply_wait).await?;
        let mut candidates = std::mem::take(&mut self.candidates);
        candidates.extend(std::mem::take(&mut self.found.slaves).into_keys());
        if !candidates.is_empty() {
            // A reply that is still on its way would seem to answer at whatever settings come next.
            self.requester.listen(LATE_REPLY_WAIT).await?;
            self.requester.take_diagnostics();
        }
        Ok(candidates)
    }

    /// Whether this address answers at these settings. If so, they stay.
    pub async fn confirm(&mut self, settings: BusSettings, address: u8) -> io::Result<bool> {
        self.reset(settings);
        let is_confirmed = self.measure(address, 1, 2).await?;
        if !is_confirmed {
            self.found.slaves.clear();
        }
        Ok(is_confirmed)
    }

    /// Finds, measures and identifies every slave among `units`.
    pub async fn find_all(&mut self, units: &Ranges) -> io::Result<()> {
        self.found.garbage = 0;
        let doubtful = self.sweep("asking", units.bytes().collect(), self.scan_timeout()).await?;
        // If a late reply collided with one of our requests, another timeout keeps the two from colliding again.
        self.sweep("asking again", doubtful, self.scan_timeout() * 3 / 2).await?;
        let mut addresses = std::mem::take(&mut self.candidates);
        addresses.extend(self.found.slaves.keys());
        addresses.retain(|address| units.contains(*address));
        self.begin_phase("measuring", addresses.len());
        for address in addresses {
            if self.measure(address, SAMPLES, SAMPLES).await? {
                self.identify(address).await?;
            }
            self.progress.inc(1);
        }
        self.found.slaves.retain(|address, _| units.contains(*address));
        Ok(())
    }

    pub async fn finish(self) -> Found {
        self.progress.finish_and_clear();
        self.requester.close().await;
        self.found
    }

    /// Asks each address once, and returns the silent ones whose reply may have been in the garbage that was heard.
    async fn sweep(&mut self, name: &'static str, addresses: Vec<u8>, timeout: Duration) -> io::Result<Vec<u8>> {
        self.begin_phase(name, addresses.len());
        self.set_timeout(timeout, false);
        let (mut recent, mut doubtful) = (Vec::<(u8, Instant)>::new(), BTreeSet::new());
        for address in addresses {
            let garbage = self.found.garbage;
            recent.retain(|(_, asked)| asked.elapsed() < LATE_REPLY_WAIT);
            recent.push((address, Instant::now()));
            if matches!(self.ask(address).await?, Answer::Jammed) {
                return Err(io::Error::other(RequestError::jammed().message));
            }
            if self.found.garbage > garbage {
                doubtful.extend(recent.iter().map(|(address, _)| *address));
            }
            self.progress.inc(1);
        }
        if recent.iter().any(|(address, _)| !self.found.slaves.contains_key(address)) {
            self.listen(LATE_REPLY_WAIT).await?;
        }
        // Garbage with no slave at all means wrong settings, which asking again does not mend.
        let is_hopeless = self.found.slaves.is_empty() && doubtful.len() > 100;
        Ok(doubtful.into_iter().filter(|address| !is_hopeless && !self.found.slaves.contains_key(address)).collect())
    }

    /// Asks until it has `wanted` answers or has had its `tries`. Returns whether there was any.
    async fn measure(&mut self, address: u8, wanted: usize, tries: usize) -> io::Result<bool> {
        let mut answers = 0;
        for _ in 0..tries {
            let (response, lenient) = self
                .found
                .slaves
                .get(&address)
                .map_or_else(Default::default, |slave| (slave.response, slave.needs_lenient));
            self.set_timeout(LATE_REPLY_WAIT.max(2 * response).max(self.scan_timeout()), lenient);
            let answer = self.ask(address).await?;
            answers += usize::from(matches!(answer, Answer::Reply { pdu, .. } if is_from_a_slave(&pdu)));
            if answers == wanted {
                break;
            }
        }
        Ok(answers > 0)
    }

    async fn identify(&mut self, address: u8) -> io::Result<()> {
        // Many slaves ignore a function that they lack, so this wait is kept short.
        let response = self.found.slaves.get(&address).map_or(SCAN_TIMEOUT, |slave| slave.response);
        self.set_timeout(2 * response + self.scan_timeout(), false);
        let identity = identity::ask(&mut self.requester, address).await?;
        // What came of those requests says nothing about reads.
        self.requester.take_diagnostics();
        self.found.slaves.entry(address).and_modify(|slave| slave.identity = identity);
        Ok(())
    }

    async fn ask(&mut self, address: u8) -> io::Result<Answer> {
        let answer = self.requester.ask(address, &self.probe).await?;
        if let Answer::Reply { pdu, took } = &answer {
            match pdu::exception_code(pdu).map(ExceptionCode::new) {
                // A slave can be busy too, but through a gateway nothing tells who said so.
                Some(ExceptionCode::ServerDeviceBusy) if self.found.settings.framing == Framing::Mbap => {
                    self.found.busy.insert(address);
                    self.candidates.insert(address);
                }
                Some(ExceptionCode::GatewayPathUnavailable) => {
                    self.found.unrouted.insert(address);
                }
                Some(ExceptionCode::GatewayTargetDevice) => {}
                _ => self.record_response(address, *took).exception = pdu::exception_code(pdu),
            }
        }
        self.take_diagnostics();
        Ok(answer)
    }

    async fn listen(&mut self, duration: Duration) -> io::Result<()> {
        self.requester.listen(duration).await?;
        self.take_diagnostics();
        Ok(())
    }

    fn take_diagnostics(&mut self) {
        let diagnostics = self.requester.take_diagnostics();
        for (address, after) in diagnostics.late {
            self.record_response(address, after);
        }
        for address in diagnostics.mismatched {
            self.record_response(address, Duration::ZERO).needs_lenient = true;
        }
        self.candidates.extend(diagnostics.damaged.iter().chain(&diagnostics.foreign_replies));
        self.found.damaged.extend(diagnostics.damaged);
        self.found.garbage += diagnostics.garbage;
        self.found.has_other_master |= diagnostics.has_other_master;
        self.found.has_echo |= diagnostics.has_echo;
        self.progress.set_message(format!("{} found", self.found.slaves.len()));
    }

    fn record_response(&mut self, address: u8, response: Duration) -> &mut Slave {
        let slave = self.found.slaves.entry(address).or_default();
        slave.response = slave.response.max(response);
        slave
    }

    /// At a low baud rate, the silence before a reply takes a good part of the wait. The bus adds the reply's length.
    fn scan_timeout(&self) -> Duration {
        let line = self.found.settings.defaults.line;
        self.timeout.unwrap_or(SCAN_TIMEOUT + line.t35())
    }

    /// Every request to one address is the same, so a late reply cannot be a wrong one, and `late_window` is off.
    fn set_timeout(&mut self, timeout: Duration, lenient: bool) {
        let mut settings = self.found.settings.clone();
        let slave = &mut settings.defaults;
        slave.timeout = timeout;
        slave.late_window = Duration::ZERO;
        slave.retries = 0;
        slave.lenient = lenient;
        self.requester.configure(settings);
    }

    fn reset(&mut self, settings: BusSettings) {
        self.progress.set_prefix(describe(&settings));
        self.found = Found { garbage: self.found.garbage, ..Found::new(settings) };
        self.candidates.clear();
    }

    fn begin_phase(&self, name: &'static str, length: usize) {
        self.progress.set_prefix(name);
        self.progress.set_position(0);
        self.progress.set_length(length as u64);
    }
}

impl Found {
    fn new(settings: BusSettings) -> Self {
        Self {
            settings,
            slaves: BTreeMap::new(),
            damaged: BTreeSet::new(),
            busy: BTreeSet::new(),
            unrouted: BTreeSet::new(),
            garbage: 0,
            has_other_master: false,
            has_echo: false,
        }
    }
}

/// 0A and 0B come from a gateway.
fn is_from_a_slave(reply: &[u8]) -> bool {
    let exception = pdu::exception_code(reply).map(ExceptionCode::new);
    !matches!(exception, Some(ExceptionCode::GatewayPathUnavailable | ExceptionCode::GatewayTargetDevice))
}
