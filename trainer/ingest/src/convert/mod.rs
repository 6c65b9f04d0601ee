//! Makes events or items of a table's rows.

mod candidates;
mod event_properties;
mod events;
mod ids;
mod items;
mod row_reader;

pub use events::EventBatch;
pub use items::{ImportedItem, ImportedItems};
pub use row_reader::ReadSetting;

use crate::cells::numbers::whole_id;
use crate::guess::item_columns::ItemColumns;
use crate::options::ReadOptions;
use crate::read::table::Table;
use crate::read::{Opening, Readable, nested};
use crate::report::Report;
use anyhow::{Context, Result};
use itertools::Itertools;

fn open(rows: &Readable, options: &ReadOptions, room: u64, report: &mut Report) -> Result<Option<Table>> {
    options.check()?;
    let table = rows.open(Opening { options, picks_columns: options.picks_columns(), room }, report)?;
    let Some(table) = table.map(|table| nested::with_inner_columns(table, options)).transpose()? else {
        return Ok(None);
    };
    if table.shape.holds_events {
        return Ok(Some(table));
    }
    table.take_sample()?;
    // Without a row, there is nothing to tell the columns by, and no need to.
    let sample = table.sample().rows;
    Ok((sample.len() + sample.bad.len() > 0).then_some(table))
}

/// Hands the events to `take`, in their order.
pub fn events(
    rows: &Readable,
    setting: &ReadSetting,
    report: &mut Report,
    take: impl FnMut(EventBatch) -> Result<()>,
) -> Result<()> {
    let read = || {
        open(rows, &setting.options, setting.room, report)?
            .map_or(Ok(()), |table| events::read(table, setting, report, take))
    };
    read().with_context(|| rows.name().to_owned())
}

/// `room` is the memory in bytes that the items may take. More of them are only measured.
pub fn items(rows: &Readable, options: &ReadOptions, room: u64, report: &mut Report) -> Result<ImportedItems> {
    let mut read =
        || open(rows, options, room, report)?.map(|table| items::read(table, options, room, report)).transpose();
    Ok(read().with_context(|| rows.name().to_owned())?.unwrap_or_default())
}

/// The column of a table of items whose first rows have most ids that pass `is_item`, unless that is the evident one.
pub fn column_of_items(
    rows: &Readable,
    options: &ReadOptions,
    is_item: impl Fn(&str) -> bool,
) -> Result<Option<String>> {
    let opened = open(rows, options, u64::MAX, &mut Report::default()).with_context(|| rows.name().to_owned())?;
    let Some(table) = opened else { return Ok(None) };
    let matches = |column: usize| table.sampled(column).iter().unique().filter(|id| is_item(whole_id(id))).count();
    let evident = ItemColumns::find(&table, options, &mut Report::default()).ok().map(|columns| columns.id);
    let best = (0..table.names().len()).rev().max_by_key(|&column| matches(column));
    Ok(best.filter(|&best| matches(best) > 2 * evident.map_or(0, matches)).map(|best| table.flag_name(best)))
}
