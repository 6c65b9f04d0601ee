//! Notices rows of a table of events that are probably no purchases, or not of the user whom they name.

use super::columns::Columns;
use super::unsold::Unsold;
use crate::cells::conditions::condition;
use crate::cells::names::{self, Meaning, Role};
use crate::options::shell_word;
use crate::read::table::{Cells, Table};
use crate::report::{Remedy, RowWarning};
use crossrec_base::error::{quoted, quoted_list};
use crossrec_base::terminal::count;
use crossrec_events::{EventCells, Reading};
use itertools::Itertools;
use std::collections::BTreeMap;
use std::hash::BuildHasher;

/// The most values that are named for each kind of problem.
const MOST_VALUES: usize = 30;
const MOST_SUSPECTS: usize = 2000;
const MOST_PRODUCTS: usize = 1 << 20;
/// An id such as 0 may be a real one, unless it has this many times the usual number of rows.
const TIMES_USUAL: f64 = 5.0;
/// More rows without an id than this, and than one in a hundred, are a habit of the table and no accident.
const FEW_ROWS: u64 = 5;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum RowProblem {
    /// The column with this role and place says so.
    Unsold(Role, usize),
    NoProduct,
    NoInterest,
    Disliked,
    Placeholder,
    NoItem,
}

/// The columns that say what a row means.
pub struct Signs {
    title: Option<usize>,
    outcome: Option<usize>,
    /// This is set only if training would take a rating below 0 for interest.
    rating: Option<usize>,
}

impl Signs {
    pub fn new(columns: &Columns, reading: Option<&Reading>) -> Self {
        let first = |role: Role| columns.get(&role).map(|columns| columns[0]);
        let is_interest = reading.is_some_and(|reading| reading.ratings.is_none());
        let rating = if is_interest { first(Role::Rating) } else { None };
        Self { title: first(Role::Title), outcome: first(Role::Outcome), rating }
    }
}

/// The rows that have one problem with one value.
struct Sighting {
    rows: u64,
    line: u64,
    example: String,
}

#[derive(Default)]
pub struct RowWarnings {
    rows: u64,
    found: BTreeMap<RowProblem, BTreeMap<String, Sighting>>,
    /// This counts each item's rows that have a product's title, by a hash of the item. A stock correction may say
    /// "adjustment" instead.
    as_product: foldhash::HashMap<u64, u64>,
}

fn hash(item: &str) -> u64 {
    foldhash::fast::FixedState::default().hash_one(item)
}

impl RowWarnings {
    fn note(&mut self, kind: RowProblem, value: &str, rows: u64, line: u64, example: &str) {
        let values = self.found.entry(kind).or_default();
        if let Some(known) = values.get_mut(value) {
            known.rows += rows;
        } else if values.len() < MOST_SUSPECTS {
            values.insert(value.to_owned(), Sighting { rows, line, example: example.to_owned() });
        }
    }

    fn note_product(&mut self, item: u64, rows: u64) {
        if self.as_product.len() < MOST_PRODUCTS {
            *self.as_product.entry(item).or_default() += rows;
        }
    }

    pub fn add_row_without(&mut self, role: Role, line: u64) {
        self.note(if role == Role::User { RowProblem::Placeholder } else { RowProblem::NoItem }, "", 1, line, "");
    }

    pub fn add_unsold(&mut self, unsold: &Unsold, line: u64) {
        let value = if unsold.role == Role::Status { unsold.text } else { "" };
        self.note(RowProblem::Unsold(unsold.role, unsold.column), value, 1, line, unsold.text);
    }

    #[inline]
    pub fn add_row(&mut self, cells: &Cells, row: usize, signs: &Signs, event: &EventCells) {
        let text = |column: Option<usize>| column.map_or("", |column| cells.column(column).text(row));
        let line = cells.rows.lines.value(row);
        let item = event.target.unwrap_or_default();
        self.rows += 1;
        let outcome = text(signs.outcome);
        if !outcome.is_empty() && names::is_yes(outcome) == Some(false) && Meaning::of(event.name) < Meaning::Glance {
            self.note(RowProblem::NoInterest, outcome, 1, line, outcome);
        }
        let rating = text(signs.rating);
        if rating.starts_with(['-', '\u{2212}']) && Meaning::of(event.name) != Meaning::Dislike {
            self.note(RowProblem::Disliked, "", 1, line, rating);
        }
        let title = text(signs.title);
        let name = if signs.title.is_some() { title } else { item };
        if name.as_bytes().last().is_some_and(u8::is_ascii_alphabetic) && names::is_no_product(name) {
            self.note(RowProblem::NoProduct, item, 1, line, name);
        } else if !title.is_empty() {
            self.note_product(hash(item), 1);
        }
        if names::is_placeholder(event.entity) {
            self.note(RowProblem::Placeholder, event.entity, 1, line, event.entity);
        }
    }

    pub fn add(&mut self, other: Self) {
        self.rows += other.rows;
        for (item, rows) in other.as_product {
            self.note_product(item, rows);
        }
        for (kind, values) in other.found {
            for (value, Sighting { rows, line, example }) in values {
                self.note(kind, &value, rows, line, &example);
            }
        }
    }

