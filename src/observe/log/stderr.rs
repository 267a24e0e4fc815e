//! Where the log goes.

use std::io::{self, Write};
use std::os::fd::AsFd;

use rustix::event::{PollFd, PollFlags};

/// systemd names the journal's socket by device and inode, because a child with another stderr inherits the variable.
pub fn is_journal() -> bool {
    let stream = std::env::var("JOURNAL_STREAM");
    rustix::fs::fstat(io::stderr()).is_ok_and(|file| stream == Ok(format!("{}:{}", file.st_dev, file.st_ino)))
}

/// Writes without std's lock, which a blocked write would hold against the last `eprintln!` of the process.
pub struct Stderr;

impl Write for Stderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let stderr = io::stderr();
        loop {
            match rustix::io::write(stderr.as_fd(), bytes) {
                // A parent may have made the pipe non-blocking.
                Err(rustix::io::Errno::AGAIN) => {
                    rustix::event::poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], None)?
                }
                result => return Ok(result?),
            };
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
