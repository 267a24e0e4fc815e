//! TOML, read into a tree whose values know their line.

use config::{Map, Value, ValueKind};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{Error, Mistakes};

const LEGACY: &str = "is in a legacy code page; save the file as UTF-8";

struct Document<'a> {
    name: &'a str,
    text: &'a str,
    line_starts: Vec<usize>,
    mistakes: Mistakes,
}

pub fn parse(name: &str, text: &str) -> Result<Value, Error> {
    let line_starts = [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
    let document = Document { name, text, line_starts, mistakes: Mistakes::default() };
    let (root, errors) = DeTable::parse_recoverable(text);
    if let Some(language) = other_language(text).filter(|_| !errors.is_empty()) {
        let example = "[bus.line1] on a line of its own, and then device = \"/dev/ttyUSB0\"";
        let fix = format!("write each table as {example}. `modgate scan --print-config` writes a whole file");
        return Err(Error::new(name, format!("this is {language}, and modgate reads TOML; {fix}")));
    }
    document.report(&errors);
    document.mistakes.check()?;
    let tree = Value::new(Some(&name.to_owned()), document.table(root.get_ref()));
    document.mistakes.check().map(|()| tree)
}

impl Document<'_> {
    fn table(&self, table: &DeTable<'_>) -> ValueKind {
        let entry = |(key, value): (&Spanned<_>, _)| {
            let name = ToString::to_string(key.get_ref());
            let mut value = self.value(value, key.span().start);
            // Numbered, so that a variable can change or add one rule and leave the others in force.
            if let ("rule", ValueKind::Array(rules)) = (name.as_str(), &mut value.kind) {
                let numbered = rules.drain(..).zip(1..).map(|(rule, number): (_, u32)| (number.to_string(), rule));
                value.kind = ValueKind::Table(numbered.collect::<Map<_, _>>());
            }
            (name, value)
        };
        ValueKind::Table(table.iter().map(entry).collect())
    }

    /// Every scalar becomes text, so that a key is read in one way wherever it was written.
    fn value(&self, value: &Spanned<DeValue<'_>>, at: usize) -> Value {
        let location = self.location(self.line(at));
        let as_written = || self.text.get(value.span()).unwrap_or_default().to_owned();
        let kind = match value.get_ref() {
            DeValue::Table(table) => self.table(table),
            DeValue::Array(items) => {
                ValueKind::Array(items.iter().map(|item| self.value(item, item.span().start)).collect())
            }
            DeValue::String(text) => {
                if text.contains(char::REPLACEMENT_CHARACTER) {
                    self.mistakes.add(&location, "", format!("{text:?} {LEGACY}"));
                }
                text.to_string().into()
            }
            DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
                .map_or_else(|_| as_written(), |number| number.to_string())
                .into(),
            // To TOML, 8E1 without quotes is the number 80.
            DeValue::Float(_) | DeValue::Boolean(_) | DeValue::Datetime(_) => as_written().into(),
        };
        Value::new(Some(&location), kind)
    }

    /// Keeps the first error of each line, since the others follow from it.
    fn report(&self, errors: &[toml::de::Error]) {
        let mut errors: Vec<_> =
            errors.iter().map(|error| (self.line(error.span().map_or(0, |span| span.start)), error)).collect();
        errors.sort_by_key(|(line, _)| *line);
        errors.dedup_by_key(|(line, _)| *line);
        for (line, error) in errors {
            let text = self.text[self.line_starts[line - 1]..].lines().next().unwrap_or_default();
            let shown: String = text.trim().chars().take(80).collect();
            let advice = advice(text, error.message()).unwrap_or_else(|| error.message().to_owned());
            self.mistakes.add(&self.location(line), "", format!("`{shown}` is not TOML: {advice}"));
        }
    }

    fn line(&self, at: usize) -> usize {
        self.line_starts.partition_point(|start| *start <= at)
    }

    fn location(&self, line: usize) -> String {
        format!("{}:{line}", self.name)
    }
}

/// Judged by the first line that is no comment.
fn other_language(text: &str) -> Option<&'static str> {
    let first = text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#'))?;
    let key = first.trim_start_matches("- ").split_once(':').map(|(key, _)| key);
    let is_word = |key: &str| !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    if first.starts_with('{') || first.starts_with("[{") || first == "[" {
        Some("JSON")
    } else {
        (first == "---" || key.is_some_and(is_word)).then_some("YAML")
    }
}

/// The fix for the slips that people make most.
fn advice(line: &str, message: &str) -> Option<String> {
    let code = line.split('#').next()?;
    if message.contains("duplicate key") {
        return Some("it is given twice; keep one".into());
    }
    // In Shift JIS, the second byte of a character can be a backslash.
    if code.contains(char::REPLACEMENT_CHARACTER) {
        return Some(format!("it {LEGACY}"));
    }
    if code.trim_start().starts_with("```") {
        return Some("it is a Markdown fence; remove this line".into());
    }
    if code.contains(['“', '”', '„', '‘', '’']) {
        return Some("it has typographic quotes; use plain ones (\")".into());
    }
    if let Some(odd) = code.chars().find(|c| (c.is_whitespace() || *c == '\u{200b}') && !c.is_ascii()) {
        return Some(format!("it has the invisible character U+{:04X}; type the line again", u32::from(odd)));
    }
    if code.trim_start().starts_with([';', '/']) || code.contains(" ;") || code.contains(" //") {
        return Some("a comment starts with #".into());
    }
    let (key, value) = code.split_once('=').map(|(key, value)| (key.trim(), value.trim()))?;
    let is_bare = !value.is_empty() && !value.contains(['"', '\'', '[', '{', '=']);
    (is_bare && DeValue::parse(value).is_err()).then(|| format!("put the value in quotes: {key} = \"{value}\""))
}
