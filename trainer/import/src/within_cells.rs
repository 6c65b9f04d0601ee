//! Further columns for the dotted names that reach into a cell of JSON text, such as `properties.product_id`.

use crate::filter::split_condition;
use crate::nested::{Path, cell_at};
use crate::options::ReadOptions;
use crate::rows::{Cell, Chunk, Cursor, Row};
use crate::table::{RowLayout, Table};
use anyhow::Result;
use crossrec_base::json;
use itertools::Itertools;
use serde_json::Value;
use std::sync::Arc;

/// Adds a column for each name in the flags that reaches into a cell of JSON text.
pub fn widened<'a>(mut table: Table<'a>, options: &ReadOptions) -> Table<'a> {
    let inner = Arc::new(InnerColumns::named_by(options, &table.names, &table.sample, &table.row_layout));
    if inner.columns.is_empty() {
        return table;
    }
    table.sample = table.sample.iter().map(|row| inner.added_to(row)).collect();
    table.with_further_columns(inner.columns.iter().map(|(name, ..)| name.clone()).collect(), |open| {
        Box::new(move |needed| {
            let own = |&column: &usize| column.checked_sub(inner.layout.width).map_or(column, |at| inner.columns[at].1);
            let chunks = open(needed.map(|all| all.iter().map(own).collect_vec()).as_deref())?;
            let inner = inner.clone();
            Ok(Box::new(chunks.map_ok(move |chunk| Box::new(Widened(chunk, inner.clone())) as Box<dyn Chunk>)))
        })
    })
}

struct InnerColumns {
    /// The layout of the file's own columns.
    layout: RowLayout,
    /// Each further column has its name, the column that holds it, and the keys that lead to it there.
    columns: Vec<(String, usize, Path)>,
}

impl InnerColumns {
    /// Finds the names in the flags that no column has, and that start with the name of a column with JSON in it.
    fn named_by(options: &ReadOptions, names: &[String], sample: &[Row], layout: &RowLayout) -> Self {
        let flags = [&options.user, &options.item, &options.event_column, &options.time, &options.rating];
        let kept = options.keep.iter().map(|entry| entry.rsplit_once('=').map_or(&**entry, |(name, _)| name));
        let compared = options.conditions.iter().filter_map(|text| Some(split_condition(text)?.0));
        let wanted = flags.into_iter().flatten().flat_map(|flag| flag.split(',')).chain(kept).chain(compared);
        let holds_json = |column: usize| {
            sample.iter().any(|row| row.text(column).is_ok_and(|text| text.trim_start().starts_with(['{', '['])))
        };
        let is_json_column = |outer: &str| !names.iter().any(|name| name.starts_with(&format!("{outer}.")));
        let locate = |wanted: &str| {
            names.iter().enumerate().find_map(|(column, outer)| {
                let keys = wanted.strip_prefix(outer.as_str())?.strip_prefix('.')?;
                (is_json_column(outer) && holds_json(column))
                    .then(|| (wanted.to_owned(), column, keys.split('.').map(str::to_owned).collect()))
            })
        };
        let unknown = wanted.map(str::trim).unique().filter(|wanted| !names.iter().any(|name| name == wanted));
        Self { layout: layout.clone(), columns: unknown.filter_map(locate).collect() }
    }

    fn added_to(&self, row: &Row) -> Row {
        let mut row = Row { fault: self.layout.misfit(row, 0), ..row.clone() };
        row.cells.resize(self.layout.width, Cell::default());
        for (name, column, keys) in &self.columns {
            let outer = &row.cells[*column];
            let value = if outer.is_empty() { Ok(Value::Null) } else { json::parse(&outer.bytes) };
            if let Err(error) = &value {
                row.fault.get_or_insert_with(|| format!("the cell that holds {name} is not JSON: {error}"));
            }
            row.cells.push(cell_at(&value.unwrap_or_default(), keys));
        }
        row
    }
}

struct Widened(Box<dyn Chunk>, Arc<InnerColumns>);

impl Chunk for Widened {
    fn rows(&self) -> usize {
        self.0.rows()
    }

    fn most_events(&self) -> usize {
        // A cell may hold a list. No chunk has as many bytes as are added here.
        self.0.most_events() + (16 << 20)
    }

    fn read(&self, cursor: &mut Cursor, visit: &mut dyn FnMut(&Row) -> Result<bool>) -> Result<()> {
        self.0.read(cursor, &mut |row| if self.1.layout.is_data(row) { visit(&self.1.added_to(row)) } else { Ok(true) })
    }
}
