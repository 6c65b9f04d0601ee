//! A table of items and their properties: a row for each item, for each variant, or for each item and property.

use crate::catalogue::{Candidates, ImportedItem, ImportedItems};
use crate::filter::{LeftOut, RowFilter};
use crate::item_columns::ItemColumns;
use crate::lines::NOT_UTF8;
use crate::options::ReadOptions;
use crate::property_types::{PropertySurvey, Type, types_of};
use crate::rows::{CellKind, Row};
use crate::table::Table;
use crate::times::TimeStyle;
use crate::visitor::{BadRow, Visitor};
use crate::{continuation, numbers};
use anyhow::Result;
use crossrec_base::error::{describe, quoted};
use crossrec_base::gauge::{self, Gauge};
use crossrec_base::terminal::count;
use crossrec_base::time::Millis;
use crossrec_base::{bad_input, limits, require};
use crossrec_events::{Event, SET};
use foldhash::HashMap;
use itertools::Itertools;
use serde_json::{Map, Value};

/// What an item takes from its first row to its events, and what each of its properties adds, besides their values.
const BYTES_PER_ITEM: u64 = 700;
const BYTES_PER_PROPERTY: u64 = 200;

#[derive(Default)]
struct ParsedItem {
    id: String,
    line: u64,
    rows: u64,
    has_variants: bool,
    time: Option<Millis>,
    /// The values that the item's rows give, for each property in turn.
    values: Vec<Candidates>,
    parent: String,
}

struct ItemTableReader<'a> {
    table: &'a Table<'a>,
    options: &'a ReadOptions,
    columns: ItemColumns,
    filter: RowFilter,
    /// The columns that continuing rows leave out.
    shared: Vec<usize>,
    /// The properties' names in the file, which a table of item, property and value holds in its cells.
    names: Vec<String>,
    numbers: HashMap<String, usize>,
}

pub fn read(table: &Table, options: &ReadOptions, visitor: &mut dyn Visitor) -> Result<()> {
    let columns = ItemColumns::find(table, options, visitor)?;
    let names = columns.properties.iter().map(|property| property.source.clone()).collect();
    let mut reader = ItemTableReader {
        table,
        options,
        filter: RowFilter::new(table, options)?,
        columns,
        shared: Vec::new(),
        names,
        numbers: HashMap::default(),
    };
    if table.delimiter().is_some() || !table.sample.iter().any(|row| row.cells.iter().any(|cell| cell.is_list())) {
        let mut survey = continuation::GroupSurvey::new(table.width);
        table.rows(&(0..table.width).collect_vec())?.try_for_each(|row| row.map(|row| survey.add(&row)))?;
        reader.shared = survey.shared_columns();
        // A variant has an id of its own, or else it is only a further picture of its product.
        reader.shared.retain(|&column| column != reader.columns.id);
    }
    let types = reader.types(visitor)?;
    let described = reader
        .names
        .iter()
        .zip(&types)
        .take(20)
        .map(|(name, kind)| format!("{} ({})", quoted(name), kind.word()))
        .join(", ");
    visitor.note(format!("item from {}, properties {described}", table.name(reader.columns.id)));
    let items = reader.items(&types, visitor)?;
    if items.last().is_some_and(|item| ["total", "grand total", "sum"].contains(&item.id.to_lowercase().as_str())) {
        visitor.warn("the last row looks like a total, and is read as an item; leave it out with --where".into());
    }
    let catalogue = reader.merge(items, &types, visitor)?;
    visitor.catalogue(catalogue);
    Ok(())
}

