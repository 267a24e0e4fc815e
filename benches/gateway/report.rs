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
    /// Of each gateway that took part. modgate is the first.
    pub cells: Vec<(Kind, Cell)>,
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

    pub fn add(&mut self, row: &Row, results: &[Option<Result<Measured>>]) {
        let results = self.gateways.iter().zip(results).filter_map(|(kind, result)| Some((*kind, result.as_ref()?)));
        for (index, figure) in row.figures.iter().enumerate() {
            let cell = |result: &Result<Measured>| match result {
                Ok(Measured { values, cut_short: 0, .. }) => Cell::Value(values[index]),
                Ok(Measured { values, .. }) => Cell::CutShort(values[index]),
                Err(_) => Cell::Failed,
            };
            let cells = results.clone().map(|(kind, result)| (kind, cell(result))).collect();
            self.lines.push(Line { row: row.name, figure: *figure, cells });
        }
        for (gateway, result) in results {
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

    /// A sentence for each bound that modgate has missed.
    pub fn misses(&self) -> Vec<String> {
        self.lines.iter().flat_map(Line::misses).collect()
    }

    pub fn table(&self) -> String {
        let names: Vec<_> = self.gateways.iter().map(|gateway| gateway.name()).collect();
        let mut table = format!("| row | figure | {} |\n|{}\n", names.join(" | "), "---|".repeat(names.len() + 2));
        for line @ Line { row, figure, .. } in &self.lines {
            let cell = |kind: &Kind| line.cell(*kind).map_or(String::new(), |cell| cell.show(figure));
            let cells: Vec<_> = self.gateways.iter().map(cell).collect();
            table += &format!("| `{row}` | {} | {} |\n", figure.label, cells.join(" | "));
        }
        table
    }
}

impl Line {
    fn cell(&self, gateway: Kind) -> Option<Cell> {
        self.cells.iter().find(|(kind, _)| *kind == gateway).map(|(_, cell)| *cell)
    }

    fn value(&self, gateway: Kind) -> Option<f64> {
        if let Some(Cell::Value(value)) = self.cell(gateway) { Some(value) } else { None }
    }

    fn misses(&self) -> Vec<String> {
        let (row, figure) = (self.row, &self.figure);
        let missed = format!("MISSED `{row}`, {}", figure.label);
        let Some(ours) = self.value(Kind::Modgate) else {
            return vec![format!("{missed}: modgate has no figure that counts.")];
        };
        let show = |value| Cell::Value(value).show(figure);
        let fixed = figure.must.map(|must| (must, show(must)));
        let rival = figure
            .must_beat
            .and_then(|peer| self.value(peer).map(|theirs| (theirs, format!("{}'s {}", peer.name(), show(theirs)))));
        let holds = |bound: f64| if figure.more_is_better { ours >= bound } else { ours <= bound };
        let side = if figure.more_is_better { "at least" } else { "at most" };
        let broken = fixed.into_iter().chain(rival).filter(|(bound, _)| !holds(*bound));
        broken.map(|(_, bound)| format!("{missed}: {} must be {side} {bound}.", show(ours))).collect()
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
