//! A serial port on the runtime. Whatever may block runs on another thread, so that no other bus waits.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::device::Device;
use super::direction::{self, Transmitter};
use super::ioctl::{self, Counters};
use super::readable::Readable;
use super::{
    OpenError, OpenErrorKind, PortFacts, SEND_MARGIN, UartErrors, check_deadline, opening, unless_blocked, within,
};
use crate::config::Port;
use crate::protocol::LineSettings;

/// A USB control transfer gives up after 5 s.
const OPEN_TIMEOUT: Duration = Duration::from_secs(6);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// How often a full output queue is offered the rest of a frame.
const WRITE_POLL: Duration = Duration::from_millis(1);

pub struct Serial {
    readable: Readable,
    device: Arc<Device>,
    /// `None` after a change that failed halfway.
    line: Option<LineSettings>,
    counters: Option<Counters>,
}

impl Serial {
    pub async fn open(port: &Port, line: LineSettings) -> Result<Self, OpenError> {
        Self::open_device(port.clone(), line)
            .await
            .map_err(|cause| cause.context(format!("cannot open {}", port.device.display())))
    }

    async fn open_device(port: Port, line: LineSettings) -> Result<Self, OpenError> {
        let path = port.device.clone();
        let Some(opened) = opening::run(&path, OPEN_TIMEOUT, move || Device::open(&port, line)).await else {
            let message = "the adapter does not respond. Unplug it and plug it in again";
            return Err(OpenError::new(OpenErrorKind::TimedOut, message));
        };
        let device = opened.map_err(OpenError::other)??;
        let counters = ioctl::counters(&device.fd).ok();
        let readable = Readable::new(Arc::clone(&device.fd)).map_err(OpenError::other)?;
        Ok(Self { readable, device: Arc::new(device), line: Some(line), counters })
    }

    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let mut guard = self.readable.ready().await?;
            match unless_blocked(self.read(buffer))? {
                Some(count) => {
                    // A short read has emptied the queue, and the next byte brings a new event.
                    if count < buffer.len() {
                        guard.clear_ready();
                    }
                    return Ok(count);
                }
                // This readiness cannot be cleared, so waiting again would spin.
                None if guard.ready().is_read_closed() => return Err(unplugged()),
                None => guard.clear_ready(),
            }
        }
    }

    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        match rustix::io::read(&self.device.fd, buffer) {
            Ok(0) => Err(unplugged()),
            result => result.map_err(explain_error),
        }
    }

    pub async fn set_line(&mut self, line: LineSettings) -> io::Result<()> {
        if self.line != Some(line) {
            self.line = None;
            within(SEND_MARGIN, self.on_thread(move |device| device.set_line(line))).await?;
            self.line = Some(line);
        }
        Ok(())
    }

    pub async fn send(&mut self, frame: &[u8], line: LineSettings, deadline: Option<Instant>) -> io::Result<()> {
        if self.line != Some(line) {
            self.set_line(line).await?;
            check_deadline(deadline)?;
        }
        let device = &self.device;
        let limit = line.duration(frame.len()) + SEND_MARGIN;
        if !device.switches_driver() {
            return within(limit, self.write(frame)).await;
        }
        let frame = frame.to_vec();
        let delays = device.delays(line);
        let limit = limit + delays.before + delays.after;
        let transmit =
            move |device: &Device| direction::transmit(device, delays, &frame, line, || check_deadline(deadline));
        within(limit, self.on_thread(transmit)).await
    }

    async fn write(&self, mut rest: &[u8]) -> io::Result<()> {
        loop {
            let written = unless_blocked(rustix::io::write(&self.device.fd, rest).map_err(explain_error))?;
            rest = &rest[written.unwrap_or(0)..];
            if rest.is_empty() {
                return Ok(());
            }
            sleep(WRITE_POLL).await;
        }
    }

    async fn on_thread(&self, work: impl FnOnce(&Device) -> io::Result<()> + Send + 'static) -> io::Result<()> {
        let device = Arc::clone(&self.device);
        spawn_blocking(move || work(&device)).await?
    }

    pub fn facts(&self) -> PortFacts {
        let mode = &self.device.kernel_mode;
        PortFacts { id: self.device.id, warning: mode.warning.clone(), board_delay: mode.board_delay }
    }

    pub fn has_unsent(&self) -> bool {
        ioctl::output_queue(&self.device.fd).is_ok_and(|bytes| bytes > 0)
    }

    pub fn uart_errors(&mut self) -> Option<UartErrors> {
        let before = self.counters?;
        let now = *self.counters.insert(ioctl::counters(&self.device.fd).ok()?);
        let increase = |counter: fn(&Counters) -> u32| u64::from(counter(&now).wrapping_sub(counter(&before)));
        Some(UartErrors {
            parity: increase(|counters| counters.parity),
            framing: increase(|counters| counters.frame),
            overrun: increase(|counters| counters.overrun) + increase(|counters| counters.buffer_overrun),
        })
    }

    pub async fn close(self) {
        drop(self.readable);
        let device = self.device;
        // This is not left to `Drop`, because a thread that is stuck in a send may still hold the device.
        let closing = spawn_blocking(move || {
            device.discard_output();
            device.set_driver(false)
        });
        // A port that is being given up has nothing more to report.
        let _ = timeout(CLOSE_TIMEOUT, closing).await;
    }
}

fn explain_error(errno: Errno) -> io::Error {
    if matches!(errno, Errno::IO | Errno::NXIO | Errno::NODEV) { unplugged() } else { errno.into() }
}

fn unplugged() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the device was unplugged or hung up")
}
