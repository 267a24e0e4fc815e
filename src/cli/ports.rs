//! `modgate ports`: the serial ports of this machine, and whether this user may open them.

use std::collections::HashMap;
use std::path::Path;

use serde::Serialize;

use super::Failure;
use super::output::{columns, json, print};
use super::tools::{PortInfo, inventory};
use crate::config::text::Printable;
use crate::link::{self, OtherUsers, PortId};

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
    let ports = inventory(Path::new("/"));
    let ids: Vec<PortId> = ports.iter().filter_map(|port| PortId::of(&port.device)).collect();
    let users: HashMap<PortId, OtherUsers> = ids.iter().copied().zip(link::other_users(&ids)).collect();
    let entry = |port: PortInfo| {
        let users = PortId::of(&port.device).and_then(|id| users.get(&id));
        let in_use_by = in_use_by(link::lock_holder(&port.device), users);
        let problem = link::access_problem(&port.device);
        Entry { may_open: problem.is_none(), problem, in_use_by, port }
    };
    let entries: Vec<Entry> = ports.into_iter().map(entry).collect();
    if users.values().any(|users| users.may_be_more) {
        eprintln!("Some programs that use a port may be hidden from here. `sudo modgate ports` on the host sees all.");
    }
    if entries.is_empty() {
        eprintln!(
            "There are no serial ports. Plug an adapter in (`sudo dmesg` shows whether the kernel took it), or try \
             `modgate simulate`."
        );
    }
    print(&if args.json { json(&entries)? } else { entries.iter().map(describe).collect::<Vec<_>>().join("\n") })
}

/// The holder of a lock shows even where its open files do not.
fn in_use_by(lock_holder: Option<String>, users: Option<&OtherUsers>) -> Option<String> {
    let mut processes = users.map(|users| users.processes.clone()).unwrap_or_default();
    if let Some(holder) = lock_holder.filter(|holder| !processes.contains(holder)) {
        processes.insert(0, holder);
    }
    (!processes.is_empty()).then(|| processes.join(", "))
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
    fn each_user_of_a_port_is_named_once_with_or_without_a_lock() {
        let users = OtherUsers { processes: vec!["mbusd".into(), "picocom".into()], may_be_more: false };
        assert_eq!(in_use_by(Some("picocom".into()), Some(&users)).unwrap(), "mbusd, picocom");
        assert_eq!(in_use_by(Some("process 7".into()), Some(&users)).unwrap(), "process 7, mbusd, picocom");
        assert_eq!(in_use_by(None, Some(&OtherUsers::default())), None);
    }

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
