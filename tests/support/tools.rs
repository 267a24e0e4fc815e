//! Programs that others wrote, which a machine with only Rust lacks.

use std::io::Write;
use std::process::{Command, Stdio};

/// Whether the calling test can run. If a tool is missing it says so, and fails where `CI` is set.
///
/// A tool is a program on the `PATH`, a file given by its absolute path, or `pymodbus`.
#[track_caller]
#[must_use]
pub fn present(tools: &[&str]) -> bool {
    let missing: Vec<_> = tools.iter().copied().filter(|tool| !is_installed(tool)).collect();
    if !missing.is_empty() {
        let reason = format!("it needs {}, which .ci/run installs", missing.join(" and "));
        assert!(std::env::var_os("CI").is_none(), "CI leaves no test out, and {reason}");
        leave_out(&reason);
    }
    missing.is_empty()
}

/// Tells the person who runs the tests that the calling one did nothing.
pub fn leave_out(reason: &str) {
    let thread = std::thread::current();
    // The test runner swallows what `eprintln!` prints in a test that passes.
    let notice = format!("LEFT OUT {}: {reason}\n", thread.name().unwrap_or("a test"));
    std::io::stderr().write_all(notice.as_bytes()).unwrap();
}

fn is_installed(tool: &str) -> bool {
    if tool == "pymodbus" {
        let import = Command::new("python3").args(["-c", "import pymodbus, serial"]).stderr(Stdio::null()).status();
        return import.is_ok_and(|status| status.success());
    }
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).any(|folder| folder.join(tool).is_file())
}
