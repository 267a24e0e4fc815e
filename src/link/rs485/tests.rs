//! Against a model of what Linux 6.1's serial core makes of each driver's abilities.

use std::cell::Cell;

use super::*;

const MS: Duration = Duration::from_millis(1);
const TERMINATE_BUS: u32 = 1 << 5;
const OFF: Rs485 = Rs485 { flags: 0, delay_before: 0, delay_after: 0, padding: [0; 5] };
/// As a device tree may set it.
const BOARD: Rs485 =
    Rs485 { flags: Rs485::ENABLED | Rs485::RTS_AFTER_SEND | TERMINATE_BUS, delay_before: 3, delay_after: 2, ..OFF };

struct Uart {
    mode: Cell<Rs485>,
    polarities: u32,
    has_delays: bool,
    refuses_delay_after: bool,
}

/// Such as the PL011, the mini UART and the i.MX.
fn full(mode: Rs485) -> Uart {
    Uart { mode: Cell::new(mode), polarities: POLARITY, has_delays: true, refuses_delay_after: false }
}

fn sc16is7xx() -> Uart {
    let mode = Rs485 { flags: Rs485::RTS_ON_SEND, ..OFF };
    Uart { polarities: Rs485::RTS_AFTER_SEND, refuses_delay_after: true, ..full(mode) }
}

impl Rs485Port for Uart {
    fn mode(&self) -> io::Result<Rs485> {
        Ok(self.mode.get())
    }

    fn set_mode(&self, mut mode: Rs485) -> io::Result<()> {
        mode.flags &= self.polarities | !POLARITY;
        if (mode.flags & POLARITY).count_ones() != 1 {
            let usual = self.polarities & Rs485::RTS_ON_SEND;
            mode.flags = mode.flags & !POLARITY | if usual == 0 { Rs485::RTS_AFTER_SEND } else { usual };
        }
        if !self.has_delays {
            mode = Rs485 { flags: mode.flags, ..OFF };
        }
        if mode.flags & Rs485::ENABLED == 0 {
            mode = OFF;
        }
        if self.refuses_delay_after && mode.delay_after != 0 {
            return Err(Errno::INVAL.into());
        }
        self.mode.set(mode);
        Ok(())
    }
}

fn enable(uart: &Uart, direction: &Direction) -> Result<KernelMode, String> {
    let mut mode = KernelMode::default();
    mode.enable(uart, direction).map(|()| mode)
}

fn all_of_the_board() -> Direction {
    let (delay_before, delay_after) = (Setting::Board, Setting::Board);
    Direction { inverted: Setting::Board, delay_before, delay_after, ..Direction::default() }
}

#[test]
fn the_defaults_replace_an_enabled_setting_with_a_warning_and_closing_puts_it_back() {
    let uart = full(BOARD);
    let mut mode = enable(&uart, &Direction::default()).unwrap();
    assert_eq!(uart.mode.get(), Rs485 { flags: Rs485::ENABLED | Rs485::RTS_ON_SEND | TERMINATE_BUS, ..OFF });
    let lost = r#"direction_polarity = "low", direction_delay_before = "3ms", direction_delay_after = "2ms", and"#;
    assert!(mode.warning.as_ref().unwrap().contains(lost), "{mode:?}");
    mode.restore(&uart).unwrap();
    assert_eq!(uart.mode.get(), BOARD);
}

#[test]
fn given_values_and_a_mode_that_was_off_bring_no_warning() {
    let given = Direction {
        inverted: Setting::Given(false),
        delay_before: Setting::Given(Duration::ZERO),
        delay_after: Setting::Given(Duration::from_micros(4200)),
        ..Direction::default()
    };
    let uart = full(BOARD);
    assert_eq!(enable(&uart, &given).unwrap().warning, None);
    assert_eq!((uart.mode.get().delay_before, uart.mode.get().delay_after), (0, 5));

    let uart = full(Rs485 { flags: Rs485::RTS_AFTER_SEND, ..BOARD });
    let mut mode = enable(&uart, &Direction::default()).unwrap();
    assert_eq!(mode.warning, None);
    mode.restore(&uart).unwrap();
    assert_eq!(uart.mode.get(), OFF);
}

#[test]
fn board_keeps_what_the_kernel_has_and_tells_its_delay() {
    for before in [BOARD, Rs485 { flags: BOARD.flags & !Rs485::ENABLED, ..BOARD }] {
        let uart = full(before);
        let mode = enable(&uart, &all_of_the_board()).unwrap();
        assert_eq!((uart.mode.get(), mode.warning, mode.board_delay), (BOARD, None, Some(3 * MS)));
    }
}

#[test]
fn a_mode_that_was_switched_off_for_rts_comes_back_whole() {
    let (uart, mut mode) = (full(BOARD), KernelMode::default());
    mode.disable(&uart).unwrap();
    assert_eq!(uart.mode.get(), OFF);
    mode.restore(&uart).unwrap();
    assert_eq!(uart.mode.get(), BOARD);
}

#[test]
fn an_sc16is7xx_is_told_to_use_low_and_no_delay_after() {
    let (uart, mut mode) = (sc16is7xx(), KernelMode::default());
    let error = mode.enable(&uart, &Direction::default()).unwrap_err();
    assert!(error.contains("Set direction_polarity = \"low\"") && !error.contains("\"rts\""), "{error}");
    mode.restore(&uart).unwrap();
    assert_eq!(uart.mode.get(), OFF);

    let low = Direction { inverted: Setting::Given(true), ..Direction::default() };
    assert!(enable(&sc16is7xx(), &low).is_ok() && enable(&sc16is7xx(), &all_of_the_board()).is_ok());
    let error = enable(&sc16is7xx(), &Direction { delay_after: Setting::Given(MS), ..low }).unwrap_err();
    assert!(error.contains("Set direction_delay_after = 0"), "{error}");
}

#[test]
fn advice_to_use_rts_says_that_the_polarity_may_turn() {
    let delayed = Direction { delay_after: Setting::Given(2 * MS), ..Direction::default() };
    let error = enable(&Uart { has_delays: false, ..full(OFF) }, &delayed).unwrap_err();
    assert!(error.contains("0 ms after") && error.contains("opposite direction_polarity"), "{error}");
    let wanted = wanted_mode(OFF, &delayed);
    assert!(verify(&delayed, wanted, OFF).unwrap_err().contains("did not take RS-485 mode."));
}
