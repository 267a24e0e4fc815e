//! A configuration that is no plain file, and the thread that reads it.

use std::fs;
use std::path::Path;
use std::process::Command;

use rustix::fs::{CWD, Mode, OFlags, mkfifoat};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::setup::Plant;
use crate::support::pdu::read;
use crate::support::{Gateway, Port, Process, assert_mentions, eventually, modgate};

fn make_fifo(path: &Path) {
    fs::remove_file(path).ok();
    mkfifoat(CWD, path, Mode::RUSR | Mode::WUSR).unwrap();
}

/// Waits until the FIFO has a reader, who then waits for as long as the result is kept.
fn await_reader(fifo: &Path) -> fs::File {
    let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    eventually(|| rustix::fs::open(fifo, flags, Mode::empty()).map_err(|error| error.to_string())).into()
}

#[test]
fn a_pipe_serves_as_the_file() {
    let config = Plant::config(&Port::new(), "", "");
    // The writer pauses halfway, so that the reader finds the pipe empty and still open.
    let (head, tail) = config.split_at(config.len() / 2);
    let writer = r#"printf %s "$1"; sleep 0.1; printf %s "$2""#;
    for run in [format!(r#"exec "$0" run -c <({writer})"#), format!(r#"exec "$0" run -c /dev/stdin < <({writer})"#)] {
        let gateway =
            Gateway::spawn(Command::new("bash").args(["-c", &run, env!("CARGO_BIN_EXE_modgate"), head, tail]));
        gateway.await_metric("bus_up", 0);
    }
}

#[test]
fn a_start_that_waits_for_a_fifo_can_be_stopped() {
    let folder = TempDir::new().unwrap();
    let fifo = folder.path().join("modgate.toml");
    make_fifo(&fifo);
    let mut daemon = Process::spawn(modgate().args(["run", "--config"]).arg(&fifo));
    let _writer = await_reader(&fifo);
    daemon.signal(Signal::TERM);
    daemon.wait().with_status(0);
}

#[test]
fn a_reload_that_waits_for_a_fifo_holds_up_neither_the_bus_nor_the_stop() {
    let mut plant = Plant::start("", "");
    make_fifo(&plant.gateway.config_file());
    plant.gateway.signal(Signal::HUP);
    let _writer = await_reader(&plant.gateway.config_file());
    plant.exchange(1, &read(0));
    plant.gateway.signal(Signal::TERM);
    let log = plant.gateway.wait().with_status(0).stderr;
    assert!(!log.contains("the reload failed"), "the stop waited for the reload:\n{log}");
}

#[test]
fn a_reload_gives_up_on_a_fifo_that_nobody_writes_and_the_next_one_works() {
    let plant = Plant::start("", "");
    make_fifo(&plant.gateway.config_file());
    assert_mentions(&plant.gateway.try_reload().with_status(2).stderr, &["did not come to its end in time"]);
    plant.gateway.reload(&Plant::config(&plant.port, "", ""));
}

#[test]
fn a_fifo_as_a_certificate_fails_the_reload() {
    let mut plant = Plant::start("", "");
    make_fifo(&plant.gateway.config_file().with_file_name("fifo"));
    plant.gateway.rewrite(&Plant::config(&plant.port, "tls = { certificate = 'fifo', key = 'fifo', ca = 'fifo' }", ""));
    assert_mentions(&plant.gateway.try_reload().with_status(2).stderr, &["fifo is not a file"]);
    plant.exchange(1, &read(0));
}

/// Each further thread that read it would keep an arena of the allocator as large as the configuration.
#[test]
fn one_thread_reads_the_file_at_every_reload() {
    let plant = Plant::start("", "");
    let config = Plant::config(&plant.port, "", "") + &"#".repeat(100_000);
    for _ in 0..3 {
        plant.gateway.reload(&config);
    }
    let threads = fs::read_dir(format!("/proc/{}/task", plant.gateway.id())).unwrap().map(|task| task.unwrap().path());
    let readers: Vec<_> =
        threads.filter(|thread| fs::read_to_string(thread.join("comm")).is_ok_and(|name| name == "config\n")).collect();
    let [reader] = &readers[..] else { panic!("{readers:?}") };
    let counts = fs::read_to_string(reader.join("io")).unwrap();
    let bytes_read: usize = counts.strip_prefix("rchar: ").unwrap().lines().next().unwrap().parse().unwrap();
    assert!(bytes_read >= 3 * config.len(), "{counts}");
}
