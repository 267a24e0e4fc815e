//! The log. Lines go into a bounded queue, and a thread of its own writes them, so that a reader that has stopped
//! never stops a bus.

mod format;
mod logger;
mod queue;
mod repeats;
mod span;
mod stderr;

use std::fmt;
use std::hash::Hash;
use std::panic::Location;
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use tracing::level_filters::LevelFilter;
use tracing::{Level, Span};

pub use self::logger::Logger;
use self::repeats::Repeats;
pub use self::span::{bus_span, listener_span};
use self::stderr::Stderr;
use super::lock;
use crate::config::Log;

/// The target of audit lines, which no level holds back.
pub(super) const AUDIT: &str = "audit";
const FLUSH_WAIT: Duration = Duration::from_secs(1);

static LOGGER: LazyLock<Logger> = LazyLock::new(|| Logger::new(stderr::is_journal()));
static REPEATS: LazyLock<Mutex<Repeats>> = LazyLock::new(Mutex::default);

/// Sends this process's log to stderr. A second call only changes the settings.
pub fn init(config: &Log) -> LogGuard {
    LOGGER.configure(config);
    if tracing::subscriber::set_global_default(LOGGER.subscriber()).is_ok() {
        let writer = std::thread::Builder::new().name("log".into()).spawn(write_forever);
        if let Err(error) = writer {
            eprintln!("modgate: cannot start the thread that writes the log: {error}; raise the limit on tasks");
        }
    }
    LogGuard(())
}

pub fn reconfigure(config: &Log) {
    LOGGER.configure(config);
}

/// Logs a fault once, and then says every minute how often it came again.
///
/// Two calls are the same fault if they come from the same call site, with equal keys and for the same bus or
/// listener, if they are in the span of one. Each call site can have 32 faults at a time and any more are only
/// counted, so no flood of one kind hides another.
#[track_caller]
pub fn repeated(level: Level, key: impl Hash, message: fmt::Arguments<'_>) {
    repeated_in(Span::current, level, (span::prefix(&Span::current()), key), message);
}

/// Like [`repeated`], for a fault that can come with every request. The span is made only for the first line, so
/// the key must tell one bus or listener from another.
#[track_caller]
pub fn repeated_in(make_span: impl Fn() -> Span, level: Level, key: impl Hash, message: fmt::Arguments<'_>) {
    if level > LevelFilter::current() {
        return;
    }
    let whole_text = || format!("{}{message}", span::prefix(&make_span()));
    if lock(&REPEATS).is_first(Instant::now(), Location::caller(), key, level, whole_text) {
        emit(&make_span(), level, message);
    }
}

pub(super) fn lines_lost() -> u64 {
    LOGGER.queue.lost_total()
}

/// Dropping it writes out what is left, waiting a second at most.
#[must_use]
pub struct LogGuard(());

impl Drop for LogGuard {
    fn drop(&mut self) {
        log_summaries(None);
        LOGGER.queue.wait_until_written(FLUSH_WAIT);
    }
}

fn write_forever() {
    loop {
        log_summaries(Some(Instant::now()));
        let next_summary = lock(&REPEATS).next_due();
        LOGGER.queue.wait_for_lines(next_summary);
        LOGGER.write_waiting(&mut Stderr);
    }
}

/// Logs the summaries that are due by this time, or all. Each quotes its fault's prefix, and so needs no span.
fn log_summaries(due_by: Option<Instant>) {
    let summaries = lock(&REPEATS).summarize(due_by);
    for (level, summary) in summaries {
        emit(&Span::none(), level, format_args!("{summary}"));
    }
}

/// tracing's macros take only a constant level.
fn emit(span: &Span, level: Level, message: fmt::Arguments<'_>) {
    match level {
        Level::ERROR => tracing::error!(parent: span, "{message}"),
        Level::WARN => tracing::warn!(parent: span, "{message}"),
        Level::INFO => tracing::info!(parent: span, "{message}"),
        Level::DEBUG => tracing::debug!(parent: span, "{message}"),
        Level::TRACE => tracing::trace!(parent: span, "{message}"),
    }
}
