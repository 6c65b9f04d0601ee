//! A table with one item per row, read as `$set` events.

use super::columns::{self, Role};
use super::property_types::types_of;
use super::table::Table;
use super::times::TimeStyle;
use super::{ReadOptions, Visitor};
use anyhow::Result;
use crossrec_schemas::error::quoted;
use crossrec_schemas::events::{Event, SET};
use crossrec_schemas::{bad_input, refuse, require, time};
use itertools::Itertools;

const MOVIELENS_COLUMNS: [&str; 3] = ["movieId", "title", "genres"];

pub fn read(table: &Table, options: &ReadOptions, visitor: &mut dyn Visitor) -> Result<()> {
    let names = match (table.names.is_empty(), table.delimiter(), table.width) {
        (false, ..) => table.names.clone(),
        (true, Some("::"), 3) => MOVIELENS_COLUMNS.map(String::from).to_vec(),
        _ => refuse!(
            "found no header to name the properties; name the columns with --columns id,title,..., or pass --header yes"
        ),
    };
    let id = id_column(table, &names, options)?;
    let time = options
        .time
        .as_deref()
        .filter(|wanted| *wanted != "none")
        .map(|wanted| columns::by_flag(table, Role::Time, wanted))
        .transpose()?;
    let time = time
        .map(|column| anyhow::Ok((column, TimeStyle::settle(options.time_format.as_deref(), table.cells(column)?)?)))
        .transpose()?;
    let is_property = |&column: &usize| {
        column != id && time.as_ref().is_none_or(|time| time.0 != column) && !names[column].is_empty()
    };
    let properties = (0..names.len()).filter(is_property).collect_vec();
    if let Some(name) = properties.iter().map(|&column| &names[column]).duplicates().next() {
        refuse!("two columns are named {}; rename one", quoted(name));
    }
    require!(
        options.encoding.is_some() || !names.iter().any(|name| name.contains(char::REPLACEMENT_CHARACTER)),
        "the header: {}",
        super::lines::NOT_UTF8
    );
    let types = types_of(table, &properties, options, visitor)?;
    let described = properties
        .iter()
        .zip(&types)
        .take(20)
        .map(|(&column, kind)| format!("{} ({})", quoted(&names[column]), kind.word()))
        .join(", ");
    visitor.note(format!("item from {}, properties {described}", quoted(&names[id])));

    let (now, mut ends_in_total) = (time::now(), false);
    // A row may leave out empty cells at its end, but a lone cell is a note below the table.
    let least_width = (id + 1).max(names.len().min(2));
    table.convert(&[&properties[..], &[id]].concat(), least_width, visitor, |row| {
        let mut event = Event {
            event: SET.into(),
            entity_type: "item".into(),
            entity_id: row.id(id, "item")?,
            arrival: time::next_arrival(),
            ..Event::default()
        };
        event.time = Some(time.as_ref().map_or(Ok(now), |(column, style)| style.parse(row.text(*column)?))?);
        for (&column, kind) in properties
            .iter()
            .zip(&types)
            .filter(|(column, _)| row.cells.get(**column).is_some_and(|cell| !cell.bytes.is_empty()))
        {
            event.properties.insert(names[column].clone(), kind.read(row, column)?);
        }
        ends_in_total = ["total", "grand total", "sum"].contains(&event.entity_id.to_lowercase().as_str());
        Ok(event)
    })?;
    if ends_in_total {
        visitor.note("warning: the last row looks like a total, and is read as an item; $delete it if so".into());
    }
    Ok(())
}

fn id_column(table: &Table, names: &[String], options: &ReadOptions) -> Result<usize> {
    if let Some(wanted) = &options.item {
        return names
            .iter()
            .position(|name| name == wanted)
            .map_or_else(|| columns::by_flag(table, Role::Item, wanted), Ok);
    }
    let usual = names
        .iter()
        .positions(|name| Role::of(name) == Some(Role::Item) || name.eq_ignore_ascii_case("id"))
        .collect_vec();
    columns::only(table, Role::Item, &usual)?.ok_or_else(|| {
        bad_input!("no column is evidently the item; name it with --item. Here {}", columns::choices(table))
    })
}
