//! What is wrong with a configuration: every mistake, each with its location, its key and the fix.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fmt;

use super::text::{Printable, shortened};

const MOST_SHOWN: usize = 50;
/// Reading stops here. A small file can hold a million mistakes, such as one for each pair of a listener and a bus.
const MOST_SOUGHT: usize = 1000;
/// In characters. A message may quote a value of any length.
const LONGEST_MESSAGE: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    mistakes: Vec<Mistake>,
    /// There may be more, since reading stopped early.
    is_partial: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Mistake {
    /// `FILE:LINE`, a variable or a flag. May be empty, as `key` may.
    location: String,
    key: String,
    message: String,
}

/// Collects mistakes while reading goes on.
#[derive(Default)]
pub(super) struct Mistakes {
    list: RefCell<Vec<Mistake>>,
    keys: RefCell<HashSet<String>>,
    warnings: RefCell<Vec<Mistake>>,
}

impl Error {
    pub(super) fn new(location: &str, message: impl Into<String>) -> Self {
        Self { mistakes: vec![Mistake::new(location, "", &message.into())], is_partial: false }
    }

    /// Drops the line numbers, for generated text that the user has not seen.
    pub fn without_locations(mut self) -> Self {
        for mistake in &mut self.mistakes {
            mistake.location.clear();
        }
        self
    }
}

impl Mistake {
    fn new(location: &str, key: &str, message: &str) -> Self {
        let short = |text| shortened(text, LONGEST_MESSAGE).into_owned();
        Self { location: short(location), key: short(key), message: short(message) }
    }
}

impl Mistakes {
    pub fn add(&self, location: &str, key: &str, message: impl Into<String>) {
        if !self.is_full() {
            self.list.borrow_mut().push(Mistake::new(location, key, &message.into()));
            self.keys.borrow_mut().insert(key.into());
        }
    }

    /// For what is valid and probably not meant. Only the first [`MOST_SHOWN`] are kept.
    pub fn warn(&self, location: &str, key: &str, message: &str) {
        let mut warnings = self.warnings.borrow_mut();
        if warnings.len() < MOST_SHOWN {
            warnings.push(Mistake::new(location, key, message));
        }
    }

    /// One line for each.
    pub fn warnings(&self) -> Vec<String> {
        self.warnings.borrow().iter().map(Mistake::to_string).collect()
    }

    /// Whether there are so many that it is not worth reading on.
    pub fn is_full(&self) -> bool {
        self.list.borrow().len() >= MOST_SOUGHT
    }

    pub fn has_key(&self, key: &str) -> bool {
        self.keys.borrow().contains(key)
    }

    /// Fails if there are any, and lists them in the order of the file.
    pub fn check(&self) -> Result<(), Error> {
        let is_partial = self.is_full();
        let mut mistakes = self.list.take();
        mistakes.sort_by_cached_key(|mistake| {
            mistake.location.rsplit_once(':').and_then(|(_, line)| line.parse().ok()).unwrap_or(usize::MAX)
        });
        mistakes.dedup();
        if mistakes.is_empty() { Ok(()) } else { Err(Error { mistakes, is_partial }) }
    }
}

impl std::error::Error for Error {}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let [only] = &self.mistakes[..] {
            return only.fmt(f);
        }
        let at_least = if self.is_partial { "at least " } else { "" };
        write!(f, "{at_least}{} mistakes in the configuration:", self.mistakes.len())?;
        self.mistakes.iter().take(MOST_SHOWN).try_for_each(|mistake| write!(f, "\n  {mistake}"))?;
        match self.mistakes.len().saturating_sub(MOST_SHOWN) {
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
