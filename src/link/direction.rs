//! The order in which a frame is sent when modgate switches the RS-485 driver itself.

use std::io;
use std::time::Duration;

use super::driver::Driver;
use super::{SEND_MARGIN, send_stalled};
use crate::config::Direction;
use crate::protocol::LineSettings;

/// The shortest wait between two looks at the transmitter.
const SHORTEST_POLL: Duration = Duration::from_micros(100);

/// How long the driver is on before the first bit, and after the port claims to be drained.
#[derive(Clone, Copy, Debug, Default)]
pub struct Delays {
    pub before: Duration,
    pub after: Duration,
}

impl Delays {
    pub fn new(direction: &Direction, driver: &Driver, line: LineSettings) -> Self {
        let after = direction.delay_after.or_default().max(driver.drain_margin(line));
        Self { before: direction.delay_before.or_default(), after }
    }
}

/// A port and the switch of its driver. Any of these may block.
pub trait Transmitter {
    fn set_driver(&self, on: bool) -> io::Result<()>;
    /// Queues a whole frame.
    fn write(&self, frame: &[u8]) -> io::Result<()>;
    /// Whether the last stop bit has left, which was due `overdue` ago.
    fn is_drained(&self, overdue: Duration) -> io::Result<bool>;
    fn discard_output(&self);
    fn sleep(&self, duration: Duration);
}

/// Blocks until the frame has left. Whatever fails, the driver is switched off: left on, it jams the whole line.
/// `last_check` can still stop the frame after the wait for the driver.
pub fn transmit(
    port: &impl Transmitter,
    delays: Delays,
    frame: &[u8],
    line: LineSettings,
    last_check: impl Fn() -> io::Result<()>,
) -> io::Result<()> {
    let sent = drive(port, delays, frame, line, last_check);
    if sent.is_err() {
        port.discard_output();
    }
    sent.and(port.set_driver(false))
}

