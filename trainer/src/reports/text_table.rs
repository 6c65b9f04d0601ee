//! Aligned columns for the terminal.

use comfy_table::{CellAlignment, Table, presets};

/// Columns that hold only figures are aligned to the right.
pub fn render(header: &[&str], rows: Vec<Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header);
    table.add_rows(rows.iter().map(|row| row.iter().map(|cell| without_control_codes(cell))));
    for (at, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if rows.iter().all(|row| is_figure(&row[at])) {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt() + "\n"
}

/// Users' text must not steer the terminal.
fn without_control_codes(cell: &str) -> String {
    if cell.contains(char::is_control) { cell.escape_debug().to_string() } else { cell.to_owned() }
}

fn is_figure(cell: &str) -> bool {
    cell.chars().all(|c| c.is_ascii_digit() || ",.-±% ".contains(c))
}
