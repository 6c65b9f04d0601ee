//! Aligned columns for the terminal.

use itertools::Itertools;

/// Columns that hold only figures are aligned to the right.
pub fn render(header: &[&str], rows: Vec<Vec<String>>) -> String {
    // Users' text must not reach the terminal as control codes.
    let printable = |cell: String| if cell.contains(char::is_control) { cell.escape_debug().to_string() } else { cell };
    let rows = rows.into_iter().map(|row| row.into_iter().map(printable).collect_vec()).collect_vec();
    let is_figure = |cell: &str| cell.chars().all(|c| c.is_ascii_digit() || ",.-±% ".contains(c));
    let layout = (0..header.len()).map(|at| {
        let width = rows.iter().map(|row| row[at].chars().count()).chain([header[at].len()]).max().unwrap_or(0);
        (width, rows.iter().all(|row| is_figure(&row[at])))
    });
    let layout = layout.collect_vec();
    let header = header.iter().map(ToString::to_string).collect_vec();
    let line = |row: &Vec<String>| {
        let mut cells = row
            .iter()
            .zip(&layout)
            .map(|(cell, &(width, right))| if right { format!("{cell:>width$}") } else { format!("{cell:<width$}") });
        cells.join("  ").trim_end().to_owned() + "\n"
    };
    [&header].into_iter().chain(&rows).map(line).collect()
}
