//! A table with one event per row, or one per element of a row's list of items.

use crate::columns::{self, Columns};
use crate::events::{EventBatch, EventCells, Gatherer};
use crate::filter::{LeftOut, RowFilter};
use crate::lines::NOT_UTF8;
use crate::mismatches::{self, Rescued, Spares};
use crate::names::{Role, is_placeholder};
use crate::options::ReadSetting;
use crate::row_warnings::{RowWarnings, Signs};
use crate::rows::{Cell, Chunk, Row, in_chunks};
use crate::table::{RowLayout, Table};
use crate::times::{self, TimeStyle};
use crate::visitor::{BadRow, Roles, Visitor};
use crate::{continuation, numbers};
use anyhow::{Context, Result};
use crossrec_base::error::{describe, quoted, quoted_list};
use crossrec_base::terminal::count;
use crossrec_base::{bad_input, json, limits, refuse, require, time};
use crossrec_events::Event;
use itertools::Itertools;
use rayon::prelude::*;
use serde_json::Map;
use std::collections::BTreeSet;

/// Turns rows into events. All threads share it.
struct Converter<'a> {
    setting: &'a ReadSetting<'a>,
    row_layout: &'a RowLayout,
    least_width: usize,
    /// The flag is true if the column holds floats, so that `101.0` is the id `101`.
    users: Vec<(usize, bool)>,
    items: Vec<(usize, bool)>,
    /// The column of each other [`Role`], if the table has one.
    others: [Option<usize>; Role::Title as usize],
    /// A row of a tracker's log that has no item, such as a page view, is then no bad row.
    items_are_nested: bool,
    /// The events get this name if the table has no event column.
    event: String,
    times: TimeStyle,
    decimal: char,
    filter: RowFilter,
    signs: Signs,
    spares: Spares,
}

/// What came of some rows, beside their events.
#[derive(Default)]
struct Findings {
    bad_rows: Vec<BadRow>,
    left_out: LeftOut,
    row_warnings: RowWarnings,
    rescued: Rescued,
    respelled: BTreeSet<String>,
    without_time: u64,
    without_item: u64,
}

impl Findings {
    fn add(&mut self, other: Self) {
        self.left_out.add(other.left_out);
        self.row_warnings.add(other.row_warnings);
        self.rescued.add(other.rescued);
        self.respelled.extend(other.respelled);
        self.without_time += other.without_time;
        self.without_item += other.without_item;
    }
}

pub fn read(table: &Table, setting: &ReadSetting, visitor: &mut dyn Visitor) -> Result<()> {
    let columns = columns::of_events(table, setting, visitor.takes_keys())?;
    let converter = Converter::new(table, setting, &columns)?;
    describe_table(table, &columns, &converter, visitor);
    mismatches::several_items_in_a_cell(table, columns[&Role::Item][0])
        .into_iter()
        .for_each(|one| visitor.mismatch(one));
    let needed =
        columns.values().flatten().copied().chain(converter.filter.columns()).chain(converter.spares.columns());
    let needed = needed.unique().collect_vec();
    let shared = shared_columns(table, &columns, &converter.filter.columns().collect_vec());
    let mut chunks = if shared.is_empty() {
        table.chunks(&needed)?
    } else {
        in_chunks(
            continuation::inherit(table.rows(&[&needed[..], &[continuation::KEY]].concat())?, shared)
                .map_ok(|(row, _)| row),
        )
    };
    let mut all = Findings::default();
    let reserve = |chunk: Box<dyn Chunk>| (time::reserve_arrivals(chunk.most_events()), chunk);
    let mut next_wave = || chunks.by_ref().take(2 * rayon::current_num_threads()).map_ok(reserve).collect_vec();
    let convert =
        |chunk: Result<(i64, Box<dyn Chunk>)>| chunk.and_then(|(arrival, chunk)| converter.chunk(&*chunk, arrival));
    let mut wave = next_wave();
    let mut converted = Vec::<Result<(EventBatch, Findings)>>::new();
    while !(wave.is_empty() && converted.is_empty()) {
        let previous = std::mem::take(&mut converted);
        // While one wave is converted, this thread hands on the one before it and reads the one after it.
        wave = rayon::in_place_scope(|scope| {
            scope.spawn(|_| converted = wave.into_par_iter().with_max_len(1).map(convert).collect());
            for outcome in previous {
                let (events, mut findings) = outcome?;
                findings.bad_rows.drain(..).try_for_each(|row| visitor.bad_row(row))?;
                visitor.events(events)?;
                all.add(findings);
            }
            anyhow::Ok(next_wave())
        })?;
    }
    converter.filter.report(&all.left_out, visitor);
    if !all.respelled.is_empty() {
        visitor.note(format!("{} read in the config's letter case", quoted_list(&all.respelled)));
    }
    for (rows, what) in
        [(all.without_time, "no time, and count as the oldest"), (all.without_item, "no item, and are left out")]
    {
        if rows > 0 {
            visitor.note(format!("{} rows have {what}", count(rows)));
        }
    }
    converter.spares.mismatches(&all.rescued, table, &columns).into_iter().for_each(|one| visitor.mismatch(one));
    all.row_warnings.into_list(table, &columns).into_iter().for_each(|warning| visitor.warning(warning));
    Ok(())
}

