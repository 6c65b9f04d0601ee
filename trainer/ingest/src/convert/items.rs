//! A table of items and their properties: a row for each item, for each variant, or for each item and property.

use super::candidates::Candidates;
use super::ids::IdColumn;
use super::row_reader::time_style;
use crate::bad_rows::BadRow;
use crate::cells::times::TimeStyle;
use crate::guess::item_columns::ItemColumns;
use crate::guess::property_types::{PropertySurvey, Type, types_of};
use crate::options::ReadOptions;
use crate::parallel;
use crate::read::continuation::{self, GroupSurvey};
use crate::read::nested;
use crate::read::table::{Cells, Selection, Table};
use crate::report::Report;
use crate::sql::conditions::{LeftOut, RowFilter};
use anyhow::Result;
use arrow::buffer::BooleanBuffer;
use crossrec_base::error::{describe, quoted};
use crossrec_base::gauge::{self, Gauge};
use crossrec_base::terminal::count;
use crossrec_base::time::Millis;
use crossrec_base::{limits, require};
use crossrec_events::{Event, SET};
use foldhash::HashMap;
use itertools::Itertools;
use serde_json::{Map, Value};

/// What an item takes from its first row to its events, and what each of its properties adds, besides their values.
const BYTES_PER_ITEM: u64 = 700;
const BYTES_PER_PROPERTY: u64 = 200;

pub struct ImportedItem {
    pub id: String,
    /// Null for an empty cell.
    pub properties: Map<String, Value>,
    pub time: Option<Millis>,
}

#[derive(Default)]
pub struct ImportedItems {
    /// Empty if they would not fit.
    pub items: Vec<ImportedItem>,
    /// The memory that they take, or would have taken.
    pub bytes: u64,
}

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

/// The items so far.
#[derive(Default)]
struct ParsedItems {
    all: Vec<ParsedItem>,
    /// An item is found by its id, and by its own number after a zero byte.
    places: HashMap<String, usize>,
    gauge: Gauge,
    unmeasured_bytes: u64,
    is_too_large: bool,
}

impl ParsedItems {
    fn measure(&mut self, names: &[&str], bytes: u64, room: u64) {
        self.gauge.add(names, bytes);
        self.unmeasured_bytes += bytes;
        if self.unmeasured_bytes > room / 32 {
            self.unmeasured_bytes = 0;
            self.is_too_large |= self.gauge.bytes() > room;
        }
    }
}

struct ItemTableReader<'a> {
    table: Table,
    options: &'a ReadOptions,
    columns: ItemColumns,
    ids: IdColumn,
    times: TimeStyle,
    filter: RowFilter,
    /// Some rows continue a product, and leave out its cells.
    has_variants: bool,
    /// The properties' names in the file, which a table of item, property and value holds in its cells.
    names: Vec<String>,
    numbers: HashMap<String, usize>,
    room: u64,
}

pub fn read(table: Table, options: &ReadOptions, room: u64, report: &mut Report) -> Result<ImportedItems> {
    let columns = ItemColumns::find(&table, options, report)?;
    let mut survey = GroupSurvey::new(table.width());
    // A table with lists or objects has a better way to say that rows belong together.
    if table.fields.iter().all(|field| !field.data_type().is_nested()) {
        for rows in parallel::in_order(table.chunks(&Selection::of(0..table.width()))?) {
            survey.add(&Cells::new(rows?, &table.fields));
        }
    }
    // A variant has an id of its own, or else it is only a further picture of its product.
    let shared = survey.shared_columns().into_iter().filter(|&column| column != columns.id).collect_vec();
    let mut reader = ItemTableReader {
        options,
        ids: IdColumn::new(&table, columns.id),
        times: columns.time.map(|column| time_style(&table, column, options)).transpose()?.unwrap_or_default(),
        filter: RowFilter::new(&table, options)?,
        has_variants: !shared.is_empty(),
        names: columns.properties.iter().map(|property| property.source.clone()).collect(),
        numbers: HashMap::default(),
        table: continuation::inherit(&table, shared),
        columns,
        room,
    };
    let types = reader.types(report)?;
    let described = reader
        .names
        .iter()
        .zip(&types)
        .take(20)
        .map(|(name, kind)| format!("{} ({})", quoted(name), kind.word()))
        .join(", ");
    report.note(format!("item from {}, properties {described}", table.name(reader.columns.id)));
    let mut parsed = reader.items(&types, report)?;
    if parsed.is_too_large {
        parsed.all.clear();
    }
    if parsed.all.last().is_some_and(|item| ["total", "grand total", "sum"].contains(&item.id.to_lowercase().as_str()))
    {
        report.warn("the last row looks like a total, and is read as an item; leave it out with --where".into());
    }
    inherit_from_parents(&mut parsed.all, &parsed.places);
    Ok(ImportedItems { items: reader.merge(parsed.all, &types, report)?, bytes: parsed.gauge.bytes() })
}

