//! `modgate ports`: the serial ports of this machine, and whether this user may open them.

use std::path::Path;

use serde::Serialize;

use super::Failure;
use super::output::{columns, json, print};
use super::tools::{PortInfo, inventory};
use crate::config::text::Printable;
use crate::link;

const EXAMPLES: &str = "\
Examples:
  modgate ports
  modgate ports --json | jq -r '.[] | select(.may_open) | .device'";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print an array of objects
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Entry {
    #[serde(flatten)]
    port: PortInfo,
    may_open: bool,
    /// Why not, and the fix.
    problem: Option<String>,
    in_use_by: Option<String>,
}

pub fn run(args: &Args) -> Result<(), Failure> {
    let entry = |port: PortInfo| {
        let problem = link::access_problem(&port.device);
        Entry { may_open: problem.is_none(), problem, in_use_by: link::lock_holder(&port.device), port }
    };
    let entries: Vec<Entry> = inventory(Path::new("/")).into_iter().map(entry).collect();
    if entries.is_empty() {
        eprintln!(
            "There are no serial ports. Plug an adapter in (`sudo dmesg` shows whether the kernel took it), or try \
             `modgate simulate`."
        );
    }
    print(&if args.json { json(&entries)? } else { entries.iter().map(describe).collect::<Vec<_>>().join("\n") })
}

fn describe(Entry { port, problem, in_use_by, .. }: &Entry) -> String {
    let console = "the kernel's console; take it out of console= on the kernel's command line, and stop its getty";
    let facts = port.stable_names.iter().map(|name| ("stable name", Some(name.display().to_string()))).chain([
        ("adapter", port.adapter.clone()),
        ("USB id", port.usb_id.clone()),
        ("serial number", port.serial_number.clone()),
        ("driver", port.driver.clone()),
        ("may open", Some(problem.as_ref().map_or("yes".to_owned(), |problem| format!("no: {problem}")))),
        ("in use by", in_use_by.clone().or_else(|| port.is_console.then(|| console.to_owned()))),
    ]);
    let rows: Vec<_> =
        facts.filter_map(|(name, fact)| Some(vec![format!("  {name}"), Printable(fact?).to_string()])).collect();
    format!("{}\n{}", Printable(port.device.display()), columns(&rows))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_released_json_field_is_kept() {
        let port = PortInfo {
            device: "/dev/ttyS0".into(),
            stable_names: Vec::new(),
            adapter: None,
            usb_id: None,
            serial_number: None,
            driver: None,
            is_console: false,
        };
        let entry = serde_json::to_value(Entry { port, may_open: true, problem: None, in_use_by: None }).unwrap();
        for field in include_str!("../../tests/contracts/released/fixtures/names/ports.txt").lines() {
            assert!(entry.get(field).is_some(), "no {field} in {entry}");
        }
    }
}
