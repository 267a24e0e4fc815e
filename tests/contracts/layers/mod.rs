//! Who may import whom in `src/`. Unit tests are exempt.

mod resolve;
mod source;

use std::collections::BTreeSet;
use std::path::Path;

use self::resolve::{Crate, Target};

/// A layer may use those before it.
const LAYERS: [&str; 9] = ["protocol", "engine", "config", "gateway", "link", "observe", "daemon", "sim", "cli"];
/// These take bytes and the time as arguments, so that the simulation can run them.
const PURE_LAYERS: [&str; 3] = ["protocol", "engine", "gateway"];
/// All that a pure layer may use of other crates.
const PURE_DEPENDENCIES: [&str; 7] =
    ["bytes", "crc", "ipnet", "serde", "thiserror", "tokio_modbus::ExceptionCode", "tokio_modbus::FunctionCode"];
/// The parts of the standard library that do I/O or read a clock.
const IMPURE_STD: [&str; 23] = [
    "std::env",
    "std::fs",
    "std::io::stderr",
    "std::io::stdin",
    "std::io::stdout",
    "std::net::TcpListener",
    "std::net::TcpStream",
    "std::net::ToSocketAddrs",
    "std::net::UdpSocket",
    "std::os",
    "std::process",
    "std::thread",
    "std::time::Instant::elapsed",
    "std::time::Instant::now",
    "std::time::SystemTime::now",
    ".canonicalize",
    ".elapsed",
    ".exists",
    "dbg!",
    "eprint!",
    "eprintln!",
    "print!",
    "println!",
];

fn modgate() -> Crate {
    Crate::read(Path::new(env!("CARGO_MANIFEST_DIR")))
}

fn upward_imports(code: &Crate) -> BTreeSet<String> {
    let rank = |file: &str| {
        let rank = LAYERS.iter().position(|layer| *layer == layer_of(file));
        rank.unwrap_or_else(|| panic!("{file} is in no layer; give its folder a place in LAYERS"))
    };
    let imports = code.imports().into_iter();
    imports.filter(|(from, to)| rank(from) < rank(to)).map(|(from, to)| format!("{from} imports {to}")).collect()
}

fn impure_uses(code: &Crate) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for (file, target) in code.uses() {
        let Target::Outside(path) = target else { continue };
        let is_within = |prefix: &&str| format!("{path}::").starts_with(&format!("{prefix}::"));
        let is_impure = if code.is_dependency(&path) {
            !PURE_DEPENDENCIES.iter().any(is_within)
        } else {
            IMPURE_STD.iter().any(is_within)
        };
        if is_impure && PURE_LAYERS.contains(&layer_of(file)) {
            found.insert(format!("{file} uses {path}"));
        }
    }
    found
}

fn mutual_imports(code: &Crate) -> BTreeSet<String> {
    let imports = code.imports();
    let mutual = imports.iter().filter(|(a, b)| a < b && imports.contains(&(b, a)));
    let unrelated = mutual.filter(|(a, b)| !is_inside(a, b) && !is_inside(b, a));
    unrelated.map(|(a, b)| format!("{a} and {b} import each other")).collect()
}

fn layer_of(file: &str) -> &str {
    file.split(['/', '.']).next().unwrap()
}

fn is_inside(child: &str, parent: &str) -> bool {
    source::module_of(child).starts_with(&source::module_of(parent))
}

#[track_caller]
fn assert_none(found: BTreeSet<String>, advice: &str) {
    assert!(found.is_empty(), "{advice}:\n{}", Vec::from_iter(found).join("\n"));
}

#[test]
fn a_layer_imports_only_those_before_it() {
    assert_none(upward_imports(&modgate()), "move what both need into the earlier layer");
}

#[test]
fn the_pure_layers_use_no_io_no_runtime_and_no_clock() {
    assert_none(impure_uses(&modgate()), "take the bytes or the time as an argument, and return an action");
}

#[test]
fn no_two_files_import_each_other_apart_from_a_module_and_its_children() {
    assert_none(mutual_imports(&modgate()), "move what both need into a file of its own");
}

#[test]
fn each_kind_of_breach_is_found_however_it_is_spelled() {
    let files = [
        ("engine/mod.rs", "mod a; mod b; mod c; pub use self::a::{A as First}; pub use b::*; struct Shared;"),
        ("engine/a.rs", "use super::{B, Shared}; use std::time::{self, Instant}; fn f() { time::Instant::now(); }"),
        ("engine/b.rs", "pub struct B; fn f() { format!(\"{}\", crate::engine::First::new(start.elapsed())); }"),
        ("engine/c.rs", "use crate::link::Port; #[cfg(test)] mod tests { use std::fs; } // tokio::spawn"),
        ("link/mod.rs", "pub use tokio::net::TcpStream; pub struct Port;"),
        ("protocol.rs", "fn f() { tokio::spawn(g()); println!(\"std::fs::read\"); }"),
    ];
    let code = Crate::new(files.map(|(file, text)| (file.to_owned(), text.to_owned())), vec!["tokio".to_owned()]);
    assert_eq!(Vec::from_iter(upward_imports(&code)), ["engine/c.rs imports link/mod.rs"]);
    assert_eq!(Vec::from_iter(mutual_imports(&code)), ["engine/a.rs and engine/b.rs import each other"]);
    assert_eq!(
        Vec::from_iter(impure_uses(&code)),
        [
            "engine/a.rs uses std::time::Instant::now",
            "engine/b.rs uses .elapsed",
            "protocol.rs uses println!",
            "protocol.rs uses tokio::spawn",
        ]
    );
}

#[test]
fn the_real_sources_are_read() {
    let code = modgate();
    assert!(code.is_dependency("tokio_modbus::Response"));
    assert!(code.imports().iter().any(|(from, to)| layer_of(from) == "daemon" && layer_of(to) == "link"));
}
