//! Notices rows of a table of events that are probably no purchases, or not of the user whom they name.

use crate::columns::Columns;
use crate::filter::condition;
use crate::names::{self, Meaning, Role};
use crate::numbers;
use crate::options::{ReadSetting, shell_word};
use crate::rows::Row;
use crate::table::Table;
use crate::visitor::{Remedy, RowWarning};
use crossrec_base::error::{quoted, quoted_list};
use crossrec_base::terminal::count;
use itertools::Itertools;
use std::collections::BTreeMap;
use std::hash::BuildHasher;

/// The most values that are remembered for each kind of problem.
const MOST_VALUES: usize = 30;
const MOST_SUSPECTS: usize = 2000;
const MOST_PRODUCTS: usize = 1 << 20;
/// An id such as 0 may be a real one, unless it has this many times the usual number of rows.
const TIMES_USUAL: f64 = 5.0;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum RowProblem {
    Return,
    Undone,
    NoProduct,
    NoInterest,
    Disliked,
    Placeholder,
}

/// The columns that say what a row means.
pub struct Signs {
    quantity: Option<usize>,
    status: Option<usize>,
    title: Option<usize>,
    outcome: Option<usize>,
    /// This is set only if training would take a rating below 0 for interest.
    rating: Option<usize>,
}

impl Signs {
    pub fn new(columns: &Columns, setting: &ReadSetting) -> Self {
        let first = |role: Role| columns.get(&role).map(|columns| columns[0]);
        let is_interest = setting.reading.is_some_and(|reading| reading.ratings.is_none());
        Self {
            quantity: first(Role::Quantity),
            status: first(Role::Status),
            title: first(Role::Title),
            outcome: first(Role::Outcome),
            rating: first(Role::Rating).filter(|_| is_interest),
        }
    }
}

#[derive(Default)]
pub struct RowWarnings {
    rows: u64,
    /// Each kind and value has a count of its rows, and the first one's line and text.
    found: BTreeMap<RowProblem, BTreeMap<String, (u64, u64, String)>>,
    /// This counts each item's rows that have a product's title, by a hash of the item. A stock correction may say
    /// "adjustment" instead.
    as_product: foldhash::HashMap<u64, u64>,
    /// The latest status that meant nothing bad.
    harmless_status: String,
    harmless_event: String,
}

fn hash(item: &str) -> u64 {
    foldhash::fast::FixedState::default().hash_one(item)
}

impl RowWarnings {
    fn note(&mut self, kind: RowProblem, value: &str, rows: u64, line: u64, example: &str) {
        let values = self.found.entry(kind).or_default();
        if let Some(known) = values.get_mut(value) {
            known.0 += rows;
        } else if values.len() < MOST_SUSPECTS {
            values.insert(value.to_owned(), (rows, line, example.to_owned()));
        }
    }

    fn note_product(&mut self, item: u64, rows: u64) {
        if self.as_product.len() < MOST_PRODUCTS {
            *self.as_product.entry(item).or_default() += rows;
        }
    }

    pub fn add_row_without_user(&mut self, row: &Row) {
        self.note(RowProblem::Placeholder, "", 1, row.line, "");
    }

    #[inline]
    pub fn add_row(&mut self, row: &Row, signs: &Signs, event: &str, user: &str, item: &str) {
        let text = |column: Option<usize>| column.and_then(|column| row.text(column).ok()).unwrap_or_default();
        let quantity = text(signs.quantity);
        let status = text(signs.status);
        let title = text(signs.title);
        self.rows += 1;
        let is_return = quantity.starts_with(['-', '\u{2212}'])
            && numbers::amount(quantity, '.').is_some_and(|number| number < 0.0);
        // A row that calls itself a refund is not mistaken for a purchase.
        if is_return && (event == self.harmless_event || !names::is_undone(event)) {
            event.clone_into(&mut self.harmless_event);
            self.note(RowProblem::Return, "", 1, row.line, quantity);
        }
        if !status.is_empty() && status != self.harmless_status {
            if names::is_undone(status) {
                self.note(RowProblem::Undone, status, 1, row.line, status)
            } else {
                status.clone_into(&mut self.harmless_status)
            }
        }
        let outcome = text(signs.outcome);
        let rating = text(signs.rating);
        if !outcome.is_empty() && names::is_yes(outcome) == Some(false) && Meaning::of(event) < Meaning::Glance {
            self.note(RowProblem::NoInterest, outcome, 1, row.line, outcome);
        }
        if rating.starts_with(['-', '\u{2212}']) && Meaning::of(event) != Meaning::Dislike {
            self.note(RowProblem::Disliked, "", 1, row.line, rating);
        }
        let name = if signs.title.is_some() { title } else { item };
        if name.ends_with(|c: char| c.is_ascii_alphabetic()) && names::is_no_product(name) {
            self.note(RowProblem::NoProduct, item, 1, row.line, name);
        } else if !title.is_empty() {
            self.note_product(hash(item), 1);
        }
        if names::is_placeholder(user) {
            self.note(RowProblem::Placeholder, user, 1, row.line, user);
        }
    }

