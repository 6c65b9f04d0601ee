//! Reads files of any usual kind as events. It knows nothing of training.

pub mod allowance;
mod archives;
mod catalogue;
mod code_pages;
mod columns;
mod continuation;
mod delimited;
mod doubts;
mod event_table;
mod events;
mod filter;
pub mod input;
mod item_columns;
mod item_table;
mod json_events;
mod json_values;
mod lines;
mod mongo;
mod names;
mod nested;
mod numbers;
mod options;
pub mod parquet;
mod property_types;
mod quotes;
mod rows;
mod spreadsheet;
mod table;
mod times;
mod visitor;

pub use catalogue::{Catalogue, CatalogueItem, Differences};
pub use events::{Events, content_hash, own_id_hash};
pub use filter::condition;
pub use names::Meaning;
pub use options::{ReadOptions, Setting, shell_word};
pub use visitor::{BadRow, Doubt, Layout, Remedy, Visitor};

use anyhow::{Context, Result};
use input::{Format, Input};

pub fn read(input: &Input, setting: &Setting, visitor: &mut dyn Visitor) -> Result<()> {
    read_as_its_format(input, setting, visitor).with_context(|| input.name.clone())
}

fn read_as_its_format(input: &Input, setting: &Setting, visitor: &mut dyn Visitor) -> Result<()> {
    let (options, format) = (setting.options, input.format(setting.options)?);
    if matches!(format, Format::Json | Format::Delimited)
        && let Some(encoding) = input.guessed_code_page(options)?
    {
        visitor.note(format!("the text is not UTF-8, and is read as {}; --encoding names another", encoding.name()));
    }
    let table = match format {
        Format::Empty => return Ok(()),
        Format::Json if !options.picks_columns() && json_events::has_event_layout(input, options)? => {
            return json_events::read(input, setting, visitor);
        }
        Format::Parquet if !options.picks_columns() && parquet::has_event_layout(input) => {
            return parquet::read_events(input, setting, visitor);
        }
        Format::Json => nested::json_table(input, options)?,
        Format::Parquet => parquet::table(input)?,
        Format::Spreadsheet => spreadsheet::table(input, options, visitor.room())?,
        Format::Delimited => delimited::table(input, options)?,
    };
    let Some(table) = table.find_header(options)? else { return Ok(()) };
    if options.properties {
        item_table::read(&table, options, visitor)
    } else {
        event_table::read(&table, setting, visitor)
    }
}
