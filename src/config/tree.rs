//! The tree in which the `config` crate merges the file, the variables and the flags.

use config::{ConfigError, Map, Source, Value, ValueKind};

use super::Error;

/// One value that a variable or a flag gives.
#[derive(Clone, Debug)]
pub struct Setting {
    pub path: Vec<String>,
    pub text: String,
    /// The name of the variable or flag.
    pub location: String,
}

/// Lays the settings over a tree. The crate's builder would do so too, but forgets the line of each table's header.
pub fn overlay(tree: &mut Value, settings: &[Setting]) -> Result<(), Error> {
    settings.iter().try_for_each(|setting| setting.collect_to(tree)).map_err(|error| Error::new("", error.to_string()))
}

pub fn empty() -> Value {
    Value::new(None, ValueKind::Table(Map::new()))
}

/// The entries of a table, in the order of their keys. Other values have none.
pub fn entries(value: &Value) -> Vec<(&str, &Value)> {
    let ValueKind::Table(table) = &value.kind else { return Vec::new() };
    let mut entries: Vec<_> = table.iter().map(|(key, value)| (key.as_str(), value)).collect();
    entries.sort_by_key(|(key, _)| *key);
    entries
}

/// A value's text, or that of each item of a list.
pub fn texts(value: &Value) -> impl Iterator<Item = &str> {
    let items = if let ValueKind::Array(items) = &value.kind { &items[..] } else { std::slice::from_ref(value) };
    items.iter().filter_map(|item| if let ValueKind::String(text) = &item.kind { Some(text.trim()) } else { None })
}

pub fn find<'a>(value: &'a Value, path: &[&str]) -> Option<&'a Value> {
    path.iter().try_fold(value, |value, key| match &value.kind {
        ValueKind::Table(table) => table.get(*key),
        _ => None,
    })
}

/// Where a value was written. A table that only variables or flags fill has the location of one of them.
pub fn location(value: &Value) -> &str {
    value.origin().or_else(|| entries(value).first().map(|(_, first)| location(first))).unwrap_or_default()
}

/// A name as a variable can spell it, in lower case: `Line-1` becomes `line_1`.
pub fn normalized(name: &str) -> String {
    name.to_ascii_lowercase().replace('-', "_")
}

impl Source for Setting {
    fn clone_into_box(&self) -> Box<dyn Source + Send + Sync> {
        Box::new(self.clone())
    }

    fn collect(&self) -> Result<Map<String, Value>, ConfigError> {
        let leaf = Value::new(Some(&self.location), self.text.as_str());
        self.path.iter().rfold(leaf, |inner, key| Value::new(None, Map::from([(key.clone(), inner)]))).into_table()
    }
}
