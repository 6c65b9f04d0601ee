//! Turns the rows of one chunk into events. This is the only place that does so, whatever the rows came from.

use super::event_properties::{self, EventProperties};
use super::ids::IdColumn;
use crate::bad_rows::BadRow;
use crate::cells::names::{Role, is_placeholder};
use crate::cells::numbers::whole_id;
use crate::cells::sales::Sale;
use crate::cells::texts::{Texts, is_time};
use crate::cells::times::{self, TimeStyle};
use crate::guess::columns::{self, Columns};
use crate::guess::mismatches::{Rescued, Spares};
use crate::guess::row_warnings::{RowWarnings, Signs};
use crate::guess::unsold::{KnownWords, SaleColumns};
use crate::options::ReadOptions;
use crate::read::nested;
use crate::read::table::{Cells, Rows, Table};
use crate::sql::conditions::{LeftOut, RowFilter};
use anyhow::Result;
use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{TimestampMillisecondType, TimestampNanosecondType};
use crossrec_base::error::{describe, quoted};
use crossrec_base::time::Millis;
use crossrec_base::{bad_input, limits, refuse};
use crossrec_events::{Converted, ERASE, Event, EventCells, EventColumns, MERGE, Reading};
use itertools::Itertools;
use std::collections::BTreeSet;

/// What a reading of events needs to know beside the table.
#[derive(Clone)]
pub struct ReadSetting {
    pub options: ReadOptions,
    /// Absent when there is no config yet.
    pub reading: Option<Reading>,
    /// For a table that names no event, and a config that does not settle it.
    pub default_event: Option<String>,
    /// A column `key` gives each row its id, as it does in a source.
    pub takes_keys: bool,
    /// The columns that a source's query selects by name.
    pub selected: Vec<String>,
    /// The rows that are left out are handed on too, since the store may have them.
    pub gives_left_out: bool,
    /// An unknown status does not stop the reading.
    pub tolerates_statuses: bool,
    /// The memory in bytes that a workbook may take.
    pub room: u64,
}

impl ReadSetting {
    pub fn new(options: &ReadOptions, reading: Option<&Reading>) -> Self {
        Self {
            options: options.clone(),
            reading: reading.cloned(),
            default_event: None,
            takes_keys: false,
            selected: Vec::new(),
            gives_left_out: false,
            tolerates_statuses: false,
            room: u64::MAX,
        }
    }
}

/// All threads share it.
pub struct RowReader {
    pub table: Table,
    pub setting: ReadSetting,
    pub roles: Columns,
    /// The first column of each role up to the title.
    first: [Option<usize>; Role::Title as usize],
    users: Vec<IdColumn>,
    items: Vec<IdColumn>,
    names: Option<IdColumn>,
    /// The events get this name if the table has no column of names.
    pub event: String,
    pub times: TimeStyle,
    pub properties: EventProperties,
    pub filter: RowFilter,
    pub spares: Spares,
    sales: SaleColumns,
    signs: Signs,
}

/// What came of some rows, beside their events.
#[derive(Default)]
pub struct Findings {
    pub bad_rows: Vec<BadRow>,
    /// What stops the reading, once the bad rows before it have been seen to.
    pub refusal: Option<anyhow::Error>,
    pub left_out: Vec<LeftOut>,
    pub row_warnings: RowWarnings,
    pub rescued: Rescued,
    pub respelled: BTreeSet<String>,
    pub without_time: u64,
    pub without_item: u64,
}

/// The events of some rows: those that count, those that were undone, and those left out for another reason.
pub type SortedEvents = [RecordBatch; 3];
const KEPT: usize = 0;
const UNDONE: usize = 1;
const LEFT_OUT: usize = 2;

/// One chunk while it is read.
struct Chunk<'a> {
    cells: &'a Cells<'a>,
    /// Where the column of times has a type for them.
    times: Option<Converted>,
    user: String,
    properties: Vec<u8>,
}