/// What an order says on its first line only, of the columns with a role and those that `filtered` names.
pub fn shared_columns(table: &Table, columns: &Columns, filtered: &[usize]) -> Vec<usize> {
    let of_orders =
        [Role::User, Role::Time, Role::Clock, Role::Status].into_iter().filter_map(|role| columns.get(&role)).flatten();
    let wanted = of_orders.chain(filtered).copied().collect_vec();
    let is_keyed_by_order = columns.get(&Role::Order).is_some_and(|order| order[0] == continuation::KEY);
    let mut survey = continuation::GroupSurvey::new(table.width);
    table
        .sample
        .iter()
        .filter(|_| is_keyed_by_order || columns[&Role::User][0] == continuation::KEY)
        .for_each(|row| survey.add(row));
    let is_of_user_alone = |column: &usize| {
        !is_keyed_by_order && !filtered.iter().chain(columns.get(&Role::Status).into_iter().flatten()).contains(column)
    };
    survey.shared_columns().into_iter().filter(|column| wanted.contains(column) && !is_of_user_alone(column)).collect()
}

fn describe_table(table: &Table, columns: &Columns, converter: &Converter, visitor: &mut dyn Visitor) {
    let event = &converter.event;
    let source = |(role, columns): (&Role, &Vec<usize>)| {
        format!("{} from {}", role.word(), columns.iter().map(|&column| table.name(column)).join(" or else "))
    };
    let mut parts = columns.range(..Role::Title).map(source).collect_vec();
    parts.extend((!event.is_empty()).then(|| format!("every event is {}", quoted(event))));
    parts.extend((!columns.contains_key(&Role::Time)).then(|| "no times".to_owned()));
    parts.extend(table.header_line().filter(|&line| line > 1).map(|line| format!("header on line {line}")));
    visitor.note(parts.join(", "));
    let names = |columns: &Vec<usize>| columns.iter().map(|&column| table.flag_name(column)).collect();
    let has_lists = |column: usize| table.sample.iter().any(|row| row.cells.get(column).is_some_and(Cell::is_list));
    let first_time = columns.get(&Role::Time).and_then(|times| table.sampled(times[0]).into_iter().next());
    visitor.roles(Roles {
        columns: columns.iter().map(|(&role, columns)| (role, names(columns))).collect(),
        names: table.distinct_names(),
        has_header: !table.names.is_empty(),
        is_nested: columns.values().flatten().any(|&column| table.is_nested(column) || has_lists(column)),
        time_format: first_time.and_then(|text| converter.times.order_for(&text)),
    });
}

fn event_of_every_row(table: &Table, setting: &ReadSetting, is_rated: bool) -> Result<String> {
    let settled = match setting.reading {
        Some(reading) if reading.events.len() == 1 => reading.events.keys().next().map(String::as_str),
        Some(reading) if is_rated && reading.kind_of("rate").is_some() => Some("rate"),
        None if is_rated => Some("rate"),
        _ => setting.default_event,
    };
    match setting.options.event.as_deref().or(settled) {
        Some(name) => Ok(name.to_owned()),
        None => refuse!(
            "no column is evidently the event; name the event of every row with --event, or its column with --event-column. Here {}",
            columns::choices(table)
        ),
    }
}

