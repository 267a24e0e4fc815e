//! Lists of public names, one on each line, and their comparison with a release's.

use std::collections::BTreeSet;

use serde_json::Value;

use super::fixture;

/// JSON fields whose value is a fixed word that programs match on.
const KEYWORD_FIELDS: [&str; 9] = ["event", "finding", "framing", "health", "kind", "level", "result", "table", "type"];
/// Metric labels of the same sort.
const KEYWORD_LABELS: [&str; 4] = ["kind", "le", "reason", "result"];

#[derive(Default)]
pub struct Names(BTreeSet<String>);

impl Names {
    pub fn add(&mut self, name: String) {
        self.0.insert(name);
    }

    /// Adds each field of each document in the text with its type, as in `.buses[].up boolean`.
    #[track_caller]
    pub fn add_json(&mut self, text: &str) {
        for document in serde_json::Deserializer::from_str(text).into_iter() {
            self.add_value("", &document.unwrap_or_else(|error| panic!("{error} in:\n{text}")));
        }
    }

    /// Adds each family of a scrape with its type, and each series with each of its labels.
    pub fn add_metrics(&mut self, scrape: &str) {
        for line in scrape.lines() {
            if let Some(family) = line.strip_prefix("# TYPE ") {
                self.add(family.to_owned());
            } else if !line.starts_with('#')
                && let Some((series, rest)) = line.split_once('{')
            {
                let (labels, _value) = rest.rsplit_once('}').unwrap();
                for (label, value) in labels.split(',').map(|pair| pair.split_once('=').unwrap()) {
                    if KEYWORD_LABELS.contains(&label) {
                        self.add(format!("{series} {{{label}={value}}}"));
                    } else {
                        self.add(format!("{series} {{{label}}}"));
                    }
                }
            }
        }
    }

    /// Fails unless all of the list `fixtures/names/LIST.txt` is here.
    #[track_caller]
    pub fn assert_includes_released(&self, list: &str) {
        let file = fixture(&format!("names/{list}.txt"));
        let released = std::fs::read_to_string(&file).unwrap_or_else(|error| panic!("{}: {error}", file.display()));
        let missing = self.missing_from(&released);
        assert!(missing.is_empty(), "released in {list}.txt, and now missing:\n{}", missing.join("\n"));
        if std::env::var_os("RECORD_RELEASE").is_some() {
            std::fs::write(&file, self.0.iter().map(|name| format!("{name}\n")).collect::<String>()).unwrap();
        } else {
            assert!(!released.is_empty(), "{list}.txt is empty");
        }
    }

    fn missing_from<'a>(&self, released: &'a str) -> Vec<&'a str> {
        released.lines().filter(|name| !self.0.contains(*name)).collect()
    }

    fn add_value(&mut self, path: &str, value: &Value) {
        let is_keyword = path.rsplit('.').next().is_some_and(|field| KEYWORD_FIELDS.contains(&field));
        match value {
            Value::Object(fields) => {
                for (name, field) in fields {
                    self.add_value(&format!("{path}.{name}"), field);
                }
            }
            Value::Array(items) => {
                self.add(format!("{path}[] array"));
                for item in items {
                    self.add_value(&format!("{path}[]"), item);
                }
            }
            Value::String(word) if is_keyword => self.add(format!("{path} {word:?}")),
            Value::String(_) => self.add(format!("{path} string")),
            Value::Number(number) if number.is_f64() => self.add(format!("{path} float")),
            Value::Number(_) => self.add(format!("{path} integer")),
            Value::Bool(_) => self.add(format!("{path} boolean")),
            Value::Null => self.add(format!("{path} null")),
        }
    }
}

#[test]
fn an_addition_passes_and_a_new_name_or_type_does_not() {
    let missing = |json: &str| {
        let mut names = Names::default();
        names.add_json(json);
        names.missing_from(".buses[].up boolean\n.event \"reply\"").len()
    };
    assert_eq!(missing(r#"{"buses": [{"up": true, "new": 1}], "event": "reply"}"#), 0);
    assert_eq!(missing(r#"{"buses": [{"is_up": true}], "event": "reply"}"#), 1);
    assert_eq!(missing(r#"{"buses": [{"up": 1}], "event": "answer"}"#), 2);
}
