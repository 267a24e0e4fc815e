//! Function codes, under the standard's names (Application 5.1).

use std::fmt;

use serde::{Deserialize, Serialize};

/// A function code, without the flag that marks an exception. A vendor's own codes have no name here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Function(pub u8);

/// Declares each code once, both as a [`Function`] and as a byte.
macro_rules! public_functions {
    ($($name:ident = $code:literal,)*) => {
        impl Function {
            $(pub const $name: Self = Self($code);)*
        }

        /// The codes of [`Function`] as bytes, for patterns over a PDU such as `[DIAGNOSTICS, 0, 0, ..]`.
        pub mod code {
            $(pub const $name: u8 = $code;)*
        }
    };
}

public_functions! {
    READ_COILS = 1,
    READ_DISCRETE_INPUTS = 2,
    READ_HOLDING_REGISTERS = 3,
    READ_INPUT_REGISTERS = 4,
    WRITE_SINGLE_COIL = 5,
    WRITE_SINGLE_REGISTER = 6,
    READ_EXCEPTION_STATUS = 7,
    DIAGNOSTICS = 8,
    GET_COMM_EVENT_COUNTER = 11,
    GET_COMM_EVENT_LOG = 12,
    WRITE_MULTIPLE_COILS = 15,
    WRITE_MULTIPLE_REGISTERS = 16,
    REPORT_SERVER_ID = 17,
    READ_FILE_RECORD = 20,
    WRITE_FILE_RECORD = 21,
    MASK_WRITE_REGISTER = 22,
    READ_WRITE_MULTIPLE_REGISTERS = 23,
    READ_FIFO_QUEUE = 24,
    ENCAPSULATED_INTERFACE = 43,
}

/// The sub-functions of Diagnostics. Each is sent as a word, whose high byte is 0 (Application 6.8.1).
pub mod diagnostic {
    pub const RETURN_QUERY_DATA: u8 = 0;
    pub const RESTART_COMMUNICATIONS: u8 = 1;
    pub const RETURN_REGISTER: u8 = 2;
    pub const CHANGE_ASCII_DELIMITER: u8 = 3;
    pub const FORCE_LISTEN_ONLY: u8 = 4;
    pub const CLEAR_COUNTERS: u8 = 10;
    /// Each sub-function from this one to [`LAST_COUNTER`] returns a counter.
    pub const FIRST_COUNTER: u8 = 11;
    pub const LAST_COUNTER: u8 = 18;
    pub const CLEAR_OVERRUN_COUNTER: u8 = 20;
}

/// The byte after [`code::ENCAPSULATED_INTERFACE`] in Read Device Identification (Application 6.21).
pub const DEVICE_IDENTIFICATION: u8 = 14;

impl Function {
    /// Whether it reads one of the four tables: FC 1 to 4.
    pub fn is_read(self) -> bool {
        (Self::READ_COILS..=Self::READ_INPUT_REGISTERS).contains(&self)
    }

    /// Whether it only writes coils or registers, which is what masters broadcast: FC 5, 6, 15 and 16.
    pub fn is_plain_write(self) -> bool {
        matches!(
            self,
            Self::WRITE_SINGLE_COIL
                | Self::WRITE_SINGLE_REGISTER
                | Self::WRITE_MULTIPLE_COILS
                | Self::WRITE_MULTIPLE_REGISTERS
        )
    }
}

impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
