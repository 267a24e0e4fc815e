//! Who may do what on a listener. Rules only ever allow, so their order does not matter.

use std::fmt;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use crate::engine::ranges::Ranges;
use crate::engine::request::Client;
use crate::protocol::Unit;
use crate::protocol::pdu::{self, word};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Access {
    /// Holds whatever the rules allow.
    pub read_only: bool,
    /// If there are any, what none allows is refused.
    pub rules: Vec<Rule>,
}

/// Allows the requests that meet all its conditions. `None` sets no condition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    pub clients: Option<Vec<IpNet>>,
    pub roles: Option<Vec<String>>,
    /// A broadcast reaches every slave, so it needs 0 here, or no condition.
    pub units: Option<Ranges>,
    pub functions: Functions,
    pub addresses: Option<Ranges>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Functions {
    /// Whatever [`changes_nothing`].
    pub read: bool,
    /// Everything else.
    pub write: bool,
    pub codes: Ranges,
}

/// The coils or registers that a request names. A range may end past 65535, where a slave might wrap round to 0.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Touched {
    pub read: Option<RangeInclusive<u32>>,
    pub written: Option<RangeInclusive<u32>>,
}

#[derive(Clone, Copy)]
enum Effect {
    Read,
    Write,
}

/// The functions for which [`touched`] can tell a range.
pub const ADDRESSED_FUNCTIONS: [u8; 11] = [1, 2, 3, 4, 5, 6, 15, 16, 22, 23, 24];

impl Access {
    pub fn allows(&self, client: &Client, unit: Unit, request: &[u8]) -> bool {
        if self.read_only && !changes_nothing(request) {
            return false;
        }
        if self.rules.is_empty() {
            return true;
        }
        let Touched { read, written } = touched(request);
        let allowed = |effect, span: Option<RangeInclusive<u32>>| {
            self.rules.iter().any(|rule| {
                rule.applies_to(client, unit) && rule.functions.include(effect, request) && rule.covers(span.as_ref())
            })
        };
        match request {
            // FC23 is a read and a write in one, and must not be a way round the limits on either.
            [23, ..] => allowed(Effect::Read, read) && allowed(Effect::Write, written),
            _ if changes_nothing(request) => allowed(Effect::Read, read),
            _ => allowed(Effect::Write, written),
        }
    }
}

impl Rule {
    fn applies_to(&self, client: &Client, unit: Unit) -> bool {
        let is_in = |network: &IpNet| client.address.is_some_and(|from| network.contains(&from.ip().to_canonical()));
        self.clients.as_ref().is_none_or(|networks| networks.iter().any(is_in))
            && self.roles.as_ref().is_none_or(|roles| client.role.as_ref().is_some_and(|role| roles.contains(role)))
            && self.units.as_ref().is_none_or(|units| units.contains(unit.0))
    }

    fn covers(&self, span: Option<&RangeInclusive<u32>>) -> bool {
        self.addresses.as_ref().is_none_or(|addresses| span.is_some_and(|span| addresses.covers(span)))
    }
}

impl Functions {
    fn include(&self, effect: Effect, request: &[u8]) -> bool {
        let by_word = match effect {
            Effect::Read => self.read,
            Effect::Write => self.write,
        };
        by_word || (request.first().is_some_and(|code| self.codes.contains(*code)) && pdu::is_consistent(request))
    }
}

/// Whether the standard says that this request leaves a slave as it was (Application 6).
///
/// One that contradicts its own length could mean anything to a `lenient` slave, a second frame included.
pub fn changes_nothing(request: &[u8]) -> bool {
    // Of FC8: the echo, the diagnostic register and the counters. The others restart, clear, silence or are reserved.
    matches!(request, [1..=4 | 7 | 11 | 12 | 17 | 20 | 24, ..] | [8, 0, 0 | 2 | 11..=18, ..] | [43, 14, ..])
        && pdu::is_consistent(request)
}

/// Has no range where none can be told: for files, diagnostics, vendor functions, a request that contradicts its
/// own length, and a quantity of 0, which some slaves take for 256 or 65536.
pub fn touched(request: &[u8]) -> Touched {
    let span = |at: usize, quantity: Option<u16>| {
        let first = u32::from(word(request, at)?);
        Some(first..=first + u32::from(quantity?.checked_sub(1)?))
    };
    let counted = |at: usize| span(at, word(request, at + 2));
    let (read, written) = match request {
        _ if !pdu::is_consistent(request) => (None, None),
        [1..=4, ..] => (counted(1), None),
        [5 | 6 | 22, ..] => (None, span(1, Some(1))),
        [15 | 16, ..] => (None, counted(1)),
        [23, ..] => (counted(1), counted(5)),
        // The count register, and up to 31 that follow it (Application 6.18).
        [24, ..] => (span(1, Some(32)), None),
        _ => (None, None),
    };
    Touched { read, written }
}

/// `read 0-9, write 100`, or nothing.
impl fmt::Display for Touched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for (verb, span) in [("read", &self.read), ("write", &self.written)] {
            if let Some(span) = span {
                write!(f, "{separator}{verb} {}", Ranges::from_iter([span.clone()]))?;
                separator = ", ";
            }
        }
        Ok(())
    }
}
