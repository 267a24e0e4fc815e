//! The figures, whether they hold, and their table in Markdown.

use crate::Result;
use crate::gateway::Kind;
use crate::rows::{Figure, Row};
use crate::scenarios::Measured;

pub struct Report {
    /// modgate is the first.
    pub gateways: Vec<Kind>,
    pub lines: Vec<Line>,
    pub notes: Vec<String>,
}

pub struct Line {
    row: &'static str,
    pub figure: Figure,
    /// One for each gateway that took part.
    pub cells: Vec<Cell>,
}

#[derive(Clone, Copy)]
pub enum Cell {
    Value(f64),
    /// From a run in which a silence was cut short.
    CutShort(f64),
    Failed,
}

impl Report {
    pub fn new(gateways: Vec<Kind>) -> Self {
        Self { gateways, lines: Vec::new(), notes: Vec::new() }
    }

    pub fn add(&mut self, row: &Row, results: &[Result<Measured>]) {
        for (index, figure) in row.figures.iter().enumerate() {
            let cell = |result: &Result<Measured>| match result {
                Ok(Measured { values, cut_short: 0, .. }) => Cell::Value(values[index]),
                Ok(Measured { values, .. }) => Cell::CutShort(values[index]),
                Err(_) => Cell::Failed,
            };
            self.lines.push(Line { row: row.name, figure: *figure, cells: results.iter().map(cell).collect() });
        }
        for (gateway, result) in self.gateways.iter().zip(results) {
            let remark = match result {
                Ok(Measured { cut_short: 0, .. }) => continue,
                Ok(Measured { cut_short, requests, .. }) => {
                    format!("cut {cut_short} of {requests} silences short, so its figure, in brackets, does not count")
                }
                Err(error) => format!("failed: {error}"),
            };
            self.notes.push(format!("{}: {} {remark}.", row.name, gateway.name()));
        }
    }

    pub fn holds(&self) -> bool {
        self.lines.iter().all(|line| self.line_holds(line))
    }

    pub fn table(&self) -> String {
        let names: Vec<_> = self.gateways.iter().map(|gateway| gateway.name()).collect();
        let mut table =
            format!("| row | figure | {} | must reach |\n|{}\n", names.join(" | "), "---|".repeat(names.len() + 3));
        for line @ Line { row, figure, cells } in &self.lines {
            let cell = |index| cells.get(index).map_or(String::new(), |cell: &Cell| cell.show(figure));
            let cells: Vec<_> = (0..names.len()).map(cell).collect();
            let bound = figure.must.map(|must| format!("{must}{}", figure.unit));
            let must: Vec<_> =
                bound.into_iter().chain(figure.must_beat_mbusd.then(|| "ahead of mbusd".into())).collect();
            let verdict = if self.line_holds(line) { "" } else { " **MISSED**" };
            table +=
                &format!("| `{row}` | {} | {} | {}{verdict} |\n", figure.label, cells.join(" | "), must.join(", "));
        }
        table
    }

    fn line_holds(&self, Line { figure, cells, .. }: &Line) -> bool {
        let Cell::Value(ours) = cells[0] else { return false };
        let mbusd = self.gateways.iter().zip(cells).find_map(|pair| match pair {
            (Kind::Mbusd, Cell::Value(value)) if figure.must_beat_mbusd => Some(*value),
            _ => None,
        });
        figure
            .must
            .into_iter()
            .chain(mbusd)
            .all(|bound| if figure.more_is_better { ours >= bound } else { ours <= bound })
    }
}

impl Cell {
    pub fn show(self, Figure { unit, decimals, .. }: &Figure) -> String {
        match self {
            Self::Value(value) => format!("{value:.decimals$}{unit}"),
            Self::CutShort(value) => format!("({value:.decimals$}{unit})"),
            Self::Failed => "failed".into(),
        }
    }

    pub fn value(self) -> f64 {
        match self {
            Self::Value(value) | Self::CutShort(value) => value,
            Self::Failed => 0.0,
        }
    }
}
