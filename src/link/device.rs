//! An open serial device and its RS-485 driver. Opening, switching and closing may block, for seconds on USB.

use std::fmt::Display;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use gpiocdev::line::Value;
use rustix::fs::{Mode, OFlags};
use rustix::termios::{QueueSelector, Termios, ioctl_tiocnxcl, tcdrain, tcflush, tcgetattr};

use super::closing::AbruptClose;
use super::direction::{Delays, Transmitter};
use super::driver::Driver;
use super::error::{OpenError, OpenErrorKind};
use super::rs485::KernelMode;
use super::users::PortId;
use super::{diagnosis, ioctl, send_stalled, termios};
use crate::config::{Port, Switch};
use crate::protocol::LineSettings;

/// In low-latency mode an FTDI adapter reports its status every millisecond, so a status that has not changed
/// after this long is stale.
const USB_STATUS_AGE: Duration = Duration::from_millis(3);

/// Dropping it puts back the settings that the port had.
pub struct Device {
    pub fd: Arc<OwnedFd>,
    pub id: Option<PortId>,
    pub kernel_mode: KernelMode,
    port: Port,
    driver: Driver,
    gpio: Option<gpiocdev::Request>,
    original_settings: Termios,
    has_lowered_latency: bool,
    /// It stands after `fd`, so that it is dropped later.
    last_close: AbruptClose,
}

impl Device {
    /// The error is the cause and the fix, without the port's name.
    pub fn open(port: &Port, line: LineSettings) -> Result<Self, OpenError> {
        diagnosis::before_opening(&port.device)?;
        let (fd, original_settings) = open_exclusively(&port.device)?;
        let mut device = Self {
            driver: Driver::of(&fd),
            fd: Arc::new(fd),
            id: PortId::of(&port.device),
            kernel_mode: KernelMode::default(),
            port: port.clone(),
            gpio: None,
            original_settings,
            has_lowered_latency: false,
            last_close: AbruptClose::default(),
        };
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
        matches!(self.port.direction.switch, Switch::Rts | Switch::Gpio { .. })
    }

    pub fn delays(&self, line: LineSettings) -> Delays {
        Delays::new(&self.port.direction, &self.driver, line)
    }

    /// Settings that the port does not take give [`io::ErrorKind::Unsupported`].
    pub fn set_line(&self, line: LineSettings) -> io::Result<()> {
        termios::apply(self.fd.as_fd(), line, self.port.checks_parity, &self.driver)
    }

    fn configure(&mut self, line: LineSettings) -> io::Result<()> {
        rustix::io::ioctl_fionbio(&self.fd, true)?;
        self.set_line(line)?;
        // Most drivers have no such mode, and need none.
        self.has_lowered_latency = ioctl::set_low_latency(&self.fd, true).is_ok_and(|was_low| !was_low);
        Ok(tcflush(&self.fd, QueueSelector::IFlush)?)
    }

    fn is_inverted(&self) -> bool {
        self.port.direction.inverted.or_default()
    }

    fn take_driver(&mut self) -> Result<(), OpenError> {
        match &self.port.direction.switch {
            Switch::Auto => Ok(()),
            Switch::Kernel => self.kernel_mode.enable(&*self.fd, &self.port.direction).map_err(settings_refused),
            Switch::Rts => self.take_rts().map_err(|error| {
                settings_refused(format!(
                    "its RTS line cannot be switched ({error}). Set direction to \"auto\", or to a GPIO line"
                ))
            }),
            Switch::Gpio { chip, line } => {
                self.gpio = Some(request_gpio(chip, *line, self.is_inverted())?);
                Ok(())
            }
        }
    }

    fn take_rts(&mut self) -> io::Result<()> {
        self.kernel_mode.disable(&*self.fd)?;
        self.set_driver(false)?;
        termios::clear_lines_on_close(self.fd.as_fd(), !self.is_inverted())?;
        termios::leave_rts_at_rest(&mut self.original_settings, self.port.direction.inverted.or_default());
        Ok(())
    }
}

/// Also gives the settings that the port had. The library changes them as it opens, so they are read through an
/// earlier descriptor, which stays open meanwhile so that RTS is not pulsed twice.
fn open_exclusively(path: &Path) -> Result<(OwnedFd, Termios), OpenError> {
    let explain = |errno: rustix::io::Errno| diagnosis::explain_io(path, &errno.into());
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let earlier = rustix::fs::open(path, flags, Mode::empty()).map_err(explain)?;
    let original = tcgetattr(&earlier).map_err(explain)?;
    // Every port takes 8N1. The real format follows, where a refusal can be put into words.
    match tokio_serial::new(path.to_string_lossy(), LineSettings::DEFAULT.baud).open_native() {
        Ok(port) => Ok((ioctl::into_owned(port), original)),
        Err(error) if error.kind == tokio_serial::ErrorKind::NoDevice => Err(diagnosis::busy(path)),
        Err(error) => {
            // The first error is the one to tell.
            let _ = termios::restore(earlier.as_fd(), &original);
            Err(OpenError::other(error))
        }
    }
}

impl Transmitter for Device {
    fn set_driver(&self, on: bool) -> io::Result<()> {
        match (&self.gpio, &self.port.direction.switch) {
            (Some(gpio), _) => gpio.set_lone_value(Value::from(on)).map_err(io::Error::other),
            (None, Switch::Rts) => ioctl::set_rts(&self.fd, on != self.is_inverted()),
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
        let is_stale = overdue >= USB_STATUS_AGE && self.driver.is_usb_serial();
        match ioctl::is_transmitter_empty(&self.fd) {
            Ok(is_empty) if is_empty || !is_stale => Ok(is_empty),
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
        if ioctl::output_queue(&self.fd).is_ok_and(|bytes| bytes > 0) {
            self.last_close = AbruptClose::of(Arc::clone(&self.fd));
        }
        // These fail only on a port that is gone, and its settings with it.
        let _ = termios::restore(self.fd.as_fd(), &self.original_settings);
        let _ = self.kernel_mode.restore(&*self.fd);
        if self.has_lowered_latency {
            let _ = ioctl::set_low_latency(&self.fd, false);
        }
        // A pseudo-terminal stays exclusive for as long as its other end is open.
        let _ = ioctl_tiocnxcl(&self.fd);
    }
}

fn settings_refused(message: impl Display) -> OpenError {
    OpenError::new(OpenErrorKind::SettingsRefused, message)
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
