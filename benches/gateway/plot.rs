//! An SVG with a panel of bars, each from zero, for every figure that modgate must reach beside a peer.

use crate::report::{Cell, Line, Report};

const PANEL_WIDTH: usize = 440;
const BAR_LEFT: usize = 110;
const LONGEST_BAR: f64 = 240.0;
const ROW: usize = 20;

/// `None` if there is no such figure.
pub fn draw(report: &Report) -> Option<String> {
    let has_goal = |line: &&Line| line.figure.must.is_some() || line.figure.must_beat.is_some();
    let lines: Vec<&Line> = report.lines.iter().filter(|line| line.cells.len() > 1).filter(has_goal).collect();
    let panel_height = ROW * (lines.iter().map(|line| line.cells.len()).max()? + 2);
    let (width, height) = (2 * PANEL_WIDTH, lines.len().div_ceil(2) * panel_height + 2 * ROW);
    let panels = lines.iter().enumerate().map(|(index, line)| {
        let (x, y) = (index % 2 * PANEL_WIDTH, index / 2 * panel_height);
        format!("<g transform='translate({x} {y})'>\n{}</g>\n", panel(line))
    });
    Some(format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' width='{width}' \
             font-family='sans-serif' font-size='12'>\n<rect width='{width}' height='{height}' fill='white'/>\n{}\
             <text x='16' y='{}' fill='#555'>A hollow bar does not count: the gateway cut the silence between frames \
             short.</text>\n</svg>\n",
        panels.collect::<String>(),
        height - 12
    ))
}

fn panel(Line { figure, cells, .. }: &Line) -> String {
    let most = cells.iter().map(|(_, cell)| cell.value()).fold(f64::MIN_POSITIVE, f64::max);
    let arrow = if figure.more_is_better { "more" } else { "less" };
    let title = format!(
        "<text x='16' y='{}' font-weight='bold'>{} <tspan font-weight='normal' fill='#555'>({arrow} is better)</tspan></text>\n",
        ROW + 6,
        figure.label
    );
    let bars = cells.iter().enumerate().map(|(index, (gateway, cell))| {
        let (top, length) = (ROW * index + 34, (LONGEST_BAR * cell.value() / most) as usize);
        let colour = if index == 0 { "#0b62a4" } else { "#8c959f" };
        let fill = if matches!(cell, Cell::CutShort(_)) { "none" } else { colour };
        format!(
            "<text x='16' y='{base}'>{}</text>\
             <rect x='{BAR_LEFT}' y='{top}' width='{length}' height='14' fill='{fill}' stroke='{colour}'/>\
             <text x='{}' y='{base}'>{}</text>\n",
            gateway.name(),
            BAR_LEFT + length + 6,
            cell.show(figure),
            base = top + 11,
        )
    });
    title + &bars.collect::<String>()
}
