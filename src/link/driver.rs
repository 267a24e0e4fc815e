//! What modgate has to know of a port's kernel driver. docs/testing.md says where each fact comes from.

use std::fs;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{fstat, major, minor};

use crate::protocol::LineSettings;

/// The majors of usb-serial's ports and of cdc-acm's, from the kernel's `devices.txt`.
const TTY_USB: u32 = 188;
const TTY_ACM: u32 = 166;
/// The USB drivers that can ask their adapter whether it has sent everything.
const KNOW_THE_LAST_BIT: [&str; 10] = [
    "cp210x",
    "edgeport_ti_1",
    "edgeport_ti_2",
    "f81232",
    "f81534",
    "f81534a",
    "ftdi_sio",
    "mxuport",
    "ti_usb_3410_5052_1",
    "ti_usb_3410_5052_2",
];
/// A full-speed adapter may get a write only in the next USB frame.
const USB_FRAME: Duration = Duration::from_millis(1);

#[derive(Clone, Debug, Default)]
pub struct Driver {
    major: u32,
    /// Empty if sysfs does not tell.
    name: String,
}

impl Driver {
    pub fn of(port: impl AsFd) -> Self {
        let Ok(file) = fstat(port) else { return Self::default() };
        let (major, minor) = (major(file.st_rdev), minor(file.st_rdev));
        let hardware = fs::canonicalize(format!("/sys/dev/char/{major}:{minor}/device"));
        Self { major, name: hardware.ok().and_then(|hardware| driver_name(&hardware)).unwrap_or_default() }
    }

    #[cfg(test)]
    pub fn named(major: u32, name: &str) -> Self {
        Self { major, name: name.into() }
    }

    pub fn is_usb_serial(&self) -> bool {
        self.major == TTY_USB
    }

    /// How long the last bit may still take once the port claims to be drained. It is less than t3.5 at every rate,
    /// so it ends before a slave may reply.
    pub fn drain_margin(&self, line: LineSettings) -> Duration {
        let is_usb = matches!(self.major, TTY_USB | TTY_ACM);
        if is_usb && !KNOW_THE_LAST_BIT.contains(&&*self.name) { USB_FRAME + line.duration(1) } else { Duration::ZERO }
    }

    /// What to do when the port has not taken a baud rate or a format.
    pub fn advice_on_settings(&self) -> &'static str {
        if self.name == "bcm2835-aux-uart" {
            "It is a Raspberry Pi's mini UART, which has no parity and only one stop bit. Put the full UART on these \
             pins, with dtoverlay=disable-bt in config.txt, and use /dev/ttyAMA0; or set the slaves and format to 8N1"
        } else {
            "Choose a baud rate and format that it supports, or another adapter"
        }
    }
}

/// `hardware` is a port's device in sysfs. Since Linux 6.5, two devices of the serial core stand between a port and
/// the one that has its real driver.
pub fn driver_name(hardware: &Path) -> Option<String> {
    hardware.ancestors().find_map(|device| {
        let driver = fs::read_link(device.join("driver")).ok()?;
        let is_serial_core = driver.iter().any(|part| part == "serial-base");
        Some(driver.file_name()?.to_string_lossy().into_owned()).filter(|_| !is_serial_core)
    })
}
