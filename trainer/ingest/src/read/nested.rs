//! Nested values as further columns with dotted names, and lists as one row for each element.

use super::table::{Rows, Selection, Shape, Table};
use crate::cells::texts::{Texts, elements, holds_json, json_field, leaves};
use crate::options::ReadOptions;
use anyhow::Result;
use arrow::array::{Array, ArrayRef, AsArray, StringViewArray, StringViewBuilder, UInt32Array};
use arrow::datatypes::{DataType, Field, Fields};
use crossrec_base::error::describe;
use crossrec_base::{json, limits, require};
use itertools::Itertools;
use serde_json::Value;
use std::collections::HashMap;
use std::sync::Arc;

/// What one row may grow to when its list is taken apart.
const SPREAD_BYTES: usize = 128 << 20;

/// Below a list, this gives a list with one entry for each element. Below two, it gives a list of lists.
pub fn pick(value: &Value, keys: &[String]) -> Value {
    match (value, keys) {
        (_, []) => value.clone(),
        (Value::Array(elements), _) => elements.iter().map(|element| pick(element, keys)).collect(),
        (_, [key, rest @ ..]) => value.get(key).map_or(Value::Null, |inner| pick(inner, rest)),
    }
}

struct InnerColumn {
    field: Field,
    /// The column that holds it, and the keys that lead to it there.
    outer: usize,
    keys: Vec<String>,
}

impl InnerColumn {
    /// A part of a struct keeps its type. Anything within a list or within text is JSON.
    fn new(fields: &Fields, outer: usize, keys: Vec<String>) -> Self {
        let name = format!("{}.{}", fields[outer].name(), keys.join("."));
        let typed = keys.iter().try_fold(&fields[outer], |field, key| match field.data_type() {
            DataType::Struct(parts) => Some(parts.find(key)?.1),
            _ => None,
        });
        let field = typed.map_or_else(|| json_field(&name), |field| Field::clone(field).with_name(&name));
        Self { field, outer, keys }
    }

    fn part_of_struct(&self, outer: &ArrayRef) -> Option<ArrayRef> {
        self.keys.iter().try_fold(outer.clone(), |array, key| {
            let part = array.as_struct_opt()?.column_by_name(key)?;
            arrow::compute::nullif(part, &arrow::compute::is_null(&array).ok()?).ok()
        })
    }
}

fn keys_within(data_type: &DataType) -> Vec<Vec<String>> {
    match data_type {
        DataType::Struct(fields) => {
            let of_field = |field: &Arc<Field>| {
                let own = [field.name().clone()];
                [Vec::new()]
                    .into_iter()
                    .chain(keys_within(field.data_type()))
                    .map(move |keys| [&own[..], &keys].concat())
            };
            fields.iter().flat_map(of_field).collect()
        }
        DataType::List(inner) | DataType::LargeList(inner) | DataType::FixedSizeList(inner, _) => {
            keys_within(inner.data_type())
        }
        _ => Vec::new(),
    }
}

fn add_inner_columns(mut rows: Rows, inner: &[InnerColumn], selection: &Selection) -> Result<Rows> {
    let width = rows.columns.len();
    let mut faults = Vec::new();
    let mut parsed = HashMap::<usize, Vec<Value>>::new();
    rows.columns.resize(width + inner.len(), Arc::new(arrow::array::NullArray::new(rows.len())));
    for &place in selection.columns.iter().filter(|&&place| place >= width) {
        let column = &inner[place - width];
        let outer = &rows.columns[column.outer];
        let from_json = || {
            let values = parsed.entry(column.outer).or_insert_with(|| {
                let texts = Texts::as_stored(outer);
                let parse = |row: usize| match texts.read(row)? {
                    "" => Ok(Value::Null),
                    text => json::parse(text.as_bytes()),
                };
                let mut refuse = |row, error| {
                    faults.push((
                        row,
                        format!("the cell that holds {} is not JSON: {}", column.field.name(), describe(&error)),
                    ));
                    Value::Null
                };
                (0..outer.len()).map(|row| parse(row).unwrap_or_else(|error| refuse(row, error))).collect()
            });
            let picked = values.iter().map(|value| pick(value, &column.keys).to_string());
            Arc::new(StringViewArray::from_iter_values(picked)) as ArrayRef
        };
        rows.columns[place] = column.part_of_struct(outer).unwrap_or_else(from_json);
    }
    rows.refuse(faults)
}

