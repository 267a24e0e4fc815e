//! Sets a port's baud rate and character format, and checks that it took them.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::fs::{fstat, major};
use rustix::io::Errno;
use rustix::termios::{ControlModes, InputModes, OptionalActions, SpecialCodeIndex, Termios, tcgetattr, tcsetattr};

use super::driver::Driver;
use super::ioctl;
use crate::protocol::{CharFormat, LineSettings, Parity};

/// Most drivers report the rate that their divisor gives. A receiver must accept an error of 2% (Serial 3.2).
const BAUD_TOLERANCE_PERCENT: u64 = 2;

/// A PC's UART divides this by a whole number. Those with other clocks may have finer divisors.
const PC_BASE: u32 = 115_200;

/// What a pseudo-terminal makes of any format.
pub const PLAIN: CharFormat = CharFormat { data_bits: 8, parity: Parity::None, stop_bits: 1 };

/// Waits for earlier output to leave first, so it may block.
pub fn apply(fd: BorrowedFd<'_>, line: LineSettings, checks_parity: bool, driver: &Driver) -> io::Result<()> {
    let is_pseudo = is_pseudo_terminal(fd)?;
    match set(fd, line, checks_parity) {
        Err(Errno::INVAL) if is_pseudo => Ok(set(fd, LineSettings { format: PLAIN, ..line }, checks_parity)?),
        Err(Errno::INVAL) => Err(not_taken(line, "", driver)),
        Err(error) => Err(error.into()),
        Ok(()) if is_pseudo => Ok(()),
        Ok(()) => {
            let reported = settings_of(&tcgetattr(fd)?);
            verify(line, LineSettings { baud: true_rate(reported.baud, ioctl::pc_uart_base(fd)), ..reported }, driver)
        }
    }
}

/// The 8250 driver takes the nearest divisor, and reports the rate that it was asked for.
fn true_rate(reported: u32, pc_uart_base: Option<u32>) -> u32 {
    match (pc_uart_base, reported) {
        (Some(PC_BASE), 1..=PC_BASE) => PC_BASE / ((PC_BASE + reported / 2) / reported),
        _ => reported,
    }
}

/// Whether the kernel clears RTS and DTR when the port is closed, even after a crash.
pub fn clear_lines_on_close(fd: BorrowedFd<'_>, clear: bool) -> io::Result<()> {
    let mut termios = tcgetattr(fd)?;
    termios.control_modes.set(ControlModes::HUPCL, clear);
    Ok(tcsetattr(fd, OptionalActions::Now, &termios)?)
}

/// Makes settings fit to be put back on a port whose RTS switches an RS-485 driver. Flow control would assert RTS,
/// and if the signal is `inverted`, clearing it on closing would switch the driver on. Either jams the line.
pub fn leave_rts_at_rest(termios: &mut Termios, inverted: bool) {
    termios.control_modes.remove(ControlModes::CRTSCTS);
    if inverted {
        termios.control_modes.remove(ControlModes::HUPCL);
    }
}

pub fn restore(fd: BorrowedFd<'_>, original: &Termios) -> io::Result<()> {
    Ok(tcsetattr(fd, OptionalActions::Now, original)?)
}

/// The majors of the legacy and the Unix98 kind, from the kernel's `devices.txt`.
fn is_pseudo_terminal(fd: BorrowedFd<'_>) -> io::Result<bool> {
    Ok(matches!(major(fstat(fd)?.st_rdev), 2 | 3 | 136..=143))
}

fn set(fd: BorrowedFd<'_>, line: LineSettings, checks_parity: bool) -> Result<(), Errno> {
    let mut termios = tcgetattr(fd)?;
    encode(line, checks_parity, &mut termios)?;
    tcsetattr(fd, OptionalActions::Drain, &termios)
}

fn encode(
    LineSettings { baud, format }: LineSettings,
    checks_parity: bool,
    termios: &mut Termios,
) -> Result<(), Errno> {
    let control = &mut termios.control_modes;
    control.remove(ControlModes::CSIZE | ControlModes::CMSPAR);
    control.insert(if format.data_bits == 7 { ControlModes::CS7 } else { ControlModes::CS8 });
    control.set(ControlModes::PARENB, format.parity != Parity::None);
    control.set(ControlModes::PARODD, format.parity == Parity::Odd);
    control.set(ControlModes::CSTOPB, format.stop_bits == 2);
    // A bad character is passed on (as 00, if its parity is checked), not dropped: its frame keeps its length,
    // and a wrong baud rate shows as garbage rather than silence.
    termios.input_modes = InputModes::empty();
    termios.input_modes.set(InputModes::INPCK, checks_parity && format.parity != Parity::None);
    // With what an earlier user may have left here, an empty read would look like a hang-up.
    termios.special_codes[SpecialCodeIndex::VMIN] = 1;
    termios.special_codes[SpecialCodeIndex::VTIME] = 0;
    termios.set_speed(baud)
}

