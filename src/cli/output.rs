//! How the commands print their results.

use std::io::{self, Write};

use super::Failure;

/// Writes a result, to a reader that may leave early as `head` does.
pub fn print(text: &str) -> Result<(), Failure> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::Runtime(format!("cannot write the result: {error}")))
        }
        _ => Ok(()),
    }
}

/// Lines up the cells of each column.
pub fn columns(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max();
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let padded: String = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", padded.trim_end())
    };
    rows.iter().map(line).collect()
}

/// One line of JSON.
pub fn json(value: &impl serde::Serialize) -> Result<String, Failure> {
    crate::config::text::json(value).map(|text| text + "\n").map_err(Failure::runtime)
}
