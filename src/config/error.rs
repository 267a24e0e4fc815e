//! What is wrong with a configuration: every mistake, each with its location, its key and the fix.

use std::cell::RefCell;
use std::fmt;

use super::text::Printable;

const MOST_SHOWN: usize = 50;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Vec<Mistake>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Mistake {
    /// `FILE:LINE`, a variable or a flag. May be empty, as `key` may.
    location: String,
    key: String,
    message: String,
}

/// Collects mistakes while reading goes on.
#[derive(Default)]
pub(super) struct Mistakes(RefCell<Vec<Mistake>>);

impl Error {
    pub(super) fn new(location: &str, message: impl Into<String>) -> Self {
        Self(vec![Mistake { location: location.into(), key: String::new(), message: message.into() }])
    }

    /// Drops the line numbers, for generated text that the user has not seen.
    pub fn without_locations(self) -> Self {
        Self(self.0.into_iter().map(|mistake| Mistake { location: String::new(), ..mistake }).collect())
    }
}

impl Mistakes {
    pub fn add(&self, location: &str, key: &str, message: impl Into<String>) {
        self.0.borrow_mut().push(Mistake { location: location.into(), key: key.into(), message: message.into() });
    }

    pub fn has_key(&self, key: &str) -> bool {
        self.0.borrow().iter().any(|mistake| mistake.key == key)
    }

    /// Fails if there are any, and lists them in the order of the file.
    pub fn check(&self) -> Result<(), Error> {
        let mut mistakes = self.0.take();
        mistakes.sort_by_key(|mistake| {
            mistake.location.rsplit_once(':').and_then(|(_, line)| line.parse().ok()).unwrap_or(usize::MAX)
        });
        mistakes.dedup();
        if mistakes.is_empty() { Ok(()) } else { Err(Error(mistakes)) }
    }
}

impl std::error::Error for Error {}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let [only] = &self.0[..] {
            return only.fmt(f);
        }
        write!(f, "{} mistakes in the configuration:", self.0.len())?;
        self.0.iter().take(MOST_SHOWN).try_for_each(|mistake| write!(f, "\n  {mistake}"))?;
        match self.0.len().saturating_sub(MOST_SHOWN) {
            0 => Ok(()),
            more => write!(f, "\n  and {more} more"),
        }
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for part in [&self.location, &self.key].into_iter().filter(|part| !part.is_empty()) {
            write!(f, "{}: ", Printable(part))?;
        }
        Printable(&self.message).fmt(f)
    }
}
