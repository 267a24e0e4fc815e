//! What a read asks for (Application 6.1 to 6.4).

use super::function::Function;

/// Consecutive bits or registers of one table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReadRange {
    /// One of FC 1 to 4, which names the table.
    pub function: Function,
    pub start: u16,
    pub quantity: u16,
}

impl ReadRange {
    /// `None` unless `request` is a read of the standard's length.
    pub fn of(request: &[u8]) -> Option<Self> {
        let [code, start_high, start_low, quantity_high, quantity_low] = *request else { return None };
        let function = Function(code);
        let start = u16::from_be_bytes([start_high, start_low]);
        let quantity = u16::from_be_bytes([quantity_high, quantity_low]);
        function.is_read().then_some(Self { function, start, quantity })
    }
}