/// Adds a column for each part of a struct, and for each dotted name in the flags that reaches into a cell of JSON.
pub fn with_inner_columns(table: Table, options: &ReadOptions) -> Result<Table> {
    let fields = &table.fields;
    let of_column = |outer: usize| {
        keys_within(fields[outer].data_type()).into_iter().map(move |keys| InnerColumn::new(fields, outer, keys))
    };
    let mut inner = (0..table.width()).flat_map(of_column).collect_vec();
    for wanted in options.named_columns().filter(|wanted| wanted.contains('.')) {
        if table.names().iter().chain(inner.iter().map(|column| column.field.name())).any(|name| name == wanted) {
            continue;
        }
        table.take_sample()?;
        let reach_into = |(outer, name): (usize, &String)| {
            let keys =
                wanted.strip_prefix(name.as_str())?.strip_prefix('.')?.split('.').map(str::to_owned).collect_vec();
            let has_them = |text: &str| match json::parse(text.as_bytes()) {
                Ok(value) if fields[outer].data_type().is_nested() => {
                    !leaves(&pick(&value, &keys).to_string()).is_empty()
                }
                _ => text.trim_start().starts_with(['{', '[']),
            };
            let is_there = table.sample().column(outer).iter().any(has_them);
            is_there.then(|| InnerColumn::new(fields, outer, keys))
        };
        inner.extend(table.names().iter().enumerate().find_map(reach_into));
    }
    if inner.is_empty() {
        return Ok(table);
    }
    let width = table.width();
    let most = limits::TABLE_COLUMNS;
    require!(width + inner.len() <= most, "the table has {} columns, past the limit of {most}", width + inner.len());
    let all: Fields = fields.iter().cloned().chain(inner.iter().map(|column| column.field.clone().into())).collect();
    let names = table.names().iter().chain(inner.iter().map(|column| column.field.name())).cloned().collect();
    let shape = Shape { names, inner_columns: inner.len(), ..table.shape.clone() };
    let holders = (0..width).chain(inner.iter().map(|column| column.outer)).collect_vec();
    let needs = move |selection: &Selection| Selection {
        least_width: selection.least_width,
        ..Selection::of(selection.columns.iter().map(|&column| holders[column]))
    };
    Ok(table.derive(all, shape, needs, move |rows, selection| add_inner_columns(rows, &inner, selection)))
}

/// Takes the list in `cells[anchor]` apart however deep it lies, and other lists of the same length with it.
/// Returns false if the rows outgrow `room`. Each takes `row_bytes` besides these cells.
fn spread_row<'a>(
    cells: Vec<&'a str>,
    anchor: usize,
    row_bytes: usize,
    room: &mut usize,
    out: &mut Vec<Vec<&'a str>>,
) -> bool {
    let Some(length) = elements(cells[anchor]).map(|list| list.len()) else {
        *room = room.saturating_sub(row_bytes + cells.iter().map(|cell| cell.len()).sum::<usize>());
        out.push(cells);
        return *room > 0;
    };
    let lists = cells.iter().map(|cell| elements(cell).filter(|list| list.len() == length)).collect_vec();
    (0..length).all(|at| {
        let inner = cells.iter().zip(&lists).map(|(cell, list)| list.as_ref().map_or(*cell, |list| list[at]));
        spread_row(inner.collect(), anchor, row_bytes, room, out)
    })
}

/// Gives one row for each item, where the first of the `items` columns that has any holds a list. Also counts the rows
/// whose list is empty.
pub fn spread(rows: Rows, fields: &Fields, items: &[usize]) -> Result<(Rows, u64)> {
    if !items.iter().any(|&column| holds_json(&fields[column])) {
        return Ok((rows, 0));
    }
    let read = (0..fields.len()).filter(|&column| *rows.columns[column].data_type() != DataType::Null);
    let (with_json, plain): (Vec<usize>, Vec<usize>) = read.partition(|&column| holds_json(&fields[column]));
    let texts_of =
        |columns: &[usize]| columns.iter().map(|&column| Texts::as_stored(&rows.columns[column])).collect_vec();
    let json_texts = texts_of(&with_json);
    let plain_texts = texts_of(&plain);
    let item_texts = texts_of(items);
    let mut builders = with_json.iter().map(|_| StringViewBuilder::new()).collect_vec();
    let mut origins = Vec::new();
    let mut bad = Vec::new();
    let mut without_item = 0;
    for row in 0..rows.len() {
        let with_values = item_texts.iter().position(|texts| !leaves(texts.text(row)).is_empty());
        let first = with_values.or(item_texts.iter().position(|texts| !["", "null"].contains(&texts.text(row))));
        let cells = json_texts.iter().map(|texts| texts.text(row)).collect_vec();
        let row_bytes = plain_texts.iter().map(|texts| texts.text(row).len()).sum::<usize>() + 16 * fields.len();
        let mut spread = Vec::new();
        match first.and_then(|first| with_json.iter().position(|&column| column == items[first])) {
            None => spread.push(cells),
            Some(anchor) if spread_row(cells, anchor, row_bytes, &mut { SPREAD_BYTES }, &mut spread) => {}
            Some(_) => {
                bad.push(rows.bad_row(
                    row,
                    format!("its list would repeat the other cells past the limit of {SPREAD_BYTES} bytes"),
                ));
                continue;
            }
        }
        without_item += u64::from(spread.is_empty());
        for cells in spread {
            origins.push(row as u32);
            builders.iter_mut().zip(cells).for_each(|(builder, cell)| builder.append_value(cell));
        }
    }
    let mut rows = rows;
    for &column in &with_json {
        rows.columns[column] = Arc::new(arrow::array::NullArray::new(rows.len()));
    }
    let mut rows = rows.take(&UInt32Array::from(origins))?;
    for (&column, builder) in with_json.iter().zip(&mut builders) {
        rows.columns[column] = Arc::new(builder.finish());
    }
    rows.bad.append(&mut bad);
    Ok((rows, without_item))
}
