//! The typed reader. A bad value is recorded and read as absent, so that one run finds every mistake.
//! Once there are too many, every value reads as absent.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use config::{Value, ValueKind};

use super::error::Mistakes;
use super::keys::Section;
use super::parse::Parsed;
use super::text::shortened;
use super::tree::{self, normalized};
use super::warnings;

const LONGEST_NAME: usize = 64;
/// A longer key is a mistake, and is shortened in the paths of all that lies below it.
const LONGEST_KEY_SHOWN: usize = 2 * LONGEST_NAME;
/// The limit on the number of listeners, of buses, and of one listener's rules.
const MOST_ENTRIES: usize = 1000;

#[derive(Clone)]
pub struct Table<'a> {
    /// Such as `bus.line1`.
    pub path: String,
    value: &'a Value,
    file: Option<&'a Path>,
    mistakes: &'a Mistakes,
}

impl<'a> Table<'a> {
    pub(super) fn root(value: &'a Value, file: Option<&'a Path>, mistakes: &'a Mistakes) -> Self {
        Self { path: String::new(), value, file, mistakes }
    }

    /// Rejects the keys that such a table does not have, and warns of values that are probably not meant.
    pub(super) fn with_keys_of(self, section: Section) -> Self {
        for (key, value) in tree::entries(self.value) {
            if self.mistakes.is_full() {
                break;
            } else if !section.has(key) {
                self.reject(key, format!("unknown key; {}", section.advice(key, tree::texts(value).next())));
            } else if let Some(warning) = tree::texts(value).find_map(|text| warnings::of_value(key, text)) {
                self.warn(key, &warning);
            }
        }
        self
    }

