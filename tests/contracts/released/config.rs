//! Configuration files, variables and flags. Beside each input, a `.check` file has what `modgate check` printed.

use std::path::Path;
use std::process::Command;

use super::fixture;
use crate::support::{modgate, run};

#[track_caller]
fn assert_check_prints(command: &mut Command, released: &Path) {
    let printed = run(command).with_status(0).stdout;
    let mut lines = printed.lines().map(single_spaced);
    for wanted in std::fs::read_to_string(released).unwrap().lines().map(single_spaced) {
        let is_kept = lines.any(|line| is_same_or_extended(&line, &wanted));
        assert!(is_kept, "{} has {wanted:?}, which is missing or out of order in:\n{printed}", released.display());
    }
}

/// A new row may widen the columns.
fn single_spaced(line: &str) -> String {
    line.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// A line may gain further clauses at its end.
fn is_same_or_extended(line: &str, released: &str) -> bool {
    line.strip_prefix(released).is_some_and(|rest| rest.is_empty() || rest.starts_with([',', ';']))
}

#[test]
fn every_file_and_key_keeps_its_meaning() {
    let paths = std::fs::read_dir(fixture("config")).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = paths.filter(|path| path.extension().is_some_and(|ending| ending == "toml")).collect();
    assert!(files.len() >= 8, "release 0.1.0 alone has 8 files: {files:?}");
    for file in files {
        assert_check_prints(modgate().args(["check", "--config"]).arg(&file), &file.with_extension("check"));
    }
}

#[test]
fn variables_keep_their_meaning() {
    let text = std::fs::read_to_string(fixture("config/variables.env")).unwrap();
    let mut check = modgate();
    check.envs(text.lines().map(|line| line.split_once('=').unwrap()));
    check.args(["check", "--config"]).arg(fixture("config/modgate.toml"));
    assert_check_prints(&mut check, &fixture("config/variables.check"));
}

#[test]
fn flags_keep_their_meaning() {
    let flags = std::fs::read_to_string(fixture("config/flags.txt")).unwrap();
    assert_check_prints(modgate().arg("check").args(flags.split_whitespace()), &fixture("config/flags.check"));
}

#[test]
fn an_mbusd_file_with_every_key_is_imported_with_the_same_meaning() {
    let imported = run(modgate().arg("import-mbusd").arg(fixture("config/mbusd.conf"))).with_status(0).stdout;
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, imported).unwrap();
    assert_check_prints(modgate().args(["check", "--config"]).arg(file.path()), &fixture("config/mbusd.check"));
}