impl<'a> Converter<'a> {
    fn new(table: &'a Table, setting: &'a ReadSetting<'a>, columns: &Columns) -> Result<Self> {
        let options = setting.options;
        let mut others = [None; Role::Title as usize];
        columns.range(..Role::Title).for_each(|(role, columns)| others[*role as usize] = Some(columns[0]));
        let rating = others[Role::Rating as usize];
        let mut evidence = numbers::DecimalEvidence::default();
        for (row, column) in table.sample.iter().cartesian_product(rating) {
            evidence.add(row.line, row.text(column).unwrap_or_default());
        }
        let ids = |role: Role| columns[&role].iter().map(|&column| (column, table.has_float_ids(column))).collect_vec();
        // Mahout's input may leave out a rating or a time at the end of a row; a header promises every cell.
        let promised = if table.names.is_empty() { &others[..=Role::Item as usize] } else { &others[..] };
        Ok(Self {
            setting,
            row_layout: &table.row_layout,
            least_width: promised.iter().flatten().max().map_or(0, |last| last + 1),
            users: ids(Role::User),
            items: ids(Role::Item),
            others,
            items_are_nested: columns[&Role::Item].iter().any(|&column| table.is_nested(column)),
            event: if columns.contains_key(&Role::Event) {
                String::new()
            } else {
                event_of_every_row(table, setting, rating.is_some())?
            },
            times: match others[Role::Time as usize] {
                Some(column) => TimeStyle::settle(options.time_format.as_deref(), table.cells(column)?)?,
                None => TimeStyle::default(),
            },
            decimal: evidence.mark(options.decimal.as_deref(), table.delimiter()).context("the ratings")?,
            filter: RowFilter::new(table, options)?,
            signs: Signs::new(columns, setting),
            spares: Spares::new(table, columns),
        })
    }

    fn chunk(&self, chunk: &dyn Chunk, mut arrival: i64) -> Result<(EventBatch, Findings)> {
        let mut gatherer = Gatherer::new(self.setting, chunk.rows());
        let mut findings = Findings::default();
        let mut add = |row: &Row, element: usize, findings: &mut Findings| {
            arrival += 1;
            let outcome = match self.row_layout.misfit(row, self.least_width) {
                Some(cause) => Err(bad_input!("{cause}")),
                None => self.add(row, element, arrival - 1, &mut gatherer, findings),
            };
            let Err(error) = outcome else { return Ok(()) };
            // Skipping every row that has an odd letter would be no way to read another code page.
            let cause = describe(&error);
            require!(cause != NOT_UTF8 || self.setting.options.encoding.is_some(), "line {}: {cause}", row.line);
            findings.bad_rows.push(BadRow { line: row.line, cause, text: self.row_layout.text_of(row) });
            Ok(())
        };
        chunk.each_row(&mut |row| {
            if !self.row_layout.is_data(row) {
                return Ok(());
            }
            let has_values = |column: usize| !row.cells[column].leaves().iter().all(Cell::is_empty);
            let mut filled = self.items.iter().map(|item| item.0).filter(|&column| row.has(column));
            let filled = filled.clone().find(|&column| self.items.len() == 1 || has_values(column)).or(filled.next());
            match filled
                .filter(|&column| row.cells.get(column).is_some_and(Cell::is_list))
                .map(|column| row.elements(column))
            {
                None => add(row, 0, &mut findings),
                Some(elements) => {
                    findings.without_item += u64::from(elements.is_empty());
                    elements.iter().enumerate().try_for_each(|(at, element)| add(element, at, &mut findings))
                }
            }
        })?;
        Ok((gatherer.take()?, findings))
    }