    pub fn keys(&self) -> Vec<&'a str> {
        tree::entries(self.value).into_iter().map(|(key, _)| key).collect()
    }

    pub fn has(&self, key: &str) -> bool {
        self.find(key).is_some()
    }

    pub fn is_table(&self, key: &str) -> bool {
        self.find(key).is_some_and(|value| matches!(value.kind, ValueKind::Table(_)))
    }

    /// Whether these keys were read without a mistake, so that what follows from them is worth checking.
    pub fn is_valid(&self, keys: &[&str]) -> bool {
        !self.mistakes.is_full() && keys.iter().all(|key| !self.mistakes.has_key(&self.path_of(key)))
    }

    pub fn get<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        self.scalar(key, self.find(key)?, &parse)
    }

    /// Reads an array, or text with commas. A list is never empty, since that could mean all or none.
    pub fn list<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<Vec<T>> {
        let value = self.find(key)?;
        if let ValueKind::String(text) = &value.kind
            && let Some(bare) = without_brackets(text)
        {
            let fix = format!("as text, a list has no brackets or quotes; write {bare}");
            if text.split(',').any(|item| parse(item.trim()).is_err()) {
                return self.accept(key, value, Err(fix));
            }
            self.warn(key, &fix);
        }
        let items: Vec<_> = match &value.kind {
            ValueKind::Array(items) => items.iter().map(|item| self.scalar(key, item, &parse)).collect(),
            ValueKind::String(text) => (text.split(',').map(str::trim).filter(|item| !item.is_empty()))
                .map(|item| self.parse(key, value, item, &parse))
                .collect(),
            _ => vec![self.accept(key, value, Err(format!("this is a table; write a list: {key} = [...]")))],
        };
        if items.is_empty() {
            self.reject(key, "this is empty; name at least one, or leave the key out");
        }
        items.into_iter().collect::<Option<Vec<_>>>().filter(|items| !items.is_empty())
    }

    /// A relative path in a file starts at that file's folder, wherever the daemon was started.
    pub fn file_path(&self, key: &str) -> Option<PathBuf> {
        let path = self.get(key, |text| Ok(PathBuf::from(text)))?;
        let location = tree::location(self.find(key)?);
        let file = self.file.filter(|file| location.starts_with(&format!("{}:", file.display())));
        Some(file.and_then(Path::parent).unwrap_or(Path::new("")).join(path))
    }

    /// `header` says how such a table is written.
    pub fn table(&self, key: &str, header: &str) -> Option<Self> {
        let value = self.find(key)?;
        if !self.is_table(key) {
            self.reject(key, format!("this must be a table, written {header}"));
            return None;
        }
        let table = Self { path: self.path_of(key), value, ..*self };
        if table.keys().len() > MOST_ENTRIES {
            self.reject(key, format!("there are more than {MOST_ENTRIES}; merge some, or run a second gateway"));
            return None;
        }
        Some(table)
    }

    /// The tables `[key.NAME]`, in the order of their names.
    pub(super) fn named(&self, key: &str, section: Section) -> Vec<(&'a str, Self)> {
        let header = format!("[{key}.NAME], with single brackets and a name of your choice");
        let Some(parent) = self.table(key, &header) else { return Vec::new() };
        let (names, strays): (Vec<_>, Vec<_>) = parent.keys().into_iter().partition(|name| parent.is_table(name));
        if let Some(stray) = strays.first() {
            parent.reject(stray, format!("a {key} needs a name; put this key under [{key}.NAME]"));
        }
        let mut spellings = HashMap::new();
        for name in &names {
            let first = *spellings.entry(normalized(name)).or_insert(name);
            let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            if !is_plain || !(1..=LONGEST_NAME).contains(&name.len()) {
                parent.reject(name, format!("a name is up to {LONGEST_NAME} of the characters a-z, A-Z, 0-9, - and _"));
            } else if first != name {
                parent.reject(name, format!("a variable could not tell this from {first}; rename one"));
            }
        }
        names.into_iter().filter_map(|name| Some((name, parent.table(name, &header)?.with_keys_of(section)))).collect()
    }

    /// Records a mistake in this key, at the table's header if the key is absent.
    pub fn reject(&self, key: &str, message: impl Into<String>) {
        self.mistakes.add(tree::location(self.find(key).unwrap_or(self.value)), &self.path_of(key), message);
    }

    fn warn(&self, key: &str, message: &str) {
        self.mistakes.warn(tree::location(self.find(key).unwrap_or(self.value)), &self.path_of(key), message);
    }

    /// Rejects those of these keys that are present.
    pub fn forbid(&self, keys: &[&str], why: &str) {
        for key in keys.iter().filter(|key| self.has(key)) {
            self.reject(key, format!("{why}; remove this key"));
        }
    }

    fn scalar<T>(&self, key: &str, value: &Value, parse: &impl Fn(&str) -> Parsed<T>) -> Option<T> {
        let parsed = match &value.kind {
            ValueKind::String(text) if text.trim().is_empty() => {
                Err("this is empty; give a value, or leave the key out".into())
            }
            ValueKind::String(text) => return self.parse(key, value, text.trim(), parse),
            ValueKind::Array(_) => Err("this is a list; give one value".into()),
            _ => Err("this is a table; give one value".into()),
        };
        self.accept(key, value, parsed)
    }

    fn parse<T>(&self, key: &str, value: &Value, text: &str, parse: &impl Fn(&str) -> Parsed<T>) -> Option<T> {
        if self.mistakes.is_full() { None } else { self.accept(key, value, parse(text)) }
    }

    fn accept<T>(&self, key: &str, value: &Value, parsed: Parsed<T>) -> Option<T> {
        parsed.map_err(|message| self.mistakes.add(tree::location(value), &self.path_of(key), message)).ok()
    }

    fn find(&self, key: &str) -> Option<&'a Value> {
        tree::find(self.value, &[key])
    }

    fn path_of(&self, key: &str) -> String {
        [self.path.as_str(), &shortened(key, LONGEST_KEY_SHOWN)].join(if self.path.is_empty() || key.is_empty() {
            ""
        } else {
            "."
        })
    }
}

/// A list in TOML's or JSON's form, as a variable has to spell it.
fn without_brackets(text: &str) -> Option<String> {
    let within = |open, close| text.trim().strip_prefix(open)?.strip_suffix(close);
    let inner = within('[', ']').or_else(|| within('{', '}'))?;
    Some(inner.replace(['"', '\'', ' '], "")).filter(|bare| !bare.is_empty())
}
