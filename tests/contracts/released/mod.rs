//! What users of a release rely on. Additions pass; a removal, a new name or a new type fails.
//!
//! `fixtures/` holds the configuration files of 0.1.0 with what it printed for them, and the names up to 0.2.0.
//! Never edit a fixture to make a test pass. On the day of a release, `RECORD_RELEASE=1 cargo test --test contracts`
//! adds the new names to the lists, and removes none.

mod commands;
mod config;
mod daemon;
mod names;
mod tools;

use std::path::{Path, PathBuf};

fn fixture(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/contracts/released/fixtures").join(path)
}
