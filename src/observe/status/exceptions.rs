//! One slave's exceptions in the status, by code and address.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::observe::state::SlaveState;
use crate::observe::traffic::describe;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExceptionStatus {
    pub code: u8,
    /// Of the code, for people.
    pub meaning: String,
    pub function: u8,
    /// Of the coils or registers, if the request names any. For FC23 they are those to be written.
    pub start: Option<u32>,
    pub count: Option<u32>,
    /// The request in words, for people. It has no values, which not every reader may see.
    pub text: String,
    pub times: u64,
    /// Since the last of them.
    pub age_seconds: u64,
}

impl ExceptionStatus {
    /// By code, function and address, so that the rows keep their places.
    pub(super) fn all(slave: &SlaveState, now: Instant) -> Vec<Self> {
        let all = slave.exception_table.entries(now).map(|entry| {
            let span = entry.touched.written.as_ref().or(entry.touched.read.as_ref());
            Self {
                code: entry.code,
                meaning: describe::exception(entry.code),
                function: entry.function.0,
                start: span.map(|span| *span.start()),
                count: span.map(|span| span.end() - span.start() + 1),
                text: describe::without_values(&[entry.function.0], &entry.touched),
                times: entry.times,
                age_seconds: now.saturating_duration_since(entry.last).as_secs(),
            }
        });
        let mut all: Vec<_> = all.collect();
        all.sort_by_key(|it| (it.code, it.function, it.start, it.count));
        all
    }
}
