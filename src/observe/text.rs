//! Text for people.

use crate::protocol::Address;
use std::fmt::{self, Display};
use std::time::Duration;

/// A duration as a configuration takes it, rounded up to whole milliseconds: `500ms`, `2s`.
pub struct Millis(pub Duration);

impl Display for Millis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_nanos().div_ceil(1_000_000) {
            millis if millis >= 1000 && millis.is_multiple_of(1000) => write!(f, "{}s", millis / 1000),
            millis => write!(f, "{millis}ms"),
        }
    }
}

/// A number with its noun: `1 line`, `2 lines`.
pub struct Count(pub u64, pub &'static str);

impl Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}{}", self.0, self.1, if self.0 == 1 { "" } else { "s" })
    }
}

/// `slave 7`, or `slave 7 (boiler)`.
pub struct SlaveName<'a>(pub Address, pub Option<&'a str>);

impl Display for SlaveName<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "slave {}", self.0)?;
        if let Some(name) = self.1 {
            write!(f, " ({name})")?;
        }
        Ok(())
    }
}

/// A duration for JSON: in seconds, to the microsecond, which keeps it short.
pub(super) fn seconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1e6
}
