//! The log. Lines go into a bounded queue, and a thread of its own writes them, so that a reader that has stopped
//! never stops a bus.

mod format;
mod queue;
mod repeats;

use std::fmt;
use std::hash::Hash;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::panic::Location;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant, SystemTime};

use rustix::event::{PollFd, PollFlags};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use self::format::{Fields, Style};
use self::queue::{Batch, Class, Queue};
use self::repeats::Repeats;
use super::lock;
use super::text::Count;
use crate::config::{Log, LogFormat};

/// The target of audit lines, which no level holds back.
pub(super) const AUDIT: &str = "audit";
const FLUSH_WAIT: Duration = Duration::from_secs(1);
const LEVELS: [Level; 5] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE];

static LOGGER: LazyLock<Logger> = LazyLock::new(|| Logger::new(stderr_is_journal()));

/// Sends this process's log to stderr. A second call only changes the settings.
pub fn init(config: &Log) -> LogGuard {
    LOGGER.configure(config);
    if tracing::subscriber::set_global_default(LOGGER.subscriber()).is_ok() {
        let writer = std::thread::Builder::new().name("log".into()).spawn(|| LOGGER.write_forever(Stderr));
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
/// Two calls are the same fault if they come from the same place in the source with equal keys. Each place can have
/// 32 faults at a time and any more are only counted, so no flood of one kind hides another.
#[track_caller]
pub fn repeated(level: Level, key: impl Hash, message: fmt::Arguments<'_>) {
    if level > LevelFilter::current() {
        return;
    }
    if lock(&LOGGER.0.repeats).is_first(Instant::now(), Location::caller(), key, level, message) {
        match level {
            Level::ERROR => tracing::error!("{message}"),
            Level::WARN => tracing::warn!("{message}"),
            Level::INFO => tracing::info!("{message}"),
            Level::DEBUG => tracing::debug!("{message}"),
            Level::TRACE => tracing::trace!("{message}"),
        }
    }
}

pub(super) fn lines_lost() -> u64 {
    LOGGER.0.queue.lost_total()
}

/// Dropping it writes out what is left, waiting a second at most.
#[must_use]
pub struct LogGuard(());

impl Drop for LogGuard {
    fn drop(&mut self) {
        LOGGER.flush();
    }
}

/// Formats and queues lines. The daemon has one, behind the functions above.
#[derive(Clone)]
pub struct Logger(Arc<Shared>);

struct Shared {
    /// An index into `LEVELS`.
    level: AtomicUsize,
    json: AtomicBool,
    journal: bool,
    queue: Queue,
    repeats: Mutex<Repeats>,
}

impl Logger {
    /// With `journal`, lines begin with their syslog priority.
    pub fn new(journal: bool) -> Self {
        let (level, json) = Default::default();
        Self(Arc::new(Shared { level, json, journal, queue: Queue::default(), repeats: Mutex::default() }))
    }

    pub fn configure(&self, config: &Log) {
        self.0.level.store(LEVELS.iter().take_while(|level| **level < config.level).count(), Relaxed);
        self.0.json.store(config.format == LogFormat::Json, Relaxed);
        tracing::callsite::rebuild_interest_cache();
    }

    pub fn subscriber(&self) -> impl Subscriber + Send + Sync + use<> {
        tracing_subscriber::registry().with(self.clone())
    }

    /// Writes the lines that wait, and then says how many found no room.
    pub fn write_waiting(&self, out: &mut impl Write) {
        let Batch { mut text, lost, lost_audit } = self.0.queue.take();
        if lost > 0 {
            let mut fields = Fields::from(format!(
                "lost {} of the log, {lost_audit} of them audit lines, because its reader did not keep up; check \
                 the program that reads stderr, or log less",
                Count(lost, "line")
            ));
            fields.others = vec![("lost", lost.into()), ("lost_audit", lost_audit.into())];
            text += &self.line(Level::ERROR, &fields);
        }
        // With the reader gone there is nobody left to tell.
        let _ = out.write_all(text.as_bytes());
        self.0.queue.written();
    }

    fn write_forever(&self, mut out: impl Write) {
        loop {
            self.summarize(Some(Instant::now()));
            let due = lock(&self.0.repeats).next_due();
            self.0.queue.wait_for_lines(due);
            self.write_waiting(&mut out);
        }
    }

    fn flush(&self) {
        self.summarize(None);
        self.0.queue.wait_until_written(FLUSH_WAIT);
    }

    fn summarize(&self, due_by: Option<Instant>) {
        let summaries = lock(&self.0.repeats).summarize(due_by);
        for (level, message) in summaries.into_iter().filter(|(level, _)| *level <= self.level()) {
            self.0.queue.push(Class::Normal, &self.line(level, &Fields::from(message)));
        }
    }

    fn level(&self) -> Level {
        LEVELS[self.0.level.load(Relaxed)]
    }

    fn line(&self, level: Level, fields: &Fields) -> String {
        Style { json: self.0.json.load(Relaxed), journal: self.0.journal }.line(SystemTime::now(), level, fields)
    }
}

impl<S: Subscriber> Layer<S> for Logger {
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        *metadata.level() <= self.level() || metadata.target() == AUDIT
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.level().max(Level::INFO).into())
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let level = *event.metadata().level();
        let class = match event.metadata().target() {
            AUDIT => Class::Audit,
            _ if level > Level::INFO => Class::Debug,
            _ => Class::Normal,
        };
        let mut fields = Fields::default();
        event.record(&mut fields);
        self.0.queue.push(class, &self.line(level, &fields));
    }
}

/// systemd names the journal's socket by device and inode, because a child with another stderr inherits the variable.
fn stderr_is_journal() -> bool {
    let stream = std::env::var("JOURNAL_STREAM");
    rustix::fs::fstat(io::stderr()).is_ok_and(|file| stream == Ok(format!("{}:{}", file.st_dev, file.st_ino)))
}

/// Writes without std's lock, which a blocked write would hold against the last `eprintln!` of the process.
struct Stderr;

impl Write for Stderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let stderr = io::stderr();
        loop {
            match rustix::io::write(stderr.as_fd(), bytes) {
                // A parent may have made the pipe non-blocking.
                Err(rustix::io::Errno::AGAIN) => {
                    rustix::event::poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], None)?
                }
                result => return Ok(result?),
            };
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
