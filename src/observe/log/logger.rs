//! The subscriber: tracing-subscriber's registry, filter and formatter, writing into the bounded queue.

use std::io::{self, Write};
use std::sync::Arc;

use tracing::{Level, Metadata, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Registry, reload};

use super::AUDIT;
use super::format::{Fields, LineFormat};
use super::queue::{Batch, Class, Queue};
use super::span::PrefixFormat;
use crate::config::Log;
use crate::observe::text::Count;

/// Filters, formats and queues lines. The daemon has one, and so may each test.
#[derive(Clone)]
pub struct Logger {
    subscriber: Arc<dyn Subscriber + Send + Sync>,
    filter: reload::Handle<Targets, Registry>,
    format: LineFormat,
    pub(super) queue: Arc<Queue>,
}

impl Logger {
    /// With `is_journal`, lines begin with their syslog priority. Until it is configured, it takes only errors.
    pub fn new(is_journal: bool) -> Self {
        let (filter_layer, filter) = reload::Layer::new(filter(Level::ERROR));
        let format = LineFormat::new(is_journal);
        let queue = Arc::new(Queue::default());
        let format_layer = tracing_subscriber::fmt::layer()
            .fmt_fields(PrefixFormat)
            .event_format(format.clone())
            .with_writer(MakeQueueWriter(queue.clone()));
        let subscriber = Arc::new(Registry::default().with(filter_layer).with(format_layer));
        Self { subscriber, filter, format, queue }
    }

    pub fn configure(&self, config: &Log) {
        self.format.set(config.format);
        // This fails only once the subscriber is gone, and `self` keeps it.
        let _ = self.filter.reload(filter(config.level));
    }

    pub fn subscriber(&self) -> impl Subscriber + Send + Sync + use<> {
        self.subscriber.clone()
    }

    /// Writes the lines that wait, and then says how many found no room.
    pub fn write_waiting(&self, out: &mut impl Write) {
        let Batch { text, lost, lost_audit } = self.queue.take();
        // If a write fails, the reader has gone, and there is nobody left to tell.
        let _ = out.write_all(&text);
        if lost > 0 {
            let _ = out.write_all(self.loss_line(lost, lost_audit).as_bytes());
        }
        self.queue.written();
    }

    /// This line does not go through the queue, where it could be lost in its turn.
    fn loss_line(&self, lost: u64, lost_audit: u64) -> String {
        let message = format!(
            "lost {} of the log, {lost_audit} of them audit lines, because its reader did not keep up; check the \
             program that reads stderr, or log less",
            Count(lost, "line")
        );
        let fields = Fields { message, others: vec![("lost", lost.into()), ("lost_audit", lost_audit.into())] };
        let mut line = String::new();
        // Writing to a string cannot fail.
        let _ = self.format.write_line(&mut line, Level::ERROR, &fields);
        line
    }
}

fn filter(level: Level) -> Targets {
    Targets::new().with_default(level).with_target(AUDIT, Level::INFO)
}

struct MakeQueueWriter(Arc<Queue>);

/// The formatter hands over each line in one write, so a line is queued or lost as a whole.
struct QueueWriter<'a> {
    queue: &'a Queue,
    class: Class,
}

impl<'a> MakeWriter<'a> for MakeQueueWriter {
    type Writer = QueueWriter<'a>;

    fn make_writer(&'a self) -> QueueWriter<'a> {
        QueueWriter { queue: &self.0, class: Class::Normal }
    }

    fn make_writer_for(&'a self, metadata: &Metadata<'_>) -> QueueWriter<'a> {
        let class = match (metadata.target(), *metadata.level()) {
            (AUDIT, _) => Class::Audit,
            (_, Level::DEBUG | Level::TRACE) => Class::Debug,
            _ => Class::Normal,
        };
        QueueWriter { queue: &self.0, class }
    }
}

impl Write for QueueWriter<'_> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.queue.push(self.class, line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
