//! An open serial device and its RS-485 driver. Opening, switching and closing may block, for seconds on USB.

use std::fmt::Display;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use gpiocdev::line::Value;
use rustix::fs::{fstat, major};
use rustix::termios::{QueueSelector, ioctl_tiocnxcl, tcdrain, tcflush};

use super::direction::Transmitter;
use super::error::{OpenError, OpenErrorKind};
use super::ioctl::{self, Rs485};
use super::{diagnosis, send_stalled, termios};
use crate::config::{Direction, Port, Switch};
use crate::protocol::LineSettings;

/// The major of USB serial converters, from the kernel's `devices.txt`.
const TTY_USB: u32 = 188;
/// In low-latency mode an FTDI adapter reports its status every millisecond, so a status that has not changed
/// after this long is stale.
const USB_STATUS_AGE: Duration = Duration::from_millis(3);

pub struct Device {
    pub fd: Arc<OwnedFd>,
    pub direction: Direction,
    gpio: Option<gpiocdev::Request>,
}

impl Device {
    /// The error is the cause and the fix, without the port's name.
    pub fn open(port: &Port, line: LineSettings) -> Result<Self, OpenError> {
        diagnosis::before_opening(&port.device)?;
        // Every port takes 8N1. The real format follows, where a refusal can be put into words.
        let opened = tokio_serial::new(port.device.to_string_lossy(), LineSettings::DEFAULT.baud).open_native();
        let fd = ioctl::into_owned(opened.map_err(|error| diagnosis::explain(&port.device, &error))?);
        let mut device = Self { fd: Arc::new(fd), direction: port.direction.clone(), gpio: None };
        // Opening has asserted RTS, so the RS-485 driver is switched off before anything else.
        device.take_driver()?;
        device.configure(line).map_err(|error| match error.kind() {
            io::ErrorKind::Unsupported => settings_refused(error),
            _ => OpenError::other(error),
        })?;
        Ok(device)
    }

    /// Whether frames are to be sent with [`super::direction::transmit`].
    pub fn switches_driver(&self) -> bool {
        matches!(self.direction.switch, Switch::Rts | Switch::Gpio { .. })
    }

    fn configure(&self, line: LineSettings) -> io::Result<()> {
        rustix::io::ioctl_fionbio(&self.fd, true)?;
        termios::apply(self.fd.as_fd(), line)?;
        // Most drivers have no such mode, and need none.
        let _ = ioctl::set_low_latency(&self.fd);
        Ok(tcflush(&self.fd, QueueSelector::IFlush)?)
    }

    fn take_driver(&mut self) -> Result<(), OpenError> {
        match &self.direction.switch {
            Switch::Auto => Ok(()),
            Switch::Kernel => self.enable_kernel_mode().map_err(settings_refused),
            Switch::Rts => self.take_rts().map_err(|error| {
                settings_refused(format!(
                    "its RTS line cannot be switched ({error}). Set direction to \"auto\", or to a GPIO line"
                ))
            }),
            Switch::Gpio { chip, line } => {
                self.gpio = Some(request_gpio(chip, *line, self.direction.inverted)?);
                Ok(())
            }
        }
    }

    fn take_rts(&self) -> io::Result<()> {
        // The kernel's mode outlasts whoever set it, and while it is on, requests to switch RTS are ignored.
        if let Some(mode) = ioctl::rs485(&self.fd).ok().filter(|mode| mode.flags & Rs485::ENABLED != 0) {
            ioctl::set_rs485(&self.fd, Rs485 { flags: mode.flags & !Rs485::ENABLED, ..mode })?;
        }
        self.set_driver(false)?;
        termios::clear_lines_on_close(self.fd.as_fd(), !self.direction.inverted)
    }

    fn enable_kernel_mode(&self) -> Result<(), String> {
        let refused = |error| {
            format!(
                "its driver refused RS-485 mode ({error}). Set direction to \"auto\" if the adapter switches by \
                 itself, as most on USB do, or else to \"rts\" or a GPIO line"
            )
        };
        let wanted = kernel_mode(ioctl::rs485(&self.fd).map_err(refused)?, &self.direction);
        ioctl::set_rs485(&self.fd, wanted).map_err(refused)?;
        verify_kernel_mode(wanted, ioctl::rs485(&self.fd).map_err(refused)?)
    }
}

impl Transmitter for Device {
    fn set_driver(&self, on: bool) -> io::Result<()> {
        match (&self.gpio, &self.direction.switch) {
            (Some(gpio), _) => gpio.set_lone_value(Value::from(on)).map_err(io::Error::other),
            (None, Switch::Rts) => ioctl::set_rts(&self.fd, on != self.direction.inverted),
            (None, _) => Ok(()),
        }
    }

