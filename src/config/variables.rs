//! `MODGATE_BUS__LINE1__BAUD=9600` sets `baud` in `[bus.line1]`.

use std::ffi::OsString;

use config::Value;

use super::error::Mistakes;
use super::tree::{self, Setting, normalized};

const PREFIX: &str = "MODGATE_";
const SEPARATOR: &str = "__";
/// More than any key has, and few enough for the merge, which recurses.
const MOST_PARTS: usize = 8;

/// What the variables set, with names spelled as the file spells them.
pub fn settings(mut variables: Vec<(OsString, OsString)>, file: &Value, mistakes: &Mistakes) -> Vec<Setting> {
    variables.sort();
    let mut settings: Vec<Setting> = Vec::new();
    for (name, value) in variables {
        let location = name.to_string_lossy().into_owned();
        // Kubernetes sets MODGATE_PORT and the like for a service named modgate.
        if !location.to_ascii_uppercase().starts_with(PREFIX) || !location.contains(SEPARATOR) {
            continue;
        }
        let clash = |path: &[String]| {
            settings.iter().find(|other| other.path.starts_with(path) || path.starts_with(&other.path))
        };
        let setting =
            path(&location[PREFIX.len()..], file).and_then(|path| match (clash(&path), value.into_string()) {
                (Some(other), _) => Err(format!("{} sets the same key; keep one of the two", other.location)),
                (None, Err(_)) => Err("its value is not UTF-8; set it again".into()),
                (None, Ok(text)) => Ok(Setting { path, text: unquoted(&text).into(), location: location.clone() }),
            });
        match setting {
            Ok(setting) => settings.push(setting),
            Err(message) => mistakes.add(&location, "", message),
        }
    }
    settings
}

fn path(name: &str, file: &Value) -> Result<Vec<String>, String> {
    let parts: Vec<_> = name.split(SEPARATOR).map(normalized).collect();
    let is_word =
        |part: &String| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if parts.len() > MOST_PARTS || !parts.iter().all(is_word) || name.starts_with('_') {
        return Err("this names no key; put one underscore after MODGATE and two between the parts, as in \
                    MODGATE_BUS__LINE1__BAUD"
            .into());
    }
    let mut table = Some(file);
    let spelled = parts.into_iter().map(|part| {
        let known = table.and_then(|table| tree::entries(table).into_iter().find(|(key, _)| normalized(key) == part));
        table = known.map(|(_, value)| value);
        known.map_or(part, |(key, _)| key.to_owned())
    });
    Ok(spelled.collect())
}

/// Docker's `--env-file` passes on the quotes that a shell would remove.
fn unquoted(text: &str) -> &str {
    let text = text.trim();
    let within = |quote| text.strip_prefix(quote)?.strip_suffix(quote).filter(|inner| !inner.contains(quote));
    within('"').or_else(|| within('\'')).unwrap_or(text)
}
