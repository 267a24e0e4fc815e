//! A configuration as a user edits it: by section and key.

use std::collections::BTreeMap;
use std::fmt;

#[derive(Default)]
pub struct Settings(BTreeMap<String, BTreeMap<String, String>>);

impl Settings {
    /// `value` is TOML.
    pub fn set(&mut self, section: &str, key: &str, value: impl ToString) {
        self.0.entry(section.into()).or_default().insert(key.into(), value.to_string());
    }

    pub fn remove(&mut self, section: &str, key: &str) {
        self.0.entry(section.into()).or_default().remove(key);
    }

    /// Finds `key = VALUE` in the advice, and sets it in the next `[section]` that the advice names.
    /// It also follows `Remove key from [section]`.
    pub fn follow(&mut self, advice: &str, key: &str) -> Option<()> {
        if let Some(rest) = advice.strip_prefix(&format!("Remove {key} from [")) {
            self.remove(rest.split_once(']')?.0, key);
            return Some(());
        }
        let (_, rest) = advice.split_once(&format!(" {key} = "))?;
        let length = match rest.chars().next()? {
            '"' => rest[1..].find('"')? + 2,
            '[' => rest.find(']')? + 1,
            '{' => rest.find('}')? + 1,
            _ => rest.find([' ', ','])?,
        };
        let (value, rest) = rest.split_at(length);
        let (section, _) = rest.split_once(" in [")?.1.split_once(']')?;
        self.set(section, key, value);
        Some(())
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (section, keys) in &self.0 {
            writeln!(f, "[{section}]")?;
            keys.iter().try_for_each(|(key, value)| writeln!(f, "{key} = {value}"))?;
        }
        Ok(())
    }
}