    /// The queue is empty between frames and holds several, so a port that takes only a part is stuck.
    fn write(&self, frame: &[u8]) -> io::Result<()> {
        if rustix::io::write(&self.fd, frame)? == frame.len() { Ok(()) } else { Err(send_stalled()) }
    }

    fn is_drained(&self, overdue: Duration) -> io::Result<bool> {
        if ioctl::output_queue(&self.fd)? > 0 {
            return Ok(false);
        }
        // Few USB drivers show their line status, and ftdi_sio shows only what the adapter last volunteered. In
        // tcdrain they ask for it.
        let is_stale = || overdue >= USB_STATUS_AGE && fstat(&self.fd).is_ok_and(|file| major(file.st_rdev) == TTY_USB);
        match ioctl::is_transmitter_empty(&self.fd) {
            Ok(is_empty) if is_empty || !is_stale() => Ok(is_empty),
            _ => Ok(tcdrain(&self.fd).map(|()| true)?),
        }
    }

    fn discard_output(&self) {
        // This fails only on a port that is gone, and its output with it.
        let _ = tcflush(&self.fd, QueueSelector::OFlush);
    }

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // Closing would otherwise send what is queued, and wait up to 30 s for that.
        self.discard_output();
        // A pseudo-terminal stays exclusive for as long as its other end is open.
        let _ = ioctl_tiocnxcl(&self.fd);
    }
}

fn settings_refused(message: impl Display) -> OpenError {
    OpenError::new(OpenErrorKind::SettingsRefused, message)
}

const POLARITY: u32 = Rs485::RTS_ON_SEND | Rs485::RTS_AFTER_SEND;

/// Keeps what the board has set besides, such as its termination.
fn kernel_mode(current: Rs485, direction: &Direction) -> Rs485 {
    let polarity = if direction.inverted { Rs485::RTS_AFTER_SEND } else { Rs485::RTS_ON_SEND };
    let milliseconds = |delay: Duration| u32::try_from(delay.as_nanos().div_ceil(1_000_000)).unwrap_or(u32::MAX);
    Rs485 {
        flags: current.flags & !POLARITY | Rs485::ENABLED | polarity,
        delay_before: milliseconds(direction.delay_before),
        delay_after: milliseconds(direction.delay_after),
        ..current
    }
}

/// The kernel drops what a driver cannot do, and reports success.
fn verify_kernel_mode(wanted: Rs485, actual: Rs485) -> Result<(), String> {
    let refused = if actual.flags & Rs485::ENABLED == 0 {
        "RS-485 mode".to_owned()
    } else if actual.flags & POLARITY != wanted.flags & POLARITY {
        "RS-485 mode with this polarity".to_owned()
    } else if (actual.delay_before, actual.delay_after) != (wanted.delay_before, wanted.delay_after) {
        format!("these RS-485 delays, and has {} ms before and {} ms after", actual.delay_before, actual.delay_after)
    } else {
        return Ok(());
    };
    Err(format!("its driver did not take {refused}. Set direction to \"rts\", so that modgate does the switching"))
}

fn request_gpio(chip: &Path, line: u32, inverted: bool) -> Result<gpiocdev::Request, OpenError> {
    let mut builder = gpiocdev::Request::builder();
    builder.on_chip(chip).with_consumer("modgate").with_line(line).as_output(Value::Inactive);
    if inverted {
        builder.as_active_low();
    }
    builder.request().map_err(|error| {
        let cause = diagnosis::explain_gpio(chip, line, &error);
        cause.context(format!("cannot take line {line} of {} for direction", chip.display()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const TERMINATE_BUS: u32 = 1 << 5;

    #[test]
    fn kernel_mode_sets_one_polarity_rounds_delays_up_and_keeps_the_termination() {
        let board = Rs485 { flags: TERMINATE_BUS | Rs485::RTS_ON_SEND, ..Rs485::default() };
        let direction = Direction { inverted: true, delay_after: Duration::from_micros(1200), ..Direction::default() };
        let mode = kernel_mode(board, &direction);
        assert_eq!(mode.flags, TERMINATE_BUS | Rs485::ENABLED | Rs485::RTS_AFTER_SEND);
        assert_eq!((mode.delay_before, mode.delay_after), (0, 2));
    }

    #[test]
    fn what_the_kernel_silently_dropped_is_named() {
        let wanted = Rs485 { flags: Rs485::ENABLED | Rs485::RTS_AFTER_SEND, delay_after: 2, ..Rs485::default() };
        let error = |actual| verify_kernel_mode(wanted, actual).unwrap_err();
        assert_eq!(verify_kernel_mode(wanted, wanted), Ok(()));
        assert!(error(Rs485::default()).contains("did not take RS-485 mode."));
        assert!(error(Rs485 { flags: Rs485::ENABLED | Rs485::RTS_ON_SEND, ..wanted }).contains("polarity"));
        assert!(error(Rs485 { delay_after: 0, ..wanted }).contains("0 ms after"));
    }
}