fn event_of_every_row(table: &Table, setting: &ReadSetting, is_rated: bool) -> Result<String> {
    let settled = match &setting.reading {
        Some(reading) if reading.events.len() == 1 => reading.events.keys().next().map(String::as_str),
        Some(reading) if is_rated && reading.kind_of("rate").is_some() => Some("rate"),
        None if is_rated => Some("rate"),
        _ => setting.default_event.as_deref(),
    };
    match setting.options.event.as_deref().or(settled) {
        Some(name) => Ok(name.to_owned()),
        None => refuse!(
            "no column is evidently the event; name the event of every row with --event, or its column with --event-column. Here {}",
            columns::choices(table)
        ),
    }
}

pub fn time_style(table: &Table, column: usize, options: &ReadOptions) -> Result<TimeStyle> {
    if is_time(table.fields[column].data_type()) {
        return Ok(TimeStyle::default());
    }
    let style = TimeStyle::settle(options.time_format.as_deref(), table.cells(column)?)?;
    Ok(if table.shape.is_typed { style.without_serial_days() } else { style })
}

impl RowReader {
    pub fn new(table: Table, setting: &ReadSetting) -> Result<Self> {
        let options = &setting.options;
        let reading = setting.reading.as_ref();
        let roles = columns::of_events(&table, options, reading, setting.takes_keys)?;
        let mut first = [None; Role::Title as usize];
        for (role, columns) in roles.range(..Role::Title) {
            first[*role as usize] = Some(columns[0]);
        }
        let ids = |role: Role| {
            roles.get(&role).into_iter().flatten().map(|&column| IdColumn::new(&table, column)).collect_vec()
        };
        let names = ids(Role::Event).pop();
        let rating_property = reading.map_or("pio_rating", |reading| &reading.rating_property);
        Ok(Self {
            first,
            users: ids(Role::User),
            items: ids(Role::Item),
            event: if names.is_some() {
                String::new()
            } else {
                event_of_every_row(&table, setting, roles.contains_key(&Role::Rating))?
            },
            names,
            times: first[Role::Time as usize]
                .map(|column| time_style(&table, column, options))
                .transpose()?
                .unwrap_or_default(),
            properties: EventProperties::new(&table, &roles, options, rating_property, &setting.selected)?,
            filter: RowFilter::new(&table, options)?,
            spares: Spares::new(&table, &roles),
            sales: SaleColumns::new(&table, &roles, options),
            signs: Signs::new(&roles, reading),
            setting: setting.clone(),
            roles,
            table,
        })
    }

    pub fn read(&self, rows: Rows) -> Result<(SortedEvents, Findings)> {
        let (mut rows, without_item) = nested::spread(rows, &self.table.fields, &self.roles[&Role::Item])?;
        let mut findings = Findings { bad_rows: std::mem::take(&mut rows.bad), without_item, ..Findings::default() };
        let mut sorted = [rows.len(), 0, 0].map(EventColumns::with_capacity);
        let times = self.first[Role::Time as usize]
            .map(|column| &rows.columns[column])
            .filter(|times| is_time(times.data_type()));
        let times = times.map(crossrec_events::times).transpose()?;
        let cells = Cells::new(rows, &self.table.fields);
        for ids in self.users.iter().chain(&self.items) {
            cells.ids(ids.column);
        }
        let passes;
        (passes, findings.left_out) = self.filter.apply(&cells)?;
        let mut chunk = Chunk { cells: &cells, times, user: String::new(), properties: Vec::new() };
        let mut known = KnownWords::default();
        // Nothing is said about a row that is left out anyway.
        let mut unsaid = Findings::default();
        for row in 0..cells.rows.len() {
            let mut fate = if passes.value(row) { KEPT } else { LEFT_OUT };
            let name = self.name(&cells, row, &mut findings);
            match self.sales.judge(&cells, row, name.as_ref().map_or("", |name| name), &mut known) {
                Ok(None) => {}
                Ok(Some(unsold)) => {
                    if fate == KEPT {
                        findings.row_warnings.add_unsold(&unsold, cells.rows.lines.value(row));
                    }
                    fate = if unsold.sale == Sale::Undone { UNDONE } else { LEFT_OUT };
                }
                Err(unknown) if fate == KEPT && !self.setting.tolerates_statuses => {
                    findings.refusal.get_or_insert(unknown);
                    fate = LEFT_OUT;
                }
                Err(_) => {}
            }
            if fate == KEPT {
                if let Err(error) = self.add(&mut chunk, row, name, &mut sorted[KEPT], &mut findings) {
                    findings.bad_rows.push(cells.rows.bad_row(row, describe(&error)));
                }
            } else if self.setting.gives_left_out {
                let _ = self.add(&mut chunk, row, name, &mut sorted[fate], &mut unsaid);
            }
        }
        let [kept, undone, left_out] = sorted;
        Ok(([kept.finish()?, undone.finish()?, left_out.finish()?], findings))
    }