fn drive(
    port: &impl Transmitter,
    delays: Delays,
    frame: &[u8],
    line: LineSettings,
    last_check: impl Fn() -> io::Result<()>,
) -> io::Result<()> {
    port.set_driver(true)?;
    port.sleep(delays.before);
    last_check()?;
    port.write(frame)?;
    // The computed time comes first, because many adapters report "drained" while their own buffer is still full,
    // and because tcdrain alone wakes in steps of a scheduler tick, by when the reply has begun.
    port.sleep(line.duration(frame.len()));
    let poll = (line.duration(1) / 4).max(SHORTEST_POLL);
    let mut waited = Duration::ZERO;
    while !port.is_drained(waited)? {
        if waited >= SEND_MARGIN {
            return Err(send_stalled());
        }
        port.sleep(poll);
        waited += poll;
    }
    port.sleep(delays.after);
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use super::*;

    const LINE: LineSettings = LineSettings::DEFAULT;
    const FRAME: [u8; 8] = [1, 3, 0, 0, 0, 1, 0x84, 0x0A];
    const MS: Duration = Duration::from_millis(1);

    /// A port in virtual time, which claims to be drained `drains_after` a write.
    #[derive(Default)]
    struct Fake {
        now: Cell<Duration>,
        steps: RefCell<Vec<(&'static str, Duration)>>,
        drains_after: Duration,
        failing: &'static str,
    }

    impl Fake {
        fn step(&self, name: &'static str) -> io::Result<()> {
            self.steps.borrow_mut().push((name, self.now.get()));
            if name == self.failing { Err(io::Error::other(name)) } else { Ok(()) }
        }

        fn time_of(&self, name: &str) -> Duration {
            self.steps.borrow().iter().find(|step| step.0 == name).unwrap().1
        }

        fn order(&self) -> Vec<&'static str> {
            let mut names: Vec<_> = self.steps.borrow().iter().map(|step| step.0).collect();
            names.dedup();
            names
        }
    }

    impl Transmitter for Fake {
        fn set_driver(&self, on: bool) -> io::Result<()> {
            self.step(if on { "on" } else { "off" })
        }

        fn write(&self, _: &[u8]) -> io::Result<()> {
            self.step("write")
        }

        fn is_drained(&self, _: Duration) -> io::Result<bool> {
            self.step("look").map(|()| self.now.get() >= self.time_of("write") + self.drains_after)
        }

        fn discard_output(&self) {
            self.step("discard").unwrap();
        }

        fn sleep(&self, duration: Duration) {
            self.now.set(self.now.get() + duration);
        }
    }

    #[test]
    fn the_delays_stand_on_either_side_of_the_frame_even_if_the_adapter_claims_to_be_drained_at_once() {
        let port = Fake::default();
        let delays = Delays { before: 2 * MS, after: 3 * MS };
        transmit(&port, delays, &FRAME, LINE, || Ok(())).unwrap();
        assert_eq!(port.order(), ["on", "write", "look", "off"]);
        assert_eq!(port.time_of("write"), 2 * MS);
        assert_eq!(port.time_of("off"), 5 * MS + LINE.duration(8));
    }

    #[test]
    fn a_uart_that_is_late_keeps_the_driver_until_its_last_bit_and_hardly_longer() {
        let port = Fake { drains_after: 20 * MS, ..Fake::default() };
        transmit(&port, Delays::default(), &FRAME, LINE, || Ok(())).unwrap();
        assert!((20 * MS..20 * MS + LINE.duration(1)).contains(&port.time_of("off")));
    }

    /// Such an adapter claims to be drained at once, and may begin to send a USB frame after the write.
    #[test]
    fn an_adapter_that_cannot_tell_its_last_bit_keeps_the_driver_past_it_and_not_into_the_reply() {
        for driver in [Driver::named(188, "ch341-uart"), Driver::named(188, "pl2303"), Driver::named(166, "cdc_acm")] {
            for baud in [1200, 9600, 19200, 38400, 115_200] {
                let (port, line) = (Fake::default(), LineSettings { baud, ..LINE });
                transmit(&port, Delays::new(&Direction::default(), &driver, line), &FRAME, line, || Ok(())).unwrap();
                let (off, frame) = (port.time_of("off"), line.duration(FRAME.len()));
                assert!(MS + frame < off && off < frame + line.t35(), "{driver:?} at {baud}: {off:?}");
            }
        }
        for driver in [Driver::named(188, "ftdi_sio"), Driver::named(188, "cp210x"), Driver::named(4, "serial")] {
            assert_eq!(Delays::new(&Direction::default(), &driver, LINE).after, Duration::ZERO);
        }
    }

    #[test]
    fn a_uart_that_never_drains_loses_its_output_and_the_driver() {
        let port = Fake { drains_after: 3600 * 1000 * MS, ..Fake::default() };
        let error = transmit(&port, Delays::default(), &FRAME, LINE, || Ok(())).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::TimedOut);
        assert_eq!(port.order(), ["on", "write", "look", "discard", "off"]);
        assert!(port.time_of("off") < SEND_MARGIN + 10 * MS);
    }

    #[test]
    fn a_frame_whose_deadline_passes_during_the_delay_is_not_written() {
        let port = Fake::default();
        let delays = Delays { before: 100 * MS, ..Delays::default() };
        let in_time = || if port.now.get() < 50 * MS { Ok(()) } else { Err(io::ErrorKind::TimedOut.into()) };
        assert_eq!(transmit(&port, delays, &FRAME, LINE, in_time).unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert_eq!(port.order(), ["on", "discard", "off"]);
    }

    #[test]
    fn every_failure_is_reported_and_ends_with_the_driver_off() {
        for failing in ["on", "write", "look", "off"] {
            let port = Fake { failing, ..Fake::default() };
            assert_eq!(transmit(&port, Delays::default(), &FRAME, LINE, || Ok(())).unwrap_err().to_string(), failing);
            assert_eq!(port.order().last(), Some(&"off"), "when {failing} fails");
            assert_eq!(port.order().contains(&"write"), failing != "on");
        }
    }
}
