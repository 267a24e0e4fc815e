//! What a read asks for (Application 6.1 to 6.4).

use bytes::Bytes;

use super::function::Function;

/// The most registers that one read may ask for, and how many times as many bits (Application 6.1 and 6.3).
pub const MOST_REGISTERS: u16 = 125;
const BITS_IN_REGISTER: u32 = 16;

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

    pub fn request(self) -> Bytes {
        let ([start_high, start_low], [high, low]) = (self.start.to_be_bytes(), self.quantity.to_be_bytes());
        Bytes::copy_from_slice(&[self.function.0, start_high, start_low, high, low])
    }

    /// The address after its last one.
    pub fn end(self) -> u32 {
        u32::from(self.start) + u32::from(self.quantity)
    }

    /// How many of its table's bits or registers take the room of so many registers.
    pub fn in_own_units(self, registers: u16) -> u32 {
        u32::from(registers) * if self.is_bits() { BITS_IN_REGISTER } else { 1 }
    }

    /// Whether the standard allows its quantity, and it ends within its table.
    pub fn is_valid(self) -> bool {
        (1..=self.in_own_units(MOST_REGISTERS)).contains(&self.quantity.into()) && self.end() <= 1 << 16
    }

    /// Whether `part` is a valid read that lies within it.
    pub fn covers(self, part: Self) -> bool {
        self.function == part.function && self.start <= part.start && part.end() <= self.end() && part.is_valid()
    }

    /// The reply to `part`, out of the reply to this read. `None` if that has not the standard's length.
    pub fn cut(self, reply: &[u8], part: Self) -> Option<Bytes> {
        let [function, _, data @ ..] = reply else { return None };
        if !self.covers(part) || *function != self.function.0 || data.len() != self.data_size() {
            return None;
        }
        let offset = usize::from(part.start - self.start);
        let mut cut = vec![*function, u8::try_from(part.data_size()).ok()?];
        if self.is_bits() {
            cut.resize(2 + part.data_size(), 0);
            for (to, from) in (0..usize::from(part.quantity)).zip(offset..) {
                cut[2 + to / 8] |= (data[from / 8] >> (from % 8) & 1) << (to % 8);
            }
        } else {
            cut.extend(&data[2 * offset..][..part.data_size()]);
        }
        Some(cut.into())
    }

    /// The bytes of values in its reply.
    pub fn data_size(self) -> usize {
        let quantity = usize::from(self.quantity);
        if self.is_bits() { quantity.div_ceil(8) } else { 2 * quantity }
    }

    fn is_bits(self) -> bool {
        matches!(self.function, Function::READ_COILS | Function::READ_DISCRETE_INPUTS)
    }
}