fn settings_of(termios: &Termios) -> LineSettings {
    let control = termios.control_modes;
    let sizes = [(ControlModes::CS6, 6), (ControlModes::CS7, 7), (ControlModes::CS8, 8)];
    let format = CharFormat {
        data_bits: sizes.iter().find(|(size, _)| control & ControlModes::CSIZE == *size).map_or(5, |(_, bits)| *bits),
        parity: match (control.contains(ControlModes::PARENB), control.contains(ControlModes::PARODD)) {
            (false, _) => Parity::None,
            (true, false) => Parity::Even,
            (true, true) => Parity::Odd,
        },
        stop_bits: 1 + u8::from(control.contains(ControlModes::CSTOPB)),
    };
    LineSettings { baud: termios.output_speed(), format }
}

fn verify(wanted: LineSettings, actual: LineSettings, driver: &Driver) -> io::Result<()> {
    let error = u64::from(wanted.baud.abs_diff(actual.baud));
    if actual.format == wanted.format && error * 100 <= u64::from(wanted.baud) * BAUD_TOLERANCE_PERCENT {
        return Ok(());
    }
    Err(not_taken(wanted, &format!(" and runs at {actual}"), driver))
}

fn not_taken(wanted: LineSettings, instead: &str, driver: &Driver) -> io::Error {
    let message = format!("the port did not take {wanted}{instead}. {}", driver.advice_on_settings());
    io::Error::new(io::ErrorKind::Unsupported, message)
}

#[cfg(test)]
mod tests {
    use rustix::pty::{OpenptFlags, openpt};

    use super::*;

    fn line(baud: u32, format: &str) -> LineSettings {
        LineSettings { baud, format: format.parse().unwrap() }
    }

    #[test]
    fn every_format_and_any_rate_reads_back_as_it_was_encoded() {
        let mut termios = tcgetattr(openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap()).unwrap();
        for format in ["7N1", "7N2", "7E1", "7E2", "7O1", "7O2", "8O2", "8O1", "8E2", "8E1", "8N2", "8N1"] {
            for baud in [300, 19200, 76800, 250_000] {
                encode(line(baud, format), true, &mut termios).unwrap();
                assert_eq!(settings_of(&termios), line(baud, format));
            }
        }
    }

    #[test]
    fn a_rate_within_two_percent_is_taken() {
        assert!(verify(line(115_200, "8E1"), line(115_384, "8E1"), &Driver::default()).is_ok());
        assert!(verify(line(115_200, "8E1"), line(111_111, "8E1"), &Driver::default()).is_err());
    }

    #[test]
    fn only_a_pcs_uart_is_taken_to_run_at_its_nearest_divisor() {
        let on_a_pc = [0, 110, 19200, 56000, 76800, 115_200, 230_400].map(|baud| true_rate(baud, Some(PC_BASE)));
        assert_eq!(on_a_pc, [0, 110, 19200, 57600, 57600, 115_200, 230_400]);
        assert_eq!([None, Some(921_600)].map(|base| true_rate(250_000, base)), [250_000; 2]);
    }

    #[test]
    fn a_port_that_dropped_the_parity_is_an_error_that_says_so() {
        let error = verify(line(9600, "7E1"), line(9600, "8N1"), &Driver::default()).unwrap_err().to_string();
        assert!(error.contains("did not take 9600 7E1 and runs at 9600 8N1"), "{error}");
    }

    fn encoded(line: LineSettings, checks_parity: bool) -> Termios {
        let mut termios = tcgetattr(openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap()).unwrap();
        encode(line, checks_parity, &mut termios).unwrap();
        termios
    }

    #[test]
    fn a_mini_uart_is_named_with_the_cure() {
        let on_mini_uart = |format| {
            let mut termios = encoded(line(19200, format), false);
            termios.control_modes.remove(ControlModes::CSTOPB | ControlModes::PARENB | ControlModes::PARODD);
            verify(line(19200, format), settings_of(&termios), &Driver::named(4, "bcm2835-aux-uart"))
        };
        assert!(on_mini_uart("8N1").is_ok());
        for format in ["8E1", "8O1", "8N2"] {
            let error = on_mini_uart(format).unwrap_err().to_string();
            assert!(error.contains("mini UART") && error.contains("dtoverlay=disable-bt"), "{error}");
        }
    }

    /// ftdi_sio marks every byte of a packet that has one bad character, and n_tty turns marked bytes into 00.
    #[test]
    fn an_ftdi_packet_with_one_bad_character_survives_unless_parity_is_checked() {
        let packet = [0xFF, 1, 0x83, 2, 0xC0, 0xF1];
        let received = |checks_parity| {
            let modes = encoded(line(19200, "8E1"), checks_parity).input_modes;
            packet.map(|byte| if modes.contains(InputModes::INPCK) { 0 } else { byte })
        };
        assert_eq!((received(false), received(true)), (packet, [0; 6]));
    }

    #[test]
    fn settings_that_are_put_back_never_switch_the_driver_on() {
        for inverted in [false, true] {
            let mut termios = encoded(LineSettings::DEFAULT, false);
            termios.control_modes.insert(ControlModes::HUPCL | ControlModes::CRTSCTS);
            leave_rts_at_rest(&mut termios, inverted);
            assert_eq!(termios.control_modes.contains(ControlModes::HUPCL), !inverted);
            assert!(!termios.control_modes.contains(ControlModes::CRTSCTS));
        }
    }
}
