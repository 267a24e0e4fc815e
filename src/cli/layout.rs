//! Fits lines and tables to a terminal. Nothing is cut: what is too long goes on in the next line.

use std::io::IsTerminal;
use std::os::fd::AsFd;

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use crate::config::text::Printable;

/// For a terminal that does not tell its size, such as a serial console.
const USUAL_WIDTH: usize = 80;
/// A narrower terminal has to break the lines by itself.
const NARROWEST: usize = 40;
const NARROWEST_COLUMN: usize = 4;
const GAP: usize = 2;

/// The width of the output. A pipe or a file has none.
#[derive(Clone, Copy)]
pub struct Layout(Option<usize>);

impl Layout {
    pub fn of(output: impl AsFd + IsTerminal) -> Self {
        Self(output.is_terminal().then(|| match rustix::termios::tcgetwinsize(&output) {
            Ok(size) if size.ws_col > 0 => usize::from(size.ws_col).max(NARROWEST),
            _ => USUAL_WIDTH,
        }))
    }

    pub fn is_terminal(self) -> bool {
        self.0.is_some()
    }

    /// The same, but with this width if it has none.
    pub fn or(self, width: usize) -> Self {
        Self(self.0.or(Some(width)))
    }

    pub fn has_room_for(self, columns: usize) -> bool {
        self.0.is_none_or(|width| columns <= width)
    }

    pub fn fits(self, line: &str) -> bool {
        self.has_room_for(line.width())
    }

    /// `start` and then `text`, which goes on after `indent` spaces. Both are made printable.
    pub fn hanging(self, start: &str, text: &str, indent: usize) -> Vec<String> {
        let whole = Printable(format_args!("{start}{text}")).to_string();
        wrap(whole.trim_end(), self.0.unwrap_or(usize::MAX), indent)
    }

    /// `start` and then `text`, which goes on below its own beginning.
    pub fn after(self, start: &str, text: &str) -> Vec<String> {
        self.hanging(start, text, start.width())
    }

    /// A heading may have several lines. With no rows there are no headings either. While the table is too wide, its
    /// widest column gives way.
    pub fn table(self, indent: usize, headings: &[&str], rows: &[Vec<String>]) -> Vec<String> {
        if rows.is_empty() {
            return Vec::new();
        }
        let height = headings.iter().map(|heading| heading.lines().count()).max().unwrap_or(0);
        let heading_rows = (0..height).rev().map(|from_bottom| {
            headings.iter().map(|heading| heading.lines().nth_back(from_bottom).unwrap_or("").to_owned()).collect()
        });
        let printable = rows.iter().map(|row| row.iter().map(|cell| Printable(cell).to_string()).collect());
        let rows: Vec<Vec<String>> = heading_rows.chain(printable).collect();

        let widest = |column: usize| rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.width()).max();
        let mut widths: Vec<usize> = (0..).map_while(widest).collect();
        while !self.has_room_for(indent + widths.iter().sum::<usize>() + GAP * widths.len().saturating_sub(1))
            && let Some(width) = widths.iter_mut().max().filter(|width| **width > NARROWEST_COLUMN)
        {
            *width -= 1;
        }
        rows.iter().flat_map(|row| table_row(row, &widths, indent)).collect()
    }

    /// The first of these forms of a table that fits as it is, or else the last one, fitted.
    pub fn first_table_that_fits(self, indent: usize, forms: &[(&[&str], Vec<Vec<String>>)]) -> Vec<String> {
        let mut unbroken = forms.iter().map(|(headings, rows)| Self(None).table(indent, headings, rows));
        let fitted = || forms.last().map(|(headings, rows)| self.table(indent, headings, rows));
        unbroken.find(|lines| lines.iter().all(|line| self.fits(line))).or_else(fitted).unwrap_or_default()
    }
}

fn table_row(row: &[String], widths: &[usize], indent: usize) -> Vec<String> {
    let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| wrap(cell, *width, 0)).collect();
    let line = |index: usize| {
        let mut line = " ".repeat(indent);
        for (cell, width) in cells.iter().zip(widths) {
            let part = cell.get(index).map_or("", String::as_str);
            line.extend([part, &" ".repeat((width + GAP).saturating_sub(part.width()))]);
        }
        line.trim_end().to_owned()
    };
    (0..cells.iter().map(Vec::len).max().unwrap_or(0)).map(line).collect()
}

/// Breaks at a space if it can. The indent of the further lines leaves a third of the width at least.
fn wrap(text: &str, width: usize, indent: usize) -> Vec<String> {
    let indent = indent.min(width - width.div_ceil(3));
    let (mut lines, mut rest) = (Vec::new(), text);
    loop {
        let margin = if lines.is_empty() { 0 } else { indent };
        let (line, next) = rest.split_at(break_point(rest, width - margin, indent - margin));
        lines.push(format!("{:margin$}{}", "", line.trim_end()));
        rest = next.trim_start();
        if rest.is_empty() {
            return lines;
        }
    }
}

/// Where a line of this width ends, in bytes. It has one character at least, and is not broken in its first `kept`
/// columns.
fn break_point(text: &str, width: usize, kept: usize) -> usize {
    let (mut used, mut last_space) = (0, None);
    for (at, character) in text.char_indices() {
        if character == ' ' && used > kept {
            last_space = Some(at);
        }
        used += character.width().unwrap_or(0);
        if used > width && at > 0 {
            return last_space.unwrap_or(at);
        }
    }
    text.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_broken_at_spaces_and_a_long_word_where_it_must() {
        let narrow = Layout(Some(12));
        assert_eq!(narrow.after("  ! ", "one two three"), ["  ! one two", "    three"]);
        assert_eq!(narrow.after("  ! ", "/dev/serial/by-id"), ["  ! /dev/ser", "    ial/by-i", "    d"]);
        assert_eq!(narrow.after("", "一号锅炉房温度计"), ["一号锅炉房温", "度计"]);
        assert_eq!(narrow.after("", "abcdef \u{202e}"), ["abcdef", "\\u{202e}"]);
        assert_eq!(Layout(None).after("  ! ", "one two three"), ["  ! one two three"]);
    }

    #[test]
    fn the_widest_column_of_a_table_gives_way() {
        let rows = [vec!["boiler house".to_owned(), "7".into()], vec!["锅炉".into(), "10".into()]];
        let lines = Layout(Some(16)).table(1, &["name", "time-\nouts"], &rows);
        assert_eq!(lines, ["           time-", " name      outs", " boiler    7", " house", " 锅炉      10"]);
    }
}
