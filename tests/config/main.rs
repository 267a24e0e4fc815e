//! The configuration: its sources, its mistakes, the routes and rules that it makes, and the commands that read it.
#![allow(clippy::unwrap_used)]

mod access;
mod bounds;
mod commands;
mod files;
mod guides;
mod import;
mod layers;
mod links;
mod listening;
mod markdown;
mod mistakes;
mod quirks;
mod read_ahead;
mod routing;
#[path = "../support/mod.rs"]
mod support;
mod typed;
mod values;

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use modgate::config::{Config, Error, Flags, Sources};

const LISTENER: &str = "[listener.plant]\nbind = '127.0.0.1:5020'\n";
const BUS: &str = "[bus.line1]\ndevice = '/dev/modgate-test'\n";

/// One listener and one bus, each followed by these lines.
fn toml(listener: &str, bus: &str) -> String {
    format!("{LISTENER}{listener}\n{BUS}{bus}\n")
}

fn valid(text: &str) -> Config {
    Config::from_toml(text).unwrap_or_else(|error| panic!("{error}\nin:\n{text}"))
}

/// Asserts that there is exactly one mistake, and that its message has these words.
#[track_caller]
fn assert_mistake(result: Result<Config, Error>, words: &str) {
    let Err(error) = result else { panic!("accepted, but expected: {words}") };
    let message = error.to_string();
    assert!(message.contains(words) && !message.contains('\n'), "expected only {words:?}, got: {message}");
}

#[track_caller]
fn assert_rejects(text: &str, words: &str) {
    assert_mistake(Config::from_toml(text), words);
}

fn load(file: impl AsRef<[u8]>, variables: &[(&str, &str)], flags: Flags) -> Result<Config, Error> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("modgate.toml");
    std::fs::write(&path, file).unwrap();
    Sources { file: Some(path), flags }.load_with(variables.iter().copied())
}

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

struct Output {
    status: i32,
    stdout: String,
    stderr: String,
}

fn modgate(folder: &Path, arguments: &[&str], variables: &[(&str, &str)]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_modgate"));
    let output =
        command.current_dir(folder).args(arguments).env_clear().envs(variables.iter().copied()).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Output { status: output.status.code().unwrap(), stdout: text(output.stdout), stderr: text(output.stderr) }
}
