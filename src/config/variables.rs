//! `MODGATE_BUS__LINE1__BAUD=9600` sets `baud` in `[bus.line1]`.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;

use config::Value;

use super::error::Mistakes;
use super::text::shortened;
use super::tree::{self, Setting, normalized};
use super::warnings;

const PREFIX: &str = "MODGATE_";
const SEPARATOR: &str = "__";
/// More than any key has, and few enough for the merge, which recurses.
const MOST_PARTS: usize = 8;

/// How the file spells its keys. A table is looked through once, however many variables lead into it.
struct Spellings<'a> {
    file: &'a Value,
    /// By the table's path, and then by the normalized key.
    tables: HashMap<Vec<String>, HashMap<String, &'a str>>,
}

/// What the variables set, with names spelled as the file spells them.
pub fn settings(mut variables: Vec<(OsString, OsString)>, file: &Value, mistakes: &Mistakes) -> Vec<Setting> {
    variables.sort();
    let mut settings: Vec<Setting> = Vec::new();
    // The variable that sets each path.
    let mut taken = BTreeMap::new();
    let mut spellings = Spellings { file, tables: HashMap::new() };
    for (name, value) in variables {
        let location = name.to_string_lossy().into_owned();
        if !location.to_ascii_uppercase().starts_with(PREFIX) {
            continue;
        } else if !location.contains(SEPARATOR) {
            if let Some(warning) = warnings::of_variable(&normalized(&shortened(&location[PREFIX.len()..], 256))) {
                mistakes.warn(&location, "", &warning);
            }
            continue;
        }
        let setting = path(&location[PREFIX.len()..], &mut spellings).and_then(|path| {
            match (clash(&taken, &path), value.into_string()) {
                (Some(other), _) => Err(format!("{other} sets the same key; keep one of the two")),
                (None, Err(_)) => Err("its value is not UTF-8; set it again".into()),
                (None, Ok(text)) => Ok(Setting { path, text: unquoted(&text).into(), location: location.clone() }),
            }
        });
        match setting {
            Ok(setting) => {
                taken.insert(setting.path.clone(), location);
                settings.push(setting);
            }
            Err(message) => mistakes.add(&location, "", message),
        }
    }
    settings
}

/// The variable that sets this path, a table above it or a key below it.
fn clash<'a>(taken: &'a BTreeMap<Vec<String>, String>, path: &[String]) -> Option<&'a String> {
    let above = (1..path.len()).find_map(|length| taken.get(&path[..length]));
    let next = taken.range(path.to_vec()..).next();
    above.or(next.filter(|(other, _)| other.starts_with(path)).map(|(_, variable)| variable))
}

fn path(name: &str, spellings: &mut Spellings) -> Result<Vec<String>, String> {
    let parts: Vec<_> = name.split(SEPARATOR).map(normalized).collect();
    let is_word =
        |part: &String| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if parts.len() > MOST_PARTS || !parts.iter().all(is_word) || name.starts_with('_') {
        return Err("this names no key; put one underscore after MODGATE and two between the parts, as in \
                    MODGATE_BUS__LINE1__BAUD"
            .into());
    }
    let mut path = Vec::new();
    for part in parts {
        let spelled = spellings.key(&path, &part).map_or(part, str::to_owned);
        path.push(spelled);
    }
    Ok(path)
}

impl<'a> Spellings<'a> {
    fn key(&mut self, table: &[String], normalized_key: &str) -> Option<&'a str> {
        let value = tree::find(self.file, &table.iter().map(String::as_str).collect::<Vec<_>>())?;
        // In reverse, so that the first of two like keys wins.
        let index = || tree::entries(value).into_iter().rev().map(|(key, _)| (normalized(key), key)).collect();
        self.tables.entry(table.to_vec()).or_insert_with(index).get(normalized_key).copied()
    }
}

/// Docker's `--env-file` passes on the quotes that a shell would remove.
fn unquoted(text: &str) -> &str {
    let text = text.trim();
    let within = |quote| text.strip_prefix(quote)?.strip_suffix(quote).filter(|inner| !inner.contains(quote));
    within('"').or_else(|| within('\'')).unwrap_or(text)
}
