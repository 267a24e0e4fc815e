//! Findings about requests that a slave keeps refusing, or ignoring while it answers others.

use super::Finding;
use super::evidence::{ATTEMPTS_TO_JUDGE, Evidence, SlaveEvidence};
use crate::observe::state::FailingRequest;
use crate::observe::text::Count;
use crate::protocol::function::code::*;
use crate::protocol::pdu::{self, ExceptionCode};

/// Exceptions between which the same requests succeed make a finding at this many, and this share of the answers.
const EXCEPTIONS_TO_JUDGE: u64 = 10;
const EXCEPTIONS_SHARE: f64 = 0.25;

pub fn refused(bus: &Evidence, slave: &SlaveEvidence) -> Option<Finding> {
    let refusals = Vec::from_iter(slave.state.failing.recent(bus.now).filter(|failing| failing.exception.is_some()));
    let worst = refusals.iter().max_by_key(|failing| (failing.in_a_row, failing.last));
    let (exceptions, answered) = (slave.counts.exceptions - slave.counts.unreachable, slave.counts.answered);
    let lasting = worst.filter(|worst| worst.in_a_row >= ATTEMPTS_TO_JUDGE);
    let shown = lasting.copied().or(slave.state.failing.last_refusal(bus.now))?;
    let (code, what) = (shown.exception?, target(&shown.request));
    let evidence = if lasting.is_some() {
        format!("The request for {what} got it {} times in a row.{}", shown.in_a_row, others(&refusals))
    } else if slave.state.streak.refused >= ATTEMPTS_TO_JUDGE {
        format!("Its last {} answers were exceptions, the last one to {what}.", slave.state.streak.refused)
    } else if exceptions >= EXCEPTIONS_TO_JUDGE && exceptions as f64 >= EXCEPTIONS_SHARE * answered as f64 {
        format!("{exceptions} of its {answered} answers were exceptions, the last one to {what}.")
    } else {
        return None;
    };
    let (meaning, advice) = explain(code, &shown.request, bus.asker());
    let does = format!("refuses requests with exception {code:02X}{meaning}");
    Some(bus.finding_of(slave, "slave_exceptions", &does, evidence, advice))
}

/// Only where such requests account for most of its failures: at random, any request is now and then missed in a row.
pub fn ignored(bus: &Evidence, slave: &SlaveEvidence) -> Option<Finding> {
    let is_ignored = |failing: &&FailingRequest| failing.exception.is_none() && failing.relapses >= 2;
    let ignored = Vec::from_iter(slave.state.failing.recent(bus.now).filter(is_ignored));
    let worst = ignored.iter().max_by_key(|failing| failing.in_a_row)?;
    let explained: u64 = ignored.iter().map(|failing| failing.in_a_row).sum();
    let is_all = 4 * explained >= 3 * slave.counts.missed();
    (worst.in_a_row >= ATTEMPTS_TO_JUDGE && is_all && slave.missed_in_a_row < worst.in_a_row).then(|| {
        let evidence = format!(
            "The request for {} had no reply {} times in a row, while it answered others.{}",
            target(&worst.request),
            worst.in_a_row,
            others(&ignored)
        );
        let advice = format!(
            "Some devices ignore a function or an address that they lack, or too long a read. {}",
            address_advice(&worst.request, bus.asker())
        );
        bus.finding_of(slave, "request_ignored", "ignores some requests", evidence, advice)
    })
}

fn others(failing: &[&FailingRequest]) -> String {
    match failing.iter().filter(|failing| failing.in_a_row >= ATTEMPTS_TO_JUDGE).count() {
        0 | 1 => String::new(),
        count => format!(" At least {} failed as often.", Count(count as u64 - 1, "other request")),
    }
}

/// The meaning of the code, and what to do.
fn explain(code: u8, request: &[u8], asker: &str) -> (&'static str, String) {
    match ExceptionCode::new(code) {
        ExceptionCode::IllegalFunction => {
            let other = match pdu::function(request).0 {
                READ_HOLDING_REGISTERS => " It may have input registers, which function 4 reads.",
                READ_INPUT_REGISTERS => " It may have holding registers, which function 3 reads.",
                WRITE_SINGLE_REGISTER => " Many devices write even one register only with function 16.",
                WRITE_MULTIPLE_REGISTERS => " Some devices write only one register at a time, with function 6.",
                _ => "",
            };
            (" (illegal function)", format!("Have {asker} use a function that the device's manual lists.{other}"))
        }
        ExceptionCode::IllegalDataAddress => (" (illegal data address)", address_advice(request, asker)),
        ExceptionCode::IllegalDataValue => (
            " (illegal data value)",
            format!("Have {asker} ask for fewer registers at a time, or write a value that the manual allows."),
        ),
        ExceptionCode::ServerDeviceFailure => (
            " (device failure)",
            "The device could not carry it out: look at its own display or log. Some also say this of an address \
             that they lack, or of a setting that is locked."
                .into(),
        ),
        ExceptionCode::ServerDeviceBusy => (
            " (device busy)",
            format!("Have {asker} ask it less often, and see whether it is starting up or serves another master."),
        ),
        _ => ("", "Look the code up in the device's manual.".into()),
    }
}

/// Manuals count from 1, after a digit for the table. On the wire there is neither.
fn address_advice(request: &[u8], asker: &str) -> String {
    let (table, first, function) = match (items(request), pdu::word(request, 1)) {
        (Some("holding register" | "input register"), Some(40001..=49999)) => ("holding register", 40001, "3, 6 or 16"),
        (Some("holding register" | "input register"), Some(30001..=39999)) => ("input register", 30001, "4"),
        (Some("coil" | "discrete input"), Some(10001..=19999)) => ("discrete input", 10001, "2"),
        _ => {
            return format!(
                "Compare what {asker} asks for with the device's manual. Addresses count from 0: a manual's 40001 is \
                 holding register 0, and its 30001 is input register 0. A read must also end within the device's range."
            );
        }
    };
    let number = pdu::word(request, 1).unwrap_or(first);
    format!(
        "{number} looks like a manual's number, which is not the address: {first} means {table} 0. Have {asker} ask \
         for address {}, with function {function}.",
        number - first
    )
}

fn items(request: &[u8]) -> Option<&'static str> {
    match pdu::function(request).0 {
        READ_COILS | WRITE_SINGLE_COIL | WRITE_MULTIPLE_COILS => Some("coil"),
        READ_DISCRETE_INPUTS => Some("discrete input"),
        READ_INPUT_REGISTERS => Some("input register"),
        READ_HOLDING_REGISTERS | WRITE_SINGLE_REGISTER | WRITE_MULTIPLE_REGISTERS => Some("holding register"),
        MASK_WRITE_REGISTER | READ_WRITE_MULTIPLE_REGISTERS => Some("holding register"),
        _ => None,
    }
}

/// Such as `2 holding registers at address 40001 (function 3)`. It has no values, which not every reader may see.
fn target(request: &[u8]) -> String {
    let function = pdu::function(request);
    let is_single = matches!(function.0, WRITE_SINGLE_COIL | WRITE_SINGLE_REGISTER | MASK_WRITE_REGISTER);
    match (items(request), pdu::word(request, 1), if is_single { Some(1) } else { pdu::word(request, 3) }) {
        (Some(items), Some(start), Some(quantity)) => {
            format!("{} at address {start} (function {function})", Count(quantity.into(), items))
        }
        _ => format!("function {function}"),
    }
}
