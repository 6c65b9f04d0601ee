//! Reads files of any usual kind as events. It knows nothing of training.

mod columns;
mod delimited;
mod event_table;
pub mod input;
mod item_table;
mod json_events;
mod lines;
mod numbers;
mod options;
pub mod parquet;
mod property_types;
mod spreadsheet;
mod table;
mod times;

use anyhow::{Context, Result};
use crossrec_schemas::config::Reading;
use crossrec_schemas::error::describe;
use crossrec_schemas::events::Event;
use crossrec_schemas::{require, time};
use input::{Format, Input};
pub use options::ReadOptions;

/// What a reader needs to know beside the file.
pub struct Setting<'a> {
    pub options: &'a ReadOptions,
    /// Absent when there is no config yet.
    pub reading: Option<&'a Reading>,
    /// For a table that names no event, and a config that does not settle it.
    pub default_event: Option<&'a str>,
}

pub struct BadRow {
    /// The line, or the row of a file that has no lines.
    pub line: u64,
    pub cause: String,
    pub text: String,
}

/// Takes what a reader finds.
pub trait Visitor {
    fn event(&mut self, event: Event) -> Result<()>;
    fn bad_row(&mut self, row: BadRow) -> Result<()>;
    /// Says how the file was understood.
    fn note(&mut self, note: String);

    fn row(&mut self, line: u64, event: Result<Event>, text: &dyn Fn() -> String) -> Result<()> {
        match event {
            Ok(event) => self.event(event),
            Err(error) => self.bad_row(BadRow { line, cause: describe(&error), text: text() }),
        }
    }
}

pub fn read(input: &Input, setting: &Setting, visitor: &mut dyn Visitor) -> Result<()> {
    let options = setting.options;
    let names_columns =
        [&options.user, &options.item, &options.event_column, &options.event, &options.time, &options.rating];
    let is_table = options.properties || names_columns.iter().any(|flag| flag.is_some());
    let mut read = || {
        let table = match input.format(options)? {
            Format::Empty => return Ok(()),
            Format::Json => {
                require!(
                    !is_table,
                    "this is JSON, whose events name their own fields; leave out the flags that pick columns"
                );
                return json_events::read(input, options, visitor);
            }
            Format::Parquet if !is_table && parquet::has_event_layout(input) => {
                return parquet::read_events(input, visitor);
            }
            Format::Parquet => parquet::table(input)?,
            Format::Spreadsheet => spreadsheet::table(input, options)?,
            Format::Delimited => delimited::table(input, options)?,
        };
        let Some(table) = table.find_header(options)? else { return Ok(()) };
        if options.properties {
            item_table::read(&table, options, visitor)
        } else {
            event_table::read(&table, setting, visitor)
        }
    };
    read().with_context(|| input.name.clone())
}

/// A usage event from a table's cells.
fn usage_event(name: String, user: String, item: String) -> Event {
    let (entity_type, target_type) = ("user".into(), Some("item".into()));
    Event {
        event: name,
        entity_type,
        entity_id: user,
        target_type,
        target_id: Some(item),
        arrival: time::next_arrival(),
        ..Event::default()
    }
}
