//! Reads files of any usual kind as events. It knows nothing of training.

pub mod allowance;
mod archives;
mod bad_rows;
mod batches;
mod bracketed;
mod catalogue;
mod code_pages;
mod columns;
mod continuation;
mod delimited;
mod event_table;
mod events;
mod feather;
mod filter;
pub mod for_sql;
pub mod groups;
pub mod input;
mod item_columns;
mod item_table;
mod json_events;
mod json_shape;
mod json_values;
mod line_numbers;
mod lines;
mod mismatches;
mod mongo;
mod names;
mod nested;
pub mod numbers;
mod options;
pub mod parquet;
mod property_types;
mod quotes;
mod row_warnings;
mod rows;
mod spreadsheet;
mod table;
pub mod times;
mod visitor;
mod within_cells;

pub use bad_rows::BadRows;
pub use batches::{DELIMITER_KEY, JSON_MARK};
pub use catalogue::{Differences, ImportedItem, ImportedItems};
pub use events::{EventBatch, content_hash};
pub use filter::{condition, split_condition};
pub use names::{Meaning, Role, is_placeholder, same_name};
pub use options::{ReadOptions, ReadSetting, shell_word};
pub use visitor::{BadRow, Mismatch, NoUserColumn, Remedy, Roles, RowWarning, Visitor};

use anyhow::{Context, Result};
use input::{FileKind, Input};

pub fn read(input: &Input, setting: &ReadSetting, visitor: &mut dyn Visitor) -> Result<()> {
    read_as_its_format(input, setting, visitor).with_context(|| input.name.clone())
}

fn read_as_its_format(input: &Input, setting: &ReadSetting, visitor: &mut dyn Visitor) -> Result<()> {
    let options = setting.options;
    let kind = input.kind(setting.options)?;
    if matches!(kind, FileKind::Json | FileKind::Delimited)
        && let Some(encoding) = input.guessed_code_page(options)?
    {
        visitor.note(format!("the text is not UTF-8, and is read as {}; --encoding names another", encoding.name()));
    }
    let table = match kind {
        FileKind::Empty => return Ok(()),
        FileKind::Json if !options.picks_columns() && json_events::has_event_layout(input, options)? => {
            return json_events::read(input, setting, visitor);
        }
        FileKind::Parquet if !options.picks_columns() && parquet::has_event_layout(input) => {
            return parquet::read_events(input, setting, visitor);
        }
        FileKind::Json => nested::json_table(input, options)?,
        FileKind::Parquet => parquet::table(input)?,
        FileKind::Arrow => feather::table(input)?,
        FileKind::Spreadsheet => spreadsheet::table(input, options, visitor.room())?,
        FileKind::Delimited => delimited::table(input, options)?,
    };
    let Some(table) = table.find_header(options)? else { return Ok(()) };
    let table = within_cells::widened(table, options);
    if options.properties {
        item_table::read(&table, options, visitor)
    } else {
        event_table::read(&table, setting, visitor)
    }
}
