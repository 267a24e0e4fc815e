//! One slave's exceptions, by their code and what was asked.

use std::time::{Duration, Instant};

use crate::engine::access::{Touched, touched};
use crate::protocol::{Function, pdu};

const KEPT: usize = 16;
/// How long an entry stays after its last exception.
const REMEMBERED: Duration = Duration::from_secs(24 * 3600);

/// The entry that was last added to comes last.
#[derive(Clone, Default)]
pub struct ExceptionTable(Vec<ExceptionEntry>);

#[derive(Clone)]
pub struct ExceptionEntry {
    pub code: u8,
    pub function: Function,
    pub touched: Touched,
    /// Since the entry was made.
    pub times: u64,
    pub last: Instant,
}

impl ExceptionTable {
    /// When it is full, the entry that has been quiet for longest gives way.
    pub(super) fn count(&mut self, now: Instant, request: &[u8], code: u8) {
        self.0.retain(|entry| now < entry.last + REMEMBERED);
        let (function, touched) = (pdu::function(request), touched(request));
        let same = self.0.iter().position(|it| it.code == code && it.function == function && it.touched == touched);
        let before = same.map_or(0, |index| self.0.remove(index).times);
        if self.0.len() >= KEPT {
            self.0.remove(0);
        }
        self.0.push(ExceptionEntry { code, function, touched, times: before + 1, last: now });
    }

    pub fn entries(&self, now: Instant) -> impl Iterator<Item = &ExceptionEntry> {
        self.0.iter().filter(move |entry| now < entry.last + REMEMBERED)
    }
}
