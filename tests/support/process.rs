//! Child processes, none of which outlives its test.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::eventually;

pub struct Process {
    child: Child,
    stdout: Capture,
    stderr: Capture,
}

#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a command to its end.
#[track_caller]
pub fn run(command: &mut Command) -> Finished {
    Process::spawn(command).wait()
}

impl Finished {
    #[track_caller]
    pub fn with_status(self, code: i32) -> Self {
        assert_eq!(self.status.code(), Some(code), "{}{}", self.stdout, self.stderr);
        self
    }
}

impl Process {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        let spawned = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let stdout = Capture::start(child.stdout.take().unwrap());
        let stderr = Capture::start(child.stderr.take().unwrap());
        Self { child, stdout, stderr }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Unlike [`Process::wait`], this leaves the process to be waited for, and does not read its output.
    #[track_caller]
    pub fn await_end(&self) {
        eventually(|| self.read_proc("stat").contains(") Z ").then_some(()).ok_or("the process still runs".into()));
    }

    #[track_caller]
    pub fn wait(&mut self) -> Finished {
        let status = eventually(|| self.child.try_wait().unwrap().ok_or_else(|| "the process still runs".into()));
        Finished { status, stdout: self.stdout.finish(), stderr: self.stderr.finish() }
    }

    /// Its standard output so far, in whole lines.
    pub fn output(&self) -> String {
        self.stdout.text.lock().unwrap().clone()
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        self.stderr.text.lock().unwrap().clone()
    }

    /// The lines of its standard error that contain all of these words.
    pub fn log_lines(&self, words: &[&str]) -> Vec<String> {
        self.log().lines().filter(|line| words.iter().all(|word| line.contains(word))).map(String::from).collect()
    }

    /// Waits for a line on its standard error that contains all of these words, and returns the last such.
    #[track_caller]
    pub fn await_log(&self, words: &[&str]) -> String {
        self.await_line(&format!("{words:?}"), |line| words.iter().all(|word| line.contains(word)))
    }

    #[track_caller]
    pub fn await_line(&self, description: &str, is_wanted: impl Fn(&str) -> bool) -> String {
        eventually(|| {
            let ended = self.stderr.reader.as_ref().is_none_or(JoinHandle::is_finished);
            let line = self.log().lines().rfind(|line| is_wanted(line)).map(String::from);
            assert!(line.is_some() || !ended, "the process ended without logging {description}");
            line.ok_or_else(|| format!("no log line with {description}"))
        })
    }

    /// Nobody reads its standard error until the result is dropped.
    pub fn block_log(&self) -> MutexGuard<'_, String> {
        self.stderr.text.lock().unwrap()
    }

    /// Its resident heap and stacks. The pages of the binary come and go with the page cache.
    pub fn anonymous_kib(&self) -> u64 {
        let status = self.read_proc("status");
        status.split("RssAnon:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }

    pub fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count()
    }

    /// Fails if it spends a good part of a short wait on the CPU.
    #[track_caller]
    pub fn assert_does_not_spin(&self) {
        let before = self.cpu_ticks();
        std::thread::sleep(Duration::from_millis(500));
        let used = self.cpu_ticks() - before;
        assert!(used < 10, "used {used} of 50 clock ticks");
    }

    /// The sum of utime and stime, fields 14 and 15 in proc_pid_stat(5).
    fn cpu_ticks(&self) -> u64 {
        let stat = self.read_proc("stat");
        stat.rsplit(") ").next().unwrap().split(' ').skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    }

    fn read_proc(&self, file: &str) -> String {
        std::fs::read_to_string(format!("/proc/{}/{file}", self.id())).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if it has been waited for already.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.stderr.text.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
            let tail: Vec<_> = log.lines().skip(log.lines().count().saturating_sub(40)).collect();
            eprintln!("--- the end of the log of process {}\n{}", self.id(), tail.join("\n"));
        }
    }
}

struct Capture {
    text: Arc<Mutex<String>>,
    reader: Option<JoinHandle<()>>,
}

impl Capture {
    fn start(pipe: impl Read + Send + 'static) -> Self {
        let text = Arc::new(Mutex::new(String::new()));
        let shared = Arc::clone(&text);
        let reader = std::thread::spawn(move || {
            for line in BufReader::new(pipe).split(b'\n').map_while(Result::ok) {
                let Ok(mut text) = shared.lock() else { return };
                text.extend([&*String::from_utf8_lossy(&line), "\n"]);
            }
        });
        Self { text, reader: Some(reader) }
    }

    fn finish(&mut self) -> String {
        if let Some(reader) = self.reader.take() {
            reader.join().unwrap();
        }
        self.text.lock().unwrap().clone()
    }
}