    /// Forgets what a look at all rows shows to be harmless.
    fn keep_evident(&mut self, table: &Table, columns: &Columns) {
        let sampled = table.sampled(columns[&Role::User][0]);
        let known = || sampled.iter().filter(|id| !names::is_placeholder(id));
        let usual_rows = known().count() as f64 / known().unique().count().max(1) as f64;
        // The sample is the start of the file. Users have all their rows there if it is sorted by user, and only
        // their share if it is sorted by time, so this takes the middle.
        let usual_rows = usual_rows.max(1.0) * (self.rows as f64 / sampled.len().max(1) as f64).max(1.0).sqrt();
        let many_rows = FEW_ROWS.max(self.rows / 100);
        for (kind, values) in &mut self.found {
            values.retain(|value, Sighting { rows, .. }| match kind {
                RowProblem::NoProduct => *rows > self.as_product.get(&hash(value)).copied().unwrap_or(0),
                RowProblem::NoItem => columns[&Role::Item].len() == 1 && *rows > many_rows,
                RowProblem::Placeholder if value.is_empty() => {
                    columns[&Role::User].len() == 1 && (columns.contains_key(&Role::Order) || *rows > many_rows)
                }
                RowProblem::Placeholder if value.contains(char::is_alphabetic) => *rows > 1,
                RowProblem::Placeholder => *rows as f64 > TIMES_USUAL * usual_rows,
                _ => true,
            });
        }
    }

    pub fn into_list(mut self, table: &Table, columns: &Columns) -> Vec<RowWarning> {
        self.keep_evident(table, columns);
        self.found.into_iter().filter_map(|(kind, values)| warning(kind, values, table, columns)).collect()
    }
}

fn warning(
    kind: RowProblem,
    values: BTreeMap<String, Sighting>,
    table: &Table,
    columns: &Columns,
) -> Option<RowWarning> {
    let rows = count(values.values().map(|found| found.rows).sum());
    let values: BTreeMap<_, _> = values.into_iter().k_largest_by_key(MOST_VALUES, |(_, found)| found.rows).collect();
    let Sighting { line, example, .. } = values.values().min_by_key(|found| found.line)?;
    let example = quoted(example);
    let of = |role: Role| columns[&role][0];
    let each = |column: usize, sign: &str| {
        values.keys().map(|value| condition(&table.flag_name(column), sign, value)).collect_vec()
    };
    let above_zero = |column: usize| vec![condition(&table.flag_name(column), ">", "0")];
    let (what, effect, conditions) = match kind {
        RowProblem::Unsold(Role::Quantity, column) => {
            let sign = if example.contains(['-', '(', '\u{2212}']) { "a negative" } else { "no positive" };
            (format!("have {sign} quantity, such as {example}"), ", and look like returns", above_zero(column))
        }
        RowProblem::Unsold(Role::Status, column) => {
            (format!("are of orders that came to nothing, such as {example}"), "", each(column, "!="))
        }
        RowProblem::Unsold(_, column) => {
            (format!("are marked in {}, such as {example}", table.name(column)), "", Vec::new())
        }
        RowProblem::NoProduct => (format!("look like no products, such as {example}"), "", each(of(Role::Item), "!=")),
        RowProblem::NoInterest => {
            let outcome = table.name(of(Role::Outcome));
            (
                format!("say in {outcome} that the user showed no interest, such as {example}"),
                "",
                each(of(Role::Outcome), "!="),
            )
        }
        RowProblem::Disliked => (
            format!("have a rating below 0, such as {example}"),
            ", and would count as interest",
            above_zero(of(Role::Rating)),
        ),
        RowProblem::Placeholder => (
            format!("have the user {}", quoted_list(values.keys())),
            ", which looks like a placeholder for guests",
            each(of(Role::User), "!="),
        ),
        RowProblem::NoItem => ("have no item".to_owned(), "", each(of(Role::Item), "!=")),
    };
    let flags = |conditions: &[String]| conditions.iter().map(|text| format!("--where {}", shell_word(text))).join(" ");
    let leave_out = format!("leave them out with {}", flags(&conditions));
    let (advice, remedy) = match kind {
        RowProblem::Unsold(..) => {
            ("they are left out, and --keep-unsold keeps them".to_owned(), Remedy::Unsold(conditions))
        }
        RowProblem::Placeholder if columns.contains_key(&Role::Order) => {
            let guests = each(of(Role::User), "=");
            let order = table.flag_name(of(Role::Order));
            let by_order = format!("--user {} --user-prefix order- {}", shell_word(&order), flags(&guests[..1]));
            (
                format!("{leave_out}, and import them by order with {by_order}"),
                Remedy::Guests { known: conditions, guests, order },
            )
        }
        _ => (leave_out, Remedy::KeepOnly(conditions)),
    };
    let place = if kind >= RowProblem::Placeholder { ", as on line" } else { " on line" };
    Some(RowWarning {
        finding: format!("{rows} rows {what}{place} {line}{effect}"),
        lasting: format!("some rows {what}"),
        advice: Some(advice),
        remedy: Some(remedy),
    })
}
