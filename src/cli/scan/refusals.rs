//! The settings that a search could not try, because the port did not take them.

use std::collections::BTreeSet;
use std::io;

use crate::protocol::LineSettings;

/// Its size is bounded by the search's rates and formats.
#[derive(Default)]
pub struct Refusals {
    taken: Vec<LineSettings>,
    refused: Vec<LineSettings>,
    first_reason: Option<String>,
}

impl Refusals {
    /// What a try at `line` gave, or `None` if the port did not take that.
    pub fn note<T>(&mut self, line: LineSettings, result: io::Result<T>) -> io::Result<Option<T>> {
        match result {
            Ok(found) => {
                self.taken.push(line);
                Ok(Some(found))
            }
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                self.refused.push(line);
                self.first_reason.get_or_insert_with(|| error.to_string());
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    pub fn remark(&self) -> Option<String> {
        let reason = self.first_reason.as_ref()?;
        let names: BTreeSet<String> = self.refused.iter().map(|line| self.name(*line)).collect();
        let names = Vec::from_iter(names).join(", ");
        Some(format!("The port refused {names}, so no slave was looked for there. For example, {reason}."))
    }

    /// Only the format, or the rate, if the port never took that.
    fn name(&self, line: LineSettings) -> String {
        if self.taken.iter().all(|taken| taken.format != line.format) {
            line.format.to_string()
        } else if self.taken.iter().all(|taken| taken.baud != line.baud) {
            format!("{} baud", line.baud)
        } else {
            line.to_string()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Tries some settings on a port that takes those for which `takes` holds.
    fn remark(takes: impl Fn(u32, &str) -> bool) -> Option<String> {
        let mut refusals = Refusals::default();
        for baud in [9600, 19200, 76800] {
            for format in ["8E1", "8N1", "8N2", "7E1"] {
                let refusal = io::Error::new(io::ErrorKind::Unsupported, format!("no {baud} {format}"));
                let result = if takes(baud, format) { Ok(()) } else { Err(refusal) };
                let noted = refusals.note(LineSettings { baud, format: format.parse().unwrap() }, result);
                assert_eq!(noted.unwrap().is_some(), takes(baud, format));
            }
        }
        refusals.remark()
    }

    #[test]
    fn the_formats_of_a_mini_uart_and_the_rate_of_a_pc_are_each_named_once() {
        let mini_uart = remark(|_, format| format == "8N1").unwrap();
        assert!(mini_uart.contains("refused 7E1, 8E1, 8N2, so") && mini_uart.contains("no 9600 8E1"), "{mini_uart}");
        assert!(remark(|baud, _| baud != 76800).unwrap().contains("refused 76800 baud, so"));
        assert_eq!(remark(|_, _| true), None);
    }
}
