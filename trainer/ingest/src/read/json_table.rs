//! JSON of any shape as a table, with a column for each key of its objects.

use super::json_shape;
use super::json_values::{self, JsonObjects, bad_row, in_lots, values};
use super::nested::pick;
use super::table::{Rows, Selection, Shape, Table};
use super::text_file::TextFile;
use crate::cells::names::Role;
use crate::cells::texts::leaves;
use crate::options::ReadOptions;
use crate::parallel::Job;
use anyhow::Result;
use arrow::datatypes::{DataType, Fields, Schema};
use crossrec_base::limits::TABLE_COLUMNS;
use crossrec_base::{bad_input, require};
use itertools::Itertools;
use serde_json::Value;
use std::sync::Arc;

/// Every row takes memory in every column, however few keys it has.
const CHUNK_ROWS: usize = 10_000;

/// The rows, if the object only wraps them, as `{"products": [...]}` does.
fn wrapped_rows<'a>(value: &'a Value, named_columns: &[String]) -> Option<&'a Vec<Value>> {
    let lists = value.as_object()?.values().filter_map(Value::as_array);
    let rows = lists.filter(|list| list.first().is_some_and(Value::is_object)).exactly_one().ok()?;
    // The wrapper and its rows may share a key, as in {"items": [{"items": [...]}]}.
    let is_in_rows = |name: &str| {
        let keys = name.split('.').map(str::to_owned).collect_vec();
        rows.iter().any(|row| !leaves(&pick(row, &keys).to_string()).is_empty())
    };
    let is_a_column = |key: &String| {
        let names_it = |name: &String| name.split('.').next() == Some(key) && !is_in_rows(name);
        Role::User.rank(key).is_some() || named_columns.iter().any(names_it)
    };
    (!value.as_object()?.keys().any(is_a_column)).then_some(rows)
}

fn objects(text: &TextFile, named_columns: &[String]) -> Result<JsonObjects> {
    let mut rest = values(text)?.peekable();
    let first = rest.next();
    if let Some(Ok((_, only))) = &first
        && rest.peek().is_none()
        && let Ok(only) = parse(only)
        && let Some(rows) = wrapped_rows(&only, named_columns)
    {
        let numbered = rows.iter().zip(1..).map(|(row, number)| Ok((number, row.to_string().into())));
        return Ok(Box::new(numbered.collect_vec().into_iter()));
    }
    Ok(Box::new(first.into_iter().chain(rest)))
}

fn parse(text: &[u8]) -> Result<Value> {
    let value = json_values::parse(text)?;
    require!(value.is_object(), "expected a JSON object, in braces");
    Ok(value)
}

fn rows(lot: &[(u64, Vec<u8>)], fields: &Fields, selection: &Selection) -> Result<Rows> {
    let selected: Fields = selection.columns.iter().map(|&column| fields[column].clone()).collect();
    let shape = DataType::Struct(selected.clone());
    let mut decoder = arrow::json::ReaderBuilder::new(Arc::new(Schema::new(selected))).build_decoder()?;
    let mut lines = Vec::new();
    let mut bad = Vec::new();
    for (line, text) in lot {
        let fitted = parse(text).and_then(|mut object| {
            json_shape::fit(&mut object, &shape).map_err(|cause| bad_input!("{cause}"))?;
            Ok(object)
        });
        match fitted {
            Ok(object) => {
                decoder.serialize(&[object])?;
                lines.push(*line);
            }
            Err(error) => bad.push(bad_row(*line, text, &error)),
        }
    }
    let batch = decoder.flush().map_err(|error| bad_input!("{error}"))?;
    let empty = |&column: &usize| arrow::array::new_empty_array(fields[column].data_type());
    let arrays = batch.map_or_else(|| selection.columns.iter().map(empty).collect(), |batch| batch.columns().to_vec());
    Ok(Rows { bad, ..Rows::new(fields.len(), selection.columns.iter().copied().zip(arrays), lines.into()) })
}

pub fn table(text: TextFile, options: &ReadOptions) -> Result<Table> {
    let named_columns = options.named_columns().map(str::to_owned).collect_vec();
    let mut shape = json_shape::JsonShape::default();
    for object in objects(&text, &named_columns)? {
        let (line, object) = object?;
        shape.widen(&parse(&object).unwrap_or_default());
        require!(
            !shape.is_mixed(),
            "line {line}: the JSON has more different keys than the limit of {TABLE_COLUMNS}; leave out those that are not needed"
        );
    }
    let fields = shape.fields();
    Ok(Table::new(fields.clone(), Shape::named_after(&fields), move |selection| {
        let shared = (fields.clone(), selection.clone());
        Ok(Box::new(in_lots(objects(&text, &named_columns)?, CHUNK_ROWS).map_ok(move |lot| {
            let (fields, selection) = shared.clone();
            Box::new(move || rows(&lot, &fields, &selection)) as Job<Rows>
        })))
    }))
}