    #[inline]
    fn cell<'r>(&self, row: &'r Row, role: Role) -> Result<Option<&'r str>> {
        self.others[role as usize].filter(|&column| row.has(column)).map(|column| row.text(column)).transpose()
    }

    /// From the first column that has a value. A placeholder gives way to a later column.
    #[inline]
    fn id<'r>(row: &'r Row, columns: &[(usize, bool)], role: Role) -> Result<&'r str> {
        let is_real = |&&(column, _): &&(usize, bool)| {
            row.has(column) && !row.text(column).is_ok_and(|id| is_placeholder(numbers::whole_id(id)))
        };
        let found = if columns.len() == 1 {
            None
        } else {
            columns.iter().find(is_real).or(columns.iter().find(|found| row.has(found.0)))
        };
        let &(column, has_floats) = found.unwrap_or(&columns[0]);
        let id = row.id(column, if role == Role::User { "user" } else { "item" })?;
        Ok(if has_floats { numbers::whole_id(id) } else { id })
    }

    #[inline]
    fn name<'r>(&'r self, row: &'r Row, findings: &mut Findings) -> Result<&'r str> {
        let Some(column) = self.others[Role::Event as usize] else { return Ok(&self.event) };
        let name = row.id(column, "event")?;
        let named = self.setting.reading.filter(|reading| reading.kind_of(name).is_none());
        let is_same = |known: &&String| {
            known.chars().flat_map(char::to_lowercase).eq(name.trim().chars().flat_map(char::to_lowercase))
        };
        let Some(known) = named.and_then(|reading| reading.events.keys().find(is_same)) else { return Ok(name) };
        if !findings.respelled.contains(name) {
            findings.respelled.insert(name.to_owned());
        }
        Ok(known)
    }

    #[inline]
    fn add(
        &self,
        row: &Row,
        element: usize,
        arrival: i64,
        gatherer: &mut Gatherer,
        findings: &mut Findings,
    ) -> Result<()> {
        if !self.filter.passes(row, &mut findings.left_out)? {
            return Ok(());
        }
        let has_item = self.items.iter().any(|item| row.has(item.0));
        let has_spare_item = !has_item && self.spares.note(Role::Item, row, &mut findings.rescued);
        if !has_item && self.items_are_nested {
            findings.without_item += 1;
            return Ok(());
        }
        let name = self.name(row, findings)?;
        if !self.users.iter().any(|user| row.has(user.0)) {
            let has_spare = self.spares.note(Role::User, row, &mut findings.rescued);
            require!(!has_spare, "the user is empty, and another column names one; --user takes several columns");
            findings.row_warnings.add_row_without_user(row);
        }
        let user = Self::id(row, &self.users, Role::User)?;
        require!(
            !has_spare_item || name.starts_with('$'),
            "the item is empty, and another column names one; --item takes several columns"
        );
        let item = (has_item || !name.starts_with('$')).then(|| Self::id(row, &self.items, Role::Item)).transpose()?;
        let mut time = self.cell(row, Role::Time)?.map(|text| self.times.parse(text)).transpose()?;
        if let Some((text, day)) = self.cell(row, Role::Clock)?.zip(time) {
            time = Some(day + times::clock(text).ok_or_else(|| bad_input!("{} is not a time of day", quoted(text)))?);
        }
        let prefixed = self.setting.options.user_prefix.as_ref().map(|prefix| format!("{prefix}{user}"));
        let cells = EventCells {
            name,
            entity_type: self.cell(row, Role::EntityType)?.unwrap_or(if item.is_some() { "user" } else { "item" }),
            entity: prefixed.as_deref().unwrap_or(user),
            target_type: self.cell(row, Role::TargetType)?.or(item.map(|_| "item")),
            target: item,
            properties: None,
            time,
            id: self.cell(row, Role::EventId)?,
            arrival,
        };
        let has_more = self.others[Role::Rating as usize..Role::EventId as usize].iter().any(Option::is_some)
            || cells.id.is_some_and(|id| id.len() > limits::ID_BYTES);
        if has_more || prefixed.is_some() || name.is_empty() || name.starts_with('$') {
            gatherer.add_event(&self.checked_event(row, &cells)?, (row.line, element));
        } else {
            gatherer.add(&cells, (row.line, element));
        }
        findings.without_time += u64::from(time.is_none() && self.others[Role::Time as usize].is_some());
        findings.row_warnings.add_row(row, &self.signs, name, user, item.unwrap_or_default());
        Ok(())
    }

    /// For a row that has more than the ids, which were checked as they were read.
    fn checked_event(&self, row: &Row, cells: &EventCells) -> Result<Event> {
        let mut properties = Map::new();
        if let Some(text) = self.cell(row, Role::Properties)? {
            properties =
                serde_json::from_value(json::parse(text.as_bytes()).context("properties")?).context("properties")?;
        }
        if let Some(text) = self.cell(row, Role::Rating)? {
            let plain = || text.parse().ok().filter(|rating: &f64| rating.is_finite() && self.decimal == '.');
            let rating = plain().or_else(|| numbers::parse(text, self.decimal));
            let rating =
                rating.ok_or_else(|| bad_input!("the rating {} is not a number; see --decimal", quoted(text)))?;
            let property = self.setting.reading.map_or("pio_rating", |reading| &reading.rating_property);
            properties.insert(property.to_owned(), numbers::to_json(rating));
        }
        let event = Event {
            event: cells.name.to_owned(),
            entity_type: cells.entity_type.to_owned(),
            entity_id: cells.entity.to_owned(),
            target_type: cells.target_type.map(str::to_owned),
            target_id: cells.target.map(str::to_owned),
            properties,
            time: cells.time,
            id: cells.id.map(str::to_owned),
            arrival: cells.arrival,
        };
        event.check().map(|()| event)
    }
}