impl<'a> ItemTableReader<'a> {
    /// Returns each row with whether it continues another. A row with a list of items becomes one row for each.
    fn rows(&self) -> Result<impl Iterator<Item = Result<(Row, bool)>> + use<'a>> {
        let id = self.columns.id;
        let needed = self.columns.all().chain(self.filter.columns()).collect_vec();
        let spread = move |(row, continues): (Row, bool)| {
            let rows = if row.cells.get(id).is_some_and(|cell| cell.is_list()) { row.elements(id) } else { vec![row] };
            rows.into_iter().map(move |row| (row, continues))
        };
        Ok(continuation::inherit(self.table.rows(&needed)?, self.shared.clone()).map_ok(spread).flatten_ok())
    }

    /// The number and the column of each property that the row has a cell for.
    fn cells_of(&mut self, row: &Row) -> Result<Vec<(usize, usize)>> {
        let Some((name, value)) = self.columns.name_and_value else {
            return Ok(self.columns.properties.iter().map(|property| property.column).enumerate().collect());
        };
        let name = row.id(name, "property")?;
        if !self.numbers.contains_key(name) && self.columns.renamed(name, self.options).is_some() {
            require!(
                self.names.len() < limits::TABLE_COLUMNS,
                "there are more properties than the limit of {}; name some with --keep",
                limits::TABLE_COLUMNS
            );
            self.numbers.insert(name.to_owned(), self.names.len());
            self.names.push(name.to_owned());
        }
        Ok(self.numbers.get(name).map(|&number| (number, value)).into_iter().collect())
    }

    fn types(&mut self, visitor: &mut dyn Visitor) -> Result<Vec<Type>> {
        let mut surveys: Vec<PropertySurvey> = Vec::new();
        for row in self.rows()? {
            let (row, _) = row?;
            // A row that does not fit is reported later, and must not sway the types.
            if !self.table.row_layout.is_too_wide(&row)
                && self.filter.passes(&row, &mut LeftOut::default()).unwrap_or(false)
            {
                let cells = self.cells_of(&row).unwrap_or_default();
                surveys.resize_with(self.names.len(), PropertySurvey::default);
                for (number, cell) in
                    cells.into_iter().filter_map(|(number, column)| Some((number, row.cells.get(column)?)))
                {
                    surveys[number].add(row.line, cell, self.options);
                }
            }
        }
        surveys.resize_with(self.names.len(), PropertySurvey::default);
        types_of(
            self.names.iter().map(String::as_str).zip(surveys).collect(),
            self.table.delimiter(),
            self.options,
            visitor,
        )
    }

    fn items(&mut self, types: &[Type], visitor: &mut dyn Visitor) -> Result<Vec<ParsedItem>> {
        let table = self.table;
        let id_column = self.columns.id;
        let mut left_out = LeftOut::default();
        let times = self.columns.time.map(|column| {
            anyhow::Ok((column, TimeStyle::settle(self.options.time_format.as_deref(), table.cells(column)?)?))
        });
        let times = times.transpose()?;
        let has_float_ids = table.has_float_ids(id_column);
        // A row may leave out empty cells at its end, but a lone cell is a note below the table.
        let least_width = (id_column + 1).max(table.width.min(2));
        let mut items = Vec::<ParsedItem>::new();
        let mut places = HashMap::<String, usize>::default();
        let mut without_id = 0;
        let mut gauge = Gauge::default();
        let mut unmeasured_bytes = 0;
        let room = visitor.room();
        let mut fits = true;
        let bytes_per_item =
            BYTES_PER_ITEM + self.names.iter().map(|name| BYTES_PER_PROPERTY + 2 * name.len() as u64).sum::<u64>();
        for row in self.rows()? {
            let (row, continues) = row?;
            if unmeasured_bytes > room / 32 {
                unmeasured_bytes = 0;
                fits = fits && gauge.bytes() <= room;
            }
            let mut add = || {
                table.row_layout.misfit(&row, least_width).map_or(Ok(()), |cause| Err(bad_input!("{cause}")))?;
                let may_lack_id = continues || table.is_nested(id_column);
                if !self.filter.passes(&row, &mut left_out)? || (may_lack_id && !row.has(id_column)) {
                    without_id += u64::from(may_lack_id && !row.has(id_column));
                    return Ok(());
                }
                let id = row.id(id_column, "item").map(|id| if has_float_ids { numbers::whole_id(id) } else { id })?;
                let time = times.as_ref().map(|(column, style)| style.parse(row.text(*column)?)).transpose()?;
                let cells = self
                    .cells_of(&row)?
                    .into_iter()
                    .filter(|&(number, _)| types.get(number).is_some_and(|kind| !matches!(kind, Type::Unreadable)));
                let kind = |column: usize| row.cells.get(column).map_or(CellKind::Text, |cell| cell.kind);
                let values: Vec<_> = cells
                    .map(|(number, column)| anyhow::Ok((number, types[number].read(row.text(column)?, kind(column))?)))
                    .try_collect()?;
                let mut count = |names: &[&str], bytes: u64| {
                    gauge.add(names, bytes);
                    unmeasured_bytes += bytes;
                };
                count(&[id], bytes_per_item + 4 * id.len() as u64);
                for (number, value) in values.iter().filter(|(_, value)| !value.is_null()) {
                    // Each distinct value is held until the rows are merged, and the one that wins is held twice.
                    count(&[id, &self.names[*number], &value.to_string()], 2 * gauge::bytes_of(value));
                }
                if !fits {
                    return Ok(());
                }
                let place = *places.entry(id.to_owned()).or_insert(items.len());
                if place == items.len() {
                    let parent =
                        self.columns.parent.and_then(|column| row.text(column).ok()).unwrap_or_default().to_owned();
                    items.push(ParsedItem { id: id.to_owned(), line: row.line, parent, ..ParsedItem::default() });
                    let own_number = self.columns.own_number.and_then(|column| row.text(column).ok());
                    places.extend(own_number.map(|number| (format!("\0{number}"), place)));
                }
                let item = &mut items[place];
                item.rows += 1;
                item.time = item.time.max(time);
                item.has_variants |= continues && item.rows > 1;
                for (number, value) in values {
                    item.values.resize_with(item.values.len().max(number + 1), Candidates::default);
                    item.values[number].add(value, time);
                }
                anyhow::Ok(())
            };
            if let Err(error) = add() {
                let cause = describe(&error);
                require!(cause != NOT_UTF8 || self.options.encoding.is_some(), "line {}: {cause}", row.line);
                visitor.bad_row(BadRow { line: row.line, cause, text: table.row_layout.text_of(&row) })?;
            }
        }
        self.filter.report(&left_out, visitor);
        if without_id > 0 {
            visitor.note(format!("{} rows name no item of their own, and are left out", count(without_id)));
        }
        visitor.catalogue_takes(gauge.bytes());
        inherit_from_parents(&mut items, &places);
        Ok(if fits { items } else { Vec::new() })
    }

    fn merge(&self, items: Vec<ParsedItem>, types: &[Type], visitor: &mut dyn Visitor) -> Result<ImportedItems> {
        let mut catalogue = Vec::new();
        let mut disagreeing = 0;
        let mut example = None;
        let names =
            self.names.iter().map(|name| self.columns.renamed(name, self.options).unwrap_or_default()).collect_vec();
        for mut item in items {
            if let Some(number) = item.values.iter().position(Candidates::disagree) {
                disagreeing += 1;
                example.get_or_insert_with(|| {
                    (format!("{} of {}", quoted(&self.names[number]), quoted(&item.id)), item.has_variants)
                });
            }
            item.values.resize_with(names.len(), Candidates::default);
            let values = names.iter().zip(item.values).zip(types).filter(|(_, kind)| !matches!(kind, Type::Unreadable));
            let properties: Map<String, Value> =
                values.map(|((name, values), _)| (name.clone(), values.merged(name, item.has_variants))).collect();
            let event = Event {
                event: SET.into(),
                entity_type: "item".into(),
                entity_id: item.id,
                properties,
                ..Event::default()
            };
            match event.check() {
                Ok(()) => {
                    catalogue.push(ImportedItem { id: event.entity_id, properties: event.properties, time: item.time })
                }
                Err(error) => {
                    visitor.bad_row(BadRow { line: item.line, cause: describe(&error), text: event.entity_id })?
                }
            }
        }
        if let Some((example, has_variants)) = example {
            let rule = if has_variants {
                "Their variants' stock is added up, and other values become lists"
            } else {
                "The commonest value is taken"
            };
            visitor.warn(format!("{} items have rows that disagree, such as on {example}. {rule}; --item, --where and --time choose otherwise", count(disagreeing)));
        }
        Ok(ImportedItems(catalogue))
    }
}

/// A variant that names its product gets what its own row leaves empty. The product is named by its id, or as `id:40`.
fn inherit_from_parents(items: &mut [ParsedItem], places: &HashMap<String, usize>) {
    for place in 0..items.len() {
        let parent = &items[place].parent;
        let Some(&parent) = places
            .get(parent)
            .or_else(|| places.get(&format!("\0{}", parent.trim_start_matches("id:"))))
            .filter(|_| !parent.is_empty())
        else {
            continue;
        };
        for (number, inherited) in items[parent].values.clone().into_iter().enumerate() {
            if let Some(own) = items[place].values.get_mut(number).filter(|own| own.is_empty()) {
                *own = inherited;
            }
        }
    }
}
