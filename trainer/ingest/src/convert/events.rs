//! Reads a table with one event per row, or one per element of a row's list of items, and says what it has found.

use super::row_reader::{Findings, ReadSetting, RowReader, SortedEvents};
use crate::cells::names::Role;
use crate::cells::texts::holds_json;
use crate::guess::{columns, mismatches};
use crate::parallel::{self, Job};
use crate::read::continuation;
use crate::read::table::{Selection, Table};
use crate::report::{Report, Roles};
use crate::sql::conditions::LeftOut;
use anyhow::Result;
use arrow::array::{RecordBatch, TimestampNanosecondArray};
use arrow::datatypes::DataType;
use crossrec_base::error::{quoted, quoted_list};
use crossrec_base::terminal::count;
use crossrec_base::time;
use crossrec_events::Column;
use itertools::Itertools;
use std::sync::Arc;

/// The events of some rows, in their order.
pub struct EventBatch {
    pub batch: RecordBatch,
    /// Those that the table marks as returned or cancelled. They come only if the setting asks for what is left out.
    pub undone: RecordBatch,
    /// Those that are unpaid, or fail a condition.
    pub left_out: RecordBatch,
}

pub fn read(
    table: Table,
    setting: &ReadSetting,
    report: &mut Report,
    mut take: impl FnMut(EventBatch) -> Result<()>,
) -> Result<()> {
    let reader = Arc::new(RowReader::new(table, setting)?);
    let RowReader { table, roles, filter, spares, properties, .. } = &*reader;
    if !table.shape.holds_events {
        describe(&reader, report);
    }
    let needed =
        roles.values().flatten().chain(&filter.columns).copied().chain(spares.columns()).chain(properties.columns());
    let selection = Selection { least_width: columns::least_width(table, roles), ..Selection::of(needed) };
    let chunks =
        continuation::inherit(table, columns::shared_by_order(table, roles, &filter.columns)).chunks(&selection)?;
    let jobs = chunks.map_ok(|rows| {
        let reader = reader.clone();
        Box::new(move || reader.read(rows()?)) as Job<(SortedEvents, Findings)>
    });
    let mut all = Findings::default();
    for outcome in parallel::in_order(jobs) {
        let ([mut batch, undone, left_out], findings) = outcome?;
        report.bad_rows.add(&report.file, findings.bad_rows, &setting.options)?;
        findings.refusal.map_or(Ok(()), Err)?;
        if !roles.contains_key(&Role::Arrival) {
            let first = time::reserve_arrivals(batch.num_rows());
            let arrivals = TimestampNanosecondArray::from_iter_values(first..first + batch.num_rows() as i64);
            batch = Column::Arrival.replaced_in(&batch, Arc::new(arrivals.with_timezone("UTC")))?;
        }
        take(EventBatch { batch, undone, left_out })?;
        LeftOut::add_all(&mut all.left_out, findings.left_out);
        all.row_warnings.add(findings.row_warnings);
        all.rescued.add(findings.rescued);
        all.respelled.extend(findings.respelled);
        all.without_time += findings.without_time;
        all.without_item += findings.without_item;
    }
    filter.report(all.left_out, report);
    if !all.respelled.is_empty() {
        report.note(format!("{} read in the config's letter case", quoted_list(&all.respelled)));
    }
    for (rows, what) in
        [(all.without_time, "no time, and count as the oldest"), (all.without_item, "no item, and are left out")]
    {
        if rows > 0 {
            report.note(format!("{} rows have {what}", count(rows)));
        }
    }
    spares.mismatches(&all.rescued, table, roles).into_iter().for_each(|mismatch| report.mismatch(mismatch));
    all.row_warnings.into_list(table, roles).into_iter().for_each(|warning| report.warning(warning));
    Ok(())
}

fn describe(reader: &RowReader, report: &mut Report) {
    let RowReader { table, roles, event, .. } = reader;
    let source = |(role, columns): (&Role, &Vec<usize>)| {
        format!("{} from {}", role.word(), columns.iter().map(|&column| table.name(column)).join(" or else "))
    };
    let mut parts = roles.range(..Role::Title).map(source).collect_vec();
    if !event.is_empty() {
        parts.push(format!("every event is {}", quoted(event)));
    }
    if !roles.contains_key(&Role::Time) {
        parts.push("no times".to_owned());
    }
    parts.extend(table.shape.header_line.filter(|&line| line > 1).map(|line| format!("header on line {line}")));
    report.note(parts.join(", "));
    let names = |columns: &Vec<usize>| columns.iter().map(|&column| table.flag_name(column)).collect();
    let has_parts = |&column: &usize| {
        table.is_nested(column) || (holds_json(&table.fields[column]) && roles[&Role::Item].contains(&column))
    };
    let time = roles.get(&Role::Time).map(|times| times[0]);
    report.roles = Some(Roles {
        columns: roles.iter().map(|(&role, columns)| (role, names(columns))).collect(),
        names: table.fields.iter().map(|field| field.name().clone()).collect(),
        has_header: !table.names().is_empty(),
        is_nested: roles.values().flatten().any(has_parts),
        is_text: !table.shape.is_typed && table.fields.iter().all(|field| *field.data_type() == DataType::Utf8View),
        has_order_status: roles.get(&Role::Status).is_some_and(|statuses| columns::is_order_status(table, statuses[0])),
        time_format: time.and_then(|column| reader.times.order_for(table.sampled(column).first()?)),
    });
    mismatches::several_items_in_a_cell(table, roles[&Role::Item][0])
        .into_iter()
        .for_each(|mismatch| report.mismatch(mismatch));
}
