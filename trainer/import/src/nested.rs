//! Nested values as further columns with dotted names, and JSON of any shape as a table.

use crate::input::Input;
use crate::json_values::values;
use crate::lines::{NOT_UTF8, too_long};
use crate::options::ReadOptions;
use crate::rows::{Cell, Chunks, Row, in_chunks};
use crate::table::RawTable;
use anyhow::Result;
use crossrec_base::error::describe;
use crossrec_base::limits::{LINE_BYTES, TABLE_COLUMNS};
use crossrec_base::{json, refuse, require};
use foldhash::HashSet;
use itertools::Itertools;
use serde_json::Value;

/// The keys that lead to a column.
pub type Path = Vec<String>;

fn pick(value: &Value, path: &[String]) -> Value {
    match (value, path) {
        (_, []) => value.clone(),
        (Value::Array(elements), _) => elements.iter().map(|element| pick(element, path)).collect(),
        (_, [key, rest @ ..]) => value.get(key).map_or(Value::Null, |inner| pick(inner, rest)),
    }
}

/// Below a list, a column holds a list with one entry for each element. Below two, it holds a list of lists.
pub fn cell_at(value: &Value, path: &[String]) -> Cell {
    Cell::of_json(&pick(value, path))
}

/// Whether the object only wraps the rows, as `{"products": [...]}` does.
fn wrapped_rows<'a>(value: &'a Value, options: &ReadOptions) -> Option<&'a Vec<Value>> {
    let lists = value.as_object()?.values().filter_map(Value::as_array);
    let rows = lists.filter(|list| list.first().is_some_and(Value::is_object)).exactly_one().ok()?;
    let flagged = || options.user.iter().chain(&options.item).flat_map(|names| names.split(','));
    // The wrapper and its rows may share a key, as in {"items": [{"items": [...]}]}.
    let is_in_rows = |name: &str| {
        let path = name.trim().split('.').map(str::to_owned).collect_vec();
        rows.iter().any(|row| !cell_at(row, &path).leaves().iter().all(Cell::is_empty))
    };
    let is_a_column = |key: &String| {
        crate::names::Role::User.rank(key).is_some()
            || flagged().any(|name| name.split('.').next() == Some(key) && !is_in_rows(name))
    };
    (!value.as_object()?.keys().any(is_a_column)).then_some(rows)
}

fn parse(text: &[u8]) -> Result<Value> {
    require!(text.len() <= LINE_BYTES, "{}", too_long());
    require!(std::str::from_utf8(text).is_ok(), "{NOT_UTF8}");
    let value = json::parse(text)?;
    require!(value.is_object(), "expected a JSON object, in braces");
    Ok(value)
}

/// Each with its line, or why it cannot be read.
pub type Objects = Box<dyn Iterator<Item = Result<(u64, Result<Value>)>>>;

pub fn objects(input: &Input, options: &ReadOptions) -> Result<Objects> {
    let mut rest = values(input, options)?.map_ok(|(line, text)| (line, parse(&text))).peekable();
    let first = rest.next();
    if let Some(Ok((_, Ok(only)))) = &first
        && rest.peek().is_none()
        && let Some(rows) = wrapped_rows(only, options)
    {
        return Ok(Box::new(rows.clone().into_iter().zip(1..).map(|(row, number)| Ok((number, Ok(row))))));
    }
    Ok(Box::new(first.into_iter().chain(rest)))
}

#[derive(Default)]
struct Paths {
    in_order: Vec<Path>,
    known: HashSet<Path>,
}

impl Paths {
    fn add(&mut self, value: &Value, path: &mut Path) {
        for (key, inner) in json::as_list(value).iter().filter_map(Value::as_object).flatten() {
            path.push(key.clone());
            if self.in_order.len() <= TABLE_COLUMNS && !self.known.contains(path) {
                self.known.insert(path.clone());
                self.in_order.push(path.clone());
            }
            self.add(inner, path);
            path.pop();
        }
    }
}

pub fn json_table<'a>(input: &'a Input, options: &'a ReadOptions) -> Result<RawTable<'a>> {
    let mut paths = Paths::default();
    for object in objects(input, options)? {
        if let (line, Ok(object)) = object? {
            paths.add(&object, &mut Path::new());
            if paths.in_order.len() > TABLE_COLUMNS {
                refuse!(
                    "line {line}: the JSON has more different keys than the limit of {TABLE_COLUMNS}; leave out those that are not needed"
                );
            }
        }
    }
    let paths = std::rc::Rc::new(paths.in_order);
    let columns = paths.clone();
    let open = move |needed: Option<&[usize]>| -> Result<Chunks> {
        let needed = needed.map_or_else(|| (0..paths.len()).collect(), <[usize]>::to_vec);
        let paths = paths.clone();
        let row = move |(line, object): (u64, Result<Value>)| match object {
            Ok(object) => {
                let mut cells = vec![Cell::default(); paths.len()];
                needed.iter().for_each(|&column| cells[column] = cell_at(&object, &paths[column]));
                Row { line, cells, fault: None }
            }
            Err(error) => Row { line, cells: Vec::new(), fault: Some(describe(&error)) },
        };
        Ok(in_chunks(objects(input, options)?.map_ok(row)))
    };
    Ok(RawTable::with_paths(Box::new(open), &columns))
}