impl ItemTableReader<'_> {
    /// Visits each chunk with whether its rows pass the conditions. A row with a list of items becomes one row for each.
    fn each_chunk(
        &mut self,
        mut visit: impl FnMut(&mut Self, &Cells, &BooleanBuffer) -> Result<()>,
    ) -> Result<Vec<LeftOut>> {
        let fields = self.table.fields.clone();
        let needed = Selection::of(self.columns.all().chain(self.filter.columns.iter().copied()));
        // A row may leave out empty cells at its end, but a lone cell is a note below the table.
        let selection = Selection { least_width: (self.columns.id + 1).max(2), ..needed };
        let mut all_left_out = Vec::new();
        for rows in parallel::in_order(self.table.chunks(&selection)?) {
            let cells = Cells::new(nested::spread(rows?, &fields, &[self.columns.id])?.0, &fields);
            cells.ids(self.columns.id);
            let (passes, left_out) = self.filter.apply(&cells)?;
            LeftOut::add_all(&mut all_left_out, left_out);
            visit(self, &cells, &passes)?;
        }
        Ok(all_left_out)
    }

    /// The number and the column of each property that the row has a cell for.
    fn properties_of(&mut self, cells: &Cells, row: usize) -> Result<Vec<(usize, usize)>> {
        let Some((name, value)) = self.columns.name_and_value else {
            return Ok(self.columns.properties.iter().map(|property| property.column).enumerate().collect());
        };
        let name = self.ids.read(cells.column(name), row, "property")?;
        if !self.numbers.contains_key(name) && self.columns.renamed(name, self.options).is_some() {
            let most = limits::TABLE_COLUMNS;
            require!(
                self.names.len() < most,
                "there are more properties than the limit of {most}; name some with --keep"
            );
            self.numbers.insert(name.to_owned(), self.names.len());
            self.names.push(name.to_owned());
        }
        Ok(self.numbers.get(name).map(|&number| (number, value)).into_iter().collect())
    }

    fn types(&mut self, report: &mut Report) -> Result<Vec<Type>> {
        let mut surveys: Vec<PropertySurvey> = Vec::new();
        self.each_chunk(|reader, cells, passes| {
            for row in passes.set_indices() {
                let properties = reader.properties_of(cells, row).unwrap_or_default();
                surveys.resize_with(reader.names.len(), PropertySurvey::default);
                for (number, column) in properties {
                    surveys[number].add(cells.rows.lines.value(row), cells.column(column), row, reader.options);
                }
            }
            Ok(())
        })?;
        surveys.resize_with(self.names.len(), PropertySurvey::default);
        types_of(self.names.iter().map(String::as_str).zip(surveys).collect(), &self.table.shape, self.options, report)
    }

    fn items(&mut self, types: &[Type], report: &mut Report) -> Result<ParsedItems> {
        let mut parsed = ParsedItems::default();
        let mut without_id = 0;
        let mut last_key = String::new();
        let left_out = self.each_chunk(|reader, cells, passes| {
            let mut bad_rows = cells.rows.bad.clone();
            for row in 0..cells.rows.len() {
                let key = cells.column(continuation::KEY).text(row);
                let continues = reader.has_variants && !key.is_empty() && key == last_key;
                key.clone_into(&mut last_key);
                let may_lack_id = continues || reader.table.is_nested(reader.columns.id);
                if may_lack_id && !cells.column(reader.columns.id).has(row) {
                    without_id += 1;
                } else if passes.value(row)
                    && let Err(error) = reader.add(cells, row, continues, types, &mut parsed)
                {
                    bad_rows.push(cells.rows.bad_row(row, describe(&error)));
                }
            }
            report.bad_rows.add(&report.file, bad_rows, reader.options)
        })?;
        self.filter.report(left_out, report);
        if without_id > 0 {
            report.note(format!("{} rows name no item of their own, and are left out", count(without_id)));
        }
        Ok(parsed)
    }

    fn add(
        &mut self,
        cells: &Cells,
        row: usize,
        continues: bool,
        types: &[Type],
        parsed: &mut ParsedItems,
    ) -> Result<()> {
        let id = self.ids.read(cells.column(self.columns.id), row, "item")?;
        let time = self.columns.time.map(|column| self.times.parse(cells.column(column).read(row)?)).transpose()?;
        let is_readable =
            |&(number, _): &(usize, usize)| types.get(number).is_some_and(|kind| !matches!(kind, Type::Unreadable));
        let value = |(number, column): (usize, usize)| {
            let texts = cells.column(column);
            anyhow::Ok((number, types[number].read(texts.read(row)?, texts.is_typed(row))?))
        };
        let values: Vec<_> =
            self.properties_of(cells, row)?.into_iter().filter(is_readable).map(value).try_collect()?;
        let of_names = self.names.iter().map(|name| BYTES_PER_PROPERTY + 2 * name.len() as u64).sum::<u64>();
        parsed.measure(&[id], BYTES_PER_ITEM + of_names + 4 * id.len() as u64, self.room);
        for (number, value) in values.iter().filter(|(_, value)| !value.is_null()) {
            // Each distinct value is held until the rows are merged, and the one that wins is held twice.
            parsed.measure(&[id, &self.names[*number], &value.to_string()], 2 * gauge::bytes_of(value), self.room);
        }
        if parsed.is_too_large {
            return Ok(());
        }
        let place = *parsed.places.entry(id.to_owned()).or_insert(parsed.all.len());
        if place == parsed.all.len() {
            let text = |column: Option<usize>| column.map(|column| cells.column(column).text(row));
            let parent = text(self.columns.parent).unwrap_or_default().to_owned();
            parsed.all.push(ParsedItem {
                id: id.to_owned(),
                line: cells.rows.lines.value(row),
                parent,
                ..ParsedItem::default()
            });
            parsed.places.extend(text(self.columns.own_number).map(|number| (format!("\0{number}"), place)));
        }
        let item = &mut parsed.all[place];
        item.rows += 1;
        item.time = item.time.max(time);
        item.has_variants |= continues && item.rows > 1;
        for (number, value) in values {
            item.values.resize_with(item.values.len().max(number + 1), Candidates::default);
            item.values[number].add(value, time);
        }
        Ok(())
    }

    fn merge(&self, items: Vec<ParsedItem>, types: &[Type], report: &mut Report) -> Result<Vec<ImportedItem>> {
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
                    let row = BadRow { line: item.line, cause: describe(&error), text: event.entity_id };
                    report.bad_rows.add(&report.file, vec![row], self.options)?;
                }
            }
        }
        if let Some((example, has_variants)) = example {
            let rule = if has_variants {
                "Their variants' stock is added up, and other values become lists"
            } else {
                "The commonest value is taken"
            };
            report.warn(format!("{} items have rows that disagree, such as on {example}. {rule}; --item, --where and --time choose otherwise", count(disagreeing)));
        }
        Ok(catalogue)
    }
}

/// A variant that names its product gets what its own row leaves empty. The product is named by its id, or as `id:40`.
fn inherit_from_parents(items: &mut [ParsedItem], places: &HashMap<String, usize>) {
    for place in 0..items.len() {
        let parent = &items[place].parent;
        if parent.is_empty() {
            continue;
        }
        let by_number = || places.get(&format!("\0{}", parent.trim_start_matches("id:")));
        let Some(&parent) = places.get(parent).or_else(by_number) else { continue };
        for (number, inherited) in items[parent].values.clone().into_iter().enumerate() {
            if let Some(own) = items[place].values.get_mut(number).filter(|own| own.is_empty()) {
                *own = inherited;
            }
        }
    }
}
