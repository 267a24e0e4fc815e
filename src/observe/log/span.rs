//! Spans say whose line it is. A line that is logged in one begins with `bus NAME: ` or `listener NAME: `.
//!
//! Only the innermost span counts. Entering a span takes a lock, so on a request's path enter one only around a line
//! that will be written, and do not instrument a whole task. The spans are at the level of errors, so that no
//! setting of `level` takes the prefix from a line.

use std::fmt::{self, Debug};

use tracing::field::Field;
use tracing::{Span, error_span};
use tracing_subscriber::field::RecordFields;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FormatFields, FormattedFields};
use tracing_subscriber::registry::{LookupSpan, Registry, SpanRef};

pub fn bus_span(name: &str) -> Span {
    error_span!(parent: None, "bus", bus = %name)
}

pub fn listener_span(name: &str) -> Span {
    error_span!(parent: None, "listener", listener = %name)
}

/// Turns a span's field `bus = line1` into the prefix `bus line1: `, which the subscriber stores with the span.
pub struct PrefixFormat;

impl<'w> FormatFields<'w> for PrefixFormat {
    fn format_fields<R: RecordFields>(&self, mut out: Writer<'w>, fields: R) -> fmt::Result {
        let mut result = Ok(());
        fields.record(&mut |field: &Field, value: &dyn Debug| {
            result = result.and_then(|()| write!(out, "{field} {value:?}: "));
        });
        result
    }
}

pub fn stored_prefix<'a>(span: &SpanRef<'a, impl LookupSpan<'a>>) -> String {
    span.extensions().get::<FormattedFields<PrefixFormat>>().map(|prefix| prefix.fields.clone()).unwrap_or_default()
}

/// What the lines in this span begin with. It is empty for [`Span::none`].
pub fn prefix(span: &Span) -> String {
    let prefix = span.with_subscriber(|(id, subscriber)| {
        let span = subscriber.downcast_ref::<Registry>()?.span(id)?;
        Some(stored_prefix(&span))
    });
    prefix.flatten().unwrap_or_default()
}
