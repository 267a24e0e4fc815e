//! `modgate reload`: sends SIGHUP and waits for the outcome, so that `systemctl reload` can fail.
//!
//! The daemon leaves the outcome in a file in its runtime directory: empty, or the mistakes.

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, fs, io};

use rustix::process::{Pid, Signal, kill_process};
use tracing::warn;

use super::Failure;

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[command(after_help = "Example, in a systemd unit that has RuntimeDirectory=:
  ExecReload=/usr/bin/modgate reload --pid $MAINPID

The daemon and this command must have the same RUNTIME_DIRECTORY. Without one, send SIGHUP and read the log.")]
pub struct Args {
    /// The daemon's process id
    #[arg(long, value_parser = clap::value_parser!(i32).range(1..))]
    pid: i32,
}

pub fn run(&Args { pid }: &Args) -> Result<(), Failure> {
    let path = result_file().ok_or_else(|| {
        Failure::usage(format!(
            "RUNTIME_DIRECTORY is not set, so the daemon has nowhere to leave its answer. Use `systemctl reload \
             modgate`, or `kill -HUP {pid}` and read the log"
        ))
    })?;
    if let Some(error) = fs::remove_file(&path).err().filter(|error| error.kind() != io::ErrorKind::NotFound) {
        return Err(Failure::Runtime(format!(
            "cannot remove {}: {error}; run this as the daemon's user",
            path.display()
        )));
    }
    let signalled = Pid::from_raw(pid).map_or(Err(rustix::io::Errno::SRCH), |pid| kill_process(pid, Signal::HUP));
    signalled.map_err(|error| Failure::Runtime(format!("cannot signal process {pid}: {error}; check --pid")))?;
    let end = Instant::now() + TIMEOUT;
    while Instant::now() < end {
        match fs::read_to_string(&path) {
            Ok(mistakes) if mistakes.is_empty() => return Ok(()),
            Ok(mistakes) => return Err(Failure::Usage(format!("{mistakes}\nThe old configuration stays in force."))),
            Err(_) => std::thread::sleep(Duration::from_millis(20)),
        }
    }
    let (seconds, path) = (TIMEOUT.as_secs(), path.display());
    Err(Failure::Runtime(format!("process {pid} left no answer in {path} within {seconds} s; see its log")))
}

pub fn write_result(result: &Result<(), String>) {
    let Some(path) = result_file() else { return };
    let draft = path.with_extension("new");
    let written = fs::write(&draft, result.as_ref().err().map_or("", String::as_str));
    if let Err(error) = written.and_then(|()| fs::rename(&draft, &path)) {
        warn!("cannot write {}: {error}; `modgate reload` will not learn the outcome", path.display());
    }
}

fn result_file() -> Option<PathBuf> {
    Some(env::split_paths(&env::var_os("RUNTIME_DIRECTORY")?).next()?.join("reload-result"))
}
