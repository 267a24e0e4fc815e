//! One end of a byte stream, with a limit on every wait.

use std::io::{ErrorKind, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use socket2::SockRef;

use super::PATIENCE;

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Wire {
    stream: Box<dyn Stream>,
    fd: OwnedFd,
    unread: Vec<u8>,
    closed: bool,
}

impl Wire {
    pub fn new(stream: impl Read + Write + AsFd + Send + 'static) -> Self {
        let fd = stream.as_fd().try_clone_to_owned().unwrap();
        Self::layered(stream, fd)
    }

    /// For a stream such as TLS, which runs on top of `fd`.
    pub fn layered(stream: impl Read + Write + Send + 'static, fd: OwnedFd) -> Self {
        rustix::io::ioctl_fionbio(&fd, true).unwrap();
        Self { stream: Box::new(stream), fd, unread: Vec::new(), closed: false }
    }

    pub fn socket(&self) -> SockRef<'_> {
        SockRef::from(&self.fd)
    }

    #[track_caller]
    pub fn send(&mut self, bytes: &[u8]) {
        assert_eq!(self.offer(bytes, PATIENCE), bytes.len(), "the other end did not take all bytes");
    }

    /// Sends until the other end closes or takes nothing for `wait`, and tells how many bytes it took.
    pub fn offer(&mut self, bytes: &[u8], wait: Duration) -> usize {
        let mut taken = 0;
        while taken < bytes.len() {
            match self.stream.write(&bytes[taken..]) {
                Ok(count) => taken += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock && self.ready(PollFlags::OUT, wait) => {}
                Err(_) => break,
            }
        }
        taken
    }

    /// The next `count` bytes, without taking them.
    #[track_caller]
    pub fn peek(&mut self, count: usize) -> &[u8] {
        let came = self.wait_for(count, PATIENCE);
        assert!(came, "wanted {count} bytes, got {:02x?}; closed: {}", self.unread, self.closed);
        &self.unread[..count]
    }

    #[track_caller]
    pub fn take(&mut self, count: usize) -> Vec<u8> {
        self.peek(count);
        self.unread.drain(..count).collect()
    }

    #[track_caller]
    pub fn take_mbap(&mut self) -> Vec<u8> {
        let header = self.peek(6);
        let length = u16::from_be_bytes([header[4], header[5]]);
        self.take(6 + usize::from(length))
    }

    /// Fails at the first wrong byte, without waiting for the rest.
    #[track_caller]
    pub fn expect(&mut self, wanted: &[u8]) {
        for (index, byte) in wanted.iter().enumerate() {
            let right = self.wait_for(index + 1, PATIENCE) && self.unread[index] == *byte;
            assert!(right, "wanted {wanted:02x?}\ngot    {:02x?}; closed: {}", self.unread, self.closed);
        }
        self.take(wanted.len());
    }

    /// It does not wait. Call it after an event that any such bytes would have come before.
    #[track_caller]
    pub fn assert_nothing_came(&mut self) {
        assert!(!self.wait_for(1, Duration::ZERO), "wanted nothing, got {:02x?}", self.unread);
    }

    #[track_caller]
    pub fn expect_closed(&mut self) {
        assert!(!self.wait_for(1, PATIENCE), "wanted the end of the stream, got {:02x?}", self.unread);
        assert!(self.closed, "the connection is still open");
    }

    /// Everything up to the end of the stream.
    #[track_caller]
    pub fn take_rest(&mut self) -> Vec<u8> {
        self.wait_for(usize::MAX, PATIENCE);
        assert!(self.closed, "the connection is still open");
        std::mem::take(&mut self.unread)
    }

    pub fn is_closed(&mut self) -> bool {
        self.wait_for(usize::MAX, Duration::ZERO);
        self.closed
    }

    /// Whether `count` bytes came within `time`.
    pub fn wait_for(&mut self, count: usize, time: Duration) -> bool {
        let deadline = Instant::now() + time;
        let mut buffer = [0; 4096];
        while self.unread.len() < count && !self.closed {
            match self.stream.read(&mut buffer) {
                Ok(length @ 1..) => self.unread.extend(&buffer[..length]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    if !self.ready(PollFlags::IN, deadline.saturating_duration_since(Instant::now())) {
                        break;
                    }
                }
                // A pseudo-terminal that nobody has open at the moment.
                Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => {
                    if Instant::now() >= deadline {
                        break;
                    }
                    std::thread::sleep(Duration::from_millis(2));
                }
                _ => self.closed = true,
            }
        }
        self.unread.len() >= count
    }

    fn ready(&self, flags: PollFlags, wait: Duration) -> bool {
        poll(&mut [PollFd::new(&self.fd, flags)], Some(&Timespec::try_from(wait).unwrap())) != Ok(0)
    }
}

impl AsFd for Wire {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
