//! Why a request failed, and what to do about it.

use serde::Serialize;

use crate::cli::Failure;
use crate::protocol::function::code::{WRITE_SINGLE_COIL, WRITE_SINGLE_REGISTER};
use crate::protocol::pdu::{self, ExceptionCode};

const UNCERTAIN: &str = "The write may or may not have been carried out: read it back before you repeat it";

#[derive(Debug, Serialize)]
pub struct RequestError {
    #[serde(rename = "error")]
    pub message: String,
    /// The code, if the answer was an exception.
    pub exception: Option<u8>,
}

impl RequestError {
    pub fn exception(unit: u8, request: &[u8], code: u8) -> Self {
        let (exception, address) = (ExceptionCode::new(code), pdu::word(request, 1).unwrap_or(0));
        let advice = match exception {
            ExceptionCode::IllegalFunction if matches!(request, [WRITE_SINGLE_COIL | WRITE_SINGLE_REGISTER, ..]) => {
                "The slave lacks this function, or an access rule refused it. Some slaves need --multiple"
            }
            ExceptionCode::IllegalFunction => "The slave lacks this table or function, or an access rule refused it",
            ExceptionCode::IllegalDataAddress if matches!(address, 10_001..=19_999 | 30_001..=49_999) => {
                "The slave lacks an address in this range. If the number is a 40001-style one, give it with --reference"
            }
            ExceptionCode::IllegalDataAddress => {
                "The slave lacks an address in this range. Addresses count from 0, and many manuals count from 1"
            }
            ExceptionCode::IllegalDataValue => "The slave does not accept this value, or this many at once",
            ExceptionCode::ServerDeviceFailure => "The slave failed while it ran the request; see its manual",
            ExceptionCode::Acknowledge => "The slave has taken the request, and needs more time for it",
            ExceptionCode::ServerDeviceBusy => "The slave or the gateway did not run the request; try again",
            ExceptionCode::MemoryParityError => "The slave found its memory damaged",
            ExceptionCode::GatewayPathUnavailable => {
                "The gateway sent nothing: it has no route to this unit, or its bus is down or only listens; see \
                 `modgate status`"
            }
            ExceptionCode::GatewayTargetDevice => {
                "The gateway had no valid reply; check the unit, or see `modgate status`"
            }
            ExceptionCode::Custom(_) => "The code is the vendor's own; see the slave's manual",
        };
        let message = format!("unit {unit}: exception {code:02X}, {}. {advice}", exception.to_string().to_lowercase());
        let error = match exception {
            ExceptionCode::GatewayTargetDevice => Self::unanswered(request, &message),
            _ => Self { message, exception: None },
        };
        Self { exception: Some(code), ..error }
    }

    pub fn unanswered(request: &[u8], why: &str) -> Self {
        Self {
            message: if pdu::is_read(request) { why.to_owned() } else { format!("{why}. {UNCERTAIN}") },
            exception: None,
        }
    }

    pub fn jammed() -> Self {
        let message = "the line never fell silent, so nothing was sent. Look for another master, a device that babbles, \
                     or missing bias resistors";
        Self { message: message.to_owned(), exception: None }
    }

    /// `late_reply_note` tells of a reply that came after the timeout, while the line was being closed.
    pub fn into_failure(self, late_reply_note: Option<String>) -> Failure {
        match late_reply_note {
            Some(note) => Failure::Runtime(format!("{}. {note}", self.message)),
            None => Failure::Runtime(self.message),
        }
    }
}