    pub fn add(&mut self, other: Self) {
        self.rows += other.rows;
        other.as_product.into_iter().for_each(|(item, rows)| self.note_product(item, rows));
        for (kind, values) in other.found {
            values.into_iter().for_each(|(value, (rows, line, example))| self.note(kind, &value, rows, line, &example));
        }
    }

    pub fn into_list(mut self, table: &Table, columns: &Columns) -> Vec<RowWarning> {
        let name = |role: Role| table.flag_name(columns[&role][0]);
        let sampled = table.sampled(columns[&Role::User][0]);
        let known = || sampled.iter().filter(|id| !names::is_placeholder(id));
        let usual_rows = known().count() as f64 / known().unique().count().max(1) as f64;
        // The sample is the start of the file. Users have all their rows there if it is sorted by user, and only
        // their share if it is sorted by time, so this takes the middle.
        let usual_rows = usual_rows.max(1.0) * (self.rows as f64 / sampled.len().max(1) as f64).max(1.0).sqrt();
        self.found.entry(RowProblem::Placeholder).or_default().retain(|id, (rows, ..)| match id.as_str() {
            "" => columns.contains_key(&Role::Order) && columns[&Role::User].len() == 1,
            id if id.contains(char::is_alphabetic) => *rows > 1,
            _ => *rows as f64 > TIMES_USUAL * usual_rows,
        });
        let as_product = |item: &str| self.as_product.get(&hash(item)).copied().unwrap_or(0);
        self.found.entry(RowProblem::NoProduct).or_default().retain(|item, (rows, ..)| *rows > as_product(item));
        let warning = |(kind, values): (RowProblem, BTreeMap<String, (u64, u64, String)>)| {
            let values: BTreeMap<_, _> = values.into_iter().k_largest_by_key(MOST_VALUES, |found| found.1.0).collect();
            let rows = count(values.values().map(|found| found.0).sum());
            let (_, line, example) = values.values().min_by_key(|found| found.1)?;
            let example = quoted(example);
            let each =
                |role: Role, sign: &str| values.keys().map(|value| condition(&name(role), sign, value)).collect_vec();
            let (what, place_and_effect, conditions) = match kind {
                RowProblem::Return => (
                    format!("have a negative quantity, such as {example}"),
                    format!(" on line {line}, and look like returns"),
                    vec![condition(&name(Role::Quantity), ">", "0")],
                ),
                RowProblem::Undone => (
                    format!("are of orders that came to nothing, such as {example}"),
                    format!(" on line {line}"),
                    each(Role::Status, "!="),
                ),
                RowProblem::NoProduct => (
                    format!("look like no products, such as {example}"),
                    format!(" on line {line}"),
                    each(Role::Item, "!="),
                ),
                RowProblem::NoInterest => (
                    format!(
                        "say in {} that the user showed no interest, such as {example}",
                        table.name(columns[&Role::Outcome][0])
                    ),
                    format!(" on line {line}"),
                    each(Role::Outcome, "!="),
                ),
                RowProblem::Disliked => (
                    format!("have a rating below 0, such as {example}"),
                    format!(" on line {line}, and would count as interest"),
                    vec![condition(&name(Role::Rating), ">", "0")],
                ),
                RowProblem::Placeholder => (
                    format!("have the user {}", quoted_list(values.keys())),
                    format!(", as on line {line}, which looks like a placeholder for guests"),
                    each(Role::User, "!="),
                ),
            };
            let flags = |conditions: &[String]| {
                conditions.iter().map(|condition| format!("--where {}", shell_word(condition))).join(" ")
            };
            let mut advice = format!("leave them out with {}", flags(&conditions));
            let remedy = if kind == RowProblem::Placeholder && columns.contains_key(&Role::Order) {
                let guests = each(Role::User, "=");
                let order = name(Role::Order);
                advice += &format!(
                    ", and import them by order with --user {} --user-prefix order- {}",
                    shell_word(&order),
                    flags(&guests[..1])
                );
                Remedy::Guests { known: conditions, guests, order }
            } else {
                Remedy::KeepOnly(conditions)
            };
            Some(RowWarning {
                finding: format!("{rows} rows {what}{place_and_effect}"),
                lasting: format!("some rows {what}"),
                advice: Some(advice),
                remedy: Some(remedy),
            })
        };
        std::mem::take(&mut self.found).into_iter().filter_map(warning).collect()
    }
}
