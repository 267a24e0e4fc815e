//! `read_only` and `[[listener.NAME.rule]]`.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use super::keys::Section;
use super::parse::{self, Parsed, boolean, joined, ranges};
use super::table::Table;
use crate::engine::Ranges;
use crate::engine::access::{ADDRESSED_FUNCTIONS, Access, Functions, Rule};

#[derive(PartialEq)]
enum Function {
    Read,
    Write,
    Codes(Vec<RangeInclusive<u32>>),
}

pub fn access(listener: &Table) -> Access {
    Access {
        read_only: listener.get("read_only", boolean).unwrap_or(false),
        rules: tables(listener).iter().map(|table| rule(table, listener)).collect(),
    }
}

fn tables<'a>(listener: &Table<'a>) -> Vec<Table<'a>> {
    let header = format!("[[{}.rule]], with double brackets", listener.path);
    let Some(parent) = listener.table("rule", &header) else { return Vec::new() };
    let keys = parent.keys();
    let numbers: Vec<_> = (1..=keys.len()).map(|number| number.to_string()).collect();
    // A variable that counts from 0 or skips a number was meant for another rule than the one that it would make.
    let expected: HashSet<&str> = numbers.iter().map(String::as_str).collect();
    match keys.iter().find(|key| !expected.contains(*key)) {
        Some(key) if key.parse::<u32>().is_ok() => {
            parent.reject(key, "rules are numbered 1, 2, 3 with no gap, those of the file first");
        }
        Some(key) => parent.reject(key, format!("start each rule with {header}; in a variable, with RULE__1__")),
        None if keys.is_empty() => parent.reject("", format!("this is empty; remove it, or add {header}")),
        None => {}
    }
    numbers.iter().filter_map(|number| Some(parent.table(number, &header)?.with_keys_of(Section::Rule))).collect()
}

fn rule(table: &Table, listener: &Table) -> Rule {
    // There is no default, so that half a rule never allows everything.
    if !table.has("functions") {
        table.reject("functions", "this is missing; say what the rule allows: \"read\", \"write\" or function codes");
    }
    if table.has("roles") && !listener.has("tls") {
        table.reject("roles", "a role comes from a client's certificate; give the listener tls, or use clients");
    }
    if listener.has("device") {
        table.forbid(&["clients"], "the master on a serial port has no network address");
    }
    let rule = Rule {
        clients: table.list("clients", parse::network),
        roles: table.list("roles", parse::label),
        units: table.list("units", ranges(0..=255)).map(joined),
        functions: functions(table.list("functions", function).unwrap_or_default()),
        addresses: table.list("addresses", ranges(0..=65_535)).map(joined),
    };
    let unaddressed: Ranges = rule.functions.codes.bytes().filter(|code| !ADDRESSED_FUNCTIONS.contains(code)).collect();
    if rule.addresses.is_some() && !unaddressed.is_empty() {
        let fix = "allow it in a rule without addresses";
        table.reject("functions", format!("function {unaddressed} names no coils or registers; {fix}"));
    }
    rule
}

fn function(text: &str) -> Parsed<Function> {
    match text.to_ascii_lowercase().as_str() {
        "read" => Ok(Function::Read),
        "write" => Ok(Function::Write),
        _ => ranges(1..=127)(text)
            .map(Function::Codes)
            .map_err(|_| format!("{text:?} is not \"read\", \"write\", or a function code or range from 1 to 127")),
    }
}

fn functions(items: Vec<Function>) -> Functions {
    let (read, write) = (items.contains(&Function::Read), items.contains(&Function::Write));
    let codes = items.into_iter().flat_map(|item| if let Function::Codes(codes) = item { codes } else { Vec::new() });
    Functions { read, write, codes: codes.collect() }
}
