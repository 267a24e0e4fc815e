//! One line of the log, as text or JSON.

use std::fmt::{self, Debug};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use serde::{Serialize, Serializer};
use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent};
use tracing_subscriber::registry::LookupSpan;

use super::span::{self, PrefixFormat};
use crate::config::LogFormat;
use crate::config::text::Printable;

/// A message is a whole sentence. The other fields repeat parts of it for programs, so only JSON shows them.
#[derive(Default)]
pub struct Fields {
    pub message: String,
    pub others: Vec<(&'static str, Value)>,
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.message.push_str(value),
            name => self.others.push((name, value.into())),
        }
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.others.push((field.name(), value.into()));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.others.push((field.name(), value.into()));
    }
}

/// The layout of a line. Its clones share one setting, so a reload reaches the one inside the subscriber.
#[derive(Clone)]
pub struct LineFormat {
    is_json: Arc<AtomicBool>,
    is_journal: bool,
}

#[derive(Serialize)]
struct JsonLine<'a> {
    time: String,
    level: String,
    message: String,
    #[serde(flatten, serialize_with = "as_map")]
    others: &'a [(&'static str, Value)],
}

impl LineFormat {
    pub fn new(is_journal: bool) -> Self {
        Self { is_json: Arc::default(), is_journal }
    }

    pub fn set(&self, format: LogFormat) {
        self.is_json.store(format == LogFormat::Json, Relaxed);
    }

    pub fn write_line(&self, out: &mut impl fmt::Write, level: Level, fields: &Fields) -> fmt::Result {
        let time = humantime::format_rfc3339_millis(SystemTime::now());
        let message = Printable(&fields.message);
        if self.is_journal {
            out.write_str(priority(level))?;
        }
        if self.is_json.load(Relaxed) {
            let line = JsonLine {
                time: time.to_string(),
                level: level.as_str().to_ascii_lowercase(),
                message: message.to_string(),
                others: &fields.others,
            };
            writeln!(out, "{}", crate::config::text::json(&line).map_err(|_| fmt::Error)?)
        } else if self.is_journal {
            // The journal keeps the time and the level itself.
            writeln!(out, "{message}")
        } else {
            writeln!(out, "{time} {level:>5} {message}")
        }
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> FormatEvent<S, PrefixFormat> for LineFormat {
    fn format_event(
        &self,
        context: &FmtContext<'_, S, PrefixFormat>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let prefix = context.parent_span().map(|parent| span::stored_prefix(&parent)).unwrap_or_default();
        let mut fields = Fields { message: prefix, others: Vec::new() };
        event.record(&mut fields);
        self.write_line(&mut out, *event.metadata().level(), &fields)
    }
}

/// Keeps the fields in the order in which they were logged.
fn as_map<S: Serializer>(fields: &[(&str, Value)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(fields.iter().map(|(name, value)| (name, value)))
}

/// The prefixes of sd-daemon(3).
fn priority(level: Level) -> &'static str {
    match level {
        Level::ERROR => "<3>",
        Level::WARN => "<4>",
        Level::INFO => "<6>",
        Level::DEBUG | Level::TRACE => "<7>",
    }
}
