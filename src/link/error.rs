//! Why a link did not open.

use std::fmt::Display;

/// The kind is for code that decides what to do next. The message is for the user: it names the thing, the cause
/// and the fix, with no full stop at the end.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct OpenError {
    kind: OpenErrorKind,
    message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OpenErrorKind {
    /// The device, its GPIO chip or that chip's line is missing, or no working hardware is behind the name.
    NotFound,
    /// The file is not a serial port, or not a GPIO chip.
    WrongDevice,
    /// Another program has the port or the GPIO line.
    Busy,
    PermissionDenied,
    /// The port did not take the baud rate, the format, or the way of switching its RS-485 driver.
    SettingsRefused,
    ConnectionRefused,
    /// There is no route to the host.
    Unreachable,
    /// The adapter or the host did not respond.
    TimedOut,
    NameNotResolved,
    /// A certificate or key cannot be used, or the handshake failed or timed out.
    Tls,
    Other,
}

impl OpenError {
    pub fn new(kind: OpenErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub fn kind(&self) -> OpenErrorKind {
        self.kind
    }

    pub(super) fn other(message: impl Display) -> Self {
        Self::new(OpenErrorKind::Other, message)
    }

    /// Puts what was being done, such as `cannot open /dev/ttyUSB0`, before the cause.
    pub(super) fn context(self, action: impl Display) -> Self {
        Self::new(self.kind, format_args!("{action}: {self}"))
    }
}
