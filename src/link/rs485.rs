//! The kernel's RS-485 mode. It outlasts whoever set it, so what the port had is kept and put back.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::io::Errno;

use super::ioctl::{self, Rs485};
use crate::config::{Direction, Setting};

const POLARITY: u32 = Rs485::RTS_ON_SEND | Rs485::RTS_AFTER_SEND;
/// "high" asserts RTS, which is a low pin; in the kernel's mode these drivers make the pin itself high.
const ON_RTS: &str = "With \"rts\", a Raspberry Pi or an i.MX needs the opposite direction_polarity";

pub trait Rs485Port {
    fn mode(&self) -> io::Result<Rs485>;
    fn set_mode(&self, mode: Rs485) -> io::Result<()>;
}

impl Rs485Port for OwnedFd {
    fn mode(&self) -> io::Result<Rs485> {
        ioctl::rs485(self)
    }

    fn set_mode(&self, mode: Rs485) -> io::Result<()> {
        ioctl::set_rs485(self, mode)
    }
}

#[derive(Debug, Default)]
pub struct KernelMode {
    /// What the port had, once that has been changed.
    original: Option<Rs485>,
    /// Says which of the port's settings the defaults have replaced.
    pub warning: Option<String>,
    /// The delay before each frame, if that was left to the board.
    pub board_delay: Option<Duration>,
}

impl KernelMode {
    /// The error is the cause and the fix.
    pub fn enable(&mut self, port: &impl Rs485Port, direction: &Direction) -> Result<(), String> {
        let current = port.mode().map_err(|error| no_such_mode(&error))?;
        let wanted = wanted_mode(current, direction);
        self.change(port, current, wanted).map_err(|error| match Errno::from_io_error(&error) {
            Some(Errno::INVAL) if wanted.delay_after != 0 => format!(
                "its driver refused RS-485 mode with a delay after sending ({error}), as an SC16IS7xx does. Set \
                 direction_delay_after = 0"
            ),
            _ => no_such_mode(&error),
        })?;
        let actual = port.mode().map_err(|error| no_such_mode(&error))?;
        verify(direction, wanted, actual)?;
        self.warning = overwritten_by_defaults(direction, current, actual);
        if direction.delay_before == Setting::Board {
            self.board_delay = Some(Duration::from_millis(actual.delay_before.into()));
        }
        Ok(())
    }

    /// While the mode is on, requests to switch RTS are ignored.
    pub fn disable(&mut self, port: &impl Rs485Port) -> io::Result<()> {
        let Ok(current) = port.mode() else { return Ok(()) };
        self.change(port, current, Rs485 { flags: current.flags & !Rs485::ENABLED, ..current })
    }

    pub fn restore(&mut self, port: &impl Rs485Port) -> io::Result<()> {
        self.original.take().map_or(Ok(()), |original| port.set_mode(original))
    }

    fn change(&mut self, port: &impl Rs485Port, current: Rs485, wanted: Rs485) -> io::Result<()> {
        if wanted != current {
            port.set_mode(wanted)?;
            self.original = Some(current);
        }
        Ok(())
    }
}

/// Keeps what the board has set besides, such as its termination.
fn wanted_mode(current: Rs485, direction: &Direction) -> Rs485 {
    let polarity = match direction.inverted {
        Setting::Board => current.flags & POLARITY,
        Setting::Given(true) => Rs485::RTS_AFTER_SEND,
        Setting::Given(false) | Setting::Default => Rs485::RTS_ON_SEND,
    };
    let milliseconds = |delay: Setting<Duration>, of_board| match delay {
        Setting::Board => of_board,
        _ => u32::try_from(delay.or_default().as_nanos().div_ceil(1_000_000)).unwrap_or(u32::MAX),
    };
    Rs485 {
        flags: current.flags & !POLARITY | Rs485::ENABLED | polarity,
        delay_before: milliseconds(direction.delay_before, current.delay_before),
        delay_after: milliseconds(direction.delay_after, current.delay_after),
        ..current
    }
}

/// The kernel drops what a driver cannot do, and reports success.
fn verify(direction: &Direction, wanted: Rs485, actual: Rs485) -> Result<(), String> {
    let is_dropped = |delay, wanted: u32, actual: u32| delay != Setting::<Duration>::Board && wanted != actual;
    if actual.flags & Rs485::ENABLED == 0 {
        Err(format!(
            "its driver did not take RS-485 mode. Set direction to \"rts\", so that modgate does the switching. {ON_RTS}"
        ))
    } else if direction.inverted != Setting::Board && actual.flags & POLARITY != wanted.flags & POLARITY {
        Err(format!(
            "its driver did not take RS-485 mode with this polarity. Set direction_polarity = \"{}\", which is the \
             only one that it has",
            polarity_word(actual)
        ))
    } else if is_dropped(direction.delay_before, wanted.delay_before, actual.delay_before)
        || is_dropped(direction.delay_after, wanted.delay_after, actual.delay_after)
    {
        Err(format!(
            "its driver did not take these RS-485 delays, and has {} ms before and {} ms after. Set those, or set \
             direction to \"rts\", so that modgate does the switching. {ON_RTS}",
            actual.delay_before, actual.delay_after
        ))
    } else {
        Ok(())
    }
}

fn overwritten_by_defaults(direction: &Direction, before: Rs485, after: Rs485) -> Option<String> {
    let mut lost = Vec::new();
    if direction.inverted == Setting::Default && polarity_word(before) != polarity_word(after) {
        lost.push(format!("direction_polarity = \"{}\"", polarity_word(before)));
    }
    if direction.delay_before == Setting::Default && before.delay_before != after.delay_before {
        lost.push(format!("direction_delay_before = \"{}ms\"", before.delay_before));
    }
    if direction.delay_after == Setting::Default && before.delay_after != after.delay_after {
        lost.push(format!("direction_delay_after = \"{}ms\"", before.delay_after));
    }
    (before.flags & Rs485::ENABLED != 0 && !lost.is_empty()).then(|| {
        format!(
            "RS-485 mode was already on, with {}, and modgate's defaults have replaced that. To keep the board's \
             setting, give each of these the value \"board\"",
            lost.join(", ")
        )
    })
}

fn polarity_word(mode: Rs485) -> &'static str {
    if mode.flags & POLARITY == Rs485::RTS_AFTER_SEND { "low" } else { "high" }
}

fn no_such_mode(error: &io::Error) -> String {
    format!(
        "its driver refused RS-485 mode ({error}). Set direction to \"auto\" if the adapter switches by itself, as \
         most on USB do, or else to \"rts\" or a GPIO line. {ON_RTS}"
    )
}

#[cfg(test)]
mod tests;