    #[inline(always)]
    fn cell<'c>(&self, cells: &'c Cells, row: usize, role: Role) -> Result<Option<&'c str>> {
        let Some(column) = self.first[role as usize] else { return Ok(None) };
        Ok(Some(cells.column(column).read(row)?).filter(|text| !text.is_empty()))
    }

    /// The first column that has a value. A placeholder gives way to a later column.
    #[inline]
    fn filled<'c>(cells: &'c Cells, row: usize, columns: &'c [IdColumn]) -> Option<(&'c IdColumn, &'c Texts)> {
        let mut filled = columns.iter().map(|ids| (ids, cells.column(ids.column))).filter(|(_, texts)| texts.has(row));
        let first = filled.next()?;
        let is_real = |(_, texts): &(&IdColumn, &Texts)| !is_placeholder(whole_id(texts.text(row)));
        Some(if columns.len() == 1 || is_real(&first) { first } else { filled.find(is_real).unwrap_or(first) })
    }

    /// The event's name, in the config's letter case.
    #[inline]
    fn name<'c>(&'c self, cells: &'c Cells, row: usize, findings: &mut Findings) -> Result<&'c str> {
        let Some(names) = &self.names else { return Ok(&self.event) };
        let name = names.read(cells.column(names.column), row, "event")?;
        let mut known = self.setting.reading.iter().flat_map(|reading| reading.events.keys());
        if self.table.shape.holds_events || known.clone().any(|known| known == name) {
            return Ok(name);
        }
        let is_same = |known: &&String| {
            known.chars().flat_map(char::to_lowercase).eq(name.trim().chars().flat_map(char::to_lowercase))
        };
        let Some(known) = known.find(is_same) else { return Ok(name) };
        if !findings.respelled.contains(name) {
            findings.respelled.insert(name.to_owned());
        }
        Ok(known)
    }

    #[inline]
    fn time(&self, chunk: &Chunk, row: usize) -> Result<Option<Millis>> {
        let time = match &chunk.times {
            Some(times) if times.array.is_valid(row) => {
                Some(times.array.as_primitive::<TimestampMillisecondType>().value(row))
            }
            Some(times) if times.unreadable.binary_search(&row).is_ok() => refuse!("{}", times.cause),
            Some(_) => None,
            None => self.cell(chunk.cells, row, Role::Time)?.map(|text| self.times.parse(text)).transpose()?,
        };
        let Some((text, day)) = self.cell(chunk.cells, row, Role::Clock)?.zip(time) else { return Ok(time) };
        Ok(Some(day + times::clock(text).ok_or_else(|| bad_input!("{} is not a time of day", quoted(text)))?))
    }

    #[inline]
    fn add(
        &self,
        chunk: &mut Chunk,
        row: usize,
        name: Result<&str>,
        events: &mut EventColumns,
        findings: &mut Findings,
    ) -> Result<()> {
        let cells = chunk.cells;
        let is_as_stored = self.table.shape.holds_events;
        let item = Self::filled(cells, row, &self.items);
        let has_spare_item = item.is_none() && self.spares.note(Role::Item, cells, row, &mut findings.rescued);
        // A tracker's log has rows without an item, such as page views.
        if item.is_none() && self.items.iter().any(|item| self.table.is_nested(item.column)) {
            findings.without_item += 1;
            return Ok(());
        }
        let name = name?;
        let is_special = name.starts_with('$');
        let mut lacking = |role: Role, has_spare: bool| {
            let word = role.word();
            if has_spare {
                return bad_input!(
                    "the {word} is empty, and another column names one; {} takes several columns",
                    role.flag()
                );
            }
            findings.row_warnings.add_row_without(role, cells.rows.lines.value(row));
            bad_input!("the {word} is empty")
        };
        let mut user = match Self::filled(cells, row, &self.users) {
            Some((ids, texts)) => ids.read(texts, row, "user")?,
            None if is_as_stored => "",
            None => return Err(lacking(Role::User, self.spares.note(Role::User, cells, row, &mut findings.rescued))),
        };
        let target = match item {
            Some((ids, texts)) => Some(ids.read(texts, row, "item")?),
            None if is_special || is_as_stored => None,
            None => return Err(lacking(Role::Item, has_spare_item)),
        };
        let time = self.time(chunk, row)?;
        let is_unchecked = self.properties.write(cells, row, &mut chunk.properties)?;
        if let Some(prefix) = &self.setting.options.user_prefix {
            prefix.clone_into(&mut chunk.user);
            chunk.user.push_str(user);
            user = &chunk.user;
        }
        let arrivals = self.first[Role::Arrival as usize]
            .map(|column| cells.rows.columns[column].as_primitive::<TimestampNanosecondType>());
        let event = EventCells {
            name,
            entity_type: self.cell(cells, row, Role::EntityType)?.unwrap_or(if is_special && name != MERGE {
                "item"
            } else {
                "user"
            }),
            entity: user,
            target_type: self
                .cell(cells, row, Role::TargetType)?
                .or(target.map(|_| if name == MERGE { "user" } else { "item" })),
            target,
            properties: if chunk.properties.is_empty() { None } else { Some(std::str::from_utf8(&chunk.properties)?) },
            time,
            id: self.cell(cells, row, Role::EventId)?,
            arrival: arrivals.map_or(0, |arrivals| arrivals.value(row)),
        };
        let longest = [Some(name), Some(event.entity_type), Some(user), event.target_type, event.id, event.properties]
            .map(|text| text.map_or(0, str::len));
        let is_odd = name.is_empty()
            || user.is_empty()
            || target.is_none()
            || longest.into_iter().any(|length| length > limits::ID_BYTES);
        if is_special || is_unchecked || is_odd {
            events.add_event(&self.checked(&event)?);
        } else {
            events.add(&event);
        }
        if !is_as_stored {
            findings.without_time += u64::from(time.is_none() && self.first[Role::Time as usize].is_some());
            findings.row_warnings.add_row(cells, row, &self.signs, &event);
        }
        Ok(())
    }

    /// For a row that has more than plain ids, which were checked as they were read.
    fn checked(&self, cells: &EventCells) -> Result<Event> {
        let event = Event {
            event: cells.name.to_owned(),
            entity_type: cells.entity_type.to_owned(),
            entity_id: cells.entity.to_owned(),
            target_type: cells.target.and(cells.target_type).map(str::to_owned),
            target_id: cells.target.map(str::to_owned),
            properties: event_properties::parse(cells.properties)?,
            time: cells.time,
            id: cells.id.map(str::to_owned),
            arrival: cells.arrival,
        };
        // Another store's deletions come along with its events.
        if !(self.table.shape.holds_events && cells.name == ERASE) {
            event.check()?;
        }
        Ok(event)
    }
}
